"""The `[di]` section of a protocol file: directed information."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from estimators.information import Design
from estimators.information.graph import FALSE_DISCOVERY_RATE
from protocols.strict import ChannelId, Positive, Strict

Milliseconds = Annotated[float, Field(ge=0.1, le=10_000)]
#: From the first channel to the second.
Pair = Annotated[list[ChannelId], Field(min_length=2, max_length=2)]


class InformationSettings(Strict):
    """Directed information. This section adds its graphs beside any other estimator."""

    #: Events within one bin do not count as ordered. Akella et al. use 2.
    bin_ms: Milliseconds = 10.0
    #: Counts are summed over this trailing window. Unset: one bin. Akella et al. use 120.
    window_ms: Milliseconds | None = None
    #: How far back the source's past reaches. Akella et al. use 20.
    memory_ms: Milliseconds = 40.0
    #: The time is cut into pieces of this length. Ten unbroken ones are needed.
    segment_s: Annotated[float, Field(ge=0.05, le=600)] = 1.0
    #: Between spikes and bursts, those times are this many times longer, except a trial's length.
    burst_scale: Annotated[int, Field(ge=1, le=100)] = 3
    #: Use the segment after each stimulus as a trial, instead of cutting up the rest.
    trials: bool = False
    #: `published` takes single segments, the source's present bin, 100 shuffles, no correction, and
    #: Cohen's d for the direction. Firing rates bias it.
    test: Literal["shifted", "published"] = Design.test
    #: The share of the reported links that may be false.
    false_discovery_rate: Annotated[float, Field(gt=0, le=0.5)] = FALSE_DISCOVERY_RATE
    #: Drop a link that one of its target's three strongest other sources explains.
    prune: bool = True
    #: The channels whose influence is tested. Empty: every channel.
    sources: list[ChannelId] = Field(default_factory=list)
    #: The channels on which it is tested. Empty: every channel.
    targets: list[ChannelId] = Field(default_factory=list)
    #: In place of those two, as in `[[1, 2], [2, 1]]`. Only a tested pair can prune another.
    pairs: list[Pair] = Field(default_factory=list)
    #: Each layer's or area's channels, as in `{ V4 = [1, 2], PFC = [3, 4] }`. Empty: by depth.
    groups: dict[str, list[ChannelId]] = Field(default_factory=dict)
    #: Where the layers of a probe meet, on the layout's y axis. Empty: halfway along it.
    boundaries_um: list[float] = Field(default_factory=list)
    #: A job that would take longer is refused.
    max_minutes: Positive = 10.0

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not 1 <= self.memory_ms / self.bin_ms <= 50:
            raise ValueError(f"memory_ms must be 1 to 50 bins of {self.bin_ms:g} ms")
        if self.pairs and (self.sources or self.targets):
            raise ValueError("give either pairs, or sources and targets")
        members = [channel for group in self.groups.values() for channel in set(group)]
        if twice := {channel for channel in members if members.count(channel) > 1}:
            raise ValueError(f"channel {min(twice)!r} is in more than one of the groups")
        return self

    def named_channels(self) -> list[str]:
        lists = [self.sources, self.targets, *self.pairs, *self.groups.values()]
        return [channel for each in lists for channel in each]
