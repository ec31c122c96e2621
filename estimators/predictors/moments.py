"""Covariances of spike counts in windows, from which every linear predictor follows."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from estimators.predictors.rest import Binned, Matrix

#: `[start, stop)` in bins from the start of a stretch.
Window = tuple[int, int]
_CHUNK = 2048


def _window_counts(binned: Binned, starts: NDArray[np.intp], window: Window) -> Matrix:
    """Counts `[stretch, channel]` in one window of each stretch."""
    total = np.zeros((len(starts), binned.counts.shape[1]))
    for offset in range(*window):
        total += binned.counts[starts + offset]
    return total


def covariance(binned: Binned, windows: list[Window]) -> tuple[NDArray[np.float64], int]:
    """`covariance[window, channel, window, channel]`, and the number of stretches behind it."""
    starts = binned.stretches(max(stop for _, stop in windows))
    shape = (len(windows), binned.counts.shape[1])
    size = shape[0] * shape[1]
    products, sums = np.zeros((size, size)), np.zeros(size)
    for chunk in np.array_split(starts, len(starts) // _CHUNK + 1):
        # Whole numbers, so the sums are exact in any order and on any number of threads.
        counts = np.hstack([_window_counts(binned, chunk, window) for window in windows])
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
