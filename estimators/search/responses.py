"""What effects look like on this tissue, as far as all sites' trials show.

The shapes are guesses: everywhere alike, near the site, as the rest predicts. Their usual mixture
is learnt, and so is how much of an effect is detail that none of them has. A site may depart from
the usual by as much again, since a strong site is often not a weak one scaled up.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from estimators.geometry import in_pitches
from estimators.predictors.rest import Matrix
from estimators.search.effect_fit import EffectFit
from estimators.search.evidence import Vector
from estimators.search.noise import Noise
from estimators.search.prior import RestingPrior

_REACHES_IN_PITCHES = (0.7, 1.5, 3.5)
#: An effect grows as this power of a channel's noise: 1 in proportion to it, and 2 to the rate.
_NOISE_POWER = 1.3
#: Variances, for a strong site's effect of power 1: of the usual shape's weight, of the other
#: shapes' together, along the shared noise, and of the detail that goes with them.
_USUAL, _OTHERS, _ALONG_NOISE, _DETAIL = 9.0, 0.8, 0.2, 0.3
#: A strong site has this share of the strongest effect so far, and at least this share of noise.
_STRONG, _LEAST_STRONG = 0.8, 0.3
#: The share of detail before any is seen, and the repeats at a strong site that it counts for.
_GUESSED_DETAIL, _GUESSED_REPEATS, _MOST_REPEATS = 0.15, 2, 8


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
        self._noise, self._occupancy = Noise.of(prior.noise_covariance), prior.occupancy
        gain = self._noise.spread**_NOISE_POWER
        shapes = [np.tile(gain, (len(own), 1)), self._noise.correlation[own] * gain, *predictions]
        if (distance := in_pitches(positions_um)) is not None:
            shapes += [gain * np.exp(-distance[own] / reach) for reach in _REACHES_IN_PITCHES]
        self._others = np.arange(len(gain)) != own[:, None]
        self._shapes = np.stack([unit(shape * self._others) for shape in shapes], axis=2)
        # What each site has shown: the normal equations for the usual mixture, the power of its
        # detail and of its whole effect, and its effect's root mean square.
        self._equations = np.zeros((len(own), len(shapes), len(shapes) + 1))
        self._powers, self._strength = np.zeros((len(own), 2)), np.zeros(len(own))

    def forget(self, rows: list[int]) -> None:
        self._equations[rows], self._powers[rows], self._strength[rows] = 0, 0, 0

    def fit(self, row: int, changes: Matrix, bins: int) -> EffectFit:
        """From a site's `changes[trial, channel]` of occupancy, less its own channel's."""
        self.forget([row])
        seen, shapes, trials = self._others[row], self._shapes[row], len(changes)
        changes, factors = changes * seen, self._noise.factors * seen[:, None]
        change, usual = changes.mean(axis=0), unit(shapes @ self._usual_mixture())
        strong = self._strong(change, trials)
        detail_share = self._detail_share(strong)
        departures = [
            np.sqrt(_USUAL) * usual[:, None],
            np.sqrt(_OTHERS / shapes.shape[1]) * shapes,
            np.sqrt(_ALONG_NOISE) / self._noise.factor_size * factors,
        ]
        # Some detail goes with the shapes. What is learnt beyond that may be on any channel.
        envelope = _DETAIL * (usual**2 + (shapes**2).mean(axis=1)) / 2
        envelope += detail_share * shapes[:, 0] ** 2
        # One spike on a channel that hardly fires would otherwise be a sure sign.
        resting, one_spike = self._noise.private_variance / trials, 0.5 / (bins * trials) ** 2
        fit = EffectFit(
            change=change,
            trials=trials,
            shapes=strong * np.hstack(departures),
            detail_variance=strong**2 * envelope,
            shared_noise=factors / np.sqrt(trials),
            private_variance=resting + one_spike,
            resting_variance=resting,
            typical=strong * usual,
            detail_share=detail_share,
        )
        # A channel that fires more is noisier. Going by its own count would hide a sparse effect.
        rest, now = self._occupancy, (self._occupancy + fit.smooth_change).clip(0, 1)
        added = (now * (1 - now) - rest * (1 - rest)).clip(0) / (bins * trials)
        fit = replace(fit, private_variance=fit.private_variance + added)
        self._learn(row, fit, changes, strong)
        return fit

    def detector(self, effect: Vector, channels: NDArray[np.bool_], bins: int) -> Vector:
        """Weights on those channels that tell a trial with this effect from one with none.

        Half follow the effect, which suits rare bursts. Half also cancel the noise that is shared.
        """
        effect, factors = effect[channels], self._noise.factors[channels]
        now = (self._occupancy[channels] + effect).clip(0, 1)
        private = np.maximum(self._noise.private_variance[channels], now * (1 - now) / bins)
        covariance = factors @ factors.T + np.diag(private + 0.5 / bins**2)
        halves = effect, np.linalg.solve(covariance, effect)
        return np.sum([half / (np.sqrt(half @ covariance @ half) or 1) for half in halves], axis=0)

    def _usual_mixture(self) -> Vector:
        total = self._equations.sum(axis=0)
        count = len(total)
        return np.linalg.solve(total[:, :-1] + count * np.eye(count), total[:, -1] + 0.1)

    def _strong(self, change: Vector, trials: int) -> float:
        """The root mean square effect of a strong site, which this one may be."""
        private, shared = self._noise.private_variance.mean(), self._noise.factor_size**2
        own = (change**2).mean() - 2 * (private + shared) / trials
        power = max(own, _LEAST_STRONG**2 * private / trials)
        return float(max(_STRONG * self._strength.max(), np.sqrt(power)))

    def _detail_share(self, strong: float) -> float:
        (detail, whole), guessed = self._powers.sum(axis=0), _GUESSED_REPEATS * strong**2
        share = (detail + _GUESSED_DETAIL * guessed) / (max(whole, 0) + guessed)
        return float(np.clip(share, 0, 0.95))

    def _learn(self, row: int, fit: EffectFit, changes: Matrix, strong: float) -> None:
        shapes, (trials, channels) = self._shapes[row], changes.shape
        self._strength[row] = np.sqrt((fit.effect**2).mean())
        # The stronger a site, the more it says of the usual shape.
        amplitude = self._strength[row] + 0.3 * strong
        weighed = amplitude * fit.weighed(shapes).T
        self._equations[row] = weighed @ np.column_stack([amplitude * shapes, fit.change])
        if trials > 1:
            # Detail is what recurs from trial to trial, and lies along no shape and no factor.
            axes = np.linalg.qr(np.hstack([shapes, fit.shared_noise]))[0]
            left = changes - changes @ axes @ axes.T
            detail = (left.mean(axis=0) ** 2 - left.var(axis=0, ddof=1) / trials).mean()
            whole = detail + ((fit.effect @ axes) ** 2).sum() / channels
            detail /= max(1 - axes.shape[1] / channels, 0.3)
            self._powers[row] = min(trials - 1, _MOST_REPEATS) * np.array([detail, whole])


def unit(shapes: np.ndarray) -> np.ndarray:
    """Each with a root mean square of 1, over the last axis."""
    size = np.sqrt((shapes**2).mean(axis=-1, keepdims=True))
    return np.asarray(shapes / np.where(size > 0, size, 1))
