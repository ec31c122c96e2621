"""How well the resting predictions match the measured effects."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import special

from estimators.decay import without_distance, without_ring_medians
from estimators.effects import Effect, TrialCounts
from estimators.ks import WindowComparison
from estimators.registry import Connectivity
from estimators.significance import ALPHA, permutation_p, ranks

Vector = NDArray[np.float64]
_UNDEFINED = (np.nan, np.nan)


@dataclass(frozen=True)
class SiteScore:
    """Over the usable efferents other than the site. NaN where undefined."""

    mean_ks: float
    r: float
    r_squared: float
    #: r once a straight line in distance, or the median at each distance, is taken from both.
    r_partial: float
    r_partial_median: float
    #: Mean KS where the prediction has p ≤ 0.05, and elsewhere; and whether the first is larger.
    ks_significant_flow: float
    ks_other: float
    p_significant_flow: float
    #: Split-half reliability of the effects, and its root: the r of a perfect predictor.
    reliability: float
    attainable_r: float


@dataclass(frozen=True)
class PredictorScore:
    """`r` is the mean of the sites' r; `rank_rho` is Spearman's of site score with mean KS.

    The 95 % intervals take the sites as a sample: they need 2 sites for r and 4 for `rank_rho`.
    """

    r: float
    r_interval: tuple[float, float]
    rank_rho: float
    rank_rho_interval: tuple[float, float]
    sites: int


def score_site(
    predicted: Vector,
    predicted_p: Vector,
    trials: TrialCounts,
    effect: Effect,
    site: int | None,
    distance_um: Vector | None,
    usable: NDArray[np.bool_],
    *,
    shams: TrialCounts | None = None,
) -> SiteScore:
    """Score one column of a prediction. Give `shams` if the effect was judged against them."""
    efferents = _efferents(usable, site) & np.isfinite(effect.ks)
    scored = efferents & np.isfinite(predicted)
    r = _pearson(predicted[scored], effect.ks[scored])
    r_partial = r_partial_median = np.nan
    if distance_um is not None and (placed := scored & np.isfinite(distance_um)).sum() > 3:
        pair, distance = (predicted[placed], effect.ks[placed]), distance_um[placed]
        r_partial = _pearson(*(without_distance(values, distance) for values in pair))
        r_partial_median = _pearson(*(without_ring_medians(values, distance) for values in pair))
    significant, other = efferents & (predicted_p <= ALPHA), efferents & (predicted_p > ALPHA)
    reliability = _reliability(trials.comparison(shams), efferents)
    return SiteScore(
        mean_ks=_mean(effect.ks[efferents]),
        r=r,
        r_squared=r**2,
        r_partial=r_partial,
        r_partial_median=r_partial_median,
        ks_significant_flow=_mean(effect.ks[significant]),
        ks_other=_mean(effect.ks[other]),
        p_significant_flow=_p_larger(effect, significant, other),
        reliability=reliability,
        attainable_r=float(np.sqrt(reliability)),
    )


def compare_predictors(
    connectivities: dict[str, Connectivity], effects: dict[int, Effect], usable: NDArray[np.bool_]
) -> dict[str, PredictorScore]:
    """Score every predictor on the same `effects`, which are keyed by the site's channel index.

    KS is larger by chance with fewer trials. So a site with under half the trials of the most
    tested one is not ranked, and if they are also fewer than 10, it has no part in r either.
    """
    most = max((effect.trials for effect in effects.values()), default=0)
    measured = {
        site: (effect.ks, _efferents(usable, site) & np.isfinite(effect.ks))
        for site, effect in effects.items()
        if effect.trials >= min(10, most / 2) and np.isfinite(effect.ks).any()
    }
    mean_ks = np.array([_mean(ks[others]) for ks, others in measured.values()])
    mean_ks[[effects[site].trials < most / 2 for site in measured]] = np.nan
    scores = {}
    for name, found in connectivities.items():
        r = np.array(
            [_pearson(found.matrix[others, j], ks[others]) for j, (ks, others) in measured.items()]
        )
        r = r[np.isfinite(r)]
        site_score = found.site_score[list(measured)]
        rho = _spearman(site_score, mean_ks)
        ranked = int(np.isfinite(site_score + mean_ks).sum())
        scores[name] = PredictorScore(
            _mean(r), _mean_interval(r), rho, _rho_interval(rho, ranked), len(r)
        )
    return scores


def ranking_stability(previous_scores: Vector, current_scores: Vector) -> float:
    """Spearman's correlation of two rankings, over the sites that have a score in both."""
    return _spearman(previous_scores, current_scores)


