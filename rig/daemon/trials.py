"""Carries out one trial: wait, admit, record, send, and learn what happened."""

from collections.abc import Callable
from typing import Any

from protocols.requests import FieldTrigger, Outcome, Prepare, Trial, Trigger
from protocols.stimuli import Stimulus, length_ticks
from protocols.strict import ProtocolError
from rig import wire
from rig.daemon.ingest import MOST_GAIN
from rig.daemon.interlock import Interlock
from rig.daemon.journal import Journal
from rig.daemon.keeper import Keeper
from rig.daemon.loading import Magazine, Train
from rig.daemon.rota import Rota
from rig.daemon.stream import Stream
from rig.daemon.surprises import Surprises
from rig.daemon.trigger import TriggerWatch
from rig.errors import RigError
from rig.recordings.names import listing
from rig.safety.gate import Permit
from rig.safety.ledger import Dose, revalidate
from rig.safety.limits import Breach
from rig.safety.watchdog import WatchdogSettings
from rig.store import TrialRecord

_FOREVER_TICK = 2**61 - 1
#: Observed time after an arming or a pause, so that the next trial has a baseline.
_SETTLE_S = 0.5
_TRIGGER_STRIDE_S = 0.01
_HOLD_STRIDE_S = 0.05
_LOCKSTEP_ACK_S = 30.0
_LOAD_S = 60.0
_MOST_REJECTIONS = _MOST_AT_COMPLIANCE = 3


