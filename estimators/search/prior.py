"""What the rest says before any train: likely effects, their noise, and which sites are alike.

The search follows each channel's *occupancy*: the share of a window's bins in which its count
exceeds a fixed level. A change of occupancy is the KS statistic at that level, but has a sign
and can be averaged over trials without bias.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimators.effects import Windows, trial_counts
from estimators.predictors.linear import joint_slopes
from estimators.predictors.moments import positive
from estimators.predictors.rest import Matrix, NotEnoughData, Options, Rest, only_channels
from estimators.screening.bursts import resting_burst_hz
from estimators.spikes import Spikes

MIN_MOCK_TRIALS = 20
_FEWEST_BURSTS, _BURST_GAIN = 3, 8
_MAX_MOCK_COUNTS = 30_000_000
_MOST_STATES = 12


@dataclass(frozen=True)
class RestingPrior:
    """Over the usable channels only, which `channels` lists."""

    channels: NDArray[np.intp]
    #: The count that splits each channel's resting bins most evenly, and the occupancy above it.
    level: NDArray[np.intp]
    occupancy: NDArray[np.float64]
    #: The slope of a trial's after-occupancy on its before-occupancy, and what it leaves.
    persistence: NDArray[np.float64]
    noise_covariance: Matrix
    #: `[efferent, afferent]`: +1 or -1. Most predictors give only the size of an effect.
    direction: NDArray[np.int8]
    #: Between channels, from 0 if they correlate alike with all channels, to 2.
    unlikeness: Matrix
    #: Whether the whole array now and then fires many times faster than usual.
    bursts: bool = False
    #: Every channel's rate in such a burst, usable or not.
    burst_hz: NDArray[np.float64] | None = None
    #: `[channel, state]`, both: the states that channels share in a before-window, and what each
    #: state adds to an after-window beyond `persistence`.
    states: Matrix | None = None
    state_slopes: Matrix | None = None

    def carried_over(self, before: Matrix) -> Matrix:
        """What departures `before[trial, channel]` foretell of the after-windows."""
        own = self.persistence * before
        if self.states is None or self.state_slopes is None:
            return own
        return own + before @ self.states @ self.state_slopes.T


def resting_prior(
    rest: Spikes,
    usable: NDArray[np.bool_],
    windows: Windows,
    options: Options,
    *,
    with_states: bool = False,
) -> RestingPrior:
    """Score mock trials laid all over the rest. `with_states` also studies what the whole array
    does together: its slow swings, and its bursts.
    """
    burst_hz = resting_burst_hz(rest, usable) if with_states else None
    rest = only_channels(rest, usable)
    before, after = _mock_trials(rest, windows, options.pulse_ms)
    totals = np.sort(after.sum(axis=(1, 2)))
    level = np.array([_even_split(after[:, :, channel]) for channel in range(rest.n_channels)])
    before, after = occupancy(before, level), occupancy(after, level)
    mean = after.mean(axis=0)
    before, after = before - before.mean(axis=0), after - mean
    states = _states(before) if with_states else np.empty((rest.n_channels, 0))
    persistence, state_slopes = carry_over(before, after, states)
    left = after - persistence * before - before @ states @ state_slopes.T
    slopes = joint_slopes(Rest(rest, None), options)
    return RestingPrior(
        channels=np.flatnonzero(usable),
        level=level,
        occupancy=mean,
        persistence=persistence,
        noise_covariance=np.cov(left, rowvar=False),
        direction=np.where(slopes < 0, -1, 1).astype(np.int8),
        unlikeness=_unlikeness(after),
        bursts=bool(totals[-_FEWEST_BURSTS] > _BURST_GAIN * np.median(totals)),
        burst_hz=burst_hz,
        states=states if with_states else None,
        state_slopes=state_slopes if with_states else None,
    )


def carry_over(before: Matrix, after: Matrix, states: Matrix) -> tuple[NDArray[np.float64], Matrix]:
    """Regress each channel's centred `after` on its own `before` and on the states."""
    shared = before @ states
    solver = np.linalg.pinv(shared)
    own = before - shared @ (solver @ before)
    persistence = np.nan_to_num((own * after).sum(axis=0) / positive((own**2).sum(axis=0)))
    persistence = persistence.clip(0, 1)
    return persistence, (solver @ (after - persistence * before)).T


def occupancy(counts: np.ndarray, level: NDArray[np.intp]) -> NDArray[np.float64]:
    """Of `counts[..., bin, channel]`."""
    return (counts > level).mean(axis=-2)


def _mock_trials(rest: Spikes, windows: Windows, pulse_ms: float) -> tuple[np.ndarray, np.ndarray]:
    ticks_per_ms = rest.ticks_per_second / 1000
    most = _MAX_MOCK_COUNTS / (rest.n_channels * windows.length_ms / windows.bin_ms)
    step = math.ceil(max(windows.length_ms, 1000 * rest.observed_s / most) * ticks_per_ms)
    onsets = np.array([tick for start, stop in rest.observed for tick in range(start, stop, step)])
    trials = trial_counts(rest, onsets, onsets + round(pulse_ms * ticks_per_ms), windows)
    if trials.usable.sum() < MIN_MOCK_TRIALS:
        raise NotEnoughData(
            f"too little rest: it has room for {trials.usable.sum()} unbroken trials, "
            f"and {MIN_MOCK_TRIALS} are needed"
        )
    return trials.before[trials.usable], trials.after[trials.usable]


def _states(centred: Matrix) -> Matrix:
    """The principal axes that stand well above chance (Marchenko and Pastur 1967)."""
    trials, channels = centred.shape
    spread = centred.std(axis=0) + 0.01
    gains, axes = np.linalg.eigh((centred / spread).T @ (centred / spread) / trials)
    count = min(int((gains > 1.5 * (1 + np.sqrt(channels / trials)) ** 2).sum()), _MOST_STATES)
    axes = axes[:, channels - count :]
    # An axis's sign is up to the library, and a stored session must verify with any.
    return np.asarray(
        axes * np.sign(axes[np.abs(axes).argmax(axis=0), range(count)]) / spread[:, None]
    )


def _even_split(counts: np.ndarray) -> int:
    return int(np.abs(np.bincount(counts.ravel()).cumsum() / counts.size - 0.5).argmin())


def _unlikeness(centred: Matrix) -> Matrix:
    """One less the cosine between rows of the correlation matrix."""
    scaled = np.nan_to_num(centred / positive(np.linalg.norm(centred, axis=0)))
    rows = scaled.T @ scaled
    # A channel's correlation with itself includes its private noise; its best partner's does not.
    np.fill_diagonal(rows, 0)
    np.fill_diagonal(rows, rows.max(axis=1))
    rows = np.nan_to_num(rows / positive(np.linalg.norm(rows, axis=1, keepdims=True)))
    unlikeness = 1 - rows @ rows.T
    np.fill_diagonal(unlikeness, 0)
    return unlikeness
