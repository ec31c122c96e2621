"""Cross-correlograms of all pairs, with the two tests and the transmission probability of
Stark and Abeles (2009) and English et al. (2017).
"""

import math
from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.ndimage import convolve1d
from scipy.special import gammainc

from estimators import intervals
from estimators.instrument.ratio import INTERVAL_ERRORS, Counts, Estimate, Floats
from estimators.instrument.responses import require_fit
from estimators.spikes import Spikes

MAX_LAG_MS = 15
#: The centres of the 1 ms bins. A positive lag has the efferent firing later.
LAGS_MS = np.arange(-MAX_LAG_MS, MAX_LAG_MS + 1)
REACH_MS = MAX_LAG_MS + 0.5
#: The first and the last bin in which a synapse would show, by default.
SYNAPTIC_LAGS_MS = (3, 6)
_SMOOTHING_MS = 10.0
_HOLLOW_FRACTION = 0.6


@dataclass(frozen=True)
class Correlograms(Counts):
    #: `[efferent, afferent, lag]`
    counts: np.ndarray
    #: Each afferent's spikes that were counted from.
    spikes: np.ndarray


@dataclass(frozen=True)
class Transmission(Estimate):
    """Target spikes beyond the baseline, for each source spike. `p_value` is the larger test's."""

    #: The peak against the smooth baseline, and against the highest count at a negative lag.
    p_fast: Floats
    p_diff: Floats


def count_lags(spikes: Spikes, span: tuple[int, int] | None = None) -> Correlograms:
    """Count around each spike in `[start, stop)` ticks that has no missing time within reach."""
    bin_ticks = spikes.ticks_per_second / 1000
    require_fit(spikes.n_channels, spikes.resolution_ticks / bin_ticks)
    reach = math.ceil(REACH_MS * bin_ticks)
    clear = intervals.merge(spikes.observed + np.array([reach, -reach]))
    if span is not None:
        clear = intervals.intersect(clear, span)
    units = spikes.n_channels
    counts, counted = np.zeros((units, units, len(LAGS_MS)), np.int32), np.zeros(units, np.int64)
    runs = np.searchsorted(spikes.ticks, clear)
    _count(spikes.ticks, spikes.channel_index, spikes.count, runs, bin_ticks, counts, counted)
    return Correlograms(counts.swapaxes(0, 1), counted)


def baseline(counts: np.ndarray) -> Floats:
    """Counts smoothed along the last axis by a Gaussian with most of its centre taken out."""
    kernel = np.exp(-0.5 * (LAGS_MS / _SMOOTHING_MS) ** 2)
    kernel[MAX_LAG_MS] *= 1 - _HOLLOW_FRACTION
    smoothing = convolve1d(np.eye(len(LAGS_MS)), kernel / kernel.sum(), mode="reflect")
    return np.asarray(counts @ smoothing)


@np.errstate(divide="ignore", invalid="ignore")
def transmission(
    correlograms: Correlograms, lags_ms: tuple[int, int] = SYNAPTIC_LAGS_MS
) -> Transmission:
    """`lags_ms` are the first and the last bin in which a synapse would show."""
    if not 1 <= lags_ms[0] <= lags_ms[1] <= MAX_LAG_MS:
        raise ValueError(f"the lags are {lags_ms}: give a first and a last of 1 to {MAX_LAG_MS} ms")
    window = slice(MAX_LAG_MS + lags_ms[0], MAX_LAG_MS + lags_ms[1] + 1)
    each_bin = np.eye(len(LAGS_MS))
    to_baseline = baseline(each_bin)[:, window]
    to_excess = (each_bin[:, window] - to_baseline).sum(axis=1)
    rows = []
    for counts in correlograms.counts:  # one efferent at a time, which keeps the floats small
        value = counts @ to_excess / correlograms.spikes
        reach = INTERVAL_ERRORS * np.sqrt(counts @ to_excess**2 + 1) / correlograms.spikes
        at_peak = np.arange(len(counts)), counts[:, window].argmax(axis=1)
        peak, expected = counts[:, window][at_peak], (counts @ to_baseline)[at_peak]
        # The peak is the best of several bins, which the published test does not pay for.
        p_fast = np.minimum(_poisson_tail(peak, expected) * to_baseline.shape[1], 1)
        p_diff = _poisson_tail(peak, counts[:, :MAX_LAG_MS].max(axis=1))
        p_value = np.maximum(p_fast, p_diff)
        rows.append((value, value - reach, value + reach, p_value, p_fast, p_diff))
    return Transmission.between_units(*np.swapaxes(rows, 0, 1))


def _poisson_tail(count: np.ndarray, expected: np.ndarray) -> Floats:
    """The chance of more than `count`, plus half that of exactly so many."""
    at_least = np.where(count > 0, gammainc(np.maximum(count, 1), expected), 1.0)
    return np.asarray((at_least + gammainc(count + 1, expected)) / 2)


@njit(cache=True)
def _count(
    ticks: NDArray[np.int64],
    unit: NDArray[np.int32],
    size: NDArray[np.int32],
    runs: NDArray[np.intp],
    bin_ticks: float,
    counts: NDArray[np.int32],
    counted: NDArray[np.int64],
) -> None:
    """`counts` has the afferent first here, so that one spike's updates lie close together."""
    reach = REACH_MS * bin_ticks
    for first, stop in runs:
        if first == stop:
            continue
        earliest = np.searchsorted(ticks, ticks[first] - int(reach))
        for source in range(first, stop):
            while ticks[earliest] - ticks[source] < -reach:
                earliest += 1
            counted[unit[source]] += size[source]
            row = counts[unit[source]]
            for target in range(earliest, len(ticks)):
                lag = int((ticks[target] - ticks[source] + reach) / bin_ticks)
                if lag >= row.shape[1]:
                    break
                row[unit[target], lag] += size[source] * size[target]
