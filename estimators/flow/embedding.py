"""Which delay vectors exist, and which are held out. A vector is named by its newest bin."""

import bisect
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.flow import checks, defaults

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


class CrossMapDesign(NamedTuple):
    """Everything about a cross-mapping but the data. Lags count back from a vector's newest bin."""

    folds: list[Fold]
    lags: Bins
    target_lags: Bins
    neighbors: int
    weigh_by_distance: bool = False
    studentize: bool = False


def delay_lags(dimension: int, delay: int) -> Bins:
    return np.arange(dimension, dtype=np.int64) * int(delay)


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
    dimension: int = defaults.DIMENSION,
    delay: int = defaults.DELAY,
    neighbors: int = defaults.NEIGHBORS,
    test_fraction: float = defaults.TEST_FRACTION,
) -> int:
    """The fewest contiguous bins for which `causal_flow` can be defined."""
    checks.embedding(dimension, delay, neighbors)
    checks.test_fraction(test_fraction)
    reach = int((dimension - 1) * delay)
    untested = neighbors + 1 + reach

    def is_enough(vectors: int) -> bool:
        return MIN_TEST_VECTORS <= _test_size(vectors, test_fraction) <= vectors - untested

    return bisect.bisect_left(range(2**62), True, key=is_enough) + reach


def _test_size(n_vectors: int, test_fraction: float) -> int:
    return math.floor(n_vectors * test_fraction + 1e-9)  # 100 × 0.29 falls just short of 29


def _fold(vectors: Bins, test: Bins, reach: int) -> Fold:
    if not len(test):
        return Fold(vectors, test)
    shares_no_bin = (vectors < test[0] - reach) | (vectors > test[-1] + reach)
    return Fold(vectors[shares_no_bin], test)
