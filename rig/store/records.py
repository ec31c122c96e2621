"""The rows of a session."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from protocols.requests import Outcome, Preparation, Span
from protocols.stimuli import Stimulus, length_ticks
from rig.safety.ledger import Dose, Ledger
from rig.safety.limits import Limits
from rig.wire import Description

#: Begins the reason of a command that counts as delivered although the protocol was told otherwise.
CORRECTION = "corrected: "


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Header(_Record):
    """Everything that was fixed before the first frame."""

    session: str
    started: str
    versions: dict[str, str]
    protocol: dict[str, Any]
    code_sha256: str | None = None
    rig: dict[str, Any]
    #: As the device gave it, but with the rig file's layout if it has one.
    device: Description

    @property
    def limits(self) -> Limits:
        return Limits.model_validate(self.rig["limits"])

    def preparation(self) -> Preparation:
        return preparation_of(self.device, self.limits)

    def ledger(self) -> Ledger:
        return Ledger(self.limits, self.device.stimulator, self.device.ticks_per_second)


def preparation_of(device: Description, limits: Limits) -> Preparation:
    sites = device.stimulator.sites if device.stimulator else []
    return Preparation(
        channels=tuple(device.channels),
        positions_um=None if device.positions_um is None else np.array(device.positions_um),
        ticks_per_second=device.ticks_per_second,
        sites=tuple(site for site in sites if site not in limits.barred),
        start_tick=device.now_tick,
        lockstep=device.lockstep,
        max_doses={
            "biphasic": (limits.current.max_electrode_dose_uc, limits.current.max_session_dose_uc),
            "light": (limits.light.max_site_dose_mj, limits.light.max_session_dose_mj),
        },
        lfp_channels=tuple(device.lfp.channels) if device.lfp else (),
        lfp_rate_hz=device.ticks_per_second / device.lfp.ticks_per_sample if device.lfp else None,
        max_loaded=device.stimulator.max_loaded if device.stimulator else None,
        max_loaded_per_site=device.stimulator.max_loaded_per_site if device.stimulator else None,
    )


@dataclass(frozen=True)
class Epoch:
    """From `start_tick` on, a session tick is the device's tick plus `offset_ticks`."""

    start_tick: int
    offset_ticks: int
    stream: str


@dataclass(frozen=True)
class Step:
    """A protocol's request and its answer, both packed, and the stream's time at the answer."""

    number: int
    tick: int
    kind: str
    request: bytes
    answer: bytes


@dataclass(frozen=True)
class LogEntry:
    id: int
    tick: int
    time: str
    level: Literal["info", "warning", "alarm"]
    text: str


class TrialRecord(_Record):
    """A command, a sham, a refusal, or stimulation that the source reported (no `step`).

    `pending` is written before a command is sent; after a crash it means the same as `unknown`.
    """

    id: int
    step: int | None = None
    site: str | None = None
    role: str
    stimulus: Stimulus | None = None
    triggered: bool = False
    earliest_tick: int
    latest_tick: int
    status: Literal["pending", "delivered", "sham", "refused", "rejected", "withdrawn", "unknown"]
    onset_tick: int | None = None
    offset_tick: int | None = None
    trigger_tick: int | None = None
    onset_uncertainty_s: float = 0.0
    breach: str | None = None
    reason: str = ""

    @property
    def counts_as_delivered(self) -> bool:
        return self.status in ("pending", "delivered", "unknown")

    @property
    def is_correction(self) -> bool:
        return self.status == "unknown" and self.reason.startswith(CORRECTION)

    def exposure(self, ticks_per_second: float) -> Span | None:
        """All the time in which it may have been stimulating, if any."""
        if not self.counts_as_delivered:
            return None
        if self.onset_tick is not None and self.offset_tick is not None:
            return self.onset_tick, self.offset_tick
        length = length_ticks(self.stimulus, ticks_per_second) if self.stimulus else 1
        return self.trigger_tick or self.earliest_tick, self.latest_tick + length

    def outcome(self) -> Outcome:
        if self.status == "pending":
            return Outcome(status="unknown", reason="the daemon ended before its fate was known")
        return Outcome(
            status=self.status,
            onset_tick=self.onset_tick,
            offset_tick=self.offset_tick,
            trigger_tick=self.trigger_tick,
            reason=self.reason,
            limit=self.breach,
        )

    def book(self, ledger: Ledger, by_tick: int | None = None) -> Dose | None:
        """Enter it in a ledger, at the latest onset it can have had. Gives what it counted for."""
        if not self.counts_as_delivered:
            return None
        if self.step is None or self.is_correction:
            stop_tick = self.latest_tick if self.offset_tick is None else self.offset_tick
            return ledger.report(self.site, self.stimulus, self.latest_tick, stop_tick)
        assert self.site is not None and self.stimulus is not None
        asked_tick = self.earliest_tick if self.trigger_tick is None else self.trigger_tick
        tick = self.latest_tick if self.onset_tick is None else max(self.onset_tick, asked_tick)
        ledger.book(self.site, self.stimulus, tick if by_tick is None else min(tick, by_tick))
        return Dose(self.stimulus.kind, self.site, self.stimulus.dose)
