"""How far a ranking holds, from how the rankings of parts of the rest agree."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from estimators import intervals
from estimators.scores import ranking_stability
from estimators.spikes import Spikes

_DRAWS = 1000
#: A site stands out if it is this likely to be first. Otherwise, the first sites are the fewest
#: that are together this likely to hold the best.
_SURE = 0.8
#: A site's own scatter, from a few parts, is averaged with this many parts' worth of the array's.
_POOLED_PARTS = 3
#: In standard errors.
_MOST_SHRUNK = 3.5


@dataclass(frozen=True)
class Repeatability:
    """NaN wherever the rest was too short to be cut into parts."""

    #: The Spearman correlation to expect with the ranking from another rest of this length.
    rho: float
    parts: int
    #: For each site, the 90 % interval of the rank that an endless rest would give it, from 1.
    best_rank: np.ndarray
    worst_rank: np.ndarray
    #: The sites that cannot be told from the first, best first. Only the first, if it stands out.
    leaders: list[int]
    #: Spearman's correlation of the score with the firing rate.
    rate_rho: float


def parts_of(rest: Spikes, count: int) -> list[Spikes]:
    """Consecutive parts with equal observed time."""
    elapsed = np.linspace(0, intervals.total_ticks(rest.observed), count + 1).astype(np.int64)
    edges = intervals.tick_after(rest.observed, elapsed)
    return [rest.within(span) for span in itertools.pairwise(edges)]


def repeatability(
    site_score: NDArray[np.float64],
    part_scores: list[NDArray[np.float64]],
    rate_hz: np.ndarray,
    halves: list[NDArray[np.float64]] | None = None,
) -> Repeatability:
    """`halves` can only lower it: short parts may agree on nothing but which channels are noisy."""
    ranked = np.flatnonzero(np.isfinite(site_score))
    best, worst = np.full((2, len(site_score)), np.nan)
    rate_rho, k = ranking_stability(site_score, rate_hz), len(part_scores)
    rho = float(
        np.fmin(lengthened(agreement(part_scores), k), lengthened(agreement(halves or []), 2))
    )
    if not len(ranked) or np.isnan(rho):
        return Repeatability(np.nan, 0, best, worst, [], rate_rho)

    ranks = _plausible_ranks(site_score[ranked], np.array(part_scores)[:, ranked], max(rho, 0))
    order = np.argsort(-site_score[ranked], kind="stable")
    given = order.argsort() + 1
    low, high = np.quantile(ranks, [0.05, 0.95], axis=0, method="nearest")
    best[ranked], worst[ranked] = np.minimum(low, given), np.maximum(high, given)
    chance_first = (ranks == 1).mean(axis=0)[order]
    leaders = order[: np.searchsorted(np.cumsum(chance_first), _SURE) + 1]
    return Repeatability(rho, k, best, worst, ranked[leaders].tolist(), rate_rho)


def agreement(part_scores: list[NDArray[np.float64]]) -> float:
    """The mean Spearman correlation between two parts' rankings."""
    pairs = [ranking_stability(*pair) for pair in itertools.combinations(part_scores, 2)]
    return float(np.nanmean(pairs)) if np.isfinite(pairs).any() else np.nan


def lengthened(rho: float, times: float) -> float:
    """The repeatability of a rest so many times as long, by Spearman and Brown's formula.
    Rests that disagree are left as found.
    """
    return times * rho / (1 + (times - 1) * rho) if rho > 0 else rho


def _plausible_ranks(scores: np.ndarray, parts: np.ndarray, rho: float) -> np.ndarray:
    """`rank[draw, site]`, with each score drawn from what its scatter over the parts allows."""
    deviations = np.ma.masked_invalid(parts)
    deviations -= deviations.mean(axis=1, keepdims=True)
    squares = ((deviations - deviations.mean(axis=0)) ** 2).sum(axis=0).filled(0)
    freedom = np.maximum(deviations.count(axis=0) - 1, 0)
    pooled = squares.sum() / max(freedom.sum(), 1)
    variance = (squares + _POOLED_PARTS * pooled) / (freedom + _POOLED_PARTS) / (freedom + 1)
    # A short part may understate the scores' spread, and so their noise. The ranks do not.
    robust_sd = np.median(np.abs(scores - np.median(scores))) / special.ndtri(0.75)
    bulk = min(scores.var(), robust_sd**2)
    noise = max(variance.mean(), (1 - rho) * bulk, 1e-300)
    variance *= noise / max(variance.mean(), 1e-300)
    # The highest of many noisy scores is high by luck, so each is drawn towards the mean.
    signal = max(scores.var() - noise, 0.01 * noise)
    weight = signal / (signal + variance)
    # But only so far, since one site may really be unlike the rest (Efron and Morris 1971).
    most = _MOST_SHRUNK * np.sqrt(variance)
    shrunk = np.clip((1 - weight) * (scores - scores.mean()), -most, most)
    spread = np.sqrt(np.where(np.abs(shrunk) < most, weight, 1) * variance)
    luck = np.random.default_rng(0).standard_t(len(parts) + _POOLED_PARTS, (_DRAWS, len(scores)))
    draws = scores - shrunk + spread * luck
    return np.asarray((-draws).argsort(axis=1).argsort(axis=1) + 1)
