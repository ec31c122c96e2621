"""What screening is told, and what it finds. All of it is plain data, and can be stored."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from estimators import intervals
from estimators.spikes import Spikes

#: What to make of an array-wide surge that nothing in the data proves to be an artefact.
Synchrony = Literal["auto", "neural", "artefact"]
#: Spikes this close together, on different channels, have one cause that is not a synapse.
COINCIDENT_MS = 0.5
BY_THE_USER = "the user asked"


@dataclass(frozen=True)
class Rules:
    """The user's word. What is masked or dropped here is left out even if not `enabled`."""

    enabled: bool = True
    synchrony: Synchrony = "auto"
    #: `[start, stop)` ticks to leave out, and to use whatever is found in them.
    mask: list[tuple[int, int]] = field(default_factory=list)
    keep: list[tuple[int, int]] = field(default_factory=list)
    #: Channel indices, likewise.
    drop_channels: list[int] = field(default_factory=list)
    keep_channels: list[int] = field(default_factory=list)
    #: A number for each channel's well, where wells are physically unconnected.
    wells: list[int] | None = None


@dataclass(frozen=True)
class Stretch:
    """`[start_tick, stop_tick)`, and the channels in which it was seen: none if in all."""

    start_tick: int
    stop_tick: int
    cause: str
    channels: list[int] = field(default_factory=list)

    @property
    def ticks(self) -> int:
        return self.stop_tick - self.start_tick


@dataclass(frozen=True)
class Screening:
    """What `screen` found: the time and channels to leave out, and the pairs that share spikes."""

    #: Time that is left out, on every channel.
    masked: list[Stretch] = field(default_factory=list)
    #: Channel index -> why it is left out.
    excluded: dict[int, str] = field(default_factory=dict)
    #: When those channels were faulty, for the faults that have a time.
    faulty: list[Stretch] = field(default_factory=list)
    #: Surges that may be artefacts or may be neural. They are kept.
    doubtful: list[Stretch] = field(default_factory=list)
    #: `[start, stop)` of coincidences so frequent that to mask them would leave no unbroken time.
    #: Their spikes are removed, and the millisecond or two counts as observed.
    erased: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))
    #: Pairs of channels `[pair, 2]` that carry the same spikes, and each one's share of those.
    twins: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))
    twin_shares: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    #: Channel index -> the share of its spikes that is locked to the mains, at `mains_hz`.
    mains: dict[int, float] = field(default_factory=dict)
    mains_hz: float | None = None
    #: When most of the array changed its rate at once. Both states are kept.
    state_change_ticks: list[int] = field(default_factory=list)
    #: Whether spikes were timed finely enough to look for coincidences and for the mains.
    has_fine_timing: bool = True

    @property
    def masked_spans(self) -> intervals.Intervals:
        return spans_of(self.masked)

    def usable(self, n_channels: int) -> NDArray[np.bool_]:
        return ~np.isin(np.arange(n_channels), list(self.excluded))

    def apply(self, spikes: Spikes) -> Spikes:
        """The spikes that are left. Excluded channels keep theirs: see `usable`."""
        if len(intervals.intersect(spikes.observed, self.masked_spans)):
            spikes = spikes.without(self.masked_spans)
        if not len(self.erased):
            return spikes
        return only_events(spikes, ~intervals.contains(self.erased, spikes.ticks))


def spans_of(stretches: list[Stretch]) -> intervals.Intervals:
    return intervals.merge([(each.start_tick, each.stop_tick) for each in stretches])


def only_events(spikes: Spikes, kept: NDArray[np.bool_]) -> Spikes:
    if kept.all():
        return spikes
    return replace(
        spikes,
        ticks=spikes.ticks[kept],
        channel_index=spikes.channel_index[kept],
        count=spikes.count[kept],
    )
