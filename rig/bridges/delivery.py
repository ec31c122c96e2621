"""One command, from its preparation to its acknowledgement."""

import threading
import time
from dataclasses import dataclass
from typing import Literal

from rig import wire
from rig.bridges.acquisition.base import SYNC, Edge, log
from rig.bridges.stimulators.base import ComplianceLimit, Stimulator
from rig.config.lab_code import describe_fault
from rig.device.clock import ClockModel
from rig.errors import RigError
from rig.wire.messages import COMPLIANCE

#: How far outside its expected time an edge is still taken for this train's.
_EARLY_S, _LATE_S = 0.02, 0.1
#: So that the stop which follows each train never clips it.
_AFTER_TRAIN_S = 0.003
#: How long a stimulator may say that it is still playing, and the time kept back for answering.
_OVERRUN_S, _ANSWER_S = 1.0, 0.02


@dataclass(frozen=True)
class Timing:
    """What the rig file says of delays."""

    has_sync_line: bool = False
    acquisition_latency_s: float = 0.0
    stimulator_latency_s: float = 0.0
    recovery_s: float = 0.0
    blank_light: bool = False
    #: How long after a train's end its acknowledgement may wait for proof.
    patience_s: float = 0.4


class Delivery:
    """`carry_out` runs on the stimulator's thread. The rest is for the bridge's, which shows
    it the recording and asks what to blank.
    """

    def __init__(
        self, command: wire.Command, stimulator: Stimulator, clock: ClockModel, timing: Timing
    ) -> None:
        self.recorded_tick = -(2**62)
        self._command, self._stimulator = command, stimulator
        #: When the stimulator was told to fire, as the clock is seen from here.
        self.trigger_tick: int | None = None
        self._clock, self._timing = clock, timing
        self._line = stimulator.own_line(command.site) or (SYNC if timing.has_sync_line else None)
        self._is_blanked = command.stimulus.kind != "light" or timing.blank_light
        self._length_s = command.stimulus.length_ms / 1000
        self._length_ticks = wire.length_ticks(command.stimulus, clock.ticks_per_second)
        latest_end_s = clock.host_s_at(command.deadline_tick) + self._length_s
        self._give_up_at = latest_end_s + timing.patience_s
        self._recalled, self._output_is_off = threading.Event(), threading.Event()
        self._trigger_lock = threading.Lock()
        #: Bounds on the onset: the first is set before the trigger, the second after it.
        self._earliest_tick: int | None = None
        self._latest_tick: int | None = None
        self._edges: list[Edge] = []
        self._is_upside_down = False
        self._ack: wire.Ack | None = None

    def carry_out(self) -> None:
        try:
            self._ack = self._deliver()
        except ComplianceLimit as error:
            self._ack = self._failure(f"{COMPLIANCE} {error}")
        except Exception as error:
            fault = str(error) if isinstance(error, RigError) else describe_fault(error)
            self._ack = self._failure(fault)
        if not self._output_is_off.is_set():
            try:
                self._turn_off()
            except Exception as error:
                log.warning(f"the stimulator could not be stopped: {describe_fault(error)}")

    def recall(self, wait_s: float = 0.0) -> None:
        """Once this returns no trigger begins, and a train under way is being stopped."""
        with self._trigger_lock:
            self._recalled.set()
        self._output_is_off.wait(wait_s)

    def outcome(self) -> wire.Ack | None:
        if self._ack is None and time.perf_counter() > self._give_up_at:
            self.recall()
            return self._failure("the stimulator did not answer in time")
        return self._ack

    def claim(self, edge: Edge) -> bool:
        """Take an edge if it is this train's."""
        if edge.line != self._line or self._earliest_tick is None:
            return False
        if edge.tick < self._earliest_tick - self._ticks(_EARLY_S):
            return False
        if (last_tick := self.last_tick) is not None and edge.tick > last_tick:
            return False
        if self._edges or (edge.level and not self._is_upside_down):
            self._edges.append(edge)
        elif edge.line == SYNC and edge.tick >= self._earliest_tick:
            self._is_upside_down = True  # so its rise is the train's end, and not the onset
        return True

    @property
    def last_tick(self) -> int | None:
        """The end of the time that this train may touch. None until it has been triggered."""
        if self._latest_tick is None:
            return None
        tail_ticks = self._ticks(_LATE_S + self._timing.recovery_s)
        # Its edge may have come later than any estimate.
        onset_tick = max([self._latest_tick, *(edge.tick for edge in self._edges[:1])])
        return onset_tick + self._length_ticks + tail_ticks

    @property
    def was_triggered(self) -> bool:
        return self._earliest_tick is not None

    @property
    def holds_frames(self) -> bool:
        """Until the onset is known, nobody can say what to blank."""
        return self._is_blanked and self._onset_is_awaited

    @property
    def _onset_is_awaited(self) -> bool:
        if self._earliest_tick is None or self._edges:
            return False
        if self._latest_tick is None:
            return True
        overdue_tick = self._latest_tick + self._ticks(_LATE_S)
        return self._line is not None and self.recorded_tick < overdue_tick

    def blanked(self) -> tuple[int, int] | None:
        if not self._is_blanked or (bounds := self._onset_bounds()) is None:
            return None
        return bounds[0], bounds[1] + self._length_ticks + self._ticks(self._timing.recovery_s)

    def _deliver(self) -> wire.Ack:
        command, clock = self._command, self._clock
        if not self._recalled.is_set():
            self._stimulator.prepare(command.site, command.stimulus)
        # Short sleeps: on Windows, waiting on an event is only good to 16 ms.
        while (wait_s := clock.host_s_at(command.onset_tick) - time.perf_counter()) > 0:
            if self._recalled.is_set():
                break
            time.sleep(min(wait_s, 0.005))
        with self._trigger_lock:
            now_s = time.perf_counter()
            if self._recalled.is_set():
                return self._failure("it was recalled before onset")
            if clock.tick_at(now_s) > command.deadline_tick:
                return self._failure("it could not start in time")
            self._earliest_tick = clock.tick_at(now_s - clock.scatter_s)
            self.trigger_tick = clock.tick_at(now_s)
        self._stimulator.fire()
        self._bound_onset()
        is_whole = self._await_end()
        self._turn_off()
        if not is_whole:
            return self._failure("it was told to stop before its end")
        unseen = self._await_recording() if self._line else None
        # Asked in any case: it may know of the compliance limit, which matters more.
        doubt = self._stimulator.doubt(list(self._edges), clock.ticks_per_second)
        reason = unseen or doubt
        return self._failure(reason) if reason else self._triggered_ack("delivered")

    def _await_end(self) -> bool:
        """False if the train has been recalled."""
        is_recalled_in = self._recalled.wait if self._stimulator.can_abort else time.sleep
        if is_recalled_in(self._timing.stimulator_latency_s + self._length_s + _AFTER_TRAIN_S):
            return False
        give_up_at = min(self._give_up_at - _ANSWER_S, time.perf_counter() + _OVERRUN_S)
        while self._stimulator.is_playing():
            if time.perf_counter() > give_up_at:
                raise RigError("the stimulator did not end the train by itself")
            if is_recalled_in(0.002):
                return False
        return True

    def _turn_off(self) -> None:
        try:
            self._stimulator.stop()
        finally:
            self._output_is_off.set()

    def _await_recording(self) -> str | None:
        """Wait for the recording of the train. Returns what is amiss with it."""
        while time.perf_counter() < self._give_up_at - _ANSWER_S:
            if self._is_upside_down:
                return "the sync line fell where it should rise: see acquisition.sync_inverted"
            if self._edges:
                # Some sync outputs stay high for a while after the last pulse.
                tail_s = _LATE_S if self._line == SYNC and self._edges[-1].level else 0.002
                end_tick = self._edges[0].tick + self._length_ticks + self._ticks(tail_s)
                if self.recorded_tick >= end_tick:
                    return None
            elif not self._onset_is_awaited:
                line = "the sync line" if self._line == SYNC else "the stimulation waveform"
                return f"it was triggered, but {line} shows nothing"
            time.sleep(0.002)
        return "it was triggered, but the recording of it did not arrive"

    def _bound_onset(self) -> None:
        timing = self._timing
        unseen_s = timing.stimulator_latency_s + timing.acquisition_latency_s
        self._latest_tick = self._clock.tick_at(
            time.perf_counter() + unseen_s + self._clock.scatter_s
        )

    def _onset_bounds(self) -> tuple[int, int] | None:
        if self._edges:
            return self._edges[0].tick, self._edges[0].tick
        if self._earliest_tick is None or self._latest_tick is None:
            return None
        return self._earliest_tick, self._latest_tick

    def _failure(self, reason: str) -> wire.Ack:
        if self._earliest_tick is None:
            return wire.Ack(id=self._command.id, status="rejected", reason=reason[:2000])
        if self._latest_tick is None:
            self._bound_onset()
        return self._triggered_ack("unknown", reason[:2000])

    def _triggered_ack(self, status: Literal["delivered", "unknown"], reason: str = "") -> wire.Ack:
        bounds = self._onset_bounds()
        assert bounds
        return wire.Ack(
            id=self._command.id,
            status=status,
            onset_tick=sum(bounds) // 2,
            onset_uncertainty_s=max(bounds[1] - bounds[0], 1) / 2 / self._clock.ticks_per_second,
            reason=reason,
        )

    def _ticks(self, seconds: float) -> int:
        return round(seconds * self._clock.ticks_per_second)
