"""From a trial's change on every channel to one number for its site: the mean size of the effect.

The mean of the sizes that were seen would count noise as effect, and most where trials are
fewest. So each site's effect is estimated first, as

    effect[channel] = scale × (Σ weight[k] × shape[k, channel] + detail[channel])

The shapes are guesses: everywhere alike, near the site, as the rest predicts. Which mixtures of
them occur, and how much is detail, is learnt from all the sites. Noise has the resting covariance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from estimators.geometry import in_pitches
from estimators.predictors.rest import Matrix
from estimators.search.evidence import Vector
from estimators.search.noise import Noise
from estimators.search.prior import RestingPrior
from estimators.search.responses import unit

_SCALES = np.geomspace(0.08, 3, 9)
#: How far a site may depart from the others in its share of detail, and -2 ln of the odds.
_DEPARTURES = 3.0 ** np.arange(-6, 3)
_DEPARTURE_COST = 1.5 * np.abs(np.log(_DEPARTURES))
#: The first guess at the mixtures counts for this many well measured sites.
_GUESSED_SITES = 2


class Size(NamedTuple):
    """A weighted mean of an effect's sizes."""

    value: float
    variance: float
    #: Weights on the channels that measure it in one more trial.
    weights: Vector


class EffectFit(NamedTuple):
    """A site's effect at each possible scale, as `mean + loadings @ normal + own noise`."""

    chance: Vector
    mean: Matrix
    loadings: np.ndarray
    own_variance: Matrix

    def expected(self) -> Vector:
        return self.chance @ self.mean

    def clarity(self) -> float:
        """From 0, if the effect's shape is lost in noise, to 1."""
        power = self.mean**2 + (self.loadings**2).sum(axis=2) + self.own_variance
        return float((self.expected() ** 2).sum() / (self.chance @ power).sum()) ** 2

    def size(self, worth: Vector) -> Size:
        """Of Σ `worth` × |effect|."""
        spread = np.sqrt((self.loadings**2).sum(axis=2) + self.own_variance)
        z = self.mean / spread
        slope = special.erf(z / np.sqrt(2))
        sizes = (self.mean * slope + spread * np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2)) @ worth
        signs = worth * np.sign(self.mean)
        variances = ((signs[:, None] @ self.loadings) ** 2).sum(axis=(1, 2))
        variances += self.own_variance @ worth**2
        size = self.chance @ sizes
        variance = self.chance @ (variances + (sizes - size) ** 2)
        return Size(float(size), float(variance), worth * (self.chance @ slope))


