"""Spike events together with the time in which they could have been seen."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators import intervals

MAX_BINNED_CELLS = 500_000_000


@dataclass(frozen=True)
class Spikes:
    """Events in time order on an integer clock.

    Spike times have a `count` of 1 each. Binned counts are events at the first tick of their
    bin, with the bin's width as `resolution_ticks`. Time outside `observed` is missing, not
    silent, and holds no events.
    """

    ticks: NDArray[np.int64]
    channel_index: NDArray[np.int32]
    count: NDArray[np.int32]
    observed: intervals.Intervals
    n_channels: int
    ticks_per_second: float
    resolution_ticks: int = 1

    @property
    def start_tick(self) -> int:
        return int(self.observed[0, 0]) if len(self.observed) else 0

    @property
    def stop_tick(self) -> int:
        return int(self.observed[-1, 1]) if len(self.observed) else 0

    @property
    def observed_s(self) -> float:
        return intervals.total_ticks(self.observed) / self.ticks_per_second

    def bin_ticks(self, width_ms: float) -> int:
        """The nearest bin width that is a whole, non-zero number of the source's own bins."""
        steps = round(width_ms / 1000 * self.ticks_per_second / self.resolution_ticks)
        return max(steps, 1) * self.resolution_ticks

    def totals(self) -> NDArray[np.int64]:
        """Spikes on each channel."""
        return np.bincount(self.channel_index, self.count, self.n_channels).astype(np.int64)

    def within(self, spans: ArrayLike) -> Self:
        """Only the given `[start, stop)` tick spans; all other time becomes missing."""
        return self._observed_only(intervals.intersect(self.observed, spans))

    def without(self, spans: ArrayLike) -> Self:
        """The same events with the given `[start, stop)` tick spans masked."""
        return self._observed_only(intervals.subtract(self.observed, spans))

    def binned(
        self, bin_ticks: int, start_tick: int | None = None, n_bins: int | None = None
    ) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
        """Return `counts[bin, channel]` and `valid[bin]`: whether all of the bin was observed.

        By default the bins cover everything, on a grid through the source's own bin edges.
        """
        if start_tick is None:
            start_tick = self.align(self.start_tick)
        if n_bins is None:
            n_bins = max((self.stop_tick - start_tick) // bin_ticks, 0)
        if n_bins * self.n_channels > MAX_BINNED_CELLS:
            raise ValueError(
                f"{n_bins:,} bins of {self.n_channels} channels exceed the limit of "
                f"{MAX_BINNED_CELLS:,} counts: use a shorter time range or fewer channels"
            )
        edges = start_tick + bin_ticks * np.arange(n_bins + 1)
        first, last = np.searchsorted(self.ticks, edges[[0, -1]])
        cell = (self.ticks[first:last] - start_tick) // bin_ticks
        cell *= self.n_channels
        cell += self.channel_index[first:last]
        counts = np.zeros(n_bins * self.n_channels, dtype=np.int32)
        np.add.at(counts, cell, self.count[first:last])
        valid = intervals.covers(self.observed, edges[:-1], edges[1:])
        return counts.reshape(n_bins, self.n_channels), valid

    def align(self, tick: int) -> int:
        """The first edge of the source's own bins at or after `tick`."""
        if self.resolution_ticks == 1 or not len(self.ticks):
            return tick
        nearest = min(int(np.searchsorted(self.ticks, tick)), len(self.ticks) - 1)
        return tick + (int(self.ticks[nearest]) - tick) % self.resolution_ticks

    def _observed_only(self, observed: intervals.Intervals) -> Self:
        bounds = np.searchsorted(self.ticks, observed)
        # One span is the usual case, and a slice of it copies nothing.
        keep = slice(*bounds[0]) if len(bounds) == 1 else _indices_in(bounds)
        return replace(
            self,
            ticks=self.ticks[keep],
            channel_index=self.channel_index[keep],
            count=self.count[keep],
            observed=observed,
        )


def _indices_in(bounds: np.ndarray) -> NDArray[np.intp]:
    """Every index of each `[first, stop)`, in order."""
    lengths = np.diff(bounds).ravel()
    return np.arange(lengths.sum()) + np.repeat(bounds[:, 0] - lengths.cumsum() + lengths, lengths)
