"""What the other sites, and any hints, say of each site: Gaussian processes on strength.

    strength[site] = level + Σ weight[k] × hint[k, site] + shared[site] + own[site]

Strength is a response on a scale that is nearly logarithmic. How large the last two terms are,
and which sites share, are rival accounts that the trials decide between.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from estimators.geometry import in_pitches
from estimators.predictors.rest import Matrix
from estimators.search.caution import Caution
from estimators.search.evidence import Vector

#: Below this share of the best response, strength grows in proportion; above, as a logarithm.
KNEE = 0.2
_LEVEL, _LEVEL_SPREAD = 0.8, 0.6
_SIZES = np.geomspace(0.12, 1.1, 6)
_SHARES = (0.55, 0.85, 0.98)
_REACHES_IN_PITCHES = (1.2, 2.2, 4.5)
_KEPT_ACCOUNTS = 4
#: The accounts are judged on at most this many sites. Past twice as many, only the best is used.
_JUDGED_SITES = 128


def strength(height: np.ndarray) -> np.ndarray:
    return np.arcsinh(height / KNEE)


@dataclass(frozen=True)
class Hint:
    """A guess at each site's response, on any scale, and NaN where there is none."""

    values: Vector
    #: The strength that one standard deviation of the hint is expected to add, give or take.
    weight: float = 0.25
    weight_spread: float = 0.25

    def scores(self) -> Vector:
        """As strengths, with a mean of 0 and a deviation of 1."""
        known = np.isfinite(self.values)
        scores, values = np.zeros(len(known)), self.values[known]
        if len(values) and np.ptp(values) > 0:
            weak = np.quantile(values, 0.15)
            found = strength((values - weak) / ((values.max() - weak) or np.ptp(values)))
            scores[known] = np.clip((found - found.mean()) / found.std(), -3, 4)
        return scores


class Account(NamedTuple):
    kernel: int
    share: float
    size: float
    weight: float


class Readings(NamedTuple):
    """The strengths that some sites seem to have, each with its variance."""

    sites: NDArray[np.intp]
    values: Vector
    variances: Vector


class Peers:
    def __init__(
        self,
        sites: int,
        positions_um: Matrix | None,
        unlikeness: Matrix | None,
        hints: Sequence[Hint],
        caution: Caution,
    ) -> None:
        self._size_log_prior = -0.5 * (np.log(_SIZES / caution.spread) / caution.spread_doubt) ** 2
        self._kernels = _kernels(positions_um, unlikeness) or [np.eye(sites)]
        scores = np.column_stack([np.ones(sites), *(hint.scores() for hint in hints)])
        self._mean = scores @ [_LEVEL, *(hint.weight for hint in hints)]
        self._loadings = scores * [_LEVEL_SPREAD, *(hint.weight_spread for hint in hints)]

    def accounts(self, readings: Readings) -> list[Account]:
        """A few that stand for all, each drawn as often as it is probable."""
        some = np.argsort(readings.variances, kind="stable")[:_JUDGED_SITES]
        sites, values = readings.sites[some], readings.values[some]
        fixed = self._loadings[sites] @ self._loadings[sites].T
        fixed += np.diag(readings.variances[some])
        alone, surprise = np.eye(len(sites)), values - self._mean[sites]
        rivals = [(0, 0.0), *((k, s) for k in range(len(self._kernels)) for s in _SHARES)]
        accounts, log_weights = [], []
        for kernel, share in rivals:
            shape = share * self._kernels[kernel][np.ix_(sites, sites)] + (1 - share) * alone
            for size, log_prior in zip(_SIZES, self._size_log_prior, strict=True):
                accounts.append(Account(kernel, share, float(size), 0.0))
                log_weights.append(log_prior + _log_density(fixed + size**2 * shape, surprise))
        weights = np.exp(np.array(log_weights) - max(log_weights))
        order = np.argsort(-weights, kind="stable")
        kept = _KEPT_ACCOUNTS if len(readings.sites) <= 2 * _JUDGED_SITES else 1
        marks = (np.arange(kept) + 0.5) / kept * weights.sum()
        drawn, times = np.unique(
            order[np.searchsorted(weights[order].cumsum(), marks)], return_counts=True
        )
        return [accounts[i]._replace(weight=n / kept) for i, n in zip(drawn, times, strict=True)]

    def expect(self, readings: Readings, accounts: list[Account]) -> tuple[Vector, Vector]:
        """The mean and variance of each site's strength, leaving out its own reading."""
        found = np.array([self._expect(readings, account) for account in accounts])
        weights = np.array([account.weight for account in accounts])
        mean = weights @ found[:, 0]
        return mean, weights @ (found[:, 1] + (found[:, 0] - mean) ** 2)

    def likeness(self, accounts: list[Account], sites: NDArray[np.intp]) -> Matrix:
        """The correlation of these sites' strengths with all."""
        return np.asarray(
            sum(a.weight * a.share * self._kernels[a.kernel][sites] for a in accounts)
        )

    def _expect(self, readings: Readings, account: Account) -> tuple[Vector, Vector]:
        sites, values, variances = readings
        mean, loadings = self._mean.copy(), self._loadings
        variance = account.size**2 + (loadings**2).sum(axis=1)
        if not len(sites):
            return mean, variance
        across = account.size**2 * account.share * self._kernels[account.kernel][sites]
        across += loadings[sites] @ loadings.T
        among = across[:, sites]
        np.fill_diagonal(among, variance[sites] + variances)
        whiten = lapack.dtrtri(lapack.dpotrf(among, lower=True)[0], lower=True)[0]
        surprise = whiten @ (values - mean[sites])
        others = np.ones(len(mean), dtype=bool)
        others[sites] = False
        gain = whiten @ across[:, others]
        mean[others] += surprise @ gain
        variance[others] -= (gain**2).sum(axis=0)
        precision = (whiten**2).sum(axis=0)
        mean[sites] = values - surprise @ whiten / precision
        variance[sites] = 1 / precision - variances
        return mean, variance.clip(1e-6)


def _log_density(covariance: Matrix, values: Vector) -> float:
    if not len(values):
        return 0.0
    root = lapack.dpotrf(covariance, lower=True, clean=False)[0]
    white = lapack.dtrtrs(root, values, lower=True)[0]
    return float(-white @ white / 2 - np.log(root.diagonal()).sum())


def _kernels(positions_um: Matrix | None, unlikeness: Matrix | None) -> list[Matrix]:
    """Sites may act alike because they are near each other, or because they rest alike."""
    kernels = []
    if (distance := in_pitches(positions_um)) is not None:
        for reach in _REACHES_IN_PITCHES:
            scaled = np.sqrt(3) * distance / reach
            kernels.append((1 + scaled) * np.exp(-scaled))
    if unlikeness is not None:
        kernels += [np.exp(-unlikeness / scale) for scale in (0.5, 0.1)]
    return kernels
