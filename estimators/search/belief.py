"""Each site's response as a distribution on a grid, tried or not, and what follows from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from estimators.predictors.rest import Matrix
from estimators.search.caution import Caution
from estimators.search.evidence import Vector
from estimators.search.peers import KNEE, Readings, strength

_BEST = float(strength(np.array(1.0)))
#: Strengths, finest around the best site's, and reaching to 15 times its response.
GRID = np.r_[
    np.arange(-2.5, _BEST - 0.75, 0.08),
    np.arange(_BEST - 0.7, _BEST + 0.45, 0.016),
    _BEST + 0.47 + np.r_[0, np.geomspace(0.03, 0.25, 21).cumsum()],
]
HEIGHTS = KNEE * np.sinh(GRID)
CELLS = np.gradient(GRID)
#: The chance that a site follows neither its peers nor the hints.
STRAY = 0.25
#: In heights. Without a cap, faint chances of enormous responses would make every choice.
_MOST_REGRET, _MOST_EXPECTED = 0.3, 1.25
_WIDE_MEAN, _WIDE_VARIANCE = 1.0, 1.0


def readings(log_likelihood: Matrix, sites: NDArray[np.intp]) -> Readings:
    """The Gaussians that would move a wide prior as these sites' likelihoods do."""
    wide = CELLS * np.exp(-((GRID - _WIDE_MEAN) ** 2) / (2 * _WIDE_VARIANCE))
    mass = _normalised(np.exp(log_likelihood[sites]) * wide)
    mean = mass @ GRID
    variance = (mass @ GRID**2 - mean**2).clip(1e-4, 0.9 * _WIDE_VARIANCE)
    precision = 1 / variance - 1 / _WIDE_VARIANCE
    values = (mean / variance - _WIDE_MEAN / _WIDE_VARIANCE) / precision
    return Readings(sites, values, 1 / precision)


def prior(mean: Vector, variance: Vector, tried: int, caution: Caution) -> Matrix:
    """`[site, grid]`, from what each site's peers expect of its strength.

    A site may stray from its peers and from the hints. It is then just one more draw from a heavy
    tail, which beats the best of the `tried` about `caution.rivals` times in `tried`.
    """
    z2 = (GRID - mean[:, None]) ** 2 / variance[:, None]
    usual = _normalised(CELLS * (1 + z2 / caution.freedom) ** (-(caution.freedom + 1) / 2))
    decay = np.log(tried / caution.rivals + 2) / _BEST
    unusual = _normalised(CELLS * np.exp(np.minimum(-decay * GRID, 6 * GRID)))
    return np.asarray(usual + STRAY * (unusual - usual))


@dataclass(frozen=True)
class Belief:
    """Sites are taken to be independent from here on. Those that share can only tie more often
    than that allows for, so it errs towards doubt.
    """

    #: The response at a height of 0, and how much more it is at 1.
    weak: float
    reach: float
    mass: Matrix
    #: The variance of one more trial at each site.
    noise: Vector
    trials: NDArray[np.int64]
    #: The sites that may still be chosen.
    open: NDArray[np.bool_]
    #: A site is good if it falls short of the best by `tolerance` of the best's rise above `zero`.
    tolerance: float
    zero: float

    @cached_property
    def responses(self) -> Vector:
        return self.weak + self.reach * HEIGHTS

    @property
    def confidence(self) -> float:
        return min(float(self.chance_good[self.leader]), 1.0)

    @cached_property
    def mean(self) -> Vector:
        return self.mass @ self.responses

    @cached_property
    def variance(self) -> Vector:
        return (self.mass * (self.responses - self.mean[:, None]) ** 2).sum(axis=1)

    def quantile(self, share: float) -> Vector:
        return np.array([np.interp(share, row, self.responses) for row in self._below])

    @cached_property
    def chance_good(self) -> Vector:
        """Of each site; 0 if it is closed."""
        return self._chance_within(self._beaten_by)

    @cached_property
    def chance_best(self) -> Vector:
        return _normalised(self._chance_within(self.responses))

    @cached_property
    def leader(self) -> int:
        """Of the sites that were tried, the one with the best response to be expected."""
        tried = self.open & (self.trials > 0)
        eligible = tried if tried.any() else self.open
        capped = self.mass @ np.minimum(self.responses, self.weak + _MOST_EXPECTED * self.reach)
        return int(np.where(eligible, capped, -np.inf).argmax())

    @property
    def chance_all_below(self) -> Vector:
        """At each of `responses`."""
        return self._below[self.open].prod(axis=0)

    @cached_property
    def regret(self) -> Vector:
        """By how much each site is expected to beat the leader, beyond the tolerance."""
        excess = (self.responses[:, None] - self._beaten_by).clip(0, _MOST_REGRET * self.reach)
        regret = self.mass @ (excess @ self.mass[self.leader]) * self.open
        regret[self.leader] = 0
        return regret

    @cached_property
    def _beaten_by(self) -> Vector:
        """The response that another site must have for this one not to be good."""
        rise = np.maximum(self.responses - self.zero, 0)
        return self.responses + rise * self.tolerance / (1 - self.tolerance)

    @cached_property
    def _below(self) -> Matrix:
        return self.mass.cumsum(axis=1) - self.mass / 2

    def _below_at(self, responses: Vector) -> Matrix:
        place = np.interp(responses, self.responses, np.arange(len(GRID)))
        left = np.minimum(place.astype(int), len(GRID) - 2)
        low, high = self._below[:, left], self._below[:, left + 1]
        return low + (place - left) * (high - low)

    def _chance_within(self, limits: Vector) -> Vector:
        log_below = np.log(self._below_at(limits).clip(1e-300)) * self.open[:, None]
        return (self.mass * np.exp(log_below.sum(axis=0) - log_below)).sum(axis=1) * self.open


def _normalised(amounts: np.ndarray) -> np.ndarray:
    return amounts / amounts.sum(axis=-1, keepdims=True)
