"""What the channels say of a choice between two: `counts[trial, channel]` and `choice[trial]`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from estimators.predictors.moments import positive
from estimators.predictors.rest import Matrix, NotEnoughData

FOLDS = 5
_NEWTON_STEPS = 30
_RESAMPLES = 999


@dataclass(frozen=True)
class Recovery:
    """1 is as far along the coding direction as on control trials, and 0 is the boundary."""

    recovery: float
    #: 95 %, from resampling the perturbed trials.
    interval: tuple[float, float]


def agreement_graph(
    counts: ArrayLike, choice: ArrayLike, *, published: bool = False, seed: int = 0
) -> Matrix:
    """How far two channels' own logistic classifiers predict the same choice.

    The weight is Cohen's κ on held-out trials. The `published` weight is the raw agreement on
    the trials that were fitted, which is 1 for two channels that always give the commoner choice.
    """
    values, chosen = _checked(counts, choice)
    if published:
        votes = _classify(values, chosen, values)
    else:
        fold, rng = np.empty(len(chosen), int), np.random.default_rng(seed)
        for side in (chosen, ~chosen):
            fold[side] = rng.permutation(side.sum()) % FOLDS
        votes = np.empty(values.shape)
        for held_out in (fold == number for number in range(FOLDS)):
            votes[held_out] = _classify(values[~held_out], chosen[~held_out], values[held_out])
    agreement = (votes.T @ votes + (1 - votes).T @ (1 - votes)) / len(votes)
    np.fill_diagonal(agreement, np.nan)
    if published:
        return agreement
    # Chance is taken fold by fold: two constant classifiers may change their minds together.
    chance = np.zeros_like(agreement)
    for held_out in (fold == number for number in range(FOLDS)):
        rate = votes[held_out].mean(axis=0)
        chance += held_out.mean() * (np.outer(rate, rate) + np.outer(1 - rate, 1 - rate))
    return (agreement - chance) / positive(1 - chance)


def coding_direction(counts: ArrayLike, choice: ArrayLike) -> NDArray[np.float64]:
    """The mean activity of the later choice in sorted order, less that of the earlier."""
    values, chosen = _checked(counts, choice)
    return values[chosen].mean(axis=0) - values[~chosen].mean(axis=0)


def coding_recovery(
    counts: ArrayLike, choice: ArrayLike, perturbed: ArrayLike, *, seed: int = 0
) -> Recovery:
    """How far the `perturbed` trials return along the coding direction of the others.

    `choice` is the one that was called for. NaN if the control trials have no coding direction.
    """
    values, chosen = _checked(counts, choice)
    hit = np.asarray(perturbed)
    if hit.shape != chosen.shape or hit.dtype != bool:
        raise ValueError(f"perturbed must hold True or False for each of the {len(chosen)} trials")
    for side in (hit, ~hit):
        _checked(values[side], chosen[side])
    right, left = values[~hit & chosen], values[~hit & ~chosen]
    direction = right.mean(axis=0) - left.mean(axis=0)
    # The control trials made the direction, so their own noise lengthens it. That is taken off.
    noise = sum(side.var(axis=0, ddof=1).sum() / len(side) for side in (right, left))
    usual = float(direction @ direction - noise)
    if usual <= noise:
        return Recovery(np.nan, (np.nan, np.nan))
    rng = np.random.default_rng(seed)
    ends = [values[hit & side] @ direction / usual for side in (chosen, ~chosen)]
    draws = [rng.choice(end, (_RESAMPLES, len(end))).mean(axis=1) for end in ends]
    low, high = np.percentile(draws[0] - draws[1], [2.5, 97.5])
    return Recovery(float(ends[0].mean() - ends[1].mean()), (float(low), float(high)))


def _classify(counts: Matrix, chosen: NDArray[np.bool_], asked: Matrix) -> Matrix:
    """Each channel's logistic regression, with the slope under a unit Gaussian prior (C = 1)."""
    centre = counts.mean(axis=0)
    x = counts - centre
    slope, intercept = np.zeros((2, x.shape[1]))
    for _ in range(_NEWTON_STEPS):
        p = expit(slope * x + intercept)
        error, weight = chosen[:, None] - p, p * (1 - p) + 1e-9
        pull, push = (error * x).sum(axis=0) - slope, error.sum(axis=0)
        xx, x1, ones = (weight * x**2).sum(axis=0) + 1, (weight * x).sum(axis=0), weight.sum(axis=0)
        determinant = xx * ones - x1**2
        slope += (ones * pull - x1 * push) / determinant
        intercept += (xx * push - x1 * pull) / determinant
    return (slope * (asked - centre) + intercept > 0).astype(float)


def _checked(counts: ArrayLike, choice: ArrayLike) -> tuple[Matrix, NDArray[np.bool_]]:
    values, given = np.asarray(counts, dtype=float), np.asarray(choice)
    if values.ndim != 2 or given.shape != values.shape[:1] or not np.isfinite(values).all():
        raise ValueError(
            "give finite counts[trial, channel] and a choice for each trial, "
            f"not the shapes {values.shape} and {given.shape}"
        )
    kinds, trials = np.unique(given, return_counts=True)
    if len(kinds) > 2:
        raise ValueError(f"there are {len(kinds)} different choices: give trials of only two")
    if len(kinds) < 2 or trials.min() < FOLDS:
        fewest = trials.min() if len(kinds) == 2 else 0
        raise NotEnoughData(f"one choice has {fewest} trials, and each needs at least {FOLDS}")
    return values, given == kinds[1]
