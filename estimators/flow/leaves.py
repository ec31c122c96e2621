"""A library of states, cut into boxes of nearby states that fill one row of lanes each.

These are the leaves of a k-d tree without the tree: testing 32 boxes at once is quicker than
descending to them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.flow.embedding import Bins
from estimators.flow.jit import kernel
from estimators.flow.lanes import WIDTH, zeros

_PIVOT_SAMPLE = 64


class Leaves(NamedTuple):
    points: NDArray  # [leaf, coordinate, lane]
    state: NDArray[np.int32]  # [leaf, lane]
    size: NDArray[np.int32]  # [leaf, lane]: vectors in the state; 0 in an unused lane
    low: NDArray  # [leaf // WIDTH, coordinate, leaf % WIDTH]: the corners of each box
    high: NDArray


def build_leaves(series: NDArray, bins: Bins, size: NDArray[np.int32], lags: Bins) -> Leaves:
    """Arrange the states whose vectors end at `bins` and occur `size` times."""
    order = np.arange(len(bins), dtype=np.uint32)
    stops, depths = np.empty_like(bins), np.empty_like(bins)
    count = _partition(series, bins, lags, order, stops, depths)
    corners = (-(-count // WIDTH), len(lags), WIDTH)
    leaves = Leaves(
        points=zeros((count, len(lags)), series.dtype),
        state=np.zeros((count, WIDTH), np.int32),
        size=np.zeros((count, WIDTH), np.int32),
        low=np.zeros(corners, series.dtype),
        high=np.zeros(corners, series.dtype),
    )
    _fill(series, bins, size, lags, order, stops[:count], leaves)
    return leaves


@kernel
def _partition(
    series: NDArray, bins: Bins, lags: Bins, order: NDArray, stops: Bins, depths: Bins
) -> int:
    """Split `order` at the mean of one coordinate after another, until each run fits a row.

    The ends of finished runs fill `stops` from the front; those of the runs still to be split are
    a stack at its back. No run is empty, so the two never meet.
    """
    count = start = 0
    top = len(order) - 1
    stops[top], depths[top] = len(order), 0
    while start < len(order):
        stop = stops[top]
        if stop - start <= WIDTH:
            stops[count] = start = stop
            count += 1
            top += 1
            continue
        lag = lags[depths[top] % len(lags)]
        run = order[start:stop]
        sample = range(0, len(run), 1 + len(run) // _PIVOT_SAMPLE)
        total = 0.0
        for i in sample:
            total += series[bins[run[i]] - lag]
        pivot = series.dtype.type(total / len(sample))
        below = 0
        for i in range(len(run)):  # swapping every time avoids a branch that cannot be predicted
            state = run[i]
            run[i], run[np.uint64(below)] = run[np.uint64(below)], state
            below += series[np.uint64(bins[state] - lag)] <= pivot
        depths[top] += 1
        top -= 1
        stops[top] = start + (below if 0 < below < len(run) else len(run) // 2)
        depths[top] = depths[top + 1]
    return count


@kernel
def _fill(
    series: NDArray,
    bins: Bins,
    size: NDArray,
    lags: Bins,
    order: NDArray,
    stops: Bins,
    leaves: Leaves,
) -> None:
    start = 0
    for leaf in range(len(stops)):
        run = order[start : stops[leaf]]
        start = stops[leaf]
        for lane in range(len(run)):
            leaves.state[leaf, lane] = run[lane]
            leaves.size[leaf, lane] = size[run[lane]]
        for axis in range(len(lags)):
            low = high = series[bins[run[0]] - lags[axis]]
            for lane in range(len(run)):
                value = series[np.uint64(bins[run[lane]] - lags[axis])]
                leaves.points[leaf, axis, lane] = value
                low = value if value < low else low
                high = value if value > high else high
            leaves.low[leaf // WIDTH, axis, leaf % WIDTH] = low
            leaves.high[leaf // WIDTH, axis, leaf % WIDTH] = high
