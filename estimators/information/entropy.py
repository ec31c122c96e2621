"""Matrix-based Rényi entropy (Sánchez Giraldo et al., 2015) of short runs of counts."""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray


@njit(cache=True)
def run_entropy(
    counts: NDArray[np.int32], lengths: NDArray[np.int64], depth: int, order: float
) -> float:
    """The joint entropy in bits of `counts[process, segment, bin]`.

    Every run of `depth + 1` bins within a segment is a sample, and holds the first `lengths[p]`
    of those bins of each process p. Equal samples are merged: with multiplicities c, the Gram
    matrix has the nonzero spectrum of √(c_i c_j) K_ij, which is far smaller.
    """
    samples, repeats = distinct_runs(counts, lengths, depth)
    total = repeats.sum()
    width = total ** (-1 / (depth + 5))  # Scott's rule, as the authors apply it
    weight = np.sqrt(repeats / total)
    gram = np.empty((len(samples), len(samples)))
    for i in range(len(samples)):
        for j in range(i + 1):
            distance = 0.0
            for column in range(samples.shape[1]):
                distance += (samples[i, column] - samples[j, column]) ** 2
            gram[i, j] = gram[j, i] = weight[i] * weight[j] * math.exp(-distance / (2 * width**2))
    power = 0.0
    for eigenvalue in np.linalg.eigvalsh(gram):
        power += abs(eigenvalue) ** order
    return math.log2(power) / (1 - order)


@njit(cache=True)
def distinct_runs(
    counts: NDArray[np.int32], lengths: NDArray[np.int64], depth: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each different sample once, and how often it occurs, by an open-addressed hash table."""
    processes, segments, bins = counts.shape
    most = segments * (bins - depth)
    samples, repeats = np.empty((most, lengths.sum())), np.zeros(most)
    table = np.full(2 * most + 1, -1)
    found = 0
    for segment in range(segments):
        for start in range(bins - depth):
            column = key = 0
            for process in range(processes):
                for offset in range(lengths[process]):
                    value = counts[process, segment, start + offset]
                    samples[found, column] = value
                    key = (key * 1_000_003 + value) & 0x7FFFFFFF
                    column += 1
            slot = key % len(table)
            while table[slot] >= 0 and _differ(samples, table[slot], found):
                slot = (slot + 1) % len(table)
            if table[slot] < 0:
                table[slot] = found
                found += 1
            repeats[table[slot]] += 1
    return samples[:found], repeats[:found]


@njit(cache=True)
def _differ(samples: NDArray[np.float64], first: int, second: int) -> bool:
    column = 0
    while column < samples.shape[1] and samples[first, column] == samples[second, column]:
        column += 1
    return column < samples.shape[1]
