"""What every predictor is given, and what it gives back."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.spikes import Spikes

Matrix = NDArray[np.float64]
MIN_STRETCHES = 50


class NotEnoughData(ValueError):
    """The data do not allow this estimate. The message says what is needed."""


@dataclass(frozen=True)
class Options:
    """The embedding and its test, then the lengths of the trial that is to be predicted."""

    bin_ms: float = 60.0
    dimension: int = 7
    delay: int = 1
    neighbors: int = 30
    test_fraction: float = 0.1
    surrogates: int = 199
    surrogate_kind: Literal["twin", "shift"] = "twin"
    variant: Literal["paper", "authors"] = "paper"
    seed: int = 0
    before_ms: float = 200.0
    pulse_ms: float = 120.0
    after_ms: float = 200.0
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
        return max(round(length_ms / self.bin_ms), 1)

    def stretches(self, length: int, at_least: int = MIN_STRETCHES) -> NDArray[np.intp]:
        """The first bin of every run of `length` valid bins."""
        missing = np.r_[0, np.cumsum(~self.valid)]
        starts = np.flatnonzero(missing[length:] == missing[:-length])
        if len(starts) < at_least:
            raise NotEnoughData(
                f"too little rest: it holds {len(starts)} unbroken stretches of "
                f"{length * self.bin_ms:g} ms, and {at_least} are needed"
            )
        return starts


@dataclass(frozen=True)
class Rest:
    """Resting spikes and positions, of the usable channels only."""

    spikes: Spikes
    positions_um: Matrix | None

    def binned(self, bin_ms: float) -> Binned:
        ticks = self.spikes.bin_ticks(bin_ms)
        return Binned(*self.spikes.binned(ticks), 1000 * ticks / self.spikes.ticks_per_second)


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
