"""`replay --verify`: every estimate and decision of a session, made again from its frames."""

import math
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from estimators import intervals
from protocols.requests import Answer, FieldJob, FieldTrigger, Job, Outcome, Trial, Wait, Waited
from protocols.stimuli import length_ticks
from rig.config.protocol_file import Experiment
from rig.daemon.conversation import Conversation, first_difference, run_job
from rig.errors import RigError
from rig.safety.ledger import ARRAY_LIMIT
from rig.safety.limits import Breach
from rig.store import SessionReader, Step, TrialRecord
from rig.store.packing import unpack


def verify(
    path: Path, experiment: Experiment, progress: Callable[[float], None] = lambda done: None
) -> Counter[str]:
    """Returns how many chunks, estimates, trials and steps agree. Raises at the first that does
    not. The operator's and the device's doings are taken as recorded.
    """
    with SessionReader(path) as session:
        checked = Counter(chunks=_check_frames(session))
        audit = _Audit(session)
        conversation = Conversation(experiment.begin(session.header.preparation()))
        start_tick = session.header.device.now_tick
        for step in session.steps():
            request = conversation.request
            try:
                difference = conversation.differs_from(step)
                if difference is None:
                    answer = conversation.stored_answer(step)
                    difference = audit.difference(request, answer, step)
            except ValueError as error:
                difference = f"it cannot be read ({str(error).splitlines()[0]})"
            if difference:
                at_s = step.tick / session.header.device.ticks_per_second
                raise RigError(
                    f"first difference at step {step.number} "
                    f"({step.kind}, {at_s:.3f} s): {difference}"
                )
            checked.update(steps=1, estimates=isinstance(request, Job | FieldJob))
            checked.update(trials=isinstance(request, Trial))
            conversation.answer(step.tick, answer)
            progress((step.tick - start_tick) / max(session.stop_tick - start_tick, 1))
        audit.finish(conversation)
    return checked


def _check_frames(session: SessionReader) -> int:
    """Reading a chunk tests its checksum; that they tile time shows that none was removed."""
    device, count = session.header.device, 0
    reached_tick = device.now_tick
    for chunk in session.chunks():
        if chunk.start_tick != reached_tick:
            at_s = reached_tick / device.ticks_per_second
            raise RigError(f"first difference at {at_s:.3f} s: frames are missing or repeated")
        reached_tick, count = chunk.stop_tick, count + 1
    return count + sum(1 for _ in session.lfp_runs())


class _Audit:
    def __init__(self, session: SessionReader) -> None:
        self._session = session
        self._carried: dict[str, Any] = {}
        self._observed, self._stop_tick = session.observed(), session.stop_tick
        self._ledger, self._tightenings = session.header.ledger(), session.tightenings()
        self._trials = {trial.step: trial for trial in session.trials() if trial.step is not None}
        #: A command of unknown fate may have been booked earlier than its record's latest tick.
        self._unsettled_until_tick = -math.inf

    def difference(self, request: object, answer: Answer, step: Step) -> str | None:
        if step.tick > self._stop_tick:
            return "the frames that it was based on are missing"
        if isinstance(request, Job | FieldJob):
            fresh, _ = run_job(self._session.path, request, self._carried)
            return first_difference(unpack(step.answer), unpack(fresh))
        if isinstance(request, Wait) and isinstance(answer, Waited):
            return self._wait_difference(request, answer, step)
        if isinstance(request, Trial) and isinstance(answer, Outcome):
            record = self._trials.pop(step.number, None)
            if record is None:
                return "the trial has no record"
            if record.is_correction:
                return None  # it went out whatever the gate and the device had said
            return (
                first_difference(answer.model_dump(), record.outcome().model_dump(), "the outcome")
                or self._gate_difference(request, record, step.tick)
                or self._trigger_difference(request, record)
            )
        return None

    def finish(self, conversation: Conversation) -> None:
        """One trial may be left: the one under way when the session ended."""
        record, request = self._trials.pop(conversation.number, None), conversation.request
        difference = None
        if record and isinstance(request, Trial):
            difference = self._gate_difference(request, record, record.latest_tick)
        elif record or self._trials:
            difference = "there is a trial that the protocol did not ask for"
        ending = self._session.meta("ending")
        if ending and ending["status"] == "complete" and request is not None:
            difference = "the session is complete, but the protocol asks for more"
        if difference:
            raise RigError(f"first difference after step {conversation.number - 1}: {difference}")

    def _wait_difference(self, wait: Wait, waited: Waited, step: Step) -> str | None:
        if step.tick < wait.until_tick and not waited.ended:
            return "the wait ended early"
        start_tick = self._session.header.device.now_tick
        seen = intervals.total_ticks(self._observed.clip(start_tick, step.tick))
        return first_difference(
            waited.missing_ticks, step.tick - start_tick - seen, "missing_ticks"
        )

    def _gate_difference(self, trial: Trial, record: TrialRecord, known_tick: int) -> str | None:
        if (record.site, record.role) != (trial.site, trial.role):
            return f"the protocol asks for site {trial.site}, but the record has {record.site}"
        if record.earliest_tick < trial.onset_tick:
            return "it was scheduled before the protocol asked for it"
        if trial.site is None or record.breach in ("operator", "limits.barred"):
            return None
        if record.is_correction or str(record.breach).startswith(ARRAY_LIMIT):
            return None  # by the device's word, or by other sessions' dose
        while self._tightenings and self._tightenings[0][0] < record.id:
            self._ledger.tighten(self._tightenings.pop(0)[1])
        vetted = self._ledger.vet(trial.site, trial.stimulus, record.earliest_tick)
        breach = vetted.limit if isinstance(vetted, Breach) else None
        # Around a command of unknown fate, the timing limits rested on a guess at its onset.
        is_unsettled = record.earliest_tick <= self._unsettled_until_tick
        is_about_timing = str(breach or record.breach).endswith(("min_gap_s", "max_duty_cycle"))
        if breach != record.breach and not (is_unsettled and is_about_timing):
            return f"the gate said {record.breach or 'yes'} and now says {breach or 'yes'}"
        if breach is record.breach is None and vetted != record.stimulus:
            return f"the record has {record.stimulus}, but the protocol asks for {vetted}"
        record.book(self._ledger, by_tick=known_tick if record.status == "pending" else None)
        if record.status in ("pending", "unknown") and record.stimulus:
            length = length_ticks(record.stimulus, self._session.header.device.ticks_per_second)
            reach_ticks = self._ledger.reach_ticks(record.stimulus.kind)
            self._unsettled_until_tick = record.latest_tick + length + reach_ticks
        return None

    def _trigger_difference(self, trial: Trial, record: TrialRecord) -> str | None:
        trigger, tick = trial.trigger, record.trigger_tick
        if trigger is None or tick is None:
            return None
        if isinstance(trigger, FieldTrigger):
            stream = self._session.header.device.lfp
            reach = (
                math.ceil((trigger.window_samples + 1) * stream.ticks_per_sample) if stream else 0
            )
            samples = self._session.lfp((tick - reach, tick)).microvolts[-trigger.window_samples :]
            is_met = trigger.is_met_by(samples[:, trigger.lfp_channel_index].copy())
            return None if is_met else "the LFP does not meet its trigger"
        window = self._session.spikes([tick - trigger.window_ticks, tick])
        spikes = int(window.totals()[trigger.channel_indices].sum())
        if intervals.total_ticks(window.observed) < trigger.window_ticks:
            return "its trigger's window was not all observed"
        return None if trigger.is_met_by(spikes) else f"{spikes} spikes do not meet its trigger"
