"""The `[monitor]` section of a protocol file."""

from typing import Annotated, Literal

from pydantic import Field

from estimators.agc.tracking import FALSE_DISCOVERY_RATE
from protocols.strict import ChannelId, Strict


class MonitorSettings(Strict):
    """Follow the links during a session, and warn when they leave those of the rest."""

    #: Longer finds weaker links, and notices a change later. The rest must last four memories.
    memory_s: Annotated[float, Field(ge=5, le=60)] = 30.0
    #: The time between checks. Unset: 1 s on a live rig, and 5 s in lockstep. None starts in the
    #: last 0.75 s before a trial.
    refresh_s: Annotated[float, Field(ge=1, le=600)] | None = None
    #: From 2 to 128 channels to follow. Empty: every channel.
    channels: list[ChannelId] = Field(default_factory=list)
    #: Of each map on its own, not of the session.
    false_discovery_rate: Annotated[float, Field(gt=0, le=0.5)] = FALSE_DISCOVERY_RATE
    #: Sets the level at which it warns. It is nominal, and living tissue gives more.
    false_warnings_per_hour: Annotated[float, Field(ge=1e-6, le=10)] = 0.05
    #: `rest` also pauses the trials, and rests again for `rest.duration_s`.
    on_change: Literal["warn", "rest"] = "warn"
    #: After this many further rests it only warns.
    max_rests: Annotated[int, Field(ge=1, le=100)] = 2
