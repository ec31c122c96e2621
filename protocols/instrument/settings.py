"""The `[pulses]` section: how the responses to brief pulses of light are read."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from estimators.instrument import PulseWindows
from estimators.instrument.correlogram import MAX_LAG_MS, SYNAPTIC_LAGS_MS
from estimators.instrument.findings import FALSE_DISCOVERY_RATE
from protocols.strict import ChannelId, Strict

Milliseconds = Annotated[float, Field(ge=0, le=100)]
Lag = Annotated[int, Field(ge=1, le=MAX_LAG_MS)]


class PulseSettings(Strict):
    """Windows are in ms from each onset."""

    #: At most 256 live, and 1,500 offline. Empty: every channel.
    channels: list[ChannelId] = Field(default_factory=list)
    #: A unit that fired this shortly before the onset counts as refractory.
    refractory_ms: Milliseconds = PulseWindows.refractory_ms
    #: The start of the window in which the light drives a unit directly.
    source_start_ms: Milliseconds = PulseWindows.source_ms[0]
    #: Its end.
    source_stop_ms: Milliseconds = PulseWindows.source_ms[1]
    #: The start of the window in which a unit's targets answer.
    target_start_ms: Milliseconds = PulseWindows.target_ms[0]
    #: Its end.
    target_stop_ms: Milliseconds = PulseWindows.target_ms[1]
    #: The first of the correlogram's bins, of ±15, in which a synapse would show.
    first_lag_ms: Lag = SYNAPTIC_LAGS_MS[0]
    #: The last.
    last_lag_ms: Lag = SYNAPTIC_LAGS_MS[1]
    #: For drive, links, claims and rejections, each apart.
    false_discovery_rate: Annotated[float, Field(gt=0, le=0.5)] = FALSE_DISCOVERY_RATE

    @model_validator(mode="after")
    def _windows_run_forwards(self) -> Self:
        self.windows()
        if self.first_lag_ms > self.last_lag_ms:
            raise ValueError(
                f"first_lag_ms = {self.first_lag_ms} is after last_lag_ms = {self.last_lag_ms}"
            )
        return self

    def windows(self) -> PulseWindows:
        return PulseWindows(
            self.refractory_ms,
            (self.source_start_ms, self.source_stop_ms),
            (self.target_start_ms, self.target_stop_ms),
        )

    @property
    def lags_ms(self) -> tuple[int, int]:
        return self.first_lag_ms, self.last_lag_ms

    @property
    def least_interval_ms(self) -> float:
        """Any closer, and one pulse's response would fall in the windows of the next."""
        start_ms, stop_ms = self.windows().reach_ms
        return stop_ms - start_ms
