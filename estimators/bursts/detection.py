"""Finds the bursts of a filtered trace, and measures each."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from estimators.bursts.bands import Trace, envelope, window_norms

_WINDOWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Bursts:
    """A marked point process, in time order."""

    #: The centre of the atom that matched.
    time_s: Trace
    #: The envelope's minima on either side of its peak.
    start_s: Trace
    stop_s: Trace
    #: Where it rose through half of its peak power: a sharper mark of the onset than `start_s`.
    rise_s: Trace
    amplitude_uv: Trace
    #: The mean square from start to stop.
    power_uv2: Trace
    atom: NDArray[np.intp]

    def __len__(self) -> int:
        return len(self.time_s)

    @property
    def length_ms(self) -> Trace:
        return 1000 * (self.stop_s - self.start_s)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        names = [each.name for each in fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def rate(self, time_s: ArrayLike, width_ms: float) -> Trace:
        """Bursts a second at some times, smoothed with a Gaussian of this standard deviation."""
        return self._smoothed(np.ones(len(self)), time_s, width_ms / 1000)

    def power(self, time_s: ArrayLike, width_ms: float) -> Trace:
        """The same with each burst weighted by its power (equation 9), in µV² a second."""
        return self._smoothed(self.power_uv2, time_s, width_ms / 1000)

    def _smoothed(self, weights: Trace, time_s: ArrayLike, width_s: float) -> Trace:
        at_s = np.asarray(time_s, dtype=np.float64)
        first, stop = (np.searchsorted(self.time_s, at_s + side * width_s) for side in (-6, 6))
        total = np.zeros(at_s.shape)
        for offset in range((stop - first).max(initial=0)):
            near = first + offset < stop
            index = first[near] + offset
            gap = (at_s[near] - self.time_s[index]) / width_s
            total[near] += weights[index] * np.exp(-0.5 * gap**2)
        return total / (width_s * np.sqrt(2 * np.pi))


def match(
    trace: Trace, atoms: NDArray[np.float64], threshold: float
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first sample and the atom of each burst. Of the windows whose norm reaches the
    threshold, the best fit to any atom is taken, then the best that does not overlap it, and so on.
    """
    length = atoms.shape[1]
    starts = np.flatnonzero(window_norms(trace, length) >= threshold)
    fit, atom = np.empty(len(starts)), np.empty(len(starts), dtype=np.intp)
    for first in range(0, len(starts), _WINDOWS_AT_ONCE):
        part = slice(first, first + _WINDOWS_AT_ONCE)
        fits = np.abs(sliding_window_view(trace, length)[starts[part]] @ atoms.T)
        fit[part], atom[part] = fits.max(axis=1), fits.argmax(axis=1)
    is_blanked, picks = bytearray(len(trace) + 2 * length), []
    order = np.argsort(-fit, kind="stable")
    for pick, start in zip(order.tolist(), starts[order].tolist(), strict=True):
        if not is_blanked[start + length]:
            is_blanked[start + 1 : start + 2 * length] = b"\1" * (2 * length - 1)
            picks.append(pick)
    picks.sort()
    return starts[picks], atom[picks]


def detect(
    trace: Trace, rate_hz: float, start_s: float, atoms: NDArray[np.float64], threshold: float
) -> Bursts:
    length = atoms.shape[1]
    starts, atom = match(trace, atoms, threshold)
    height = envelope(trace, length // 5) if len(starts) else trace
    marks = np.empty((5, len(starts)))
    for place, start in enumerate(starts.tolist()):
        first, rise, stop = (start + each for each in _extent(height[start : start + length]))
        burst = trace[first:stop]
        marks[:, place] = first, stop, rise, np.abs(burst).max(), np.mean(burst**2)
    times_s = start_s + np.vstack([starts + length / 2, marks[:3]]) / rate_hz
    return Bursts(times_s[0], times_s[1], times_s[2], times_s[3], marks[3], marks[4], atom)


def _extent(height: Trace) -> tuple[int, int, int]:
    """The start, half-power point and stop. The ends lie a quarter window or more from the peak."""
    peak, last = int(height.argmax()), len(height) - 1
    first, final = max(peak - len(height) // 4, 0), min(peak + len(height) // 4, last)
    while first > 0 and height[first - 1] < height[first]:
        first -= 1
    while final < last and height[final + 1] < height[final]:
        final += 1
    rise = first + int(np.argmax(height[first:] ** 2 >= height[peak] ** 2 / 2))
    return first, rise, final + 1
