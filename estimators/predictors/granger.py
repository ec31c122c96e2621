"""Pairwise Granger causality, as a test between nested regressions."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, stats

from estimators.predictors.moments import chunks, positive
from estimators.predictors.rest import MIN_STRETCHES, Binned, Matrix, Options, Prediction, Rest


def granger(rest: Rest, options: Options) -> Prediction:
    """ln(RSS reduced / RSS full), and the F test of that gain.

    The reduced model predicts the efferent from a constant and its own last `dimension` bins.
    The full model adds the afferent's last bin.
    """
    binned, order = rest.binned(options.bin_ms), options.dimension
    starts = binned.stretches(order + 1, at_least=MIN_STRETCHES + order)
    own, cross = _covariances(binned, starts, order)
    precision = np.linalg.pinv(own[:, :order, :order], rcond=1e-10, hermitian=True)
    weights = np.einsum("ikl,il->ik", precision, own[:, :order, order])
    reduced = positive(own[:, order, order] - (weights * own[:, :order, order]).sum(axis=1))
    # What is left of the afferent, and of its link, once the efferent's past is regressed out.
    history = cross[:, :order]
    link = cross[:, order] - np.einsum("ik,ikj->ij", weights, history)
    novel = own[:, order - 1, order - 1] - (history * (precision @ history)).sum(axis=1)
    explained = np.minimum(link**2 / positive(novel) / reduced[:, None], 1 - 1e-12)
    np.fill_diagonal(explained, np.nan)

    freedom = len(starts) - order - 2
    f = freedom * explained / (1 - explained) / _variance_inflation(binned, starts, weights)
    return Prediction(-np.log1p(-explained), stats.f.sf(f, 1, freedom))


def _covariances(binned: Binned, starts: NDArray[np.intp], order: int) -> tuple[Matrix, Matrix]:
    """Of each channel's bins with each other `[channel, bin, bin]`, and with every channel's
    last bin but one `[channel, bin, afferent]`, over stretches of `order` + 1 bins.
    """
    n = binned.counts.shape[1]
    sums = np.zeros((n, order + 1))
    own, cross = np.zeros((n, order + 1, order + 1)), np.zeros((n, order + 1, n))
    for chunk in chunks(starts):
        counts = np.empty((n, order + 1, len(chunk)))
        for offset in range(order + 1):
            counts[:, offset] = binned.counts[chunk + offset].T
        sums += counts.sum(axis=2)
        own += counts @ counts.transpose(0, 2, 1)
        cross += (counts.reshape(-1, len(chunk)) @ counts[:, order - 1].T).reshape(cross.shape)
    mean = sums / len(starts)
    return (
        own / len(starts) - mean[:, :, None] * mean[:, None, :],
        cross / len(starts) - mean[:, :, None] * mean[:, order - 1],
    )


def _variance_inflation(binned: Binned, starts: NDArray[np.intp], weights: Matrix) -> Matrix:
    """Bartlett's (1935) factor for the covariance of two autocorrelated series, at least 1.

    Slow drift outlasts any short history. It leaves the residuals correlated, and the plain F
    test then finds links between independent channels.
    """
    n, order = weights.shape
    max_lag = min(len(starts) // 5, 2000)
    residual, afferent = np.empty((n, max_lag)), np.empty((n, max_lag))
    for channel in range(n):
        counts = binned.counts[:, channel].astype(float)
        errors = np.correlate(counts, np.r_[-weights[channel], 1])
        residual[channel] = _autocorrelation(errors, starts, max_lag)
        afferent[channel] = _autocorrelation(counts, starts + order - 1, max_lag)
    return np.maximum(1 + 2 * residual @ afferent.T, 1)


def _autocorrelation(series: np.ndarray, observed: NDArray[np.intp], max_lag: int) -> np.ndarray:
    """At lags 1 to `max_lag`, with the unobserved samples adding nothing."""
    centred = np.zeros(fft.next_fast_len(len(series) + max_lag, real=True))
    centred[observed] = series[observed] - series[observed].mean()
    products = fft.irfft(np.abs(fft.rfft(centred)) ** 2, len(centred))
    return products[1 : max_lag + 1] / positive(products[0])
