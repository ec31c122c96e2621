"""What the trials say of each site taken alone, and how noisy they are."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from estimators.predictors.rest import Matrix
from estimators.search.caution import Caution

Vector = NDArray[np.float64]

#: A site's noise is that of its peers, who count for this many of its own repeats.
_PEER_REPEATS = 6
#: An estimate of this many standard errors shows a response.
_RESPONDS = 3.5


@dataclass
class Evidence:
    """One value for each site."""

    trials: NDArray[np.int64]
    mean: Vector
    #: The sum of squared deviations from the mean.
    scatter: Vector
    #: Where the noise of no response is known, what it adds to the variance of a trial, and to
    #: that of the mean. Otherwise both are 0.
    trial_variance: Vector
    mean_variance: Vector
    #: More variance of the mean, as a share of the true response squared.
    proportional_variance: Vector

    @classmethod
    def none(cls, sites: int) -> "Evidence":
        return cls(np.zeros(sites, np.int64), *np.zeros((5, sites)))

    def add(self, site: int, response: float) -> None:
        self.trials[site] += 1
        step = response - self.mean[site]
        self.mean[site] += step / self.trials[site]
        self.scatter[site] += step * (response - self.mean[site])

    def forget(self, site: int) -> None:
        for values in vars(self).values():
            values[site] = 0

    def is_quiet(self) -> NDArray[np.bool_]:
        """The tried sites that do not stand out from the noise, where that is known."""
        return (self.mean_variance > 0) & (self.mean <= _RESPONDS * np.sqrt(self.mean_variance))

    def extent(self) -> tuple[float, float]:
        """The response of a weak site, and how far above it the best one seems to be."""
        tried = self.trials > 0
        if not tried.any():
            return 0.0, 1.0
        mean, error = self.mean[tried], np.sqrt(self.mean_variance[tried])
        weak = float(np.quantile(mean, 0.15))
        reach = max(float((mean - error).max()) - weak, float(np.median(error)))
        spread = np.sqrt(self.scatter.sum() / self.trials.sum())
        return weak, max(reach, spread / 2) or abs(weak) / 100 or 1.0


def likelihoods(
    evidence: Evidence, weak: float, reach: float, heights: Vector, caution: Caution
) -> tuple[Matrix, Matrix]:
    """The log likelihood `[site, height]`, and likewise the variance of one more trial.

    A height is a response less `weak`, over `reach`. This is a quasi-likelihood (Wedderburn
    1974): it needs only the way in which noise grows with the response, so it suits counts,
    amplitudes and all-or-none responses alike. Its tails are Student's.
    """
    tried = np.flatnonzero(evidence.trials)
    trials, seen = evidence.trials[tried], (evidence.mean[tried] - weak) / reach
    scatter, known, known_of_mean = (
        each[tried] / reach**2
        for each in (evidence.scatter, evidence.trial_variance, evidence.mean_variance)
    )
    added = _added_variance(trials - 1, seen, scatter, known, heights, caution.most_noise)
    expected = known + np.interp(seen, heights, added)
    freedom = _PEER_REPEATS + trials - 1
    dispersion = (_PEER_REPEATS + scatter / expected) / freedom
    dispersion = np.maximum(dispersion, caution.steady_repeats / (caution.steady_repeats + trials))

    widths = np.gradient(heights)
    # A trial that showed nothing seems exact. Were the site strong, it would be as noisy as those.
    weights = trials * seen.clip(0.01, 1) ** 4
    if_strong = weights @ known / (weights.sum() or 1) * heights.clip(0, 1)
    own = np.maximum((known_of_mean * trials)[:, None], if_strong)
    usual = np.median(known_of_mean * trials) if len(tried) else 0
    noise = np.tile(np.maximum(usual, if_strong) + added, (len(evidence.trials), 1))
    noise[tried] = dispersion[:, None] * (own + added)
    sizes = (heights + weak / reach).clip(0, 1.5)
    noise[tried] += np.outer(evidence.proportional_variance[tried] * trials, sizes**2)
    variance = noise[tried] / trials[:, None]
    slope = (heights - seen[:, None]) / (variance + widths**2 / 4)
    deviance = np.zeros_like(slope)
    np.cumsum((slope[:, 1:] + slope[:, :-1]) * np.diff(heights), axis=1, out=deviance[:, 1:])
    deviance -= deviance.min(axis=1, keepdims=True)
    log_likelihood = np.zeros((len(evidence.trials), len(heights)))
    log_likelihood[tried] = -(freedom[:, None] + 1) / 2 * np.log1p(deviance / freedom[:, None])
    return log_likelihood, noise


def _added_variance(
    repeats: NDArray[np.int64],
    seen: Vector,
    scatter: Vector,
    known: Vector,
    heights: Vector,
    most_noise: float,
) -> Vector:
    """A trial's variance beyond what is known, averaged over the accounts as repeats bear out."""
    least, top, power, log_prior = _accounts(most_noise)
    least = least / 4 if known.any() else least

    def variance(at: Vector) -> Matrix:
        return least**2 + top**2 * np.clip(at, 0, 1.5) ** power

    again = repeats > 0
    expected, repeats = known[again] + variance(seen[again]), repeats[again]
    misfit = np.log(expected) @ repeats
    misfit += np.log1p(scatter[again] / (_PEER_REPEATS * expected)) @ (_PEER_REPEATS + repeats)
    log_weight = log_prior - misfit / 2
    weight = np.exp(log_weight - log_weight.max())
    knots = np.linspace(0, np.sqrt(1.5), 16) ** 2
    return np.interp(heights, knots, np.exp(weight @ np.log(variance(knots)) / weight.sum()))


@cache
def _accounts(most_noise: float) -> tuple[Matrix, Matrix, Matrix, Vector]:
    """Rival accounts of a trial's variance, `least² + top² × height ** power`, and their log prior.

    Heights and deviations are shares of the range from a weak site to the best.
    """
    tops = np.geomspace(0.01, most_noise, round(np.log(most_noise / 0.01) / 0.5))
    axes = np.meshgrid(np.geomspace(0.004, 1, 9), tops, [0.5, 1, 2])
    least, top, power = (axis.reshape(-1, 1) for axis in axes)
    log_prior = -0.5 * (np.log(least / 0.06) ** 2 + (np.log(top / 0.25) / 0.9) ** 2)
    return least, top, power, log_prior.ravel()
