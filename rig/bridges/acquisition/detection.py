"""Threshold crossings in a stream of voltage, with no look ahead."""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings.wideband import BAND_HZ, MIN_RATE_HZ

#: The noise is measured once, so that a threshold never follows the effect being measured.
LEARNING_S = 0.5
#: With fewer channels, one spike would show on all of them.
LEAST_FOR_COMMON_REFERENCE = 8

_SETTLING_S = 0.01
_DEAD_TIME_S = 0.001
_ARTEFACT_TAIL_S = 0.001
_MEDIAN_PER_SD = 0.6745  # of |x| for Gaussian noise (Quiroga et al. 2004)


class SpikeDetector:
    """Subtracts the mean over channels, filters, and marks each fall below the threshold."""

    def __init__(self, n_channels: int, rate_hz: float, threshold_sd: float) -> None:
        if rate_hz < MIN_RATE_HZ:
            raise RigError(
                f"the stream is sampled at {rate_hz:g} Hz, but detecting spikes needs at least "
                f"{MIN_RATE_HZ:g} Hz: choose the action-potential band"
            )
        #: Negative, in the stream's own unit. None until the noise has been measured.
        self.thresholds: NDArray[np.float32] | None = None
        self._rate_hz, self._threshold_sd = rate_hz, threshold_sd
        self._coefficients = band_coefficients(rate_hz)
        self._state = np.zeros((5, n_channels), np.float32)
        self._quiet_for = np.zeros(n_channels, np.int32)
        self._next_tick: int | None = None
        self._artefact_until_tick = -(2**62)
        self._noise: list[NDArray[np.float32]] = []
        self._varies = np.zeros(n_channels, bool)
        self.detect(0, np.zeros((0, n_channels)))  # compiles, before any sample is waiting

    def detect(
        self, start_tick: int, voltage: NDArray, stimulated: NDArray[np.bool_] | None = None
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]] | None:
        """The ticks and channel indices of the spikes in `voltage[sample, channel]`, or None
        while the noise is being measured. Samples marked `stimulated` never reach the filter.
        """
        signal = np.array(voltage, np.float32, order="C")
        if voltage.dtype.kind == "f":
            np.nan_to_num(signal, copy=False, posinf=0, neginf=0)  # or the filter never recovers
        if self.thresholds is None:
            self._varies |= (signal != signal[:1]).any(axis=0)
        bridged = self._bridged(start_tick, len(signal), stimulated)
        reference = signal.shape[1] >= LEAST_FOR_COMMON_REFERENCE
        _filter(signal, bridged, reference, self._coefficients, self._state)
        if self.thresholds is None:
            self._learn(signal)
            return None
        dead_samples = round(_DEAD_TIME_S * self._rate_hz)
        crossed = _mark_crossings(signal, self.thresholds, dead_samples, self._quiet_for)
        samples, channel_indices = np.divmod(np.flatnonzero(crossed), signal.shape[1])
        return samples + start_tick, channel_indices

    def _bridged(
        self, start_tick: int, length: int, stimulated: NDArray[np.bool_] | None
    ) -> NDArray[np.bool_]:
        """The samples whose change from the one before is left out."""
        if start_tick != self._next_tick:
            self._artefact_until_tick = start_tick + 1
        until_ticks = np.full(length, self._artefact_until_tick)
        ticks = np.arange(start_tick, start_tick + length)
        if stimulated is not None:
            until_ticks[stimulated] = ticks[stimulated] + round(_ARTEFACT_TAIL_S * self._rate_hz)
            until_ticks = np.maximum.accumulate(until_ticks)
        if length:
            self._next_tick, self._artefact_until_tick = start_tick + length, until_ticks[-1]
        return np.asarray(ticks < until_ticks)

    def _learn(self, signal: NDArray[np.float32]) -> None:
        if not len(signal):
            _mark_crossings(signal, self._state[0], 0, self._quiet_for)
        self._noise.append(signal)
        if sum(map(len, self._noise)) >= LEARNING_S * self._rate_hz:
            # Neighbouring samples say much the same, and the stream is waiting.
            noise = np.vstack(self._noise)[round(_SETTLING_S * self._rate_hz) :: 4]
            sd = np.median(np.abs(noise), axis=0) / _MEDIAN_PER_SD
            # A flat channel holds only the common reference, which must not become spikes.
            usable = self._varies & (sd > 1e-6)
            self.thresholds = np.where(usable, -self._threshold_sd * sd, -np.inf).astype(np.float32)
            self._noise.clear()


def band_coefficients(rate_hz: float) -> NDArray[np.float32]:
    """A second-order Butterworth high-pass (gain, two feedback terms), then a one-pole low-pass."""
    k = math.tan(math.pi * BAND_HZ[0] / rate_hz)
    gain = 1 / (1 + math.sqrt(2) * k + k * k)
    feedback = 2 * (k * k - 1) * gain, (1 - math.sqrt(2) * k + k * k) * gain
    smoothing = 1 - math.exp(-2 * math.pi * BAND_HZ[1] / rate_hz)
    return np.array([gain, *feedback, smoothing], np.float32)


@njit(cache=True, nogil=True, fastmath=True)
def _filter(
    signal: NDArray, bridged: NDArray, reference: bool, coefficients: NDArray, state: NDArray
) -> None:
    """In place. The high-pass works on differences, so leaving some out bridges an artefact
    with a flat line and leaves no step to ring after it.
    """
    gain, feedback_1, feedback_2, smoothing = coefficients
    last, last_change, high_1, high_2, low = state[0], state[1], state[2], state[3], state[4]
    n_channels = signal.shape[1]
    for sample in range(len(signal)):
        row = signal[sample]
        common = np.float32(0)
        if reference:
            for channel in range(n_channels):
                common += row[channel] - last[channel]
            common /= np.float32(n_channels)
        weight = np.float32(0 if bridged[sample] else 1)
        for channel in range(n_channels):
            change = weight * (row[channel] - last[channel] - common)
            high = gain * (change - last_change[channel])
            # The constant keeps a flat channel out of the slow denormal numbers.
            high += np.float32(1e-15) - feedback_1 * high_1[channel] - feedback_2 * high_2[channel]
            last[channel], last_change[channel] = row[channel], change
            high_2[channel], high_1[channel] = high_1[channel], high
            low[channel] += smoothing * (high - low[channel])
            row[channel] = low[channel]


@njit(cache=True, nogil=True)
def _mark_crossings(
    signal: NDArray, thresholds: NDArray, dead_samples: int, quiet_for: NDArray
) -> NDArray:
    """A crossing counts if the channel has stayed above its threshold for the dead time."""
    crossed = np.empty(signal.shape, np.bool_)
    for sample in range(len(signal)):
        for channel in range(signal.shape[1]):
            below = signal[sample, channel] < thresholds[channel]
            crossed[sample, channel] = below & (quiet_for[channel] >= dead_samples)
            quiet_for[channel] = 0 if below else min(quiet_for[channel] + 1, dead_samples)
    return crossed
