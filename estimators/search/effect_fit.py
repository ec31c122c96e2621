"""One site's effect on every channel, and its mean size.

The mean of the sizes that were seen would count noise as effect, and most where trials are fewest.
So the change is first passed through a Wiener filter, for

    change = shapes @ normal + detail + shared noise + private noise

The filter is made for a site as strong as the best so far, since it is that which a trial must rule
out. It is linear, so a weak site is not shrunk towards nothing, and its errors are known.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimators.predictors.rest import Matrix
from estimators.search.evidence import Vector

#: The share of the noise floor that is taken off a size, and by how much a trial's floor varies.
_FLOOR_TAKEN, _FLOOR_DOUBT = 0.9, 0.1
#: A size's error is made right for a site that is this many errors stronger than it seems.
_ERRORS_AHEAD = 3


class Size(NamedTuple):
    """A weighted mean of an effect's sizes."""

    value: float
    variance: float
    #: The variance, as a share of the size squared, that comes of not knowing the effect's shape.
    shape_doubt: float
    #: Weights on the channels that measure it in one more trial, and that trial's variance.
    weights: Vector
    trial_variance: float

    def less(self, other: "Size") -> "Size":
        return self._replace(
            value=self.value - other.value,
            variance=self.variance + other.variance,
            weights=self.weights - other.weights,
            trial_variance=self.trial_variance + other.trial_variance,
        )


@dataclass(frozen=True)
class EffectFit:
    """Noise is that of the mean of the site's `trials`."""

    change: Vector
    trials: int
    #: `[channel, shape]`. The first is the usual one, which is given the most room.
    shapes: Matrix
    detail_variance: Vector
    #: `[channel, factor]`
    shared_noise: Matrix
    #: With the effect, which may add to it, and at rest.
    private_variance: Vector
    resting_variance: Vector
    #: The effect of a strong site of the usual shape, and the share of its power that is detail.
    typical: Vector
    detail_share: float

    @cached_property
    def effect(self) -> Vector:
        return self._filter(self.change[:, None])[:, 0]

    @cached_property
    def smooth_change(self) -> Vector:
        """What the shapes and the shared noise account for."""
        return self._design @ (self._solver @ self.change)

    def size(self, worth: Vector) -> Size:
        """Of Σ `worth` × |effect|."""
        signs = worth * np.sign(self.effect)
        weights = self._kept * signs + (signs @ self._through) @ self._solver
        seen = weights @ self.change
        variance = ((weights @ self.shared_noise) ** 2).sum() + weights**2 @ self.private_variance
        missed = weights - signs
        doubt = ((missed @ self.shapes[:, 1:]) ** 2).sum() + missed**2 @ self.detail_variance

        # What noise gets through adds to a size in quadrature.
        floor = _FLOOR_TAKEN * np.sqrt(2 / np.pi) * worth @ np.sqrt(self._noise_let_through())
        error = np.sqrt(variance + (_FLOOR_DOUBT * floor) ** 2)
        ahead = max(seen, floor - error) + _ERRORS_AHEAD * error
        value, value_ahead = np.sqrt((np.array([seen, ahead]) ** 2 - floor**2).clip(0))
        error = max(error, (value_ahead - value) / _ERRORS_AHEAD)

        kept = self._kept**2 @ self.detail_variance / (self.detail_variance.sum() or 1)
        gain = np.sqrt(1 - self.detail_share * (1 - kept))
        return Size(
            value=float(value / gain),
            variance=float(error / gain) ** 2,
            shape_doubt=float(doubt / ((worth @ np.abs(self.typical)) ** 2 or 1)),
            weights=weights / gain,
            trial_variance=float(self.trials * variance / gain**2),
        )

    def weighed(self, columns: Matrix) -> Matrix:
        """Divided by the covariance of all in the change but the usual shape."""
        design, variance = self._design[:, 1:], self._variance[:, None]
        return (columns - design @ (_solver(design, self._variance) @ columns)) / variance

    @cached_property
    def _design(self) -> Matrix:
        return np.hstack([self.shapes, self.shared_noise])

    @cached_property
    def _variance(self) -> Vector:
        return self.detail_variance + self.private_variance

    @cached_property
    def _solver(self) -> Matrix:
        return _solver(self._design, self._variance)

    @cached_property
    def _kept(self) -> Vector:
        """Of what the design leaves on each channel, the share that is taken for effect."""
        return self.detail_variance / self._variance

    @cached_property
    def _through(self) -> Matrix:
        """The filter is `diag(_kept) + _through @ _solver`."""
        effects = np.hstack([self.shapes, np.zeros_like(self.shared_noise)])
        return effects - self._kept[:, None] * self._design

    def _filter(self, columns: Matrix) -> Matrix:
        return self._kept[:, None] * columns + self._through @ (self._solver @ columns)

    def _noise_let_through(self) -> Vector:
        """The variance of `effect` on each channel, at a site that does nothing."""
        kept, through, solver = self._kept, self._through, self._solver
        private = kept * self.resting_variance * (kept + 2 * (through * solver.T).sum(axis=1))
        private += (through @ ((solver * self.resting_variance) @ solver.T) * through).sum(axis=1)
        return private.clip(0) + (self._filter(self.shared_noise) ** 2).sum(axis=1)


def _solver(design: Matrix, variance: Vector) -> Matrix:
    """`[unknown, channel]`: from what is seen, the mean of standard normal unknowns."""
    weighted = design.T / variance
    return np.asarray(np.linalg.solve(weighted @ design + np.eye(len(weighted)), weighted))
