"""Threshold crossings on many channels within a fraction of a millisecond.

No network fires that tightly: even in a burst, spikes are spread over the milliseconds around.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from estimators import intervals
from estimators.screening import twins
from estimators.screening.findings import COINCIDENT_MS, Stretch, only_events
from estimators.screening.timing import grid_ticks, join, ticks_in
from estimators.spikes import Spikes

_AROUND_MS = 10.0
_CHANCE = 1e-9
#: One neuron may be heard on this many electrodes of a dense array.
_LARGEST_FOOTPRINT = 32
_ARRAY_WIDE_SHARE = 0.4
_JOIN_MS, _MARGIN_MS = 100.0, 5.0
#: Past either of these, masks would break up the recording more than the artefacts do.
_MOST_MASKS_PER_S, _MOST_MASKED_SHARE = 0.15, 0.15


def find_coincidences(spikes: Spikes) -> tuple[list[Stretch], intervals.Intervals]:
    """The stretches to mask, and the instants whose spikes are to be removed instead."""
    instants, is_array_wide = artefact_instants(spikes)
    margin = ticks_in(spikes, _MARGIN_MS) * np.array([-1, 1])
    spans = join(instants + margin, ticks_in(spikes, _JOIN_MS))
    observed = intervals.total_ticks(spikes.observed)
    erased = instants[:0]
    if len(spans) > max(_MOST_MASKS_PER_S * spikes.observed_s, 5) or (
        intervals.total_ticks(spans) > _MOST_MASKED_SHARE * observed
    ):
        erased = intervals.merge(instants + ticks_in(spikes, COINCIDENT_MS) * np.array([-1, 1]))
        spans = _dense(spikes, erased)
        erased = intervals.subtract(erased, spans)
    wide_ticks = instants[is_array_wide, 0]
    is_wide = np.diff(np.searchsorted(wide_ticks, spans)).ravel() > 0
    return [
        Stretch(
            start, stop, "artefact", [] if wide else _taking_part(spikes, instants, start, stop)
        )
        for (start, stop), wide in zip(spans.tolist(), is_wide, strict=True)
    ], erased


def artefact_instants(spikes: Spikes) -> tuple[intervals.Intervals, NDArray[np.bool_]]:
    """Each coincidence that is no one neuron's, and whether much of the array took part."""
    totals = spikes.totals()
    n_live = int((totals > 0).sum())
    fewest = int(np.clip(0.1 * n_live, 6, 12)) if n_live > 8 else max(n_live - 2, 4)
    instants = coincident_instants(spikes, fewest)
    if not len(instants):
        return instants, np.zeros(0, bool)
    inside = intervals.contains(instants, spikes.ticks)
    instant = np.searchsorted(instants[:, 0], spikes.ticks[inside], side="right") - 1
    n = spikes.n_channels
    instant, channel = np.divmod(np.unique(instant * n + spikes.channel_index[inside]), n)
    size = np.bincount(instant)

    # A neuron under a dense array gives coincidences too. Its electrodes hear little else, or
    # are found to be twins from its other spikes.
    share = np.bincount(channel, minlength=n) / np.maximum(totals, 1)
    is_all_they_hear = np.bincount(instant, share[channel]) > 0.6 * size
    is_array_wide = size >= _ARRAY_WIDE_SHARE * n_live
    is_certain = is_array_wide & (size > _LARGEST_FOOTPRINT)
    is_likely = (size >= fewest) & ~is_all_they_hear & ~is_certain
    if (is_likely & ~is_array_wide).any():
        is_likely &= is_array_wide | (size >= 2.5 * _routine_size(spikes, n_live))
    if is_likely.any():
        counts_for = twins.weights(twins.find_twins(only_events(spikes, ~inside)), n)
        is_likely &= np.bincount(instant, counts_for[channel]) >= 0.6 * fewest
    is_artefact = is_certain | is_likely
    return instants[is_artefact], is_array_wide[is_artefact]


def _routine_size(spikes: Spikes, n_live: int) -> float:
    """The spikes in a volley, if this tissue fires small volleys all the time. Otherwise 0."""
    volleys = coincident_instants(spikes, fewest=5, chance=1e-3)
    sizes = np.diff(np.searchsorted(spikes.ticks, volleys)).ravel()
    is_small = sizes < _ARRAY_WIDE_SHARE * n_live
    seconds = np.unique(volleys[is_small, 0] // spikes.ticks_per_second)
    is_routine = len(seconds) > max(0.3 * spikes.observed_s, 5)
    return float(np.quantile(sizes[is_small], 0.75)) if is_routine else 0.0


def coincident_instants(
    spikes: Spikes, fewest: int, chance: float = _CHANCE
) -> intervals.Intervals:
    """Where at least `fewest` spikes come together, beyond what the rate around explains."""
    ticks, grid = spikes.ticks, grid_ticks(spikes)
    width = max(ticks_in(spikes, COINCIDENT_MS) // grid, 1) * grid
    reach, around = width - grid // 2, ticks_in(spikes, _AROUND_MS)
    if len(ticks) < fewest:
        return np.empty((0, 2), np.int64)
    first = np.flatnonzero(ticks[fewest - 1 :] - ticks[: len(ticks) - fewest + 1] < reach)
    starts = ticks[first]
    stop = np.searchsorted(ticks, starts + reach)
    size = stop - first
    before = first - np.searchsorted(ticks, starts - around)
    after = np.searchsorted(ticks, starts + reach + around) - stop
    # The busier side, or else the abrupt start of a burst would pass.
    expected = (np.maximum(before, after) + 1) * width / around
    likely = size >= 3 * expected
    likely[likely] = special.gammainc(size[likely], expected[likely]) < chance
    return intervals.merge(np.column_stack([starts[likely], ticks[stop[likely] - 1] + grid]))


def _dense(spikes: Spikes, erased: intervals.Intervals) -> intervals.Intervals:
    """Where instants come faster than the mains, too much would be erased: that is masked."""
    starts, apart = erased[:, 0], 4
    packed = np.flatnonzero(starts[apart:] - starts[:-apart] < ticks_in(spikes, 30))
    spans = np.column_stack([starts[packed], erased[packed + apart, 1]])
    return join(spans, ticks_in(spikes, _JOIN_MS))


def _taking_part(spikes: Spikes, instants: intervals.Intervals, start: int, stop: int) -> list[int]:
    events = slice(*np.searchsorted(spikes.ticks, [start, stop]))
    channels = spikes.channel_index[events][intervals.contains(instants, spikes.ticks[events])]
    times = np.bincount(channels)
    return list(np.flatnonzero(times > times.max(initial=0) / 3).tolist())
