"""Have a channel's outgoing links moved away from what they were at rest?

Their distance from rest is a Wald statistic. Real rests wander more than its theory allows, so
pieces of the rest, each set against the others, say how far is usual.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from estimators.agc.design import RegressionDesign, Sites
from estimators.agc.least_squares import Fit, Moments

Array = NDArray[np.float64]

#: A rest is cut into pieces as long as the memory, and must give this many.
MIN_PIECES = 4


@dataclass(frozen=True)
class Baseline:
    """The links at rest, and each afferent's distance from them while nothing changes."""

    fit: Fit
    usual_log_distance: Array
    log_distance_sd: Array
    memory_s: float

    @classmethod
    def of(
        cls, design: RegressionDesign, sites: Sites, pieces: list[Moments], memory_s: float
    ) -> Self | None:
        """None if too few pieces were observed."""

        def fit_without(left_out: Moments | None) -> Fit | None:
            others = Moments(design, sites)
            for piece in pieces:
                if piece is not left_out:
                    others.include(piece)
            return others.fit()

        pairs = [(piece.fit(), fit_without(piece)) for piece in pieces]
        distances = [distance(piece, others) for piece, others in pairs if piece and others]
        whole = fit_without(None)
        if whole is None or len(distances) < MIN_PIECES:
            return None
        logs = np.ma.masked_invalid(np.log(distances))
        counts = logs.count(axis=0)
        freedom = design.windows * np.maximum(whole.tested.sum(axis=0), 1)
        pooled = (logs.anom(axis=0).filled(0) ** 2).sum() / max(np.maximum(counts - 1, 0).sum(), 1)
        variance = np.maximum(pooled, 2 / freedom) * (1 + 1 / np.maximum(counts, 1))
        usual = np.where(counts >= MIN_PIECES, np.maximum(logs.mean(axis=0).filled(0), 0), np.nan)
        return cls(whole, usual, np.sqrt(variance), memory_s)

    def drift(self, now: Fit, false_warnings_per_hour: float) -> Array:
        """For each afferent: 0 at its usual distance, and 1 at a distance that any of them
        reaches by chance only so often. NaN where a channel cannot be judged.
        """
        excess = np.log(distance(now, self.fit)) - self.usual_log_distance
        chance = false_warnings_per_hour * self.memory_s / 3600
        limit = -special.ndtri(chance / len(excess))
        return excess / self.log_distance_sd / limit


def distance(first: Fit, second: Fit) -> Array:
    """For each afferent, the Wald statistic of the change in its links, per degree of freedom."""
    change = (first.coefficients - second.coefficients)[..., None]
    covariance = sum(fit.noise[:, :, None, None] * fit.spread for fit in (first, second))
    wald = (change * np.linalg.solve(covariance, change)).sum(axis=(2, 3))
    tested = first.tested & second.tested
    freedom = tested.sum(axis=0) * change.shape[2]
    return np.maximum(wald.sum(axis=0, where=tested), 1e-12) / np.where(freedom, freedom, np.nan)
