"""P-values from draws of chance, and the corrections for making many tests."""

from itertools import takewhile
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

Array = NDArray[np.float64]

#: A test is called significant at this p-value or below.
ALPHA = 0.05
#: With fewer pairs than this, an order says nothing.
FEWEST_RANKED = 4


class RankTest(NamedTuple):
    pairs: int
    rho: float
    p_value: float


def permutation_p(observed: ArrayLike, by_chance: np.ndarray) -> Array:
    """One-sided and never zero; NaN if `by_chance[draw, ...]` has no draws."""
    if not len(by_chance):
        return np.full(np.shape(observed), np.nan)
    as_large = by_chance >= np.asarray(observed) - 1e-12  # a tie must survive rounding
    return tallied_p(as_large.sum(axis=0), len(by_chance))


def tallied_p(as_large: ArrayLike, draws: ArrayLike) -> Array:
    """`permutation_p` from counts, where the draws are too many to keep.

    What was observed counts as one more draw, or the test would be too generous.
    """
    return (1 + np.asarray(as_large)) / (1 + np.asarray(draws))


def rank_test(x: Array, y: Array, *, permutations: int = 9999, seed: int = 0) -> RankTest:
    """Spearman's ρ over the whole pairs, and its two-sided permutation p-value.

    The usual formula for p is too generous with few pairs.
    """
    both = np.isfinite(x) & np.isfinite(y)
    x, y, n = x[both], y[both], int(both.sum())
    if n < FEWEST_RANKED or not np.ptp(x) or not np.ptp(y):
        return RankTest(n, np.nan, np.nan)
    x, y = (stats.zscore(stats.rankdata(each)) for each in (x, y))
    rho = float(x @ y / n)
    shuffled = np.random.default_rng(seed).permuted(np.tile(y, (permutations, 1)), axis=1)
    return RankTest(n, rho, float(permutation_p(abs(rho), np.abs(shuffled @ x / n))))


def q_values(p_value: ArrayLike, method: Literal["bh", "by"] = "bh") -> Array:
    """Adjusted p-values of Benjamini and Hochberg (1995), in the shape given.

    Calling every entry with q ≤ 0.05 a discovery holds the expected share of false discoveries
    at 5 %. NaN marks a test that was not made: it stays NaN and is not counted. The stricter
    `"by"` of Benjamini and Yekutieli (2001) holds however the tests depend on each other.
    """
    p_value = np.asarray(p_value, dtype=np.float64)
    tested = ~np.isnan(p_value)
    q_value = np.full(p_value.shape, np.nan)
    if tested.any():
        q_value[tested] = stats.false_discovery_control(p_value[tested], method=method)
    return q_value


def bonferroni(p_value: float, tests: int) -> float:
    """The p-value of a test that was picked from this many. NaN stays NaN."""
    return float(np.minimum(p_value * tests, 1))


def passed_in_order(p_values: list[float]) -> int:
    """How many tests pass before one fails. An order fixed beforehand needs no correction."""
    return len(list(takewhile(lambda p_value: p_value <= ALPHA, p_values)))


def significant_share(p_value: Array) -> float:
    """The share of the tests made that are significant, uncorrected; NaN if none was made."""
    tested = p_value[np.isfinite(p_value)]
    return float((tested <= ALPHA).mean()) if len(tested) else np.nan
