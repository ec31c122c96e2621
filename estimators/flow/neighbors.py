"""The exact nearest neighbours of an efferent's test vectors, with ties shared equally.

Vectors nearer than the k-th take one of the k places each. All vectors as far as the k-th share
the places that remain. So the order of the library, and with it time, plays no part.
The kernels' distances are squared.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.flow.embedding import Bins, CrossMapDesign
from estimators.flow.jit import helper, kernel
from estimators.flow.lanes import (
    ALL_LANES,
    WIDTH,
    add_up,
    at_most,
    first_lane,
    keep,
    load,
    maximum,
    minimum,
    repeat,
    store,
)
from estimators.flow.leaves import Leaves, build_leaves
from estimators.flow.states import group, vector_keys

# Distances this close, relatively, are tied. Otherwise rounding would break the ties of counts
# that arrive as rates or z-scores.
TIE_TOLERANCE = 1e-11


class Neighborhood(NamedTuple):
    """A sparse matrix `[test state, library state]` of the weight that each vector is given."""

    starts: NDArray[np.int64]
    state: NDArray[np.int32]
    weight: NDArray[np.float64]
    library_label: NDArray[np.int32]
    test_label: NDArray[np.int32]
    n_library_states: int

    @property
    def is_constant(self) -> bool:
        """Whether the efferent gives every test vector the same neighbours for want of states."""
        return self.n_library_states == 1 or len(self.starts) == 2


class _Scratch(NamedTuple):
    bound: NDArray  # [leaf // WIDTH, leaf % WIDTH]: the least distance to each box
    floor: NDArray  # like `bound`: 0, but out of reach in the lanes past the last leaf
    nearest: NDArray  # [1, lane]: the least bound in each lane
    ones: NDArray[np.int32]
    distance: NDArray  # [leaf, lane]
    visited: NDArray[np.int64]  # the leaves that may hold a neighbour


def find_neighbors(
    series: NDArray, design: CrossMapDesign, valid: NDArray[np.bool_]
) -> list[Neighborhood]:
    """One neighbourhood for each fold."""
    keys = vector_keys(series, design.lags)
    neighborhoods = []
    for fold in design.folds:
        library, test = group(keys[fold.library]), group(keys[fold.test])
        library_bins = fold.library[library.first]
        leaves = build_leaves(series, library_bins, library.size, design.lags)
        queries = series[fold.test[test.first, None] - design.lags]
        matrix = nearest_states(leaves, queries, design.neighbors)
        found = Neighborhood(*matrix, library.label, test.label, len(library.size))
        if design.weigh_by_distance and not found.is_constant:
            points = series[library_bins[:, None] - design.lags]
            _discount(found, points, library.size, queries, spread=series[valid].std())
        neighborhoods.append(found)
    return neighborhoods


def _discount(
    found: Neighborhood, points: NDArray, size: NDArray, queries: NDArray, spread: float
) -> None:
    """Scale the weights by exp(−Euclidean distance between z-scored vectors)."""
    starts, state, weight = found.starts[:-1], found.state, found.weight
    row = np.repeat(np.arange(len(queries)), np.diff(found.starts))
    gaps = (points[state] - queries[row]) / spread
    length = np.sqrt(np.einsum("ij,ij->i", gaps, gaps))
    # Measured from the nearest, an outlier's weights do not all underflow.
    weight *= np.exp(np.minimum.reduceat(length, starts)[row] - length)
    weight /= np.add.reduceat(weight * size[state], starts)[row]


def nearest_states(
    leaves: Leaves, queries: NDArray, neighbors: int, cutoff: float | None = None
) -> tuple[NDArray, NDArray, NDArray]:
    """Row starts, states and weights. A `cutoff` on distance may leave rows short of neighbours."""
    dtype, n_leaves = queries.dtype, len(leaves.points)
    far = np.inf if dtype.kind == "f" else np.iinfo(dtype).max
    limit = dtype.type(far if cutoff is None else cutoff)
    floor = np.zeros((len(leaves.low), WIDTH), dtype)
    floor.reshape(-1)[n_leaves:] = far
    scratch = _Scratch(
        bound=np.empty_like(floor),
        floor=floor,
        nearest=np.empty((1, WIDTH), dtype),
        ones=np.ones((1, WIDTH), np.int32),
        distance=np.empty((n_leaves, WIDTH), dtype),
        visited=np.empty(n_leaves + 1, np.int64),
    )
    starts = np.zeros(len(queries) + 1, np.int64)
    # Ties leave the number of entries unknown; a guess that proves short is doubled.
    capacity = len(queries) * min(2 * neighbors, 64) + leaves.size.size
    while True:
        state, weight = np.empty(capacity, np.int32), np.empty(capacity)
        if _search(leaves, queries, neighbors, limit, scratch, starts, state, weight):
            return starts, state[: starts[-1]].copy(), weight[: starts[-1]].copy()
        capacity *= 2


@kernel
def _search(
    leaves: Leaves,
    queries: NDArray,
    neighbors: int,
    far: Any,
    scratch: _Scratch,
    starts: Bins,
    state: NDArray,
    weight: NDArray,
) -> bool:
    """Fill the sparse matrix, looking no further than `far`; False if it has too little room."""
    cast = queries.dtype.type
    distance, visited = scratch.distance, scratch.visited
    loose_far = cast(far * (1 + TIE_TOLERANCE))
    first_leaves = 4 + neighbors // 8
    none, one = np.int64(0), np.int64(1)  # as literals, these would each compile a helper again
    for row in range(len(queries)):
        query = queries[row]
        _bound_boxes(leaves, query, far, scratch)
        # The nearest few boxes limit the k-th distance, and that limit rules out most others.
        visited[0] = 0
        reach = _kth_least(scratch.nearest, scratch.ones, visited, one, first_leaves, far)
        count = _visit(leaves, query, cast(-1), reach, loose_far, scratch, none)
        limit = _kth_least(distance, leaves.size, visited, count, neighbors, far)
        loose = cast(limit * (1 + TIE_TOLERANCE))
        count = _visit(leaves, query, reach, loose, loose, scratch, count)
        edge = _kth_least(distance, leaves.size, visited, count, neighbors, limit)
        if starts[row] + count * WIDTH > len(state):
            return False
        at = starts[row]
        found = _share(leaves, scratch, count, edge, neighbors, state[at:], weight[at:])
        starts[row + 1] = at + found
    return True


@helper
def _bound_boxes(leaves: Leaves, query: NDArray, far: Any, scratch: _Scratch) -> None:
    nearest = repeat(far)
    for row in range(len(scratch.bound)):
        bound = repeat(query.dtype.type(0))
        for axis in range(len(query)):
            at, value = row * len(query) + axis, repeat(query[axis])
            gap = minimum(maximum(value, load(leaves.low, at)), load(leaves.high, at)) - value
            bound += gap * gap
        bound = maximum(bound, load(scratch.floor, row))
        store(scratch.bound, row, bound)
        nearest = minimum(nearest, bound)
    store(scratch.nearest, 0, nearest)


@helper
def _visit(
    leaves: Leaves, query: NDArray, done: Any, reach: Any, limit: Any, scratch: _Scratch, count: int
) -> int:
    """Measure the leaves bounded in (`done`, `reach`]; list those with a state within `limit`."""
    visited, stop = scratch.visited, count
    for row in range(len(scratch.bound)):
        bound = load(scratch.bound, row)
        mask = at_most(bound, repeat(reach)) & ~at_most(bound, repeat(done))
        while mask:
            visited[stop] = leaf = row * WIDTH + first_lane(mask)
            stop += leaf < len(leaves.points)
            mask &= mask - 1
    for i in range(count, stop):
        leaf = visited[i]
        distance = repeat(query.dtype.type(0))
        for axis in range(len(query)):
            gap = load(leaves.points, leaf * len(query) + axis) - repeat(query[axis])
            distance += gap * gap
        store(scratch.distance, leaf, distance)
        visited[count] = leaf
        count += at_most(distance, repeat(limit)) != 0
    return count


@helper
def _kth_least(values: NDArray, size: NDArray, rows: Bins, count: int, k: int, high: Any) -> Any:
    """The k-th least of `values[rows[:count]]`, each taken `size` times, or `high` if less.

    Quickselect that moves nothing: each pivot is counted against all rows, and narrows the range.
    """
    low = values.dtype.type(-1)
    for i in range(count):
        row = load(values, rows[i])
        while True:
            between = ALL_LANES & ~(at_most(row, repeat(low)) | at_most(repeat(high), row))
            if not between:
                break
            pivot = values[rows[i], first_lane(between)]
            within = repeat(np.int32(0))
            for j in range(count):
                within += keep(load(size, rows[j]), at_most(load(values, rows[j]), repeat(pivot)))
            if add_up(within) >= k:
                high = pivot
            else:
                low = pivot
    return high


@helper
def _share(
    leaves: Leaves,
    scratch: _Scratch,
    count: int,
    edge: Any,
    neighbors: int,
    state: NDArray,
    weight: NDArray,
) -> int:
    """List the states out to `edge`, with weights that sum to 1 over their vectors."""
    distance, visited = scratch.distance, scratch.visited
    slack = distance.dtype.type(edge * TIE_TOLERANCE)
    inner, outer = distance.dtype.type(edge - slack), distance.dtype.type(edge + slack)
    nearer = tied = repeat(np.int32(0))
    for i in range(count):
        row, size = load(distance, visited[i]), load(leaves.size, visited[i])
        not_nearer = at_most(repeat(inner), row)
        nearer += keep(size, ~not_nearer)
        tied += keep(size, not_nearer & at_most(row, repeat(outer)))
    whole = 1 / neighbors
    share = whole * (neighbors - add_up(nearer)) / add_up(tied)
    found = 0
    for i in range(count):
        leaf = visited[i]
        unused = at_most(load(leaves.size, leaf), repeat(np.int32(0)))
        mask = at_most(load(distance, leaf), repeat(outer)) & ~unused
        while mask:
            lane = first_lane(mask)
            state[found] = leaves.state[leaf, lane]
            weight[found] = whole if distance[leaf, lane] < inner else share
            found += 1
            mask &= mask - 1
    return found
