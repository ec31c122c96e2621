"""Predictors that need only the covariances of the resting counts."""

import numpy as np

from estimators.predictors.moments import covariance, deviation, positive, ridge_solve
from estimators.predictors.rest import Binned, Matrix, Options, Prediction, Rest

MAX_LAG_BINS = 4
_JOINT_RIDGE = 0.5


def correlation(rest: Rest, options: Options) -> Prediction:
    """The absolute correlation of counts in the same bin."""
    moments, _ = covariance(rest.binned(options.bin_ms), [(0, 1)])
    spread = deviation(moments[0, :, 0])
    return Prediction(np.abs(moments[0, :, 0]) / np.outer(spread, spread))


def lagged_correlation(rest: Rest, options: Options) -> Prediction:
    """The absolute correlation of the afferent's count with the efferent's next four bins."""
    moments, _ = covariance(rest.binned(options.bin_ms), [(0, 1), (1, 1 + MAX_LAG_BINS)])
    spreads = np.outer(deviation(moments[1, :, 1]), deviation(moments[0, :, 0]))
    return Prediction(np.abs(moments[1, :, 0]) / spreads)


def autoregression(rest: Rest, options: Options) -> Prediction:
    """The response of a fitted VAR(1) model to a pulse, summed over the window after it.

    The pulse moves the afferent, and the other channels as far as they share its innovations.
    Both ends are measured in their own standard deviations.
    """
    binned = rest.binned(options.bin_ms)
    moments, samples = covariance(binned, [(0, 1), (1, 2)])
    step = ridge_solve(moments[0, :, 0], moments[0, :, 1], samples).T
    innovation = moments[1, :, 1] - step @ moments[0, :, 1]
    state = drive = innovation / deviation(innovation)
    for _ in range(binned.bins_in(options.pulse_ms) - 1):
        state = step @ state + drive
    response = np.zeros_like(state)
    for _ in range(binned.bins_in(options.after_ms)):
        state = step @ state
        response += state
    return Prediction(np.abs(response) / deviation(moments[1, :, 1])[:, None])


def projection(rest: Rest, options: Options) -> Prediction:
    """A local projection: the trial's own question, asked of every moment of the rest.

    With all channels' counts in the before-window held fixed, it is the absolute slope of the
    efferent's count in the after-window on the afferent's count in the time of the pulse.
    """
    binned = _trial_bins(rest, options)
    lengths = [binned.bins_in(ms) for ms in (options.before_ms, options.pulse_ms, options.after_ms)]
    onset, offset, stop = np.cumsum(lengths).tolist()
    moments, samples = covariance(binned, [(0, onset), (onset, offset), (offset, stop)])
    before, pulse, after = range(3)
    weights = ridge_solve(moments[before, :, before], moments[before, :, pulse], samples / onset)
    shared = moments[after, :, pulse] - moments[after, :, before] @ weights
    surprise = np.diag(moments[pulse, :, pulse]) - (moments[before, :, pulse] * weights).sum(axis=0)
    return Prediction(np.abs(shared) / positive(surprise))


def joint_projection(rest: Rest, options: Options) -> Prediction:
    """A local projection on the first bin of the pulse, with the other channels held fixed too.

    `projection` credits a site with whatever its own drivers do, since they tend to fire just
    before it within the pulse. A train moves the site alone. One ridge regression on all
    channels at once comes closer to that, and shares the credit among channels that act as one.
    """
    return Prediction(np.abs(joint_slopes(rest, options)))


def joint_slopes(rest: Rest, options: Options) -> Matrix:
    binned = _trial_bins(rest, options)
    onset = max(binned.bins_in(options.before_ms), 2)
    offset = onset + binned.bins_in(options.pulse_ms)
    regressors = [(0, onset - 1), (onset - 1, onset), (onset, onset + 1)]
    after = (offset, offset + binned.bins_in(options.after_ms))
    moments, samples = covariance(binned, [*regressors, after])
    n = binned.counts.shape[1]
    flat = moments.reshape(4 * n, 4 * n)
    slopes = ridge_solve(flat[:-n, :-n], flat[:-n, -n:], samples, _JOINT_RIDGE)[-n:].T
    varies = np.isfinite(deviation(flat[-n:, -n:]))
    return np.where(np.outer(varies, varies), slopes, np.nan)


def _trial_bins(rest: Rest, options: Options) -> Binned:
    """Bins fine enough to build a trial's windows from."""
    return rest.binned(float(np.clip(min(options.before_ms, options.after_ms), 10, 40)))
