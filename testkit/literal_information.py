"""Directed information exactly as it is written down: four full Gram matrices at each depth."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import cdist


def literal_information(source, target, side, measure):
    """Each process is counts `[segment, bin]`."""

    def runs(counts, depth):
        rate = sliding_window_view(counts, measure.window, axis=1).sum(axis=2)
        return sliding_window_view(rate, depth + 1, axis=1).reshape(-1, depth + 1)

    def gram(samples, depth):
        width = len(samples) ** (-1 / (depth + 5))
        return np.exp(-cdist(samples, samples, "sqeuclidean") / (2 * width**2))

    def entropy(matrix):
        spectrum = np.abs(np.linalg.eigvalsh(matrix / np.trace(matrix)))
        return np.log2((spectrum**measure.order).sum()) / (1 - measure.order)

    bits = 0.0
    for depth in range(1, measure.memory + 1):
        seen = depth + measure.simultaneous
        x, y = gram(runs(source, depth)[:, :seen], depth), runs(target, depth)
        present, past = gram(y[:, -1:], depth), gram(y[:, :-1], depth)
        if side is not None:
            past = past * gram(runs(side, depth)[:, :seen], depth)
        bits += entropy(present * past) - entropy(past)
        bits += entropy(x * past) - entropy(x * present * past)
    return bits
