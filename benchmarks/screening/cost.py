"""What screening adds to `analyze`."""

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.screening import recordings
from protocols.settings import ProtocolSettings
from rig.outputs import analyze, write_outputs
from rig.recordings import Recording


def cost(models: Sequence[str], seeds: range) -> None:
    """CPU time of the analysis and its report, warm, with screening on and off in turn."""
    for model in models:
        times_s = []
        for seed in seeds:
            spikes = recordings.rest(model, seed)
            recording = Recording(tuple(map(str, range(spikes.n_channels))), spikes)
            if not times_s:
                _seconds(recording, True)
            times_s.append([_seconds(recording, screened) for screened in (True, False)])
        on_s, off_s = np.sum(times_s, axis=0) / len(seeds)
        print(f"{model:13}{off_s:5.1f} s, and {on_s / off_s - 1:+.0%} with screening", flush=True)


def _seconds(recording: Recording, screened: bool) -> float:
    settings = ProtocolSettings.model_validate({"screening": {"enabled": screened}})
    with tempfile.TemporaryDirectory() as folder:
        start_s = time.process_time()
        write_outputs(analyze(recording, settings, "rest"), Path(folder))
        return time.process_time() - start_s
