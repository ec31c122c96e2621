"""The exact nearest neighbours of new delay vectors, in a library of a few thousand.

At that size, measuring every vector 32 at a time is quicker than any tree. Ties are shared as in
`estimators.flow.neighbors`, and distances are squared.

Most of a slow channel's vectors hold no spike or one. Where such a state occurs often enough to
take every place, it is *pooled*: a list names it once, and its members never.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.flow.embedding import Bins
from estimators.flow.jit import helper, kernel
from estimators.flow.lanes import (
    ALL_LANES,
    BAND,
    WIDTH,
    at_most,
    count_lanes,
    first_lane,
    load,
    load_band,
    load_band_from,
    load_from,
    maximum,
    minimum,
    repeat,
    repeat_band,
    store,
    zeros,
)

#: State 0 has no spike, and state 1 + a has one, at coordinate a. Each costs a matrix of memory.
MOST_POOLS = 11
_BAND_ROWS = BAND // WIDTH
_HASHES = 1 << 12
#: Each list is followed by so many entries of `Shelf.nothing`, and can be read in such steps.
PAD = 16
#: The columns of `Found.rows`.
START, NEARER, TIED, POOLS, POOLED = range(5)


class Shelf(NamedTuple):
    """The library of some efferents, in one integer type. A vector is named by its oldest bin."""

    efferents: Bins
    lags: Bins  # of each coordinate, after the oldest bin
    series: NDArray  # [efferent, bin]
    floor: NDArray  # [row, lane]: 0, but out of reach where there is no whole vector
    norm: NDArray  # [efferent, row, lane]
    listed: NDArray[np.int64]  # [efferent, row]: a bit for each vector that is in no pool
    pool_size: NDArray[np.int64]  # [efferent, state]: 0 unless it is pooled
    nothing: int  # the name after the last vector's
    longest_row: int  # the most entries that a query can need


class Found(NamedTuple):
    """For each row, `entries[START:]` lists the NEARER vectors and, `PAD` later, the TIED ones.

    POOLS has a bit for each pooled state that is tied too, and POOLED counts their members.
    """

    rows: NDArray[np.int32]  # [row, column]
    entries: NDArray[np.uint16]


class _Scratch(NamedTuple):
    distance: NDArray  # [row, lane]
    flat_distance: NDArray
    least: NDArray  # [row, lane]: the least of `distance` folded onto a few rows
    masks: NDArray[np.int64]  # of each row with neighbours: their lanes, and above those the row
    asked: NDArray[np.int32]  # by a hash of a query, the latest step that had that hash
    found: NDArray[np.uint16]
    offsets: Bins  # of the coordinates at which the query is not 0
    factors: NDArray


def is_narrow(peak: NDArray, dimension: int) -> NDArray[np.bool_]:
    """Whether 16 bits hold every distance between vectors whose counts reach `peak`."""
    return np.asarray(dimension * peak.astype(np.int64) ** 2 < np.iinfo(np.int16).max)


def shelve(
    by_channel: NDArray, whole: NDArray[np.bool_], efferents: Bins, lags: Bins, dtype: type, k: int
) -> tuple[Shelf, Found]:
    """The shelf, and the members of its pools: the TIED from START in rows `[efferent, state]`."""
    n, n_rows, n_states = len(efferents), -(-len(whole) // BAND) * _BAND_ROWS, n_pools(len(lags))
    series = np.zeros((n, n_rows * WIDTH + lags[-1]), dtype)
    series[:, : by_channel.shape[1]] = by_channel[efferents]
    floor: NDArray = np.full((n_rows, WIDTH), np.iinfo(dtype).max, dtype)
    floor.reshape(-1)[: len(whole)][whole] = 0
    listed, pool_size = np.empty((n, n_rows), np.int64), np.zeros((n, n_states), np.int64)
    norm, longest_row = zeros((n, n_rows), dtype), floor.size + 2 * PAD
    shelf = Shelf(efferents, lags, series, floor, norm, listed, pool_size, len(whole), longest_row)
    entries = np.empty(series.size + n * n_states * PAD, np.uint16)
    members = Found(np.zeros((n * n_states, 5), np.int32), entries)
    _index(shelf, k, np.empty((n_states, n_rows), np.int64), members)
    return shelf, members


def n_pools(dimension: int) -> int:
    return min(1 + dimension, MOST_POOLS)


def search(shelf: Shelf, queries: NDArray, first: int, k: int, found: Found) -> int:
    """Fill the rows `[efferent, step]` from `queries[efferent, step, coordinate]`, from the
    shelf's `first` efferent for as long as there is room. Returns the first that was not done.
    """
    dtype, n_rows = shelf.series.dtype, len(shelf.floor)
    distance = zeros((n_rows,), dtype)
    scratch = _Scratch(
        distance=distance,
        flat_distance=distance.reshape(-1),
        least=zeros((min(-(-k // WIDTH) * _BAND_ROWS, n_rows),), dtype),
        masks=np.empty(n_rows + 1, np.int64),
        asked=np.zeros(_HASHES, np.int32),
        found=np.empty(distance.size, np.uint16),
        offsets=np.empty(len(shelf.lags), np.int64),
        factors=np.empty(len(shelf.lags), dtype),
    )
    return int(_search(shelf, queries, first, k, dtype.type(np.iinfo(dtype).max), scratch, found))


@kernel
def _index(shelf: Shelf, k: int, in_state: NDArray, members: Found) -> None:
    cast = shelf.series.dtype.type
    zero, one = repeat(cast(0)), repeat(cast(1))
    (n_states, n_rows), at = in_state.shape, 0
    for efferent in range(len(shelf.efferents)):
        base, size = efferent * shelf.series.shape[1], shelf.pool_size[efferent]
        for row in range(n_rows):
            norm = zero
            for lag in shelf.lags:
                value = load_from(shelf.series, base + row * WIDTH + lag)
                norm += value * value
            store(shelf.norm, efferent * n_rows + row, norm)
            shelf.listed[efferent, row] = whole = at_most(load(shelf.floor, row), zero)
            in_state[0, row] = whole & at_most(norm, zero)
            for state in range(1, n_states):
                value = load_from(shelf.series, base + row * WIDTH + shelf.lags[state - 1])
                in_state[state, row] = whole & at_most(norm, one) & at_most(one, value)
        for state in range(n_states):
            for row in range(n_rows):
                size[state] += count_lanes(in_state[state, row])
            if size[state] < k:
                size[state] = 0
                continue
            members.rows[efferent * n_states + state, START] = at
            members.rows[efferent * n_states + state, TIED] = size[state]
            for row in range(n_rows):
                shelf.listed[efferent, row] &= ~in_state[state, row]
                at = _list_lanes(row, in_state[state, row], members.entries, at)
            at = _pad(members.entries, at, shelf.nothing)


@kernel
def _search(
    shelf: Shelf, queries: NDArray, first: int, k: int, far: Any, scratch: _Scratch, found: Found
) -> int:
    n_steps, at = queries.shape[1], 0
    for efferent in range(first, len(shelf.efferents)):
        if at + n_steps * shelf.longest_row > len(found.entries):
            return efferent
        size = shelf.pool_size[efferent]
        for step in range(n_steps):
            query, out = queries[efferent, step], found.rows[efferent * n_steps + step]
            norm = n_terms = state = key = np.int64(0)
            for axis in range(len(query)):
                value = np.int64(query[axis])
                scratch.offsets[n_terms] = efferent * shelf.series.shape[1] + shelf.lags[axis]
                scratch.factors[n_terms] = -2 * value
                n_terms += value != 0
                norm += value * value
                state += value * (1 + axis)
                key = (5 * key + value) & (_HASHES - 1)
            out[START] = at
            if norm <= 1 and state < len(size) and size[state]:
                out[NEARER], out[TIED], out[POOLS], out[POOLED] = 0, 0, 1 << state, size[state]
                continue
            # Counts repeat, and a query that was answered before shares that list.
            earlier, scratch.asked[key] = scratch.asked[key], step
            if earlier < step and _are_equal(queries[efferent, earlier], query):
                for column in range(len(out)):
                    out[column] = found.rows[efferent * n_steps + earlier, column]
                continue
            _measure(shelf, efferent, norm, n_terms, far, scratch)
            edge = _kth_distance(scratch, k, far)
            at = _list_neighbors(shelf.listed[efferent], edge, scratch, found.entries, out)
            _pad(found.entries, out[START] + out[NEARER], shelf.nothing)
            at = _pad(found.entries, at, shelf.nothing)
            # A pool fills every place, so it is never nearer than the edge.
            out[POOLS] = out[POOLED] = 0
            for pool in range(len(size)):
                distance = norm + 1 - 2 * query[pool - 1] if pool else norm
                is_tied = (distance == edge) & (size[pool] > 0)
                out[POOLS] |= is_tied << pool
                out[POOLED] += is_tied * size[pool]
    return len(shelf.efferents)


@helper
def _are_equal(one: NDArray, other: NDArray) -> bool:
    differ = False
    for i in range(len(one)):
        differ |= one[i] != other[i]
    return not differ


@helper
def _measure(
    shelf: Shelf, efferent: int, norm: int, n_terms: int, far: Any, scratch: _Scratch
) -> None:
    """|a|² + |q|² − 2 a·q, over the coordinates at which q has spikes. Only its parts overflow."""
    n_bands, n_groups = len(shelf.floor) // _BAND_ROWS, len(scratch.least) // _BAND_ROWS
    own = repeat_band(shelf.series.dtype.type(norm))
    for group in range(n_groups):
        least = repeat_band(far)
        for band in range(group, n_bands, n_groups):
            distance = own + load_band(shelf.norm, efferent * n_bands + band)
            for term in range(np.uint64(n_terms)):
                value = load_band_from(shelf.series, scratch.offsets[term] + band * BAND)
                distance += value * repeat_band(scratch.factors[term])
            distance = maximum(distance, load_band(shelf.floor, band))
            store(scratch.distance, band, distance)
            least = minimum(least, distance)
        store(scratch.least, group, least)


@helper
def _kth_distance(scratch: _Scratch, k: int, far: Any) -> int:
    """The k-th of the least distances is a close bound, from which few passes lead down."""
    low, high = np.int64(-1), np.int64(0)
    while high < far and _count_within(scratch.least, high) < k:
        low, high = high, high + min(high + 1, far - high)
    high, stride = _bisect(scratch.least, k, low, high), 1
    while high >= stride and _count_within(scratch.distance, high - stride) >= k:
        high, stride = high - stride, 2 * stride
    return _bisect(scratch.distance, k, max(high - stride, -1), high)


@helper
def _bisect(values: NDArray, k: int, low: int, high: int) -> int:
    while high - low > 1:
        middle = low + (high - low) // 2
        low, high = (low, middle) if _count_within(values, middle) >= k else (middle, high)
    return high


@helper
def _count_within(values: NDArray, limit: int) -> int:
    count, bound = 0, repeat(values.dtype.type(limit))
    for row in range(len(values)):
        count += count_lanes(at_most(load(values, row), bound))
    return count


@helper
def _list_neighbors(
    listed: NDArray, edge: int, scratch: _Scratch, entries: NDArray, out: NDArray
) -> int:
    cast, masks = scratch.distance.dtype.type, scratch.masks
    one, n_masks = np.uint64(1), np.uint64(0)  # unsigned indices are not tested for wrapping
    for row in range(len(listed)):  # without a branch, which could not be predicted
        within = at_most(load(scratch.distance, row), repeat(cast(edge))) & listed[row]
        masks[n_masks] = row << WIDTH | within
        n_masks += np.uint64(within != 0)
    # One vector from each row in turn, for the same reason. Their order does not matter.
    n_found, found = np.uint64(0), scratch.found
    while n_masks:
        n_left = np.uint64(0)
        for i in range(n_masks):
            mask = masks[i]
            found[n_found] = (mask >> WIDTH) * WIDTH + first_lane(mask)
            masks[n_left] = mask = mask & (mask - 1)
            n_found, n_left = n_found + one, n_left + np.uint64(mask & ALL_LANES != 0)
        n_masks = n_left
    start = near_at = np.uint64(out[START])
    tied_at = start + n_found + np.uint64(PAD)
    for i in range(n_found):
        is_nearer = np.uint64(scratch.flat_distance[found[i]] < edge)
        entries[near_at] = entries[tied_at - one] = found[i]
        near_at, tied_at = near_at + is_nearer, tied_at + is_nearer - one
    out[NEARER], out[TIED] = near_at - start, start + n_found - near_at
    return np.int64(start + n_found) + PAD  # type: ignore[return-value]


@helper
def _list_lanes(row: int, mask: int, entries: NDArray, at: int) -> int:
    while mask:
        entries[at] = row * WIDTH + first_lane(mask)
        at += 1
        mask &= mask - 1
    return at


@helper
def _pad(entries: NDArray, at: int, nothing: int) -> int:
    for i in range(np.uint64(PAD)):
        entries[np.uint64(at) + i] = nothing
    return at + PAD
