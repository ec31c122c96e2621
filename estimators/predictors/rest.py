"""What every predictor is given, and what it gives back."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.effects import Windows
from estimators.flow import defaults
from estimators.predictors.moments import Histogram, Layout, Moments, unbroken
from estimators.spikes import MAX_BINNED_CELLS, Spikes

Matrix = NDArray[np.float64]
MIN_STRETCHES = 50
#: What works on a whole rest at once needs as much memory for a bin of a few channels as of these.
_CHANNELS_WORTH = 96
_PIECE_CELLS = 1 << 21


class NotEnoughData(ValueError):
    """The data do not allow this estimate. The message says what is needed."""


@dataclass(frozen=True)
class Options:
    """The embedding and its test, then the lengths of the trial that is to be predicted."""

    bin_ms: float = 60.0
    dimension: int = defaults.DIMENSION
    delay: int = defaults.DELAY
    neighbors: int = defaults.NEIGHBORS
    test_fraction: float = defaults.TEST_FRACTION
    surrogates: int = defaults.SURROGATES
    surrogate_kind: Literal["twin", "shift"] = defaults.SURROGATE_KIND
    variant: Literal["paper", "authors"] = defaults.VARIANT
    seed: int = 0
    before_ms: float = Windows.length_ms
    pulse_ms: float = 120.0
    after_ms: float = Windows.length_ms
    #: 1: the projections as older sessions stored them, with no discount for slow channels.
    revision: Literal[1, 2] = 2


class Prediction(NamedTuple):
    """The matrices are `[efferent, afferent]`."""

    matrix: Matrix
    p_value: Matrix | None = None
    #: False for an afferent whose column rests on too little to rank it by.
    rankable: NDArray[np.bool_] | None = None


@dataclass(frozen=True)
class Binned:
    """`counts[bin, channel]`, and whether each bin was observed whole."""

    counts: NDArray[np.int32]
    valid: NDArray[np.bool_]
    bin_ms: float

    def bins_in(self, length_ms: float) -> int:
        return bins_in(length_ms, self.bin_ms)

    def stretches(self, length: int, at_least: int = MIN_STRETCHES) -> NDArray[np.intp]:
        """The first bin of every run of `length` valid bins."""
        starts = unbroken(self.valid, length)
        require_stretches(len(starts), length * self.bin_ms, at_least)
        return starts


@dataclass(frozen=True)
class Rest:
    """Resting spikes and positions, of the usable channels only."""

    spikes: Spikes
    positions_um: Matrix | None

    def bin_ms(self, wanted_ms: float) -> float:
        """The nearest width that the source's own bins allow."""
        return 1000 * self.spikes.bin_ticks(wanted_ms) / self.spikes.ticks_per_second

    def fits(self, bin_ms: float) -> bool:
        """Whether `binned` can hold it all at once."""
        spikes = self.spikes
        n_bins = (spikes.stop_tick - spikes.start_tick) // spikes.bin_ticks(bin_ms)
        return n_bins * max(spikes.n_channels, _CHANNELS_WORTH) <= MAX_BINNED_CELLS

    def binned(self, bin_ms: float) -> Binned:
        if not self.fits(bin_ms):
            raise NotEnoughData(
                "it holds the whole rest in memory, and this one is too long for that: choose a "
                "part with --rest, or use fcf-online, which takes any length"
            )
        return Binned(*self.spikes.binned(self.spikes.bin_ticks(bin_ms)), self.bin_ms(bin_ms))

    def pieces(self, bin_ms: float, overlap: int = 0) -> Iterator[Binned]:
        """The same bins, a few megabytes at a time. Each piece has the next one's first few too."""
        spikes, ticks = self.spikes, self.spikes.bin_ticks(bin_ms)
        origin = spikes.align(spikes.start_tick)
        n_bins, size = (spikes.stop_tick - origin) // ticks, _PIECE_CELLS // (spikes.n_channels + 8)
        for first in range(0, n_bins - overlap, size):
            found = spikes.binned(
                ticks, origin + first * ticks, min(size + overlap, n_bins - first)
            )
            yield Binned(*found, self.bin_ms(bin_ms))

    def covariance(self, bin_ms: float, layout: Layout) -> tuple[NDArray[np.float64], int]:
        """`covariance[window, channel, window, channel]`, and the number of stretches behind it."""
        moments = Moments(self.spikes.n_channels, layout)
        if layout.onset is not None:
            histogram = Histogram(self.spikes.n_channels)
            for piece in self.pieces(bin_ms):
                histogram.add(piece.counts[piece.valid])
            moments.quiet_level = histogram.quiet_level()
        for piece in self.pieces(bin_ms, overlap=layout.bins - 1):
            moments.add(piece.counts, piece.valid)
        require_stretches(moments.stretches, layout.bins * self.bin_ms(bin_ms))
        return moments.covariance(), moments.stretches


def bins_in(length_ms: float, bin_ms: float) -> int:
    return max(round(length_ms / bin_ms), 1)


def require_stretches(count: int, length_ms: float, at_least: int = MIN_STRETCHES) -> None:
    if count < at_least:
        raise NotEnoughData(
            f"too little rest: it holds {count} unbroken stretches of {length_ms:g} ms, "
            f"and {at_least} are needed"
        )


def only_channels(spikes: Spikes, kept: NDArray[np.bool_]) -> Spikes:
    if kept.all():
        return spikes
    events = kept[spikes.channel_index]
    new_index = np.cumsum(kept, dtype=np.int32) - 1
    return replace(
        spikes,
        ticks=spikes.ticks[events],
        channel_index=new_index[spikes.channel_index[events]],
        count=spikes.count[events],
        n_channels=int(kept.sum()),
    )
