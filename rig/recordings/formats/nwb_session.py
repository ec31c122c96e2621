"""The layout of the NWB files that `fcf-rig export` writes, and how they are read back.

Times in the file are seconds from the session's first tick. The provenance table holds the
clock, so every tick is recovered exactly and an analysis gives the session's own results.
"""

import json
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimators import intervals
from estimators.spikes import Spikes
from rig.errors import RigError
from rig.recordings import clock
from rig.recordings.formats.nwb_events import spans_s
from rig.recordings.model import Recording, Stimulation

FORMAT = 1
MODULE = "fcf_rig"
PROVENANCE = "provenance"
COUNTS = "spike_counts"
REST_TAG = "rest"
SESSION_TAG = "session"

_BLOCK_VALUES = 2**22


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

    epochs = dict(
        zip(file.epochs.tags.data[:], to_ticks(spans_s(file.epochs)).tolist(), strict=False)
    )
    observed = intervals.merge(epochs[SESSION_TAG])
    if file.invalid_times is not None:
        observed = intervals.subtract(observed, to_ticks(spans_s(file.invalid_times)))
    electrodes = file.electrodes
    channels = tuple(electrodes["channel_name"].data[:])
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
        rest_ticks=tuple(epochs[REST_TAG]) if REST_TAG in epochs else None,
        settings=facts["settings"],
    )
    if "rel_x" not in electrodes.colnames:
        return recording
    positions_um = np.column_stack([electrodes["rel_x"].data[:], electrodes["rel_y"].data[:]])
    return replace(recording, positions_um=positions_um)


def _spike_times(units: Any) -> tuple[NDArray, NDArray, NDArray]:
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


def _stimulations(trials: Any, to_ticks: Any) -> tuple[Stimulation, ...]:
    columns = (trials[name].data[:] for name in ("site", "sham", "stimulus", "triggered", "role"))
    return tuple(
        Stimulation(
            onset,
            offset,
            site or None,
            bool(sham),
            json.loads(stimulus),
            bool(triggered),
            role or None,
        )
        for (onset, offset), site, sham, stimulus, triggered, role in zip(
            to_ticks(spans_s(trials)).tolist(), *columns, strict=True
        )
    )
