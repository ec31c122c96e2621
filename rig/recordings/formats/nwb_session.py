"""The layout of the NWB files that `fcf-rig export` writes, and how they are read back.

Times in the file are seconds from the session's first tick. The provenance table holds the
clock, so every tick is recovered exactly and an analysis gives the session's own results.
"""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from estimators import intervals
from estimators.spikes import Spikes
from protocols.stimuli import Stimulus
from rig.errors import RigError
from rig.recordings import clock
from rig.recordings.formats import nwb_signals
from rig.recordings.formats.nwb_events import spans_s
from rig.recordings.recording import Recording, Signal, Stimulation

FORMAT = 1
MODULE = "fcf_rig"
PROVENANCE = "provenance"
COUNTS = "spike_counts"
LFP = "lfp"
STIMULUS_PARAMETERS = {
    "amplitude_ua": "Current of the first phase, in µA.",
    "phase_width_us": "Length of the first phase, in µs.",
    "second_amplitude_ua": "Current of the second phase in µA, where it differs from the first.",
    "second_phase_width_us": "Length of the second phase in µs, where it differs from the first.",
    "interphase_us": "Gap between the phases, in µs.",
    "cathodic_first": "Whether the first phase is the negative one.",
    "frequency_hz": "Pulses a second within the train.",
    "power_mw": "Light power at the fibre's tip, in mW.",
    "duration_ms": "Length of the train or of the light, in ms.",
}

_BLOCK_VALUES = 2**22
_STIMULUS: TypeAdapter[Stimulus] = TypeAdapter(Stimulus)


def is_export(file: Any) -> bool:
    return MODULE in file.processing and PROVENANCE in file.processing[MODULE].data_interfaces


def read(file: Any, source: str) -> Recording:
    table = file.processing[MODULE][PROVENANCE]
    facts = dict(zip(table["key"].data[:], map(json.loads, table["value"].data[:]), strict=True))
    if facts["format"] != FORMAT:
        raise RigError(
            f"{source} has export format {facts['format']} and this release reads {FORMAT}: "
            "upgrade fcf-rig"
        )

    def to_ticks(times_s: NDArray) -> NDArray[np.int64]:
        return clock.to_ticks(times_s, facts["ticks_per_second"], source) + facts["origin_tick"]

    rest = to_ticks(spans_s(file.epochs))[0].tolist() if file.epochs is not None else None
    observed = intervals.merge([facts["start_tick"], facts["stop_tick"]])
    if file.invalid_times is not None:
        observed = intervals.subtract(observed, to_ticks(spans_s(file.invalid_times)))
    electrodes = file.electrodes
    channels = tuple(electrodes["channel_name"].data[: facts["spike_channels"]])
    times_s, channel, count = _counts(file) if facts["bin_ticks"] > 1 else _spike_times(file.units)
    ticks = to_ticks(times_s)
    order = np.lexsort((channel, ticks))
    spikes = Spikes(
        ticks[order],
        channel[order].astype(np.int32),
        count[order].astype(np.int32),
        observed,
        len(channels),
        facts["ticks_per_second"],
        facts["bin_ticks"],
    )
    recording = Recording(
        channels,
        spikes.within(observed),
        stimulations=() if file.trials is None else _stimulations(file.trials, to_ticks),
        rest_ticks=(rest[0], rest[1]) if rest else None,
        settings=facts["settings"],
        lfp=_lfp(file, facts["origin_tick"] / facts["ticks_per_second"]),
    )
    if "rel_x" not in electrodes.colnames:
        return recording
    positions_um = np.column_stack([electrodes["rel_x"].data[:], electrodes["rel_y"].data[:]])
    return replace(recording, positions_um=positions_um[: len(channels)])


def _lfp(file: Any, origin_s: float) -> tuple[Signal, ...]:
    if "ecephys" not in file.processing or "LFP" not in file.processing["ecephys"].data_interfaces:
        return ()
    found = nwb_signals.stretches(file.processing["ecephys"]["LFP"][LFP], "channel_name")
    return tuple(replace(each, start_s=each.start_s + origin_s) for each in found)


def _spike_times(units: Any) -> tuple[NDArray, NDArray, NDArray]:
    if units is None:
        return np.zeros(0), np.zeros(0), np.zeros(0)
    times_s = units.spike_times.data[:]
    ends = np.asarray(units.spike_times_index.data[:], dtype=np.int64)
    channel = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
    return times_s, channel, np.ones(len(times_s))


def _counts(file: Any) -> tuple[NDArray, NDArray, NDArray]:
    series = file.processing["ecephys"][COUNTS]
    starts_s = np.asarray(series.get_timestamps()[:])
    step = max(_BLOCK_VALUES // series.data.shape[1], 1)
    parts = []
    for first in range(0, len(starts_s), step):
        block = series.data[first : first + step]
        row, channel = np.nonzero(block)
        parts.append((starts_s[first + row], channel, block[row, channel]))
    times_s, channel, count = map(np.concatenate, zip(*parts, strict=True))
    return times_s, channel, count


def _stimulations(trials: Any, to_ticks: Callable[[NDArray], NDArray]) -> tuple[Stimulation, ...]:
    spans, rows = to_ticks(spans_s(trials)).tolist(), trials.to_dataframe().to_dict("records")
    return tuple(
        Stimulation(
            onset_tick,
            offset_tick,
            site=row["site"] or None,
            sham=row["sham"],
            stimulus=_stimulus(row),
            triggered=row["triggered"],
            role=row["role"] or None,
        )
        for (onset_tick, offset_tick), row in zip(spans, rows, strict=True)
    )


def _stimulus(row: dict[str, Any]) -> dict[str, Any] | None:
    if not row["stimulus_kind"]:
        return None
    given = {key: row[key] for key in STIMULUS_PARAMETERS if not np.isnan(row.get(key, np.nan))}
    if "cathodic_first" in given:
        given["cathodic_first"] = bool(given["cathodic_first"])
    return _STIMULUS.validate_python(given | {"kind": row["stimulus_kind"]}).model_dump()
