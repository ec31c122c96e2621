"""Covariances of spike counts in windows, from which every linear predictor follows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

Matrix = NDArray[np.float64]
#: `[start, stop)` in bins from the start of a stretch.
Window = tuple[int, int]
_CHUNK_CELLS = 1 << 21
_EXACT_IN_SINGLE = 1 << 24


class Layout(NamedTuple):
    """The windows of a stretch."""

    windows: tuple[Window, ...]
    #: The index of a window of one bin, not the first, that holds no count but whether its
    #: channel turns from quiet to active.
    onset: int | None = None

    @property
    def bins(self) -> int:
        return max(stop for _, stop in self.windows)


class Moments:
    """Sums over unbroken stretches. They are whole numbers, and so exact in any order, on any
    number of threads, and when stretches are taken out again.
    """

    def __init__(self, n_channels: int, layout: Layout) -> None:
        self.layout, self.stretches = layout, 0
        #: For each channel, the count up to which a bin is quiet.
        self.quiet_level = np.zeros(n_channels, np.int64)
        size = len(layout.windows) * n_channels
        self._products, self._sums = np.zeros((size, size)), np.zeros(size)

    def add(self, counts: NDArray, valid: NDArray[np.bool_], sign: int = 1) -> None:
        """Every stretch that lies whole within these bins."""
        combine = np.add if sign > 0 else np.subtract
        for rows in self._rows(counts, valid):
            combine(self._products, rows.T @ rows, out=self._products)
            self._sums += sign * rows.sum(axis=0)
            self.stretches += sign * len(rows)

    def relevel(self, quiet_level: NDArray, counts: NDArray, valid: NDArray[np.bool_]) -> None:
        """Count again the onsets of the channels whose level moves, over all that was added."""
        moved = np.flatnonzero(quiet_level != self.quiet_level)
        if self.layout.onset is None or not len(moved):
            return
        self.quiet_level = quiet_level
        columns = self.layout.onset * len(quiet_level) + moved
        products, sums = np.zeros((len(columns), len(self._sums))), np.zeros(len(columns))
        for rows in self._rows(counts, valid):
            products += rows[:, columns].T @ rows
            sums += rows[:, columns].sum(axis=0)
        self._products[columns], self._sums[columns] = products, sums
        self._products[:, columns] = products.T

    def covariance(self, channels: NDArray[np.bool_] | None = None) -> NDArray[np.float64]:
        """`[window, channel, window, channel]`, of the chosen channels or of all."""
        n_windows, mean = len(self.layout.windows), self._sums / self.stretches
        if channels is None or channels.all():
            found = self._products / self.stretches
        else:
            kept = np.tile(channels, n_windows)
            found, mean = self._products[np.ix_(kept, kept)], mean[kept]
            found /= self.stretches
        n = len(mean) // n_windows
        for first in range(0, len(mean), n):
            found[first : first + n] -= np.outer(mean[first : first + n], mean)
        return found.reshape(n_windows, n, n_windows, n)

    def _rows(self, counts: NDArray, valid: NDArray[np.bool_]) -> Iterator[NDArray]:
        """`[stretch, window × channel]` in pieces, in single precision where that is exact."""
        windows, length = self.layout.windows, self.layout.bins
        size = int(np.clip(_CHUNK_CELLS // len(self._sums), 1024, 8192))
        for first in range(0, len(valid) - length + 1, size):
            bins = slice(first, first + size + length - 1)
            starts, own = unbroken(valid[bins], length), counts[bins]
            widest = max(stop - start for start, stop in windows) * int(own.max())
            is_small = widest**2 * len(starts) < _EXACT_IN_SINGLE
            n_rows, n = len(own) - length + 1, own.shape[1]
            rows = np.zeros((n_rows, len(windows), n), np.float32 if is_small else np.float64)
            for index, (start, stop) in enumerate(windows):
                if index == self.layout.onset:
                    is_active = own[start - 1 : start + n_rows] > self.quiet_level
                    rows[:, index] = is_active[1:] & ~is_active[:-1]
                else:
                    for offset in range(start, stop):
                        rows[:, index] += own[offset : offset + n_rows]
            if len(starts):
                yield (rows if len(starts) == n_rows else rows[starts]).reshape(len(starts), -1)


class Histogram:
    """How many bins of each channel hold each count."""

    def __init__(self, n_channels: int) -> None:
        self._levels, self._bins = np.zeros(1, np.int64), np.zeros((1, n_channels), np.int64)

    def add(self, counts: NDArray, sign: int = 1) -> None:
        n = self._bins.shape[1]
        levels = np.union1d(self._levels, np.flatnonzero(np.bincount(counts.ravel())))
        row = np.zeros(levels[-1] + 1, np.intp)
        row[levels] = np.arange(len(levels))
        cells = (row[counts] * n + np.arange(n)).ravel()
        bins = sign * np.bincount(cells, minlength=len(levels) * n).reshape(-1, n)
        bins[row[self._levels]] += self._bins
        self._levels, self._bins = levels, bins

    def quiet_level(self) -> NDArray[np.int64]:
        """The count up to which a bin is quiet: the split that explains most variance (Otsu 1979).
        A constant channel is always quiet.
        """
        levels, bins = self._levels[:, None], self._bins
        total, below = bins.sum(axis=0), bins.cumsum(axis=0)
        mean = (bins * levels).sum(axis=0) / np.maximum(total, 1)
        shortfall, pairs = (bins * (levels - mean)).cumsum(axis=0), below * (total - below)
        explained = np.where(pairs > 0, shortfall**2 / np.maximum(pairs, 1), (bins > 0) - 2.0)
        return np.asarray(self._levels[explained.argmax(axis=0)])


def unbroken(valid: NDArray[np.bool_], length: int) -> NDArray[np.intp]:
    """The first bin of every run of `length` valid bins."""
    missing = np.r_[0, np.cumsum(~valid)]
    return np.flatnonzero(missing[length:] == missing[:-length])


def ridge_solve(covariance: Matrix, cross: Matrix, samples: float, extra: float = 0) -> Matrix:
    """Regression weights, shrunk more as the regressors near the independent samples in number."""
    variance = np.diag(covariance)
    ridge = np.where(variance > 0, variance * (len(variance) / samples + extra), 1.0)
    ridged = covariance.copy(order="F")
    ridged[np.diag_indices_from(ridged)] += ridge
    return linalg.cho_solve(linalg.cho_factor(ridged, overwrite_a=True), cross)


def positive(values: np.ndarray) -> np.ndarray:
    """NaN in place of what cannot be divided by: a constant channel predicts nothing."""
    return np.where(values > 1e-12, values, np.nan)


def deviation(covariance: Matrix) -> NDArray[np.float64]:
    return np.sqrt(positive(np.diag(covariance)))
