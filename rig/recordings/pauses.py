"""Time in which the recorder was not running is missing, not silent."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from estimators import intervals
from rig.recordings import clock, wideband
from rig.recordings.recording import Recording, Signal

#: A recorder's last buffer may reach a little way into a pause.
_STRAY_SHARE = 0.02
_TELLING_SPIKES = 5
_ROUNDING_S = 0.002
_LONG_SILENCE_S = 600
_RUNNING = re.compile(r"all_?file|start_?stop", re.IGNORECASE)
_ENDING = re.compile(r"(.*?)(stop|end|pause)", re.IGNORECASE)


def between(recording: Recording, spans_s: ArrayLike, witness: str) -> Recording:
    """Mask the gaps between spans that were recorded, wherever the spikes stop too.

    A signal can lose data, and an epoch can end, while spikes are recorded still.
    """
    spikes = recording.spikes
    spans = clock.to_ticks(np.reshape(spans_s, (-1, 2)), spikes.ticks_per_second, witness)
    gaps = intervals.intersect(spikes.observed, intervals.merge(spans).ravel()[1:-1])
    gaps = gaps[np.diff(gaps).ravel() > _ROUNDING_S * spikes.ticks_per_second]
    recorded = intervals.total_ticks(spikes.observed) - intervals.total_ticks(gaps)
    if not len(gaps) or not recorded:
        return recording
    inside = np.diff(np.searchsorted(spikes.ticks, gaps)).ravel()
    expected = np.diff(gaps).ravel() * ((len(spikes.ticks) - inside.sum()) / recorded)
    if inside.sum() > _STRAY_SHARE * expected.sum():
        gaps = gaps[(inside <= _STRAY_SHARE * expected) & (expected >= _TELLING_SPIKES)]
    return _masked(recording, gaps, f"pause(s) shown by {witness}")


def spans_of(stretches: Sequence[Signal]) -> list[tuple[float, float]]:
    return [(each.start_s, each.start_s + each.n_samples / each.rate_hz) for each in stretches]


def shown_by_file(recording: Recording) -> Recording:
    """Those that any format may show: in its field potentials, or by start and stop markers."""
    if wideband.restarts_between(recording.lfp):
        recording = replace(recording, lfp=()).noting(
            "the field potentials are not used, since their clock restarts"
        )
    recording = between(recording, spans_of(recording.lfp), "the field potentials")
    events = {
        name.casefold().rstrip("0123456789 "): each  # Plexon may number them
        for name, each in recording.events.items()
        if not each.fault and np.isfinite(each.onsets_s).all()
    }
    for name, each in events.items():
        if _RUNNING.fullmatch(name) and each.offsets_s is not None:
            spans = np.column_stack([each.onsets_s, each.offsets_s])
            recording = between(recording, spans, f"the intervals {name}")
        elif found := _ENDING.fullmatch(name):
            partner = events.get(found[1] + ("resume" if found[2] == "pause" else "start"))
            if partner is not None:
                recording = from_marks(recording, each.onsets_s, partner.onsets_s, f"its {name}s")
    return recording


def from_marks(
    recording: Recording, stops_s: ArrayLike, starts_s: ArrayLike, witness: str
) -> Recording:
    """A pause lasts from each stop to the next start."""
    stops, starts = np.sort(stops_s), np.sort(starts_s)
    following = np.searchsorted(starts, stops)
    resumed, first = np.unique(following[following < len(starts)], return_index=True)
    first_s, last_s = recording.span_s
    edges_s = np.column_stack([stops[first], starts[resumed]]).ravel()
    return between(recording, np.r_[first_s - 1, edges_s, last_s + 1], witness)


def long_silences(recording: Recording) -> Recording:
    """When every channel falls silent for far too long, the recorder was not running."""
    spikes = recording.spikes
    longest = _LONG_SILENCE_S * spikes.ticks_per_second
    if len(spikes.ticks) < 2 or len(spikes.observed) != 1 or spikes.resolution_ticks > 1:
        return recording
    if not (np.diff(np.r_[spikes.ticks[::100], spikes.ticks[-1]]) > longest).any():
        return recording  # the usual case, at a hundredth of the cost
    gaps = np.diff(spikes.ticks)
    before = np.flatnonzero(gaps > longest)
    usual_gap = (gaps.sum() - gaps[before].sum()) / len(gaps)
    before = before[gaps[before] > 1000 * usual_gap]
    silences = np.column_stack([spikes.ticks[before] + 1, spikes.ticks[before + 1]])
    return _masked(recording, silences, "stretch(es) with no spike on any channel")


def _masked(recording: Recording, gaps: intervals.Intervals, what: str) -> Recording:
    if not len(gaps):
        return recording
    spikes = recording.spikes
    kept = spikes.without(gaps)
    whole = recording.whole or (spikes if len(kept.ticks) < len(spikes.ticks) else None)
    start_s, stop_s = gaps[0] / spikes.ticks_per_second
    return replace(recording, spikes=kept, whole=whole).noting(
        f"{len(gaps):,} {what} are masked as not recorded, "
        f"the first from {start_s:.1f} to {stop_s:.1f} s"
    )
