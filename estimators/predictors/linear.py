"""Predictors that need only the covariances of the resting counts."""

import numpy as np

from estimators.predictors.moments import Layout, deviation, positive, ridge_solve
from estimators.predictors.rest import Matrix, Options, Prediction, Rest, bins_in

MAX_LAG_BINS = 4
_JOINT_RIDGE = 0.5
#: An afferent that varies by less than this share of the mean channel's variance is discounted.
_TYPICAL_SHARE = 2 / 3


def correlation(rest: Rest, options: Options) -> Prediction:
    """The absolute correlation of counts in the same bin."""
    moments, _ = rest.covariance(options.bin_ms, Layout(((0, 1),)))
    spread = deviation(moments[0, :, 0])
    return Prediction(np.abs(moments[0, :, 0]) / np.outer(spread, spread))


def lagged_correlation(rest: Rest, options: Options) -> Prediction:
    """The absolute correlation of the afferent's count with the efferent's next four bins."""
    moments, _ = rest.covariance(options.bin_ms, Layout(((0, 1), (1, 1 + MAX_LAG_BINS))))
    spreads = np.outer(deviation(moments[1, :, 1]), deviation(moments[0, :, 0]))
    return Prediction(np.abs(moments[1, :, 0]) / spreads)


def autoregression(rest: Rest, options: Options) -> Prediction:
    """The response of a fitted VAR(1) model to a pulse, summed over the window after it.

    The pulse moves the afferent, and the other channels as far as they share its innovations.
    Both ends are measured in their own standard deviations.
    """
    bin_ms = rest.bin_ms(options.bin_ms)
    moments, samples = rest.covariance(bin_ms, Layout(((0, 1), (1, 2))))
    step = ridge_solve(moments[0, :, 0], moments[0, :, 1], samples).T
    innovation = moments[1, :, 1] - step @ moments[0, :, 1]
    state = drive = innovation / deviation(innovation)
    for _ in range(bins_in(options.pulse_ms, bin_ms) - 1):
        state = step @ state + drive
    response = np.zeros_like(state)
    for _ in range(bins_in(options.after_ms, bin_ms)):
        state = step @ state
        response += state
    return Prediction(np.abs(response) / deviation(moments[1, :, 1])[:, None])


def projection(rest: Rest, options: Options) -> Prediction:
    """A local projection: the trial's own question, asked of every moment of the rest.

    With all channels' counts in the before-window held fixed, it is the absolute slope of the
    efferent's count in the after-window on the afferent's count in the time of the pulse.
    """
    bin_ms, lengths = _trial_bins(rest, options)
    onset, offset, stop = np.cumsum(lengths).tolist()
    layout = Layout(((0, onset), (onset, offset), (offset, stop)))
    moments, samples = rest.covariance(bin_ms, layout)
    before, pulse, after = range(3)
    flat = moments.transpose(0, 2, 1, 3)
    blocks = flat[before, before], flat[before, pulse], flat[pulse, pulse]
    return _projected(*blocks, flat[after, before], flat[after, pulse], samples / onset, options)


def joint_projection(rest: Rest, options: Options) -> Prediction:
    """A local projection on the first bin of the pulse, with the other channels held fixed too.

    `projection` credits a site with whatever its own drivers do, since they tend to fire just
    before it within the pulse. A train moves the site alone. One ridge regression on all
    channels at once comes closer to that, and shares the credit among channels that act as one.
    """
    slopes, variance = _joint_regression(rest, options)
    return Prediction(np.abs(slopes) * _discount(variance, options))


def onset_projection(rest: Rest, options: Options) -> Prediction:
    """A local projection on the moments at which the afferent turns from quiet to active.

    A train starts a burst, whatever size the site's bursts have. A slope per spike, as the other
    projections give, favours a site whose bursts begin with few spikes.
    """
    moments, samples = _joint_covariance(rest, options, onsets=True)
    n = moments.shape[1]
    flat = moments.reshape(4 * n, 4 * n)
    before, onset, after = slice(2 * n), slice(2 * n, 3 * n), slice(3 * n, None)
    blocks = flat[before, before], flat[before, onset], flat[onset, onset]
    return _projected(*blocks, flat[after, before], flat[after, onset], samples, options)


def joint_slopes(rest: Rest, options: Options) -> Matrix:
    return _joint_regression(rest, options)[0]


def _joint_regression(rest: Rest, options: Options) -> tuple[Matrix, np.ndarray]:
    """The slopes, and each afferent's variance."""
    moments, samples = _joint_covariance(rest, options, onsets=False)
    n = moments.shape[1]
    flat = moments.reshape(4 * n, 4 * n)
    slopes = ridge_solve(flat[:-n, :-n], flat[:-n, -n:], samples, _JOINT_RIDGE)[-n:].T
    varies = np.isfinite(deviation(flat[-n:, -n:]))
    return np.where(np.outer(varies, varies), slopes, np.nan), np.diag(moments[2, :, 2])


def _projected(
    before: Matrix,
    before_cause: Matrix,
    cause: Matrix,
    after_before: Matrix,
    after_cause: Matrix,
    samples: float,
    options: Options,
) -> Prediction:
    """From those covariances, the slope of after on each cause, with all of before held fixed."""
    weights = ridge_solve(before, before_cause, samples)
    shared = after_cause - after_before @ weights
    surprise = np.diag(cause) - (before_cause * weights).sum(axis=0)
    return Prediction(np.abs(shared) / positive(surprise) * _discount(surprise, options))


def _discount(variance: np.ndarray, options: Options) -> np.ndarray | float:
    """A slope per spike grows, noise and all, as its channel nears silence. So a slow channel is
    credited only with what a typical one's fluctuation would do at the same correlation.
    """
    if options.revision == 1:
        return 1.0
    return np.sqrt(np.clip(variance / positive(_TYPICAL_SHARE * variance.mean()), 0, 1))


def _joint_covariance(rest: Rest, options: Options, onsets: bool) -> tuple[np.ndarray, int]:
    """Of the before-window's early part and its last bin, the pulse's first bin, and after."""
    bin_ms, (before, pulse, after) = _trial_bins(rest, options)
    onset = max(before, 2)
    last = (onset + pulse, onset + pulse + after)
    windows = (0, onset - 1), (onset - 1, onset), (onset, onset + 1), last
    return rest.covariance(bin_ms, Layout(windows, onset=2 if onsets else None))


def _trial_bins(rest: Rest, options: Options) -> tuple[float, list[int]]:
    """Bins fine enough to build a trial's three windows from, and how many each takes."""
    bin_ms = rest.bin_ms(float(np.clip(min(options.before_ms, options.after_ms), 10, 40)))
    lengths_ms = options.before_ms, options.pulse_ms, options.after_ms
    return bin_ms, [bins_in(ms, bin_ms) for ms in lengths_ms]
