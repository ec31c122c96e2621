"""The covariates of each time bin: every channel's recent spikes, and recent stimulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.spikes import Spikes

PAPER_HISTORY_MS = (10, 20, 30, 40, 50, 60, 70, 80, 90, 100)
SHORT_HISTORY_MS = (10, 40, 100)
#: Larger arrays get the short history unless another is asked for.
MAX_CHANNELS_FOR_PAPER_HISTORY = 24
#: A stimulus may act on every channel with any time course that is constant between these.
RESPONSE_MS = (5, 10, 20, 40, 80, 160, 320, 640, 1280)

#: Rows of onset tick, offset tick and a number for the site.
Stimuli = NDArray[np.int64]
Sites = NDArray[np.int64]


class Rows(NamedTuple):
    """The bins of a stretch that were observed together with their whole history."""

    #: `[bin, column]`: 1, history `[window, channel]`, the bin's own counts, then `sites`' columns.
    values: NDArray[np.float32]
    #: The sites whose stimulation reaches into the stretch.
    sites: Sites


@dataclass(frozen=True)
class RegressionDesign:
    n_channels: int
    bin_ticks: int
    bin_s: float
    #: Window i counts a channel's spikes at lags from `edges[i] + 1` to `edges[i + 1]` bins.
    history_edges: tuple[int, ...]
    response_edges: tuple[int, ...]

    @classmethod
    def of(cls, spikes: Spikes, history_ms: Sequence[float] | None = None) -> Self:
        """Bins of 1 ms, or the source's own if those are wider."""
        if history_ms is None:
            is_small = spikes.n_channels <= MAX_CHANNELS_FOR_PAPER_HISTORY
            history_ms = PAPER_HISTORY_MS if is_small else SHORT_HISTORY_MS
        if not len(history_ms) or not all(a < b <= 1000 for a, b in pairwise((0, *history_ms))):
            raise ValueError(f"history_ms is {history_ms}: give rising lags above 0, up to 1000")
        bin_ticks = spikes.bin_ticks(1.0)
        bin_s = bin_ticks / spikes.ticks_per_second

        def edges(lags_ms: Sequence[float]) -> tuple[int, ...]:
            return (0, *sorted({max(round(lag / 1000 / bin_s), 1) for lag in lags_ms}))

        return cls(spikes.n_channels, bin_ticks, bin_s, edges(history_ms), edges(RESPONSE_MS))

    @property
    def windows(self) -> int:
        """The coefficients of one link, and so the degrees of freedom of its test."""
        return len(self.history_edges) - 1

    @property
    def history(self) -> slice:
        return slice(1, 1 + self.windows * self.n_channels)

    @property
    def counts(self) -> slice:
        return slice(self.history.stop, self.history.stop + self.n_channels)

    def width(self, n_sites: int) -> int:
        return self.counts.stop + n_sites * len(self.response_edges)

    def site_columns(self, sites: Sites, every_site: Sites) -> NDArray[np.intp]:
        """Where some sites' columns lie in a table that has room for every site."""
        places, per_site = np.searchsorted(every_site, sites), len(self.response_edges)
        return (self.counts.stop + places[:, None] * per_site + np.arange(per_site)).ravel()

    def bins_in(self, seconds: float) -> int:
        return max(round(seconds / self.bin_s), 1)

    def net_effect(self, coefficients: NDArray[np.float64]) -> NDArray[np.float64]:
        """A number with each link's sign, from coefficients `[..., window]`.

        Large coefficients count for more, as after shrinkage, so that empty windows cannot flip it.
        """
        return (coefficients * np.abs(coefficients)) @ np.diff(self.history_edges)

    def reaching(self, stimuli: Stimuli, start_tick: int, stop_tick: int) -> Stimuli:
        """The stimuli that have a covariate between two ticks."""
        onsets, offsets, _ = stimuli.T
        ends = np.maximum(offsets, onsets + self.response_edges[-1] * self.bin_ticks)
        return stimuli[(onsets < stop_tick) & (ends > start_tick)]

    def rows(self, spikes: Spikes, stimuli: Stimuli, start_tick: int, n_bins: int) -> Rows:
        """Nothing at or after the stretch's end is read."""
        depth, n = self.history_edges[-1], self.n_channels
        first_tick = start_tick - depth * self.bin_ticks
        counts, observed = spikes.binned(self.bin_ticks, first_tick, depth + n_bins)
        stimuli = self.reaching(stimuli, start_tick, start_tick + n_bins * self.bin_ticks)
        sites = sites_of(stimuli)

        values = np.empty((n_bins, self.width(len(sites))), np.float32)
        values[:, 0] = 1
        before = _sums_before(counts)
        for window, (near, far) in enumerate(pairwise(self.history_edges)):
            values[:, 1 + window * n : 1 + (window + 1) * n] = (
                before[depth - near :][:n_bins] - before[depth - far :][:n_bins]
            )
        values[:, self.counts] = counts[depth:]
        for place, site in enumerate(sites):
            spans = stimuli[stimuli[:, 2] == site, :2] - start_tick
            values[:, self.width(place) : self.width(place + 1)] = self._responses(spans, n_bins)

        missing = _sums_before(~observed)
        whole = missing[depth + 1 :] == missing[:n_bins]
        return Rows(values if whole.all() else values[whole], sites)

    def _responses(self, spans: NDArray[np.int64], n_bins: int) -> NDArray[np.int64]:
        """How many of a site's stimuli are on in each bin, then how many began in each window."""
        onsets = np.sort(spans[:, 0] // self.bin_ticks)
        offsets = np.sort(-(-spans[:, 1] // self.bin_ticks))
        bins = np.arange(n_bins)
        begun = np.searchsorted(onsets, bins[:, None] - self.response_edges, side="right")
        running = begun[:, 0] - np.searchsorted(offsets, bins, side="right")
        return np.column_stack([running, -np.diff(begun)])


def as_stimuli(stimuli: ArrayLike) -> Stimuli:
    table = np.array(stimuli)
    if not table.size:
        return np.empty((0, 3), np.int64)
    if table.ndim != 2 or table.shape[1] != 3 or table.dtype.kind not in "iu":
        raise ValueError("stimuli must be rows of three integers: onset tick, offset tick, site")
    if (table[:, 1] < table[:, 0]).any():
        raise ValueError("a stimulus ends before it begins: give onset tick, offset tick, site")
    return table.astype(np.int64)


def sites_of(stimuli: Stimuli) -> Sites:
    return np.unique(stimuli[:, 2])


def _sums_before(values: NDArray[np.int32] | NDArray[np.bool_]) -> NDArray[np.int32]:
    sums = np.zeros((len(values) + 1, *values.shape[1:]), np.int32)
    np.cumsum(values, axis=0, out=sums[1:])
    return sums
