"""Identical delay vectors grouped into states.

Counts repeat so much that a sparse channel's 9,000 vectors are a few hundred states, and all
later work is done once for each state.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.flow.embedding import Bins
from estimators.flow.jit import helper, kernel


class States(NamedTuple):
    """Groups, numbered in order of first appearance."""

    label: NDArray[np.int32]  # the group of each member
    first: NDArray[np.int32]  # the first member of each group
    size: NDArray[np.int32]


def vector_keys(series: NDArray, lags: Bins) -> NDArray[np.uint64]:
    """A 64-bit hash of the delay vector that ends at each bin.

    Equal keys stand for equal vectors: among 100,000 the odds of one mistake are 1 in 4 billion.
    """
    keys = np.zeros(len(series), np.uint64)
    _hash_vectors(series.astype(np.float64, copy=False).view(np.uint64), lags, keys)
    return keys


def group(keys: NDArray[np.uint64]) -> States:
    """Group equal keys, which must be well mixed."""
    label, first, size = (np.zeros(len(keys), np.int32) for _ in range(3))
    slots = np.full(2 << len(keys).bit_length(), -1, np.int32)
    count = _group(keys, slots, label, first, size)
    return States(label, first[:count], size[:count])


@helper
def _mix(key: np.uint64) -> np.uint64:
    """The SplitMix64 step (Steele, Lea and Flood 2014): one-to-one, and every bit stirs all."""
    key += np.uint64(0x9E3779B97F4A7C15)
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@kernel
def _hash_vectors(bits: NDArray[np.uint64], lags: Bins, keys: NDArray[np.uint64]) -> None:
    for lag in lags:
        later = keys[lag:]
        for i in range(len(later)):
            later[i] = _mix(later[i] ^ bits[i])


@kernel
def _group(keys: NDArray, slots: NDArray, label: NDArray, first: NDArray, size: NDArray) -> int:
    wrap = len(slots) - 1
    count = 0
    for i in range(len(keys)):
        slot = np.int64(keys[i]) & wrap
        while slots[slot] >= 0 and keys[first[slots[slot]]] != keys[i]:
            slot = (slot + 1) & wrap
        if slots[slot] < 0:
            slots[slot] = count
            first[count] = i
            count += 1
        label[i] = slots[slot]
        size[slots[slot]] += 1
    return count
