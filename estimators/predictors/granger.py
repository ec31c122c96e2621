"""Pairwise Granger causality, as a test between nested regressions."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from estimators.predictors.moments import positive
from estimators.predictors.rest import MIN_STRETCHES, Binned, Matrix, Options, Prediction, Rest

#: Each block of this many bins has its own constant: slow drift outlasts any short history.
BLOCK_BINS = 100


def granger(rest: Rest, options: Options) -> Prediction:
    """ln(RSS reduced / RSS full), and the F test of that gain.

    The reduced model predicts the efferent from its own last `dimension` bins. The full model
    adds the afferent's last bin. Where a cluster-robust score test is more cautious, it is used.
    """
    binned, order = rest.binned(options.bin_ms), options.dimension
    starts = binned.stretches(order + 1, at_least=MIN_STRETCHES + order)
    blocks = np.array_split(starts, -(-len(starts) // BLOCK_BINS))
    n = binned.counts.shape[1]
    own, cross = np.zeros((n, order + 1, order + 1)), np.zeros((n, order + 1, n))
    for counts in _centred(binned, blocks, order):
        own += counts @ counts.transpose(0, 2, 1)
        cross += (counts.reshape(n * (order + 1), -1) @ counts[:, -2].T).reshape(cross.shape)

    precision = np.linalg.pinv(own[:, :-1, :-1], rcond=1e-10, hermitian=True)
    weights = np.einsum("ikl,il->ik", precision, own[:, :-1, -1])
    reduced = positive(own[:, -1, -1] - (weights * own[:, :-1, -1]).sum(axis=1))
    # What is left of the afferent, and of its link, once the efferent's past is regressed out.
    history = cross[:, :-1]
    link = cross[:, -1] - np.einsum("ik,ikj->ij", weights, history)
    novel = own[:, -2, -2] - (history * (precision @ history)).sum(axis=1)
    explained = np.minimum(link**2 / positive(novel) / reduced[:, None], 1 - 1e-12)
    np.fill_diagonal(explained, np.nan)

    freedom = len(starts) - len(blocks) - order - 1
    # F assumes white residuals of one variance. Two bursts that coincide would pass for a link.
    f = np.minimum(
        freedom * explained / (1 - explained), link**2 / positive(_scatter(binned, blocks, weights))
    )
    return Prediction(-np.log1p(-explained), special.fdtrc(1, freedom, f))


def _centred(binned: Binned, blocks: list[np.ndarray], order: int) -> Iterator[Matrix]:
    """Each block's counts `[channel, bin, stretch]`, oldest bin first, less their means."""
    for starts in blocks:
        counts = np.empty((binned.counts.shape[1], order + 1, len(starts)))
        for offset in range(order + 1):
            counts[:, offset] = binned.counts[starts + offset].T
        counts -= counts.mean(axis=2, keepdims=True)
        yield counts


def _scatter(binned: Binned, blocks: list[np.ndarray], weights: Matrix) -> Matrix:
    """The variance of each link under the null, from its scatter between blocks."""
    n, order = weights.shape
    scatter = np.zeros((n, n))
    for counts in _centred(binned, blocks, order):
        residual = counts[:, -1] - np.einsum("ik,ikt->it", weights, counts[:, :-1])
        scatter += (residual @ counts[:, -2].T) ** 2
    return scatter
