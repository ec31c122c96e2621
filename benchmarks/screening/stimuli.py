"""Stimulus artefacts: effects that they must not make, and responses that they must not hide."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from benchmarks.screening import recordings
from benchmarks.screening.recordings import spikes_of, spoiled
from estimators.spikes import Spikes
from protocols.settings import ProtocolSettings
from rig.analysis.results import Results
from rig.analysis.scoring import score
from rig.analysis.screening import with_screening
from rig.device import Faults
from rig.recordings import Recording, Stimulation
from sim_hardware.models import TakesCurrent, build_model

_TRAINS, _PERIOD_S, _TRAIN_S = 30, 3.0, 0.12
_FAULTS = {
    "none": Faults(),
    **{f"{ms} ms": Faults(artefact_ms=ms) for ms in (2, 5, 15, 40)},
    "15 ms at 100 Hz": Faults(artefact_ms=15, artefact_hz=100),
    "30 ms late": Faults(late_ms=30),
}


def false_effects(models: Sequence[str], seeds: range) -> None:
    """How often 30 trains that do nothing give p ≤ 0.05. Each rest holds six experiments."""
    declared = defaultdict(list)
    for model in models:
        for seed in seeds:
            whole = recordings.rest(model, seed)
            length = whole.stop_tick // 6
            for part in range(6):
                events = whole.within((part * length, (part + 1) * length))
                n, rate = whole.n_channels, whole.ticks_per_second
                plain = spikes_of(
                    events.ticks - part * length, events.channel_index, length, n, rate
                )
                trains = _trains(rate, np.random.default_rng([seed, part]))
                for label, faults in _FAULTS.items():
                    spikes, _ = spoiled(plain, faults, 6 * seed + part, trains)
                    declared[label].append([_p_value(spikes, trains, on) for on in (True, False)])
    for label, p_values in declared.items():
        screened, raw = (np.array(p_values) <= 0.05).mean(axis=0)
        print(f"{label:16} of {len(p_values)}: {screened:6.1%}; unscreened {raw:6.1%}")


def true_effects(models: Sequence[str], seeds: range) -> None:
    """How many real responses are found at p ≤ 0.05, at four sites drawn at random."""
    for model in models:
        found = []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            for _ in range(4):
                tissue = build_model(model, seed)
                assert isinstance(tissue, TakesCurrent)
                n, rate = len(tissue.channels), tissue.ticks_per_second
                site, trains = int(rng.integers(n)), _trains(rate, rng)
                train = {"amplitude_ua": 15, "phase_width_us": 200, "frequency_hz": 200}
                for onset, offset in trains.tolist():
                    tissue.stimulate(site, onset, offset - onset, **train)
                plain = spikes_of(*tissue.advance(100 * rate), 100 * rate, n, rate)
                dirty, _ = spoiled(plain, _FAULTS["15 ms"], seed, trains)
                cases = (plain, False), (plain, True), (dirty, True)
                found.append([_p_value(each, trains, on, site) <= 0.05 for each, on in cases])
        raw, screened, under = np.sum(found, axis=0)
        print(
            f"{model:13} of {len(found)}: {raw} clean and unscreened, {screened} screened, "
            f"{under} under 15 ms of artefact",
            flush=True,
        )


def _trains(rate: float, rng: np.random.Generator) -> np.ndarray:
    onsets_s = (_PERIOD_S * np.arange(1, _TRAINS + 1) + rng.uniform(0, 1, _TRAINS)).round(2)
    return (np.column_stack([onsets_s, onsets_s + _TRAIN_S]) * rate).round().astype(np.int64)


def _p_value(spikes: Spikes, trains: np.ndarray, screened: bool, site: int = 0) -> float:
    stimulations = tuple(Stimulation(*train, str(site)) for train in trains.tolist())
    recording = Recording(tuple(map(str, range(spikes.n_channels))), spikes, None, stimulations)
    fields = {"screening": {"enabled": screened}, "effects": {"swaps": 199}}
    settings = ProtocolSettings.model_validate(fields)
    results = Results("", settings, recording, spikes.observed, None, predicted_first=False)
    return score(with_screening(results)).sites[0].overall.p_value
