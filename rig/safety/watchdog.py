"""The conditions that disarm a rig, and the watch for runaway activity."""

from collections import deque

from pydantic import Field

from protocols.model import NonNegative, Positive, Strict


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
    runaway_window_s: Positive = Field(default=0.5, le=60)
    #: Runaway is a mean rate per channel above this, or above both the factor and the floor.
    runaway_rate_hz: Positive = 200.0
    runaway_factor: Positive = 5.0
    runaway_floor_hz: NonNegative = 20.0


class RunawayWatch:
    def __init__(self, settings: WatchdogSettings, n_channels: int, ticks_per_second: float):
        self.limit_hz = settings.runaway_rate_hz
        self.rate_hz = 0.0
        self._settings = settings
        self._window_ticks = settings.runaway_window_s * ticks_per_second
        self._scale = ticks_per_second / n_channels
        self._recent: deque[tuple[int, int]] = deque()
        self._ticks = self._spikes = 0

    def set_resting_rate(self, rate_hz: float) -> None:
        settings = self._settings
        relative_hz = max(settings.runaway_factor * rate_hz, settings.runaway_floor_hz)
        self.limit_hz = min(settings.runaway_rate_hz, relative_hz)

    def observe(self, ticks: int, spikes: int) -> None:
        """Take a frame. The window counts observed time only, so blanking cannot dilute it."""
        self._recent.append((ticks, spikes))
        self._ticks += ticks
        self._spikes += spikes
        while self._ticks - self._recent[0][0] >= self._window_ticks:
            old_ticks, old_spikes = self._recent.popleft()
            self._ticks -= old_ticks
            self._spikes -= old_spikes
        self.rate_hz = self._spikes * self._scale / max(self._ticks, self._window_ticks)

    @property
    def alarm(self) -> str | None:
        if self.rate_hz <= self.limit_hz:
            return None
        return (
            f"runaway activity: {self.rate_hz:.0f} Hz a channel, "
            f"above the limit of {self.limit_hz:.0f} Hz"
        )
