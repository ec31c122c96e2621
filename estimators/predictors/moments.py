"""Covariances of spike counts in windows, from which every linear predictor follows."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from estimators.predictors.rest import Binned, Matrix

#: `[start, stop)` in bins from the start of a stretch.
Window = tuple[int, int]
_CHUNK = 2048


def _window_counts(counts: np.ndarray, starts: NDArray[np.intp], window: Window) -> Matrix:
    """Counts `[stretch, channel]` in one window of each stretch."""
    total = np.zeros((len(starts), counts.shape[1]))
    for offset in range(*window):
        total += counts[starts + offset]
    return total


def covariance(
    binned: Binned, windows: list[Window], instead: dict[Window, np.ndarray] | None = None
) -> tuple[NDArray[np.float64], int]:
    """`covariance[window, channel, window, channel]`, and the number of stretches behind it.

    `instead` gives some windows other whole numbers `[bin, channel]` to sum than the counts.
    """
    series = [(instead or {}).get(window, binned.counts) for window in windows]
    starts = binned.stretches(max(stop for _, stop in windows))
    shape = (len(windows), binned.counts.shape[1])
    size = shape[0] * shape[1]
    products, sums = np.zeros((size, size)), np.zeros(size)
    for chunk in np.array_split(starts, len(starts) // _CHUNK + 1):
        # Whole numbers, so the sums are exact in any order and on any number of threads.
        counts = np.hstack(
            [
                _window_counts(values, chunk, window)
                for values, window in zip(series, windows, strict=True)
            ]
        )
        products += counts.T @ counts
        sums += counts.sum(axis=0)
    products /= len(starts)
    products -= np.outer(sums / len(starts), sums / len(starts))
    return products.reshape(*shape, *shape), len(starts)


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
