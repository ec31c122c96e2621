"""One stretch's library, from which every afferent is reconstructed at each new bin.

The neighbours' counts are added as integers, and each later sum runs in the order of time. So how
the bins were cut into batches changes no bit of the result.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.flow.embedding import Bins
from estimators.flow.jit import helper, kernel
from estimators.flow.lanes import (
    BAND,
    Lanes,
    empty,
    first_lane,
    load_band,
    load_nibbles,
    repeat_band,
    store,
    widen,
    zeros,
)
from estimators.online.search import (
    NEARER,
    PAD,
    POOLED,
    POOLS,
    START,
    TIED,
    Found,
    Shelf,
    is_narrow,
    n_pools,
    search,
    shelve,
)

#: So many counts of 8 bits add up within 16.
_RUN = 256
#: Room for the lists of this many neighbours, beyond the most that one efferent can need.
_ENTRIES = 1 << 20


class _Band(NamedTuple):
    """`BAND` adjacent afferents, which stay in the processor's cache while efferents pass by."""

    number: int
    counts: NDArray  # [vector, lane], at the vector's newest bin
    nibbles: NDArray[np.uint8]  # the same and a vector of zeros; empty unless all are under 16
    summed_like: NDArray
    level: NDArray[np.float32]  # [1, lane]: the mean of `counts`
    pools: NDArray[np.float32]  # [efferent, state, lane]: the sum over each pool


class Library:
    """The delay vectors in `counts[bin, channel]`; `whole` marks each by its oldest bin.

    It can be asked about counts up to `peak[channel]`, and usually far more: see `reaches`.
    """

    def __init__(
        self, counts: NDArray, whole: NDArray[np.bool_], lags: Bins, k: int, peak: NDArray
    ) -> None:
        self._lags, self._k = lags, k
        series, newest = np.ascontiguousarray(counts.T), counts[lags[-1] :]
        self._is_narrow = is_narrow(np.maximum(series.max(axis=1), peak), len(lags))
        self.level = (
            series[:, lags[-1] :].mean(axis=1, where=bool(whole.all()) or whole).astype(np.float32)
        )
        n_bands = -(-counts.shape[1] // BAND)
        self._bands = [self._band(newest, index) for index in range(n_bands)]
        self._shelves: list[Shelf] = []
        for chosen, dtype in (self._is_narrow, np.int16), (~self._is_narrow, np.int64):
            if chosen.any():
                shelf, members = shelve(series, whole, np.flatnonzero(chosen), lags, dtype, k)
                self._shelves.append(shelf)
                for band in self._bands:
                    _pool(band, shelf.efferents, members)

    def reaches(self, peak: NDArray) -> bool:
        return bool(is_narrow(peak[self._is_narrow], len(self._lags)).all())

    def cross_map(self, counts: NDArray, oldest: Bins, sums: NDArray[np.float32]) -> None:
        """Reconstruct the newest bin of the vectors of `counts` that begin at `oldest`.

        With g the reconstruction and y the afferent, both less `level`, g, g² and gy are added
        to `sums[which, efferent, band, lane]`.
        """
        truth = zeros((len(self._bands), len(oldest)), np.float32, BAND)
        for band in self._bands:
            newest = counts[oldest + self._lags[-1], band.number * BAND : (band.number + 1) * BAND]
            truth[band.number, :, : newest.shape[1]] = newest
            truth[band.number] -= band.level
        for shelf in self._shelves:
            series = counts.T[shelf.efferents].astype(shelf.series.dtype)
            queries = series.take(oldest[:, None] + self._lags, axis=1)
            rows = np.empty((len(queries) * len(oldest), 5), np.int32)
            found = Found(rows, np.empty(_ENTRIES + len(oldest) * shelf.longest_row, np.uint16))
            first = 0
            while first < len(queries):
                stop = search(shelf, queries, first, self._k, found)
                done = Found(rows[first * len(oldest) :], found.entries)
                for band in self._bands:
                    _add(band, shelf.efferents[first:stop], done, self._k, truth[band.number], sums)
                first = stop

    def _band(self, newest: NDArray, index: int) -> _Band:
        columns = slice(index * BAND, (index + 1) * BAND)
        own = newest[:, columns]
        stored, summed = (np.int8, np.int16) if own.max() < 128 else (np.int32, np.int32)
        counts, level = zeros((len(own),), stored, BAND), zeros((1,), np.float32, BAND)
        counts[:, : own.shape[1]], level[0, : own.shape[1]] = own, self.level[columns]
        pools = empty((newest.shape[1], n_pools(len(self._lags))), np.float32, BAND)
        return _Band(index, counts, _nibbles(counts), np.empty(0, summed), level, pools)


@kernel
def _pool(band: _Band, efferents: Bins, members: Found) -> None:
    n_states = band.pools.shape[1]
    for i in range(len(efferents)):
        for state in range(n_states):
            row = members.rows[i * n_states + state]
            if row[TIED]:
                total = _total(band, members.entries, np.int64(row[START]), np.int64(row[TIED]))
                store(band.pools, efferents[i] * n_states + state, total)


@kernel
def _add(band: _Band, efferents: Bins, found: Found, k: int, truth: NDArray, sums: NDArray) -> None:
    n_steps, n_states = len(truth), band.pools.shape[1]
    matrix = sums.shape[1] * sums.shape[2]
    for i in range(len(efferents)):
        at = efferents[i] * sums.shape[2] + band.number
        for step in range(n_steps):
            row = found.rows[i * n_steps + step]
            start, nearer, tied = np.int64(row[START]), np.int64(row[NEARER]), np.int64(row[TIED])
            total, pools = (
                _total(band, found.entries, start + nearer + PAD, tied),
                np.int64(row[POOLS]),
            )
            while pools:
                total += load_band(band.pools, efferents[i] * n_states + first_lane(pools))
                pools &= pools - 1
            total = total * repeat_band(np.float32((k - nearer) / (tied + row[POOLED])))
            total += _total(band, found.entries, start, nearer)
            guess = total * repeat_band(np.float32(1 / k)) - load_band(band.level, 0)
            store(sums, at, load_band(sums, at) + guess)
            store(sums, at + matrix, load_band(sums, at + matrix) + guess * guess)
            product = guess * load_band(truth, step)
            store(sums, at + 2 * matrix, load_band(sums, at + 2 * matrix) + product)


@helper
def _total(band: _Band, entries: NDArray, start: int, count: int) -> Lanes:
    total, i, stop = repeat_band(np.float32(0)), np.uint64(start), np.uint64(start + count)
    while i < stop:
        run, run_stop = repeat_band(band.summed_like.dtype.type(0)), min(i + np.uint64(_RUN), stop)
        while i < run_stop:
            if len(band.nibbles):
                # A fixed number at a time, since a loop's end could not be predicted.
                short = repeat_band(np.uint8(0))
                for j in range(np.uint64(PAD)):
                    short += load_nibbles(band.nibbles, entries[i + j])
                run += widen(short, band.summed_like)
                i += np.uint64(PAD)
            else:
                run += widen(load_band(band.counts, entries[i]), band.summed_like)
                i += np.uint64(1)
        total += widen(run, band.level)
    return total


def _nibbles(counts: NDArray) -> NDArray[np.uint8]:
    """Two counts to a byte, since fetching them takes longer than adding them."""
    if counts.max() >= 16:
        return empty((0,), np.uint8, BAND // 2)
    nibbles = zeros((len(counts) + 1,), np.uint8, BAND // 2)
    low, high = np.hsplit(counts.view(np.uint8), 2)
    nibbles[:-1] = low + 16 * high
    return nibbles
