"""P-values from draws of chance, and the corrections for making many tests."""

from itertools import takewhile
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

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


def ranks(values: np.ndarray) -> Array:
    """From 1, with ties sharing their mean. SciPy's would cost half a second to import."""
    ordered = np.sort(values)
    return (ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right") + 1) / 2


def rank_test(x: Array, y: Array, *, permutations: int = 9999, seed: int = 0) -> RankTest:
    """Spearman's ρ over the whole pairs, and its two-sided permutation p-value.

    The usual formula for p is too generous with few pairs.
    """
    both = np.isfinite(x) & np.isfinite(y)
    x, y, n = x[both], y[both], int(both.sum())
    if n < FEWEST_RANKED or not np.ptp(x) or not np.ptp(y):
        return RankTest(n, np.nan, np.nan)
    x, y = ((each - each.mean()) / each.std() for each in (ranks(x), ranks(y)))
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
    if method not in ("bh", "by") or ((p_value < 0) | (p_value > 1)).any():
        raise ValueError('give p-values between 0 and 1, and the method "bh" or "by"')
    tested = np.flatnonzero(~np.isnan(p_value))
    order, rank = tested[p_value.flat[tested].argsort()], np.arange(1.0, len(tested) + 1)
    scaled = p_value.flat[order] * (len(tested) / rank)
    if method == "by":
        scaled *= np.sum(1 / rank)
    q_value = np.full(p_value.shape, np.nan)
    q_value.flat[order] = np.minimum.accumulate(scaled[::-1])[::-1].clip(max=1)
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
