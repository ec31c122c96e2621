"""The two-sample Kolmogorov-Smirnov statistic under many weightings of the same trials.

A difference of pooled distribution functions is a weighted sum of the trials' own, so every
swap, relabelling or subset of the trials is one row of a matrix product. Weights are whole
numbers, which keeps the sums exact: equal statistics compare equal.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

_MAX_CELLS = 4_000_000


@dataclass(frozen=True)
class WindowComparison:
    """Two sets of windows, `[trial, sample, channel]`. If `paired`, row t of each is one trial."""

    treated: np.ndarray
    control: np.ndarray
    paired: bool

    @property
    def is_empty(self) -> bool:
        return not (len(self.treated) and len(self.control))

    @property
    def groups(self) -> list[NDArray[np.intp]]:
        """Indices of the trials that were sampled alike: one group if paired, else two."""
        first = np.arange(len(self.treated))
        return [first] if self.paired else [first, len(first) + np.arange(len(self.control))]

    @property
    def n_trials(self) -> int:
        return sum(map(len, self.groups))

    def ks(self) -> NDArray[np.float64]:
        return self.ks_of_subsets(np.ones((1, self.n_trials), dtype=bool))[0]

    def ks_of_subsets(self, kept: NDArray[np.bool_]) -> NDArray[np.float64]:
        """`ks[subset, channel]` over the trials marked in each row of `kept`."""
        if self.paired:
            return self._ks(kept.astype(float), kept.sum(axis=1))
        treated, control = (kept[:, group] for group in self.groups)
        n_treated, n_control = (side.sum(axis=1, keepdims=True) for side in (treated, control))
        weights = np.hstack([treated * n_control, control * -n_treated]).astype(float)
        return self._ks(weights, (n_treated * n_control).ravel())

    def ks_by_chance(self, draws: int, rng: np.random.Generator) -> NDArray[np.float64]:
        """`ks[draw, channel]` with each pair's windows swapped, or the labels dealt, at random."""
        n_treated, n_control = len(self.treated), len(self.control)
        if self.paired:
            return self._ks(rng.choice([-1.0, 1.0], (draws, n_treated)), np.full(draws, n_treated))
        labels = np.repeat([float(n_control), -float(n_treated)], [n_treated, n_control])
        weights = rng.permuted(np.tile(labels, (draws, 1)), axis=1)
        return self._ks(weights, np.full(draws, n_treated * n_control))

    def _ks(self, weights: NDArray[np.float64], totals: np.ndarray) -> NDArray[np.float64]:
        levels = _as_levels(np.concatenate([self.treated, self.control]))
        n_levels = levels.max(axis=(0, 1)).astype(np.intp) + 1
        largest = np.empty((len(weights), len(n_levels)))
        for block in _blocks(n_levels, _MAX_CELLS // max(len(weights), len(levels))):
            starts = np.cumsum(n_levels[block]) - n_levels[block]
            histograms = _histograms(levels[:, :, block] + starts, int(n_levels[block].sum()))
            if self.paired:
                histograms = histograms[: len(self.treated)] - histograms[len(self.treated) :]
            # A channel's weighted histogram sums to zero, so one running sum serves them all.
            gaps = weights @ np.cumsum(histograms, axis=1, dtype=float)
            largest[:, block] = np.maximum.reduceat(np.abs(gaps), starts, axis=1)
        return largest / (totals[:, None] * levels.shape[1])


def _as_levels(values: np.ndarray) -> np.ndarray:
    """Small whole numbers in the same order as each channel's values."""
    if values.dtype.kind == "i" and values.min() >= 0 and values.max() < 256:
        return values
    ranks = scipy.stats.rankdata(values.reshape(-1, values.shape[2]), method="dense", axis=0)
    return ranks.astype(np.intp).reshape(values.shape) - 1


def _histograms(columns: NDArray[np.intp], width: int) -> NDArray[np.intp]:
    cells = columns + width * np.arange(len(columns))[:, None, None]
    return np.bincount(cells.ravel(), minlength=width * len(columns)).reshape(-1, width)


def _blocks(n_levels: NDArray[np.intp], width: int) -> Iterator[slice]:
    """Runs of channels with about `width` levels in all."""
    block = np.cumsum(n_levels) // max(width, 1)
    edges = np.r_[0, np.flatnonzero(np.diff(block)) + 1, len(n_levels)]
    return map(slice, edges[:-1], edges[1:])
