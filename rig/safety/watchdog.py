"""The conditions that disarm a rig."""

from pydantic import Field

from protocols.strict import ChannelId, NonNegative, Positive, Strict


class WatchdogSettings(Strict):
    """The `[watchdog]` section of a rig file."""

    #: Disarm after this long with no frames, or with late ones. A delay that lasts 5 s is taken as
    #: the new normal, and the rig can be armed again.
    stale_s: Positive = Field(default=0.5, le=10)
    #: Disarm if the device's clock gains this much on the computer's.
    clock_jump_s: Positive = Field(default=1.0, le=10)
    #: Disarm if a train is not acknowledged this long after its end.
    ack_timeout_s: Positive = Field(default=0.5, le=10)
    #: The device stops its outputs after this long without word from the daemon.
    heartbeat_timeout_s: Positive = Field(default=1.0, ge=0.3, le=10)
    #: How long before its onset a command is sent. One that could not leave so early has until this
    #: long after it left.
    command_lead_s: Positive = Field(default=0.25, le=2)
    #: How late a train may start.
    onset_tolerance_s: Positive = Field(default=0.05, le=1)
    #: The time over which the array's mean rate is taken.
    runaway_window_s: Positive = Field(default=0.5, le=60)
    #: A mean rate per channel above this holds trials after one window, and disarms after three.
    runaway_rate_hz: Positive = 200.0
    #: A mean above both this multiple of the rest and the floor counts as a discharge.
    runaway_factor: Positive = 5.0
    #: That floor.
    runaway_floor_hz: NonNegative = 20.0
    #: How many channels make a discharge.
    discharge_channels: int = Field(default=4, ge=1, le=4096)
    #: How far above their rest they must be.
    discharge_margin_hz: Positive = 35.0
    #: How long they must stay there.
    discharge_s: Positive = Field(default=2.0, ge=0.8, le=20)
    #: A shorter silence only holds the trains.
    silence_s: Positive = Field(default=15.0, ge=1.5, le=120)
    #: Channels that are known to be broken.
    unwatched: list[ChannelId] = Field(default_factory=list)
