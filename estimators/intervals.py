"""Sets of half-open tick intervals, held as sorted, disjoint `[n, 2]` arrays."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Intervals = NDArray[np.int64]


def merge(intervals: ArrayLike) -> Intervals:
    """Sort any intervals, drop the empty ones and join those that touch."""
    spans = np.asarray(intervals, dtype=np.int64).reshape(-1, 2)
    spans = spans[spans[:, 1] > spans[:, 0]]
    if not len(spans):
        return spans
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    reach = np.maximum.accumulate(spans[:, 1])
    opens = np.r_[True, spans[1:, 0] > reach[:-1]]
    return np.column_stack([spans[opens, 0], reach[np.r_[opens[1:], True]]])


def subtract(kept: Intervals, removed: ArrayLike) -> Intervals:
    """The time in `kept` that is not in `removed`."""
    holes = merge(removed)
    edges = np.unique(np.r_[kept.ravel(), holes.ravel()])
    pieces = np.column_stack([edges[:-1], edges[1:]])
    return merge(pieces[contains(kept, pieces[:, 0]) & ~contains(holes, pieces[:, 0])])


def intersect(first: Intervals, second: ArrayLike) -> Intervals:
    """The time that is in both."""
    return subtract(first, subtract(first, second))


def contains(intervals: Intervals, ticks: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Whether each tick lies in an interval."""
    return np.searchsorted(intervals.ravel(), ticks, side="right") % 2 == 1


def covers(intervals: Intervals, starts: ArrayLike, stops: ArrayLike) -> NDArray[np.bool_]:
    """Whether each `[start, stop)` lies whole inside one interval."""
    edges = intervals.ravel()
    position = np.searchsorted(edges, np.asarray(starts), side="right")
    return (position % 2 == 1) & (position == np.searchsorted(edges, np.asarray(stops)))


def total_ticks(intervals: Intervals) -> int:
    return int((intervals[:, 1] - intervals[:, 0]).sum())


def ticks_between(intervals: Intervals, edges: np.ndarray) -> NDArray[np.float64]:
    """How much of the intervals lies between each two successive edges."""
    lengths = np.diff(intervals).ravel()
    elapsed = np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)])
    return np.diff(np.interp(edges, intervals.ravel(), elapsed.ravel()))


def tick_after(intervals: Intervals, elapsed: NDArray[np.int64]) -> NDArray[np.int64]:
    """The tick by which each amount of the intervals' time has passed."""
    lengths = np.diff(intervals).ravel()
    before = np.cumsum(lengths) - lengths
    index = np.searchsorted(before, elapsed, side="right") - 1
    return intervals[index, 0] + elapsed - before[index]
