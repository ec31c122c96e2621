"""What each channel would have done in a trial with no train, as the tissue drifts."""

import numpy as np
from numpy.typing import NDArray

from estimators.predictors.rest import Matrix
from estimators.search.evidence import Vector
from estimators.search.prior import RestingPrior

#: The before-windows within so many trials show the slow level, and a sudden change.
_FAR, _NEAR = 50, 5
#: The rest counts for this many of them.
_RESTING_TRIALS = 30
#: The near level is followed once it departs by this many times its own variance.
_DEPARTURE = 3.0


def changes(shares: np.ndarray, trials: NDArray[np.intp], prior: RestingPrior) -> Matrix:
    """What some `trials` did to each channel, from `shares[trial, side, channel]` of all.

    It is 0 on a channel that could not be read.
    """
    resting = prior.occupancy
    if not len(trials):
        return np.empty((0, len(resting)))
    first = max(trials[0] - _FAR, 0)
    before = shares[first : trials[-1] + _FAR + 1, 0]
    before = np.where(np.isnan(before), resting, before)
    baseline = baselines(before, resting)[trials - first]
    carried_over = prior.carried_over(before[trials - first] - baseline)
    return np.nan_to_num(shares[trials, 1] - baseline - carried_over)


def baselines(before: Matrix, resting: Vector) -> Matrix:
    """`[trial, channel]`, from the before-windows of the trials in their order."""
    total, count = _sums_within(before, _FAR)
    slow = (total + _RESTING_TRIALS * resting) / (count + _RESTING_TRIALS)
    if len(before) <= _NEAR:
        return slow
    total, count = _sums_within(before, _NEAR)
    squares, _ = _sums_within((before**2).sum(axis=1, keepdims=True), _NEAR)
    scatter = (squares - (total**2).sum(axis=1, keepdims=True) / count).clip(0)
    step = total / count - slow
    by_chance = _DEPARTURE * scatter / (count * (count - 1))
    return slow + step * (1 - by_chance / ((step**2).sum(axis=1, keepdims=True) + 1e-30)).clip(0)


def _sums_within(rows: Matrix, reach: int) -> tuple[Matrix, np.ndarray]:
    running = np.zeros((len(rows) + 1, rows.shape[1]))
    np.cumsum(rows, axis=0, out=running[1:])
    middle = np.arange(len(rows))
    first, stop = np.maximum(middle - reach, 0), np.minimum(middle + reach + 1, len(rows))
    return running[stop] - running[first], (stop - first)[:, None]
