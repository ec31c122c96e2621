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
from estimators.spikes import Spikes

MIN_MOCK_TRIALS = 20
_FEWEST_BURSTS, _BURST_GAIN = 3, 8
_MAX_MOCK_COUNTS = 30_000_000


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


def resting_prior(
    rest: Spikes, usable: NDArray[np.bool_], windows: Windows, options: Options
) -> RestingPrior:
    """Score mock trials laid all over the rest."""
    rest = only_channels(rest, usable)
    before, after = _mock_trials(rest, windows, options.pulse_ms)
    totals = np.sort(after.sum(axis=(1, 2)))
    level = np.array([_even_split(after[:, :, channel]) for channel in range(rest.n_channels)])
    before, after = occupancy(before, level), occupancy(after, level)
    mean = after.mean(axis=0)
    before, after = before - before.mean(axis=0), after - mean
    slope = (before * after).sum(axis=0) / positive((before**2).sum(axis=0))
    persistence = np.clip(np.nan_to_num(slope), 0, 1)
    slopes = joint_slopes(Rest(rest, None), options)
    return RestingPrior(
        channels=np.flatnonzero(usable),
        level=level,
        occupancy=mean,
        persistence=persistence,
        noise_covariance=np.cov(after - persistence * before, rowvar=False),
        direction=np.where(slopes < 0, -1, 1).astype(np.int8),
        unlikeness=_unlikeness(after),
        bursts=bool(totals[-_FEWEST_BURSTS] > _BURST_GAIN * np.median(totals)),
    )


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
