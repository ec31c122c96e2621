"""Tells a long stimulus artefact from the network burst that a good site may set off."""

import numpy as np
from numpy.typing import NDArray

from estimators import intervals
from estimators.screening.rises import BRIEF_MS
from estimators.screening.stimulus import Artefact, measure_artefact
from estimators.screening.timing import count_in, ticks_in
from estimators.spikes import Spikes

#: A rise is wide on this share of the channels. A trial with this share of its spikes lacks it.
_WIDE_SHARE, _CALM_SHARE = 0.1, 0.25
_BIN_MS, _MOST_BINS = 100.0, 36_000
#: A rest bursts if so many of its bins hold this many times the spikes of its median bin.
_FEWEST_BINS, _BURST_GAIN = 5, 8
#: An evoked burst is at most this many times as fast as a resting one, and this unlike it.
_MOST_GAIN, _MOST_MISFIT = 2.0, 0.3


def resting_burst_hz(rest: Spikes, usable: NDArray[np.bool_]) -> NDArray[np.float64] | None:
    """Each channel's rate at the height of the first hour's network bursts, if it has any."""
    ticks = ticks_in(rest, _BIN_MS)
    bins = min(intervals.total_ticks(rest.observed) // ticks, _MOST_BINS)
    if bins < 2 * _FEWEST_BINS:
        return None
    starts = intervals.tick_after(rest.observed, ticks * np.arange(bins))
    edges = np.searchsorted(rest.ticks, [starts, starts + ticks])
    events = slice(edges.max())
    running = np.r_[0, np.cumsum(rest.count[events] * usable[rest.channel_index[events]])]
    totals = running[edges[1]] - running[edges[0]]
    height = np.sort(totals)[-_FEWEST_BINS]
    if height <= _BURST_GAIN * max(np.median(totals), 1):
        return None
    counts = count_in(rest, starts[totals >= 0.7 * height], ticks)
    return np.asarray(counts.mean(axis=0) * usable * rest.ticks_per_second / ticks)


def artefact_beside_bursts(
    spikes: Spikes,
    trials: np.ndarray,
    usable: NDArray[np.bool_],
    burst_hz: NDArray[np.float64] | None,
) -> Artefact:
    """As `measure_artefact`, on the usable channels, but a long, wide rise may be a response.

    It is one if some trains lack it, since an artefact follows every train; those trains then show
    the true artefact. It is also one if it is spread over the channels as `burst_hz` is.
    """

    def measure(some: np.ndarray) -> tuple[Artefact, bool]:
        found = measure_artefact(spikes, some, usable)
        is_wide = (found.after_ms[usable] > BRIEF_MS).sum() > _WIDE_SHARE * usable.sum()
        return found, bool(found.cause == "crossings" and is_wide)

    found, is_like_a_burst = measure(trials)
    if not is_like_a_burst:
        return found
    # Only the later half of the rise is looked at, which no brief artefact reaches.
    half = ticks_in(spikes, np.median(found.after_ms[usable & (found.after_ms > BRIEF_MS)]) / 2)
    starts = trials[:, 1] + half
    whole = intervals.covers(spikes.observed, starts, starts + half)
    if not whole.any():
        return found
    counts = np.vstack([count_in(spikes, at, half) for at in starts[whole, None]]) * usable
    totals = counts.sum(axis=1)
    if (calm := totals < _CALM_SHARE * totals.mean()).any():
        among_calm, is_like_a_burst = measure(trials[whole][calm])
        if not is_like_a_burst:
            return among_calm
    seconds = len(counts) * half / spikes.ticks_per_second
    if burst_hz is not None and _is_alike(counts.sum(axis=0), seconds * burst_hz * usable):
        return Artefact.none(spikes.n_channels)
    return found


def _is_alike(seen: np.ndarray, expected: np.ndarray) -> bool:
    gain = seen @ expected / (expected @ expected or 1)
    beyond_chance = ((seen - gain * expected) ** 2).sum() - seen.sum()
    return bool(gain <= _MOST_GAIN and beyond_chance < _MOST_MISFIT**2 * (seen @ seen))