class EffectShapes:
    def __init__(
        self,
        prior: RestingPrior,
        own: NDArray[np.intp],
        predictions: Sequence[Matrix],
        positions_um: Matrix | None,
    ) -> None:
        """`own` is each site's place among the prior's channels, over which `positions_um` and
        each prediction `[site, channel]` run.
        """
        self.noise = noise = Noise.of(prior.noise_covariance)
        spread, correlation = noise.spread, noise.correlation
        self._factors, self._private = noise.factors, noise.private_variance
        self._occupancy = prior.occupancy

        shapes = [np.tile(spread, (len(own), 1)), correlation[own] * spread, *predictions]
        if (distance := in_pitches(positions_um)) is not None:
            shapes += [spread * np.exp(-distance[own] / reach) for reach in (1, 3)]
        self._others = np.arange(len(spread)) != own[:, None]
        self._shapes = np.stack([unit(shape * self._others) for shape in shapes], axis=2)
        self._envelope = (self._shapes**2).mean(axis=2)
        self._factor_size = noise.factor_size
        # What each site has shown: the moments of the shapes' weights, then the variances of the
        # detail that channels share, as they share their noise, and of that which they do not.
        self._guess = np.diag([*[0.5 / len(shapes)] * len(shapes), 0.3, 0.2])
        self._moments = np.zeros((len(own), *self._guess.shape))
        self._clarity = np.zeros(len(own))

    def forget(self, rows: list[int]) -> None:
        self._clarity[rows] = 0

    def fit(self, row: int, change: Vector, trials: int, bins: int) -> EffectFit:
        """From a site's mean `change` of occupancy. Its own channel is not looked at."""
        seen = self._others[row]
        moments = _GUESSED_SITES * self._guess + np.tensordot(self._clarity, self._moments, 1)
        moments /= np.trace(moments)
        root = np.linalg.cholesky(moments[:-2, :-2])
        change, factors = change * seen, self._factors * seen[:, None]
        rest, now = self._occupancy, (self._occupancy + change).clip(0, 1)
        noise = (self._private + (now * (1 - now) - rest * (1 - rest)).clip(0) / bins) / trials
        scales = _SCALES[:, None] * np.sqrt((change**2).mean() + noise.mean() / 4)

        # Along the factors, and on each channel, effect and noise come as one sum to be shared out.
        along = scales**2 * moments[-2, -2] / self._factor_size**2
        along_share = (along / (along + 1 / trials))[:, :, None]
        usual = scales**2 * moments[-1, -1]
        departure = self._departure(row, change, noise, usual)
        detail = usual * _DEPARTURES[departure, None] * self._envelope[row]
        variance, share = detail + noise, detail / (detail + noise)
        shaped = scales[:, :, None] * (self._shapes[row] @ root)
        shared = np.sqrt(along + 1 / trials)[:, :, None] * factors
        design = np.dstack([shaped, shared])
        unknowns, whiten, misfit = _regress(design, variance, change)
        misfit += _DEPARTURE_COST[departure]
        # Every scale is as likely beforehand, which leaves the shrinking to the search.
        chance = scales[:, 0] * np.exp((misfit.min() - misfit) / 2)
        chance /= chance.sum()
        through = np.dstack([shaped, along_share * shared]) - share[:, :, None] * design
        mean = share * change + (through @ unknowns)[:, :, 0]
        loadings = np.dstack([through @ whiten, np.sqrt(along_share / trials) * factors])
        fit = EffectFit(chance, mean, loadings, share * noise + 1e-18)

        # One step of expectation-maximisation for the mixtures.
        spread = np.dstack([unknowns, whiten])
        weights, count = root @ spread[:, : len(root)], len(root)
        along_excess = along_share.ravel() * ((spread[:, count:] ** 2).sum(axis=2).mean(axis=1) - 1)
        left = change - (design @ unknowns)[:, :, 0]
        own_excess = (share * (left**2 / variance - 1))[:, seen].mean(axis=1)
        found = np.diag(moments.diagonal())
        found[:-2, :-2] = np.tensordot(chance, weights @ weights.mT, 1)
        found[-2, -2] *= 1 + chance @ along_excess
        found[-1, -1] *= chance @ (_DEPARTURES[departure] * (1 + own_excess))
        self._moments[row], self._clarity[row] = found / np.trace(found), fit.clarity()
        return fit

    def _departure(
        self, row: int, change: Vector, noise: Vector, usual: Matrix
    ) -> NDArray[np.intp]:
        """At each scale, the likeliest, going by what no shape or factor can account for."""
        seen, spread = self._others[row], np.sqrt(noise)
        design = (np.hstack([self._shapes[row], self._factors]) / spread[:, None])[seen]
        axes = np.linalg.qr(design)[0]
        white = (change / spread)[seen]
        left, freedom = white - axes @ (axes.T @ white), 1 - (axes**2).sum(axis=1)
        gain = 1 + (usual * _DEPARTURES)[:, :, None] * (self._envelope[row] / noise)[seen]
        return ((1 / gain) @ left**2 + np.log(gain) @ freedom + _DEPARTURE_COST).argmin(axis=1)


def _regress(design: np.ndarray, variance: Matrix, seen: Vector) -> tuple[np.ndarray, ...]:
    """For each `design[channel, unknown]` of standard normal unknowns: their posterior mean, a
    square root of their covariance, and -2 ln of the chance of what was seen.
    """
    weighted = (design / variance[:, :, None]).mT
    lower = np.linalg.cholesky(weighted @ design + np.eye(design.shape[2]))
    whiten = np.linalg.inv(lower).mT
    white = (weighted @ seen)[:, None] @ whiten
    misfit = (seen**2 / variance + np.log(variance)).sum(axis=1) - (white**2).sum(axis=(1, 2))
    misfit += 2 * np.log(lower.diagonal(axis1=1, axis2=2)).sum(axis=1)
    return whiten @ white.mT, whiten, misfit
