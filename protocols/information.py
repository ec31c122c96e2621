"""The `[di]` section of a protocol file: directed information."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from protocols.model import ChannelId, Positive, Strict

Milliseconds = Annotated[float, Field(ge=0.1, le=10_000)]
#: From the first channel to the second.
Pair = Annotated[list[ChannelId], Field(min_length=2, max_length=2)]


class InformationSettings(Strict):
    bin_ms: Milliseconds = 10.0
    #: Counts are summed over this trailing window. Unset: one bin.
    window_ms: Milliseconds | None = None
    memory_ms: Milliseconds = 40.0
    segment_s: Annotated[float, Field(ge=0.05, le=600)] = 1.0
    #: Between spikes and bursts, all of those times are this many times longer.
    burst_scale: Annotated[int, Field(ge=1, le=100)] = 3
    #: Use the segment after each stimulus as a trial, instead of cutting up the rest.
    trials: bool = False
    test: Literal["shifted", "published"] = "shifted"
    false_discovery_rate: Annotated[float, Field(gt=0, le=0.5)] = 0.05
    prune: bool = True
    #: Empty: every channel, or every pair.
    sources: list[ChannelId] = Field(default_factory=list)
    targets: list[ChannelId] = Field(default_factory=list)
    pairs: list[Pair] = Field(default_factory=list)
    #: Layer or area -> its channels.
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
