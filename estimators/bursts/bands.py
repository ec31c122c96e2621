"""Frequency bands, and the filters that pick them out."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import ndimage

Trace = NDArray[np.float64]


@dataclass(frozen=True)
class Band:
    """A band of the field potential, and the longest burst that is looked for in it."""

    low_hz: float
    high_hz: float
    #: The length of an atom. A longer burst counts as several.
    longest_ms: float

    def __post_init__(self) -> None:
        if not 0 < self.low_hz < self.high_hz < np.inf:
            raise ValueError(f"a band needs 0 < low_hz < high_hz: {self}")
        if not 2000 / self.high_hz <= self.longest_ms <= 100_000 / self.high_hz:
            raise ValueError(f"longest_ms must hold 2 to 100 cycles of high_hz: {self}")

    def step(self, rate_hz: float) -> int:
        """Every so many samples are kept of a filtered trace: six or more to a cycle."""
        if rate_hz < 2.5 * self.high_hz:
            raise ValueError(
                f"LFP at {rate_hz:g} Hz cannot show bursts of up to {self.high_hz:g} Hz: "
                f"that takes {2.5 * self.high_hz:g} Hz"
            )
        return max(int(rate_hz / (6 * self.high_hz)), 1)

    def length(self, rate_hz: float) -> int:
        """The kept samples in an atom."""
        return round(self.longest_ms / 1000 * rate_hz / self.step(rate_hz))


BANDS = {"beta": Band(8.0, 30.0, 500.0), "gamma": Band(40.0, 80.0, 100.0)}


def band_pass(microvolts: NDArray[np.floating], rate_hz: float, band: Band) -> Trace:
    """Zero-phase, and thinned by `band.step`. Empty if it is shorter than an atom."""
    step, length = band.step(rate_hz), band.length(rate_hz)
    if len(microvolts) <= length * step:
        return np.empty(0)
    samples = np.asarray(microvolts, dtype=np.float64)
    return scipy.signal.sosfiltfilt(_sections(band, rate_hz), samples, padlen=length * step)[
        ::step
    ].copy()


def causal_taps(rate_hz: float, band: Band) -> Trace:
    """The same filter run forwards only, cut off where it has rung down, and blind to offsets."""
    seconds = 2.5 / (band.high_hz - band.low_hz) + 1 / band.low_hz
    taps = scipy.signal.sosfilt(
        _sections(band, rate_hz), scipy.signal.unit_impulse(round(seconds * rate_hz))
    )
    return taps - taps.mean()


def envelope(trace: Trace, smoothing: int) -> Trace:
    return ndimage.uniform_filter1d(np.abs(scipy.signal.hilbert(trace)), max(smoothing, 1))


def window_norms(trace: Trace, length: int) -> Trace:
    """The norm of the `length` samples from each one on."""
    return np.sqrt(np.convolve(trace**2, np.ones(length), "valid")) if len(trace) else trace


def unbroken(is_good: NDArray[np.bool_]) -> list[slice]:
    """The runs of True."""
    edges = np.flatnonzero(np.diff(is_good, prepend=False, append=False))
    return [slice(first, stop) for first, stop in edges.reshape(-1, 2).tolist()]


@cache
def _sections(band: Band, rate_hz: float) -> NDArray[np.float64]:
    # A low order, since a filter that rings makes bursts of its own.
    return scipy.signal.butter(2, (band.low_hz, band.high_hz), "bandpass", fs=rate_hz, output="sos")
