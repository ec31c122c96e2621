"""What an interrupted session left, read back so that it can go on."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from estimators.intervals import total_ticks
from protocols.requests import Span
from protocols.settings import as_they_ran
from rig import wire
from rig.config.protocol_file import Experiment, experiment_from
from rig.config.rig_file import RigSettings
from rig.config.toml import validate
from rig.daemon.conversation import Conversation
from rig.daemon.stream import difference as device_difference
from rig.daemon.view import View
from rig.errors import RigError
from rig.safety.limits import Limits
from rig.store import Epoch, Header, LogEntry, SessionReader, TrialRecord
from rig.store.array_record import plain_name
from rig.store.packing import unpack


@dataclass
class History:
    """A new session has one too, with nothing in it."""

    header: Header
    conversation: Conversation
    view: View
    stop_tick: int
    missing_ticks: int = 0
    epoch: Epoch | None = None
    trials: list[TrialRecord] = field(default_factory=list)
    log: list[LogEntry] = field(default_factory=list)
    barred: list[str] = field(default_factory=list)
    #: Each with the id of the last trial before it took hold.
    tightenings: list[tuple[int, Limits]] = field(default_factory=list)
    array_name: str | None = None
    #: What the watch on the tissue stored.
    tissue: dict[str, Any] | None = None

    @property
    def rest_ended_tick(self) -> int | None:
        """None while the session has not got beyond its rest."""
        commanded = (trial.earliest_tick for trial in self.trials if trial.step is not None)
        has_rested = self.view.predictions or (self.tissue and self.tissue["rest"])
        return min(commanded, default=self.stop_tick if has_rested else None)

    @property
    def unanswered(self) -> TrialRecord | None:
        """A trial that was begun, but whose outcome the protocol was never told."""
        number = self.conversation.number
        return next((trial for trial in self.trials if trial.step == number), None)

    @property
    def stimulated(self) -> list[Span]:
        """What was reported or of unknown fate: the protocol may not have been told the last."""
        untold = (t for t in self.trials if t.step is None or t.status != "delivered")
        rate = self.header.device.ticks_per_second
        return [span for trial in untold if (span := trial.exposure(rate))]

    @property
    def last_known_tick(self) -> int:
        offsets = (trial.offset_tick for trial in self.trials if trial.offset_tick is not None)
        return max([self.stop_tick, *offsets])

    def adopt(self, rig: RigSettings) -> None:
        """Go on under this rig file. Within a session, limits only ever tighten."""
        was, now = self.array_name, rig.array.name
        if was and plain_name(was) != plain_name(now or ""):
            named = repr(now) if now else "none"
            raise RigError(
                f"cannot resume: the session is of array {was!r}, but the rig file names {named}"
            )
        limits = self.tightenings[-1][1] if self.tightenings else self.header.limits
        if looser := rig.limits.looser_than(limits):
            raise RigError(
                "cannot resume: limits may differ from the session's only by being stricter, "
                f"and these are looser: {', '.join(looser)}"
            )
        barred = list(dict.fromkeys(limits.barred + rig.limits.barred))
        if (adopted := rig.limits.model_copy(update={"barred": barred})) != limits:
            self.tightenings.append((max((t.id for t in self.trials), default=0), adopted))

    def recognise(self, device: wire.Description) -> None:
        """`device` has the rig file's layout, if that has one."""
        if change := device_difference(self.header.device, device):
            raise RigError(f"cannot resume: the device now has {change}")


def begin(header: Header, experiment: Experiment) -> History:
    device = header.device
    conversation = Conversation(experiment.begin(header.preparation()))
    return History(header, conversation, View(device.channels, device.now_tick), device.now_tick)


def recall(folder: Path, experiment: Experiment) -> History:
    """Bring the protocol back to where it was by telling it its stored answers again."""
    with SessionReader(folder) as session:
        history = begin(session.header, experiment)
        conversation = history.conversation
        for step in session.steps():
            if difference := conversation.differs_from(step):
                raise RigError(f"cannot resume {folder}: at step {step.number}, {difference}")
            assert conversation.request is not None
            answer = conversation.stored_answer(step)
            history.view.take(conversation.request, answer, step.tick)
            conversation.answer(step.tick, answer)
        if conversation.request is None:
            raise RigError(f"the session in {folder} is complete: there is nothing to resume")
        history.stop_tick = session.stop_tick
        elapsed_ticks = session.stop_tick - session.header.device.now_tick
        history.missing_ticks = elapsed_ticks - total_ticks(session.observed())
        history.epoch = next(reversed(session.epochs()), None)
        history.trials, history.log = session.trials(), session.log()
        history.barred = session.meta("barred") or []
        history.tissue = session.meta("tissue")
        history.tightenings = session.tightenings()
        history.array_name = _latest_rig(session).get("array", {}).get("name")
    return history


def stored_setup(folder: Path, code: Path | None) -> tuple[Experiment, RigSettings]:
    """The protocol and the rig that a session last ran with."""
    with SessionReader(folder) as session:
        header, protocol = session.header, _with_its_own_predictors(session)
        rig = _latest_rig(session)
    if header.code_sha256 and code is None:
        raise RigError(
            f"{folder} was run with a lab's own protocol class: give its file with --code"
        )
    experiment = experiment_from(protocol, folder, code if header.code_sha256 else None)
    if experiment.code_sha256 != header.code_sha256:
        raise RigError(f"{code} has changed since {folder} was run with it")
    return experiment, validate(RigSettings, rig, folder)


def _latest_rig(session: SessionReader) -> dict[str, Any]:
    return dict(session.meta("rig") or session.header.rig)


def _with_its_own_predictors(session: SessionReader) -> dict[str, Any]:
    """The protocol's settings. An unset `compare` meant all the predictors of its release."""
    protocol, step = as_they_ran(session.header.protocol), next(session.steps("Predict"), None)
    if step is None or protocol["estimator"]["compare"] is not None:
        return protocol
    try:
        compared = unpack(step.request)["compare"]
    except (ValueError, TypeError, KeyError):
        return protocol  # the step is damaged, which verifying and resuming both report
    return protocol | {"estimator": protocol["estimator"] | {"compare": compared}}
