"""The views of time that the checks share."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimators import intervals
from estimators.spikes import Spikes

BIN_MS = 50.0
_COARSEST_FINE_MS = 2.1
_MOST_CELLS = 16_000_000


@dataclass(frozen=True)
class Bins:
    """`counts[bin, channel]` of the bins that were observed whole, and where each starts."""

    counts: NDArray[np.int32]
    start_ticks: NDArray[np.int64]
    ticks: int
    seconds: float

    def spans(self, chosen: NDArray[np.bool_], margin: int = 0) -> intervals.Intervals:
        """The time of the chosen bins, and of `margin` more on each side."""
        starts = self.start_ticks[chosen]
        return intervals.merge(
            np.column_stack([starts - margin * self.ticks, starts + (margin + 1) * self.ticks])
        )


def pieces(spikes: Spikes) -> Iterator[Bins]:
    """The recording in bins of about `BIN_MS`: one piece, unless that would be too large."""
    ticks = spikes.bin_ticks(BIN_MS)
    if not len(spikes.observed):
        return
    # Each observed stretch has its own bins, so that a short one is not lost between two.
    firsts = np.array([spikes.align(tick) for tick in spikes.observed[:, 0].tolist()])
    n_bins = np.maximum((spikes.observed[:, 1] - firsts) // ticks, 0)
    before = np.cumsum(n_bins) - n_bins
    total = int(n_bins.sum())
    size = -(-total // (total * spikes.n_channels // _MOST_CELLS + 1))
    for first in range(0, total, max(size, 1)):
        number = np.arange(first, min(first + size, total))
        stretch = np.searchsorted(before, number, side="right") - 1
        starts = firsts[stretch] + (number - before[stretch]) * ticks
        yield Bins(count_in(spikes, starts, ticks), starts, ticks, ticks / spikes.ticks_per_second)


def count_in(spikes: Spikes, starts: np.ndarray, ticks: int | np.ndarray) -> NDArray[np.int32]:
    """`counts[bin, channel]` in bins that are in order and do not overlap."""
    edges = np.searchsorted(spikes.ticks, np.column_stack([starts, starts + ticks]).ravel())
    # Events between two bins fall in a spare row.
    rows = np.full(len(edges) - 1, len(starts))
    rows[::2] = np.arange(len(starts))
    events = slice(edges[0], edges[-1])
    cells = np.repeat(rows * spikes.n_channels, np.diff(edges)) + spikes.channel_index[events]
    counts = np.bincount(cells, spikes.count[events], (len(starts) + 1) * spikes.n_channels)
    return counts.astype(np.int32).reshape(-1, spikes.n_channels)[:-1]


def blocks(spikes: Spikes, least_s: float, most: int) -> tuple[NDArray[np.int32], np.ndarray]:
    """`counts[block, channel]` over equal amounts of observed time, and the blocks' edges."""
    total, step = intervals.total_ticks(spikes.observed), spikes.resolution_ticks
    n = min(int(spikes.observed_s / least_s), most, total // step)
    if not n:
        return np.zeros((0, spikes.n_channels), np.int32), np.array([spikes.start_tick])
    edges = intervals.tick_after(spikes.observed, np.arange(n + 1) * (total // step // n) * step)
    return count_in(spikes, edges[:-1], np.diff(edges)), edges


def grid_ticks(spikes: Spikes) -> int:
    """How finely events are really timed: tables of spike times are often made from bins."""
    steps = np.diff(spikes.ticks[-50_000:])  # the end, where too few digits round most coarsely
    steps = steps[steps > 0]
    if len(steps) < 100:
        return spikes.resolution_ticks
    lengths, times = np.unique(steps, return_counts=True)
    commonest = int(lengths[times.argmax()])
    on_it = (steps + 1) % commonest <= 2
    is_grid = commonest >= 10 and on_it.mean() > 0.7
    return max(commonest if is_grid else int(lengths[0]), spikes.resolution_ticks)


def is_fine(spikes: Spikes) -> bool:
    return grid_ticks(spikes) <= _COARSEST_FINE_MS / 1000 * spikes.ticks_per_second


def ticks_in(spikes: Spikes, ms: float) -> int:
    return max(round(ms / 1000 * spikes.ticks_per_second), 1)


def runs(is_set: NDArray[np.bool_]) -> NDArray[np.intp]:
    """`[start, stop)` of each run of True."""
    return np.flatnonzero(np.diff(np.r_[False, is_set, False])).reshape(-1, 2)


def join(spans: intervals.Intervals, within_ticks: int) -> intervals.Intervals:
    """Close the gaps of up to `within_ticks`."""
    reach = np.array([0, within_ticks])
    return intervals.merge(spans + reach) - reach
