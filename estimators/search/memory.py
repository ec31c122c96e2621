"""An earlier search's belief as today's prior, trusted as far as today's trials bear it out.

Since then, all effects may have grown or shrunk together, each may have wandered, and some share of
the sites may have changed altogether. That share is 1 if the earlier session is worthless.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from estimators.predictors.rest import Matrix
from estimators.search.belief import CELLS, GRID, Belief
from estimators.search.evidence import Evidence, Vector

#: A belief is kept as its quantiles at these standard normal deviates.
DEVIATES = np.arange(-3, 3.6, 0.5)
_MEDIAN = int(np.abs(DEVIATES).argmin())
# The rival accounts, and the chance of each beforehand.
_WANDERS, _WANDER_CHANCES = np.array([0.06, 0.14, 0.3]), np.array([0.35, 0.45, 0.2])
_CHANGED, _CHANGED_CHANCES = np.array([0.005, 0.1, 0.4, 1]), np.array([0.5, 0.2, 0.1, 0.2])
_BLURS = CELLS * np.exp(-(((GRID[:, None] - GRID) / _WANDERS[:, None, None]) ** 2) / 2)
_BLURS /= _BLURS.sum(axis=2, keepdims=True)
#: With fewer sites tried, today's responses have no scale to compare on.
_FEWEST_SITES = 4


@dataclass(frozen=True)
class Remembered:
    #: `[site, deviate]`, and NaN at a site that was no part of that search.
    quantiles: Matrix
    trials: NDArray[np.int64]

    @classmethod
    def of(cls, belief: Belief) -> "Remembered":
        quantiles = [belief.quantile(share) for share in special.ndtr(DEVIATES)]
        return cls(np.column_stack(quantiles), belief.trials)

    @property
    def effects(self) -> Vector:
        return self.quantiles[:, _MEDIAN]

    def measured(self) -> Vector:
        """NaN at the sites that it never tried."""
        return np.where(self.trials > 0, self.effects, np.nan)


def with_memory(
    prior: Matrix,
    likelihood: Matrix,
    responses: Vector,
    evidence: Evidence,
    days: Sequence[Remembered],
) -> Matrix:
    """`prior` and `likelihood` are `[site, grid]`. A site leans on the days that tried it most."""
    if not days or np.count_nonzero(evidence.trials) < _FEWEST_SITES:
        return prior
    total, weights = np.zeros_like(prior), np.zeros((len(prior), 1))
    for day in days:
        recalled = _on_grid(day, responses / _gain(day, evidence))
        mixed, trust = _mix(prior, likelihood, recalled, np.isfinite(day.effects))
        weight = (trust + 1e-9) * (day.trials[:, None] + 0.05)
        total, weights = total + weight * mixed, weights + weight
    return total / weights


def _gain(day: Remembered, evidence: Evidence) -> float:
    """How much larger today's effects are."""
    both = (evidence.trials > 0) & np.isfinite(day.effects)
    then, now = day.effects[both].clip(0), evidence.mean[both]
    weights = then / (1 / evidence.trials[both] + 1 / (day.trials[both] + 0.1) + 0.5)
    gain = weights @ now / (weights @ then) if weights.any() else 1.0
    return float(gain if gain > 0 else 1.0)


def _on_grid(day: Remembered, responses: Vector) -> Matrix:
    edges = (responses[1:] + responses[:-1]) / 2
    deviates = np.array(
        [np.interp(edges, row, DEVIATES, -np.inf, np.inf) for row in np.nan_to_num(day.quantiles)]
    )
    return np.diff(special.ndtr(deviates), axis=1, prepend=0, append=1).clip(0)


def _mix(
    prior: Matrix, likelihood: Matrix, recalled: Matrix, known: NDArray[np.bool_]
) -> tuple[Matrix, float]:
    """The prior over all accounts, and the share of sites that are expected not to have changed."""
    wandered = np.where(known[:, None], recalled @ _BLURS, prior)
    odds = (wandered * likelihood).sum(axis=2) / (prior * likelihood).sum(axis=1)
    changed = _CHANGED[:, None, None]
    log_chance = np.log(changed + (1 - changed) * odds).sum(axis=2)
    chance = special.softmax(log_chance + np.log(np.outer(_CHANGED_CHANCES, _WANDER_CHANCES)))
    kept = (1 - _CHANGED) @ chance
    return np.tensordot(kept, wandered, 1) + (1 - kept.sum()) * prior, float(kept.sum())