def stability_between(scores: Vector, fewest_shared: int) -> Vector:
    """`ranking_stability` `[ranking, ranking]` for all pairs in `scores[site, ranking]`.

    NaN for a ranking with itself, and for two that share too few sites.
    """
    import pandas as pd  # slow to import, but far quicker than a loop over the pairs

    rho = pd.DataFrame(scores).corr("spearman", min_periods=fewest_shared).to_numpy()
    return np.where(np.eye(len(rho), dtype=bool), np.nan, rho)


def _efferents(usable: NDArray[np.bool_], site: int | None) -> NDArray[np.bool_]:
    return usable & (np.arange(len(usable)) != site)


def _mean(values: Vector) -> float:
    return float(values.mean()) if len(values) else np.nan


def _pearson(x: Vector, y: Vector) -> float:
    both = np.isfinite(x) & np.isfinite(y)
    x, y = x[both], y[both]
    if len(x) < 3 or not np.ptp(x) or not np.ptp(y):
        return np.nan
    return float(np.corrcoef(x, y)[0, 1])


def _spearman(x: Vector, y: Vector) -> float:
    both = np.isfinite(x) & np.isfinite(y)
    return _pearson(ranks(x[both]), ranks(y[both]))


def _p_larger(effect: Effect, first: NDArray[np.bool_], second: NDArray[np.bool_]) -> float:
    """The larger of two p-values: a rank test over channels, and the swap test over trials.

    The rank test alone takes chance fluctuations that channels share for an effect.
    """
    if not (first.any() and second.any() and len(effect.swapped_ks)):
        return np.nan
    contrast = first / first.sum() - second / second.sum()
    over_trials = permutation_p(effect.ks @ contrast, effect.swapped_ks @ contrast)
    over_channels = scipy.stats.mannwhitneyu(
        effect.ks[first], effect.ks[second], alternative="greater"
    )
    return float(np.fmax(over_trials, over_channels.pvalue))


def _reliability(
    comparison: WindowComparison, efferents: NDArray[np.bool_], splits: int = 20
) -> float:
    """Mean r between random halves of the trials, stepped up to all by Spearman and Brown."""
    if min(len(comparison.treated), len(comparison.control)) < 4:
        return np.nan
    halves = np.tile(np.arange(comparison.n_trials) % 2 == 0, (splits, 1))
    rng = np.random.default_rng(0)
    for group in comparison.groups:
        halves[:, group] = rng.permuted(halves[:, group], axis=1)
    ks = comparison.ks_of_subsets(np.vstack([halves, ~halves]))[:, efferents]
    agreement = np.array(list(map(_pearson, ks[:splits], ks[splits:])))
    half = float(np.maximum(_mean(agreement[np.isfinite(agreement)]), 0))
    return 2 * half / (1 + half)


def _mean_interval(r: Vector) -> tuple[float, float]:
    if len(r) < 2:
        return _UNDEFINED
    margin = special.stdtrit(len(r) - 1, 0.975) * r.std(ddof=1) / np.sqrt(len(r))
    return max(float(r.mean() - margin), -1.0), min(float(r.mean() + margin), 1.0)


def _rho_interval(rho: float, n: int) -> tuple[float, float]:
    """Bonett and Wright (2000). A perfect order is given the doubt of the next best one."""
    if n < 4 or np.isnan(rho):
        return _UNDEFINED
    next_best = 1 - 12 / (n * (n**2 - 1))
    centre = np.clip(rho, -next_best, next_best)
    margin = special.ndtri(0.975) * np.sqrt((1 + centre**2 / 2) / (n - 3))
    low, high = np.tanh(np.arctanh(centre) + np.array([-margin, margin]))
    return min(float(low), rho), max(float(high), rho)
