"""The non-central chi-square filter and smoother: how strong is the link behind a deviance?

The logarithm of the non-centrality is a random walk, and each deviance is a draw from it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.agc.sparse_filter import WINDOW_S

Array = NDArray[np.floating]

_VARIANCE_PER_WINDOW = 5e-6
_START_VARIANCE = 1.0
_NEWTON_STEPS = 20


class Belief(NamedTuple):
    """A normal distribution of the logarithm of the non-centrality."""

    mean: Array
    variance: Array


def filtered(deviance: Array, freedom: int, step_s: float) -> Belief:
    """From `deviance[time, ...]` up to each time. NaN is no observation.

    A deviance counts once for each of the paper's windows in its step, so that the filter follows
    a change equally fast at any step.
    """
    windows = step_s / WINDOW_S
    belief = Belief(np.empty_like(deviance), np.empty_like(deviance))
    latest = Belief(np.zeros(deviance.shape[1:]), np.full(deviance.shape[1:], _START_VARIANCE))
    for time, now in enumerate(deviance):
        weight = np.where(np.isnan(now), 0.0, windows)
        prior = Belief(latest.mean, latest.variance + windows * _VARIANCE_PER_WINDOW)
        latest = _posterior(prior, np.fmax(now, 0.0), freedom, weight)
        belief.mean[time], belief.variance[time] = latest
    return belief


def smoothed(belief: Belief, step_s: float) -> Belief:
    """From the whole record, by a backward pass over what `filtered` gave."""
    mean, variance = belief.mean.copy(), belief.variance.copy()
    for time in range(len(mean) - 2, -1, -1):
        predicted = variance[time] + step_s / WINDOW_S * _VARIANCE_PER_WINDOW
        gain = variance[time] / predicted
        mean[time] += gain * (mean[time + 1] - mean[time])
        variance[time] += gain**2 * (variance[time + 1] - predicted)
    return Belief(mean, np.maximum(variance, 0))


def _posterior(prior: Belief, deviance: Array, freedom: int, weight: Array) -> Belief:
    """The mode and its curvature, with the paper's approximation to the Bessel ratio."""
    half, pull = (freedom - 1) / 2, weight * prior.variance / 2
    mean = prior.mean.copy()
    for _ in range(_NEWTON_STEPS):
        noncentrality = np.exp(mean)
        root = np.sqrt(noncentrality * deviance + half**2 + 1e-12)
        error = mean - prior.mean + pull * (noncentrality - root + half)
        slope = 1 + pull * noncentrality * (1 - deviance / (2 * root))
        # Far below a large deviance the slope is negative, and plain Newton steps run away.
        step = np.clip(error / np.maximum(slope, 1), -1, 1)
        mean -= step
        if np.abs(step).max() < 1e-6:
            break
    information = weight * (noncentrality / 2 - (root - half) / 4)
    return Belief(mean, 1 / np.maximum(1 / prior.variance + information, 1 / _START_VARIANCE))
