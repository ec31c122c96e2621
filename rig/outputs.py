"""Puts the core and the methods together, and writes the output folder."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import IO

import numpy as np

from protocols.jobs import Predictions
from protocols.settings import ProtocolSettings
from rig import methods
from rig.analysis import pipeline, plate
from rig.analysis.arrays import arrays
from rig.analysis.results import Results
from rig.analysis.summary import summary
from rig.errors import RigError
from rig.recordings import Recording
from rig.store.schema import holds_session

_OUTPUTS = ("summary.json", "flow.npz", "effects.npz", "report.html")


def analyze(
    recording: Recording,
    settings: ProtocolSettings,
    source: str,
    progress: pipeline.Progress = lambda done, total: None,
    predictions: Predictions | None = None,
) -> Results:
    """Well by well, if it has several. `predictions` are of the whole, if already computed."""
    return plate.analyze(recording, settings, source, methods.analyses(), progress, predictions)


def session_results(path: Path, progress: pipeline.Progress = lambda done, total: None) -> Results:
    return pipeline.of_session(path, methods.analyses(), progress)


def claim_folder(out: Path | None, kind: str) -> Path:
    """A folder in which nothing will be overwritten. It is made only once there is a session."""
    if out is None:
        stem = f"{kind}-{datetime.now():%Y%m%d-%H%M%S}"
        names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
        return next(path for name in names if not (path := Path("sessions", name)).exists())
    return free_folder(out)


def free_folder(out: Path) -> Path:
    """Refuse a folder in which something would be overwritten."""
    if out.exists() and not out.is_dir():
        raise RigError(f"{out} is a file: --out needs a folder")
    if holds_session(out):
        raise RigError(f"{out} already holds a session: choose another --out")
    if any((out / name).exists() for name in _OUTPUTS):
        raise RigError(f"{out} already holds results: choose another --out")
    return out


def write_outputs(results: Results, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for stem, contents in arrays(results):
        with replacing(folder / f"{stem}.npz") as file:
            np.savez_compressed(file, allow_pickle=False, **contents)
    write_report(results, folder)
    # Last, so that its presence means that the folder is complete.
    with replacing(folder / "summary.json") as file:
        file.write(json.dumps(summary(results), indent=2, allow_nan=False).encode())


def write_report(results: Results, folder: Path) -> None:
    """Write `report.html`, `figures/` and `tables/` into the folder."""
    # Imported here, so that commands that write no report do not wait for matplotlib.
    from rig.report.experiment import experiment_page
    from rig.report.files import write_page

    write_page(experiment_page(results, methods.report_parts()), folder)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file whole or not at all."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
