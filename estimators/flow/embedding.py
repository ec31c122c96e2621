"""Which delay vectors exist, and which are held out. A vector is named by its newest bin."""

import math
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Bins = NDArray[np.int64]

# Two points always correlate perfectly.
MIN_TEST_VECTORS = 3


class Fold(NamedTuple):
    """Vectors to reconstruct, and the vectors that may serve as their neighbours."""

    library: Bins
    test: Bins

    def is_usable(self, neighbors: int) -> bool:
        # With no more vectors than neighbours, every reconstruction would be the same.
        return len(self.library) > neighbors and len(self.test) >= MIN_TEST_VECTORS


def whole_vectors(valid: NDArray[np.bool_], reach: int) -> Bins:
    """The bins that are valid together with all of the `reach` bins before them."""
    bins = np.arange(len(valid))
    last_masked = np.maximum.accumulate(np.where(valid, -1, bins))
    return bins[bins - last_masked > reach]


def final_fold(vectors: Bins, reach: int, test_fraction: float) -> Fold:
    """Hold out the last vectors."""
    return _fold(vectors, vectors[len(vectors) - _test_size(len(vectors), test_fraction) :], reach)


def block_folds(vectors: Bins, reach: int, blocks: int) -> list[Fold]:
    """Hold out each of `blocks` consecutive stretches in turn."""
    return [_fold(vectors, test, reach) for test in np.array_split(vectors, blocks)]


def minimum_bins(
    dimension: int = 7, delay: int = 1, neighbors: int = 30, test_fraction: float = 0.1
) -> int:
    """The fewest contiguous bins for which `causal_flow` can be defined."""
    check_embedding(dimension, delay, neighbors)
    check_test_fraction(test_fraction)
    reach = (dimension - 1) * delay
    untested = neighbors + 1 + reach
    # Start from a lower bound; rounding the test size down decides the last few.
    vectors = int(
        max((MIN_TEST_VECTORS - 1e-6) / test_fraction, (untested - 1) / (1 - test_fraction))
    )
    while not MIN_TEST_VECTORS <= _test_size(vectors, test_fraction) <= vectors - untested:
        vectors += 1
    return vectors + reach


def check_embedding(dimension: int, delay: int, neighbors: int) -> None:
    check_whole("dimension", dimension, 1)
    check_whole("delay", delay, 1)
    check_whole("neighbors", neighbors, 1)


def check_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}: give a whole number of at least {least}")


def check_test_fraction(value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"test_fraction is {value!r}: give a number between 0 and 1, such as 0.1")


def _test_size(n_vectors: int, test_fraction: float) -> int:
    return math.floor(n_vectors * test_fraction + 1e-9)  # 100 × 0.29 falls just short of 29


def _fold(vectors: Bins, test: Bins, reach: int) -> Fold:
    if not len(test):
        return Fold(vectors, test)
    shares_no_bin = (vectors < test[0] - reach) | (vectors > test[-1] + reach)
    return Fold(vectors[shares_no_bin], test)