class TrialRunner:
    def __init__(
        self,
        stream: Stream,
        interlock: Interlock,
        journal: Journal,
        keeper: Keeper,
        surprises: Surprises,
        watchdog: WatchdogSettings,
        baseline_s: float,
    ) -> None:
        self.awaiting_operator = False
        #: Why the next trial is being kept waiting, if it is.
        self.held: str | None = None
        #: With nobody at the rig to arm it again, a fault ends the session.
        self.unattended = False
        self._stream, self._interlock, self._journal = stream, interlock, journal
        self._gate, self._keeper, self._surprises = interlock.gate, keeper, surprises
        self._sentinel, self._watchdog = interlock.sentinel, watchdog
        self._rota = Rota(stream, keeper, interlock.gate.ledger)
        self._lead_ticks = stream.ticks(watchdog.command_lead_s)
        self._tolerance_ticks = stream.ticks(watchdog.onset_tolerance_s)
        self._pending: TrialRecord | None = None
        self._ack: wire.Ack | None = None
        self._further_acks: list[wire.Ack] = []
        self._loaded: wire.Loaded | None = None
        self._magazine = Magazine(stream.device.stimulator, self._is_allowed)
        #: The stream of the device that took the last load, and when a trial may follow it.
        self._loaded_on, self._ready_tick = stream.stream_id, -_FOREVER_TICK
        self._baseline_ticks = stream.ticks(baseline_s)
        self._rejections = self._at_compliance = self._trigger_latency_ticks = 0
        stream.on_reply = self._take_reply

    async def load(self, request: Prepare) -> None:
        if trains := self._held().prepare(request.trains):
            await self._upload(trains)

    async def run(self, trial: Trial, step: int) -> Outcome:
        stream = self._stream
        earliest_tick = await self._wait_for_turn(trial)
        valid = revalidate(trial.stimulus)
        record = TrialRecord(
            id=self._journal.next_trial_id(),
            step=step,
            site=trial.site,
            role=trial.role,
            stimulus=None if isinstance(valid, Breach) else valid,
            triggered=trial.trigger is not None,
            earliest_tick=earliest_tick,
            latest_tick=self._latest_tick(trial, earliest_tick),
            status="pending",
        )
        if isinstance(valid, Breach):
            record = self._refused(record, valid)
        elif trial.site is None:
            record = await self._sham(
                record, trial, length_ticks(valid, stream.device.ticks_per_second)
            )
        else:
            verdict = self._gate.admit(
                record.id, trial.site, valid, record.earliest_tick, record.latest_tick
            )
            if isinstance(verdict, Breach):
                record = self._refused(record, verdict)
            else:
                self._magazine.use(trial.site, valid)
                record = await self._deliver(record, verdict, trial.trigger)
        self._close(record)  # the step that follows waits for the disk, behind it
        return record.outcome()

    async def wind_up(self) -> None:
        """After the gate has shut for good: record the fate of a command that was under way."""
        permit = self._gate.permit
        if permit and self._pending:
            if permit.sent:
                try:
                    await self._stream.when(lambda: self._ack is not None, 0.5)
                except RigError:
                    self._ack = None
            self._close(self._settle(self._pending, permit, "the session ended"))

    async def _wait_for_turn(self, trial: Trial) -> int:
        """Wait until the command is due and the gate is open; return the earliest onset."""
        stream, gate = self._stream, self._gate
        lead_ticks = 0 if trial.trigger else self._lead_ticks
        due_tick = trial.onset_tick - lead_ticks
        while True:
            await self._learn_the_rest()
            if gate.open:
                await self._load_for(trial)
            due_tick = max(due_tick, self._ready_tick - lead_ticks)
            await stream.until(due_tick, or_else=lambda: not gate.armed)
            self._sentinel.catch_up()
            if stream.ended:
                raise ProtocolError("the source ended during the trials")
            if gate.open and await self._load_for(trial):
                continue
            if gate.open and stream.now_tick >= due_tick:
                onset_tick = max(trial.onset_tick, self._ready_tick, stream.now_tick)
                if self._is_held(trial, onset_tick):
                    await self._rota.stand_back()
                    due_tick = stream.now_tick + max(stream.ticks(_HOLD_STRIDE_S), 1)
                elif not await self._claim_for(trial, onset_tick):
                    return onset_tick
                continue
            self.held = None
            self._rota.settle(None)
            if self.unattended and self._interlock.fault:
                raise RigError(f"disarmed with no operator present: {self._interlock.fault}")
            self.awaiting_operator = True
            await stream.until(_FOREVER_TICK, or_else=lambda: gate.open, speed=1.0)
            self.awaiting_operator = False
            due_tick = max(due_tick, stream.now_tick + stream.ticks(_SETTLE_S))

    def _latest_tick(self, trial: Trial, earliest_tick: int) -> int:
        wait_ticks = trial.trigger.timeout_ticks if trial.trigger else 0
        return max(
            earliest_tick + wait_ticks + self._tolerance_ticks,
            self._stream.now_tick + self._lead_ticks,  # a command sent late has as long to arrive
        )

    async def _claim_for(self, trial: Trial, onset_tick: int) -> bool:
        """Claim the train's time unless that is done. True if it tried, which takes a moment."""
        stimulus, latest_tick = revalidate(trial.stimulus), self._latest_tick(trial, onset_tick)
        if (
            trial.site is None
            or isinstance(stimulus, Breach)
            or self._rota.has_claimed(latest_tick)
        ):
            return False
        await self._rota.claim(stimulus, latest_tick)
        return True

    async def _learn_the_rest(self) -> None:
        if warning := await self._sentinel.learn():
            if self._gate.armed and not self.unattended:
                self._interlock.trip(warning)  # whoever armed it did not know of this
            else:
                self._journal.log(warning, "warning")

    def _is_held(self, trial: Trial, onset_tick: int) -> bool:
        """Shams wait as trains do, so that both meet the tissue in the same state."""
        doubt = self._sentinel.doubt
        was_held, self.held = self.held, doubt or self._crowding(trial, onset_tick)
        if self.held and not was_held:
            self._journal.log(f"the next trial is held: {self.held}")
            if doubt:
                self._sentinel.count_hold()
        return self.held is not None

    def _crowding(self, trial: Trial, onset_tick: int) -> str | None:
        stream, ledger, stimulus = self._stream, self._gate.ledger, revalidate(trial.stimulus)
        ledger.gained_ticks = stream.ticks(stream.ingest.gained_s)
        if isinstance(stimulus, Breach) or ledger.timing_breach(stimulus, onset_tick):
            return None  # the protocol's own doing, which the gate refuses
        if not stream.device.lockstep:
            onset_tick -= round(MOST_GAIN * (onset_tick - stream.now_tick))
        if breach := ledger.crowding(stimulus, onset_tick, self._rota.elsewhere()):
            return f"by the computer's clock and with every source, {breach.reason}"
        return None

    async def _load_for(self, trial: Trial) -> bool:
        """Reload unless the stimulator holds this trial's train. True if it did."""
        stimulus = revalidate(trial.stimulus)
        if trial.site is None or isinstance(stimulus, Breach):
            return False
        if trains := self._held().require(trial.site, stimulus):
            await self._upload(trains)
        return bool(trains)

    def _held(self) -> Magazine:
        if self._loaded_on != self._stream.stream_id:
            self._loaded_on = self._stream.stream_id
            self._magazine.forget()
        return self._magazine

    def _is_allowed(self, site: str, stimulus: Stimulus) -> bool:
        return not isinstance(self._gate.ledger.vet_alone(site, stimulus), Breach)

    async def _upload(self, trains: list[Train]) -> None:
        stream, self._loaded = self._stream, None
        await stream.when(lambda: not stream.staleness)
        stream.link.send(wire.Load(trains=[wire.Train(site=s, stimulus=t) for s, t in trains]))
        began_tick = stream.now_tick
        await stream.when(lambda: self._loaded is not None, _LOAD_S)
        error = self._loaded.error if self._loaded else f"no answer in {_LOAD_S:g} s"
        if error:
            raise RigError(f"the stimulator could not be loaded: {error}")
        self._ready_tick = stream.now_tick + self._baseline_ticks
        lasted_s = (stream.now_tick - began_tick) / stream.device.ticks_per_second
        sites = listing([site for site, _ in trains])
        self._journal.log(f"loaded the stimulator in {lasted_s:.1f} s, for {sites}")

    async def _sham(self, record: TrialRecord, trial: Trial, length: int) -> TrialRecord:
        onset_tick, trigger_tick = record.earliest_tick, None
        if trial.trigger:
            trigger_tick = await self._await_trigger(
                trial.trigger, record, lambda tick: None, lambda: not self._gate.open
            )
            if trigger_tick is None:
                return _with(record, status="withdrawn", reason="its trigger did not come")
            onset_tick = trigger_tick + self._trigger_latency_ticks
        await self._stream.until(onset_tick + length)
        return _with(
            record,
            status="sham",
            onset_tick=onset_tick,
            offset_tick=onset_tick + length,
            trigger_tick=trigger_tick,
        )

    async def _deliver(
        self, record: TrialRecord, permit: Permit, trigger: Trigger | FieldTrigger | None
    ) -> TrialRecord:
        self._pending, self._ack = _with(record, stimulus=permit.stimulus), None
        dose = Dose(permit.stimulus.kind, permit.site, permit.stimulus.dose)
        reserved = self._keeper.reserve(dose)
        await self._journal.trial(self._pending)
        await reserved
        # Booked already, so only what another daemon has just entered can tip it over.
        if breach := self._gate.ledger.overdraft(dose._replace(amount=0)):
            return self._refused(self._settle(self._pending, permit, ""), breach)
        self._interlock.release(permit)

        def send_now(tick: int) -> None:
            self._gate.send(tick, tick + self._tolerance_ticks)

        if trigger:
            tick = await self._await_trigger(trigger, record, send_now, lambda: permit.revoked)
            self._pending = _with(self._pending, trigger_tick=tick)
        elif doubt := self._sentinel.doubt:  # it arose while the command was being recorded
            self._interlock.recall(doubt)
        else:
            self._gate.send(record.earliest_tick, record.latest_tick)
        if permit.sent:
            await self._await_ack(permit)
        unsent = (
            "the gate shut before it was sent" if permit.revoked else "its trigger did not come"
        )
        return self._settle(self._pending, permit, unsent)

    async def _await_trigger(
        self,
        trigger: Trigger | FieldTrigger,
        record: TrialRecord,
        fire: Callable[[int], None],
        give_up: Callable[[], bool],
    ) -> int | None:
        stream = self._stream
        last_tick = record.earliest_tick + trigger.timeout_ticks
        watch = TriggerWatch(trigger, stream.device, last_tick, fire, self._sentinel.is_clear)
        stream.listeners.append(watch)
        try:
            await stream.until(
                last_tick, lambda: watch.fired_tick is not None or give_up(), _TRIGGER_STRIDE_S
            )
        finally:
            stream.listeners.remove(watch)
        return watch.fired_tick

    async def _await_ack(self, permit: Permit) -> None:
        stream, rate = self._stream, self._stream.device.ticks_per_second
        length = length_ticks(permit.stimulus, rate)
        over_tick = permit.latest_tick + length
        timeout_s = max(over_tick - stream.now_tick, 0) / rate + self._watchdog.ack_timeout_s
        if stream.device.lockstep:
            await stream.until(permit.earliest_tick + length)
            await stream.until(over_tick, lambda: self._ack is not None, stride_s=0.001)
            timeout_s = _LOCKSTEP_ACK_S
        await stream.when(lambda: self._ack is not None, timeout_s)
        ack = self._ack
        is_rejection = ack is not None and ack.status == "rejected" and not permit.revoked
        self._rejections = self._rejections + 1 if is_rejection else 0
        if ack and ack.hit_compliance:
            self._at_compliance += 1
        elif ack and ack.status == "delivered":
            self._at_compliance = 0
        if ack and ack.hit_compliance:
            if self._at_compliance >= _MOST_AT_COMPLIANCE:
                text = f"{self._at_compliance} trains in a row hit the compliance limit"
                self._interlock.trip(f"{text}: check the return lead")
        elif ack and self._rejections >= _MOST_REJECTIONS:
            # Or a lasting cause would use up the whole protocol, a warning at a time.
            self._interlock.trip(f"the stimulator keeps rejecting commands: {ack.reason}")
        elif ack is None:
            self._interlock.trip(f"no acknowledgement of command {permit.id}")
        elif ack.status == "unknown" and not permit.revoked:
            self._interlock.trip(f"command {permit.id} is unconfirmed: {ack.reason}")
        elif ack.status == "delivered" and not self._is_on_time(ack, permit):
            self._interlock.trip(f"command {permit.id} was delivered outside its time")

    def _is_on_time(self, ack: wire.Ack, permit: Permit) -> bool:
        assert ack.onset_tick is not None
        slack = self._stream.ticks(min(ack.onset_uncertainty_s, 1.0)) + self._tolerance_ticks
        return permit.earliest_tick - slack <= ack.onset_tick <= permit.latest_tick + slack

    def _settle(self, record: TrialRecord, permit: Permit, unsent_reason: str) -> TrialRecord:
        ack, self._pending = self._ack, None
        at_compliance = ack.reason if ack and ack.hit_compliance else None
        if ack and ack.onset_tick is not None and not self._is_on_time(ack, permit):
            reason = f"the device gave an implausible onset, tick {ack.onset_tick}"
            ack = wire.Ack(id=ack.id, status="unknown", reason=reason)
        self._gate.settle(ack)
        if not permit.sent or (ack and ack.status == "rejected"):
            self._keeper.release()
        if not permit.sent:
            return _with(record, status="withdrawn", reason=unsent_reason)
        record = _with(record, latest_tick=permit.latest_tick)
        ack = ack or wire.Ack(id=permit.id, status="unknown", reason="it was not acknowledged")
        if ack.status != "delivered":
            text = f"command {permit.id} at site {permit.site}: {ack.status}, {ack.reason}"
            is_recalled = ack.status == "rejected" and permit.revoked
            self._journal.log(text, "info" if is_recalled else "warning")
            if not is_recalled:
                self._keeper.note("failed delivery", permit.site, f"{ack.status}: {ack.reason}")
        if at_compliance:
            self._interlock.bar(permit.site, at_compliance, "alarm")
        if ack.status == "rejected" or ack.onset_tick is None:
            return _with(record, status=ack.status, reason=ack.reason)
        if record.trigger_tick is not None:
            self._trigger_latency_ticks = max(ack.onset_tick - record.trigger_tick, 0)
        length = length_ticks(permit.stimulus, self._stream.device.ticks_per_second)
        if ack.onset_tick > permit.earliest_tick:
            self._sentinel.stimulated(permit.site, (ack.onset_tick, ack.onset_tick + length))
        return _with(
            record,
            status=ack.status,
            reason=ack.reason,
            onset_tick=ack.onset_tick,
            offset_tick=ack.onset_tick + length,
            onset_uncertainty_s=ack.onset_uncertainty_s,
        )

    def _announce(self, record: TrialRecord) -> None:
        if record.onset_tick is not None and record.offset_tick is not None:
            offset = self._stream.ingest.offset_ticks
            fields = record.model_dump(include={"id", "status", "site", "stimulus"})
            fields["onset_tick"] = record.onset_tick - offset
            fields["offset_tick"] = record.offset_tick - offset
            self._stream.link.send(wire.TrialOver(**fields, role=record.role[:200]))

    def _close(self, record: TrialRecord) -> None:
        self._journal.put_trial(record)
        onset_tick = record.latest_tick if record.onset_tick is None else record.onset_tick
        self._rota.settle(onset_tick if record.counts_as_delivered else None)
        if self._stream.device.announces_trials:
            self._announce(record)
        span = record.exposure(self._stream.device.ticks_per_second)
        if span and record.status == "unknown":
            self._stream.stimulated.append(span)  # or a later rest would take it in
        while self._further_acks:
            self._surprises.take_ack(self._further_acks.pop(0))

    def _refused(self, record: TrialRecord, breach: Breach) -> TrialRecord:
        self._journal.log(f"refused at site {record.site}: {breach.reason}", "warning")
        return _with(record, status="refused", breach=breach.limit, reason=breach.reason)

    def _take_reply(self, reply: wire.Ack | wire.Loaded) -> None:
        permit = self._gate.permit
        if isinstance(reply, wire.Loaded):
            self._loaded = reply
        elif permit and permit.sent and reply.id == permit.id and self._ack is None:
            self._ack = reply
        elif permit and reply.id == permit.id:
            self._further_acks.append(reply)
        else:
            self._surprises.take_ack(reply)


def _with(record: TrialRecord, **changes: Any) -> TrialRecord:
    return record.model_copy(update=changes)
