"""It underrates sparse effects and dim ones, and rules sites out too soon."""

import numpy as np
from numpy.typing import NDArray

from estimators.predictors.rest import Matrix
from estimators.search.caution import Caution
from estimators.search.effect_fit import Size
from estimators.search.evidence import Vector
from estimators.search.second.responses import EffectShapes
from estimators.search.tissue import TissueSearch


class SecondSearch(TissueSearch):
    _SHAPES = EffectShapes
    _CAUTION = Caution(
        freedom=8,
        rivals=1,
        spread=0.6,
        spread_doubt=0.6,
        own_trials=4,
        most_noise=1.5,
        steady_repeats=0,
        looks=1,
    )
    _REFIT_EVERY = 2
    _shapes: EffectShapes  # type: ignore[assignment]

    def _detector(self, site: int, targets: NDArray[np.bool_]) -> Vector:
        return self._effects[site, targets]

    def _fit(self, site: int, changes: Matrix) -> tuple[Vector, Size]:
        fit = self._shapes.fit(site, changes.mean(axis=0), len(changes), self._bins)
        value, variance, weights = fit.size(self._worth[site])
        # A strong effect that is seen dimly comes out about half a deviation too small.
        spread = np.sqrt(variance)
        value += 0.5 * spread * min(value / (3 * spread), 1) ** 2
        if self._cost[site].any():
            spilt = fit.size(self._cost[site])
            self._spilt[site] = max(spilt.value, 0)
            value, variance = value - spilt.value, variance + spilt.variance
            weights = weights - spilt.weights
        size = Size(value, variance, 0.0, weights, self._shapes.noise.variance(weights))
        return fit.expected(), size
