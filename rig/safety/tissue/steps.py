"""Spike counts in steps of watched time, from which gaps and stimulus artefacts are cut out."""

import numpy as np
from numpy.typing import NDArray

from estimators import intervals
from estimators.spikes import Spikes

STEP_S = 0.1
#: An amplifier may ring for tens of milliseconds after a train.
_ARTEFACT_S = 0.1
_KEPT_S = 2.0

Counts = NDArray[np.int64]
Rates = NDArray[np.float64]


def step_ticks(ticks_per_second: float, bin_ticks: int) -> int:
    return max(round(STEP_S * ticks_per_second / bin_ticks), 1) * bin_ticks


class Stepper:
    """Time is closed up over what was not watched, so blanking neither dilutes a rate nor
    passes for silence.
    """

    def __init__(self, n_channels: int, ticks_per_second: float, bin_ticks: int) -> None:
        self.step_ticks = step_ticks(ticks_per_second, bin_ticks)
        #: Those of the last few seconds, and any to come.
        self.masks: list[tuple[int, int]] = []
        #: How much of the next step has been seen.
        self.filled_ticks = 0
        self._artefact_ticks = round(_ARTEFACT_S * ticks_per_second)
        self._partial = np.zeros(n_channels, np.int64)
        self._last_span: tuple[int, int] | None = None
        self._tail_ticks = 0

    @property
    def unfilled_ticks(self) -> int:
        return self.step_ticks - self.filled_ticks

    def mask(self, onset_tick: int, offset_tick: int) -> None:
        """Leave out a stimulus and its artefact. Of rapid pulses, half of each gap is kept."""
        last, self._last_span = self._last_span, (onset_tick, offset_tick)
        if last is None:
            self._tail_ticks = self._artefact_ticks
        elif onset_tick > last[1]:  # otherwise it is the same train, now better known
            self._tail_ticks = min(self._artefact_ticks, (onset_tick - last[1]) // 2)
        self.masks.append((onset_tick, offset_tick + self._tail_ticks))

    def take(self, spikes: Spikes) -> tuple[Counts, Counts]:
        """The steps that these complete: `counts[step, channel]`, and the tick at which each
        ends. The spikes need not be in order.
        """
        seen, n = spikes.observed, len(self._partial)
        ticks, channel_index, count = spikes.ticks, spikes.channel_index, spikes.count
        start_tick, stop_tick = spikes.start_tick, spikes.stop_tick
        if masks := [mask for mask in self.masks if mask[0] < stop_tick and mask[1] > start_tick]:
            seen = intervals.subtract(seen, masks)
            since_tick = stop_tick - _KEPT_S * spikes.ticks_per_second
            self.masks = [mask for mask in self.masks if mask[1] > since_tick]
            kept = intervals.contains(seen, ticks)
            ticks, channel_index, count = ticks[kept], channel_index[kept], count[kept]
        watched = self.filled_ticks + np.cumsum(seen[:, 1] - seen[:, 0])
        skipped = seen[:, 1] - watched
        steps, self.filled_ticks = divmod(
            int(watched[-1]) if len(seen) else self.filled_ticks, self.step_ticks
        )
        step = (ticks - skipped[np.searchsorted(seen[:, 1], ticks, "right")]) // self.step_ticks
        counts = np.bincount(step * n + channel_index, count, (steps + 1) * n)
        counts = counts.astype(np.int64).reshape(-1, n)
        counts[0] += self._partial
        self._partial = counts[-1]
        ends = self.step_ticks * np.arange(1, steps + 1)
        return counts[:-1], ends + skipped[np.searchsorted(watched, ends)]


class RunningTotals:
    """Counts summed since the start, as of each of the last `depth` steps."""

    def __init__(self, depth: int, width: int) -> None:
        self.steps = 0
        self._totals = np.zeros((depth + 1, width))

    def add(self, counts: Counts | Rates) -> None:
        totals, size = self._totals, len(self._totals)
        np.add(totals[self.steps % size], counts, out=totals[(self.steps + 1) % size])
        self.steps += 1

    def ago(self, steps: Counts) -> Rates:
        return self._totals.take(self.steps - steps, axis=0, mode="wrap")


def window_sums(counts: Counts | Rates, steps: int) -> Rates:
    """Row t holds the sum of rows t to t + steps − 1."""
    totals = np.cumsum(np.concatenate([np.zeros((1, counts.shape[1])), counts]), axis=0)
    return totals[steps:] - totals[:-steps]


def recurring(values: Rates, quantile: float) -> Rates:
    """A quantile of the maxima of eight stretches: what a single episode cannot raise."""
    if not len(values):
        return np.zeros(values.shape[1:])
    maxima = [part.max(axis=0) for part in np.array_split(values, min(len(values), 8))]
    return np.quantile(maxima, quantile, axis=0, method="lower")
