"""Whether each unit fired in a few brief windows around each pulse, summed over pulses."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators import intervals
from estimators.instrument.ratio import Counts, Moments
from estimators.spikes import Spikes

#: The counts of all pairs take about 200 bytes a pair.
MAX_UNITS = 1500
COARSEST_MS = 1.0
_PULSES_AT_ONCE = 4096


@dataclass(frozen=True)
class PulseWindows:
    """In ms from the onset, each `[start, stop)`. The defaults are those of the paper's Fig. 3.

    A source counts as refractory if it fired in the last `refractory_ms` before the onset.
    """

    refractory_ms: float = 2.0
    source_ms: tuple[float, float] = (0.0, 4.0)
    target_ms: tuple[float, float] = (4.0, 8.0)

    def __post_init__(self) -> None:
        if not 0 < self.refractory_ms < math.inf:
            raise ValueError(f"refractory_ms is {self.refractory_ms:g}: give a length above 0")
        for name, (start, stop) in (("source", self.source_ms), ("target", self.target_ms)):
            if not 0 <= start < stop < math.inf:
                raise ValueError(
                    f"the {name} window runs from {start:g} to {stop:g} ms: "
                    "it must start at 0 or later, and stop after it starts"
                )

    @property
    def reach_ms(self) -> tuple[float, float]:
        """From the start of the earliest window to the end of the last."""
        starts = -self.refractory_ms, _before(self.source_ms)[0], _before(self.target_ms)[0]
        return min(starts), max(self.source_ms[1], self.target_ms[1])


@dataclass(frozen=True)
class Responses(Counts):
    pulses: int
    withheld: int
    #: For each unit, the trials with a spike in the source window: after the light, just before
    #: it, and where it was withheld.
    hits: np.ndarray
    hits_before: np.ndarray
    hits_withheld: np.ndarray
    #: Split by whether the source missed the pulse, whatever the reason.
    by_miss: Moments
    by_refractoriness: Moments
    #: The same, with each response less that of the window before it.
    differenced: Moments


def count_responses(
    spikes: Spikes,
    onset_ticks: ArrayLike,
    withheld_ticks: ArrayLike = (),
    windows: PulseWindows | None = None,
) -> Responses:
    """Count one pulse or many. Those with a window in missing time are left out."""
    require_fit(spikes.n_channels, spikes.resolution_ticks * 1000 / spikes.ticks_per_second)
    windows = windows or PulseWindows()
    lit, withheld = (_observed(spikes, each, windows) for each in (onset_ticks, withheld_ticks))
    total = _count(spikes, lit[:_PULSES_AT_ONCE], withheld, windows)
    for first in range(_PULSES_AT_ONCE, len(lit), _PULSES_AT_ONCE):
        total += _count(spikes, lit[first : first + _PULSES_AT_ONCE], withheld[:0], windows)
    return total


def require_fit(units: int, resolution_ms: float = 0.0) -> None:
    if not 2 <= units <= MAX_UNITS:
        raise ValueError(f"pairs need 2 to {MAX_UNITS:,} channels, and there are {units:,}")
    if resolution_ms > COARSEST_MS * 1.001:
        raise ValueError(
            f"the spikes are in bins of {resolution_ms:g} ms, and {COARSEST_MS:g} ms or finer is "
            "needed to see refractoriness: give spike times"
        )


def fired(
    spikes: Spikes, onsets: NDArray[np.int64], window_ms: tuple[float, float]
) -> NDArray[np.int8]:
    """`[pulse, unit]`: 1 where there was any spike in the window."""
    first, last = (np.searchsorted(spikes.ticks, onsets + _ticks(spikes, ms)) for ms in window_ms)
    sizes = last - first
    events = np.arange(sizes.sum()) + np.repeat(last - np.cumsum(sizes), sizes)
    found = np.zeros((len(onsets), spikes.n_channels), np.int8)
    found[np.repeat(np.arange(len(onsets)), sizes), spikes.channel_index[events]] = 1
    return found


def _count(
    spikes: Spikes, lit: NDArray[np.int64], withheld: NDArray[np.int64], windows: PulseWindows
) -> Responses:
    refractory = fired(spikes, lit, (-windows.refractory_ms, 0))
    source, target = fired(spikes, lit, windows.source_ms), fired(spikes, lit, windows.target_ms)
    source_before = fired(spikes, lit, _before(windows.source_ms))
    target_before = fired(spikes, lit, _before(windows.target_ms))
    return Responses(
        pulses=len(lit),
        withheld=len(withheld),
        hits=source.sum(axis=0, dtype=np.int64),
        hits_before=source_before.sum(axis=0, dtype=np.int64),
        hits_withheld=fired(spikes, withheld, windows.source_ms).sum(axis=0, dtype=np.int64),
        by_miss=Moments.of(1 - source, source, target),
        by_refractoriness=Moments.of(refractory, source, target),
        differenced=Moments.of(refractory, source - source_before, target - target_before),
    )


def _observed(spikes: Spikes, onset_ticks: ArrayLike, windows: PulseWindows) -> NDArray[np.int64]:
    onsets = np.ravel(onset_ticks)
    if len(onsets) and onsets.dtype.kind not in "iu":
        raise ValueError(f"onsets are {onsets.dtype}: give whole ticks on the spikes' clock")
    onsets = onsets.astype(np.int64)
    if len(onsets):
        # A bin that holds the onset may hold the response, so it must not pass for refractory.
        onsets -= (onsets - spikes.align(int(onsets[0]))) % spikes.resolution_ticks
    start, stop = (onsets + _ticks(spikes, ms) for ms in windows.reach_ms)
    return onsets[intervals.covers(spikes.observed, start, stop)]


def _before(window_ms: tuple[float, float]) -> tuple[float, float]:
    return 2 * window_ms[0] - window_ms[1], window_ms[0]


def _ticks(spikes: Spikes, milliseconds: float) -> int:
    return round(milliseconds * spikes.ticks_per_second / 1000)
