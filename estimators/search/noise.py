"""The noise of a trial that does nothing, as a few shared factors and each channel's own."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.predictors.rest import Matrix
from estimators.search.evidence import Vector

_MOST_FACTORS = 12


@dataclass(frozen=True)
class Noise:
    spread: Vector
    correlation: Matrix
    #: `[channel, factor]`
    factors: Matrix
    private_variance: Vector

    @classmethod
    def of(cls, covariance: Matrix) -> Self:
        spread = np.sqrt(np.diag(covariance).clip(1e-3 * np.diag(covariance).mean() + 1e-8))
        correlation = covariance / np.outer(spread, spread)
        gains, axes = np.linalg.eigh(correlation)
        count = min(_MOST_FACTORS, len(gains) // 3 + 1)
        factors = axes[:, -count:] * np.sqrt((gains[-count:] - gains[:-count].mean()).clip(0))
        private = spread**2 * (1 - (factors**2).sum(axis=1)).clip(0.02)
        return cls(spread, correlation, spread[:, None] * factors, private)

    @property
    def factor_size(self) -> float:
        return float(np.sqrt((self.factors**2).sum(axis=1).mean())) + 1e-12

    def variance(self, weights: Vector) -> float:
        """Of a weighted sum over channels."""
        return float(((weights @ self.factors) ** 2).sum() + weights**2 @ self.private_variance)
