"""What an interrupted session left, read back so that it can go on."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from estimators.intervals import total_ticks
from protocols.requests import Span
from rig.config.protocol_file import Experiment, experiment_from
from rig.config.rig_file import RigSettings
from rig.config.toml import validate
from rig.daemon.conversation import Conversation
from rig.daemon.view import View
from rig.errors import RigError
from rig.store import Epoch, Header, LogEntry, SessionReader, TrialRecord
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

    @property
    def unanswered(self) -> TrialRecord | None:
        """A trial that was begun, but whose outcome the protocol was never told."""
        number = self.conversation.number
        return next((trial for trial in self.trials if trial.step == number), None)

    @property
    def stimulated(self) -> list[Span]:
        """What the source reported: the protocol may not have been told the last of it."""
        reported = (t for t in self.trials if t.step is None and t.status == "delivered")
        return [span for trial in reported if (span := trial.outcome().span)]

    @property
    def last_known_tick(self) -> int:
        offsets = (trial.offset_tick for trial in self.trials if trial.offset_tick is not None)
        return max([self.stop_tick, *offsets])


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
    return history


def stored_setup(folder: Path, code: Path | None) -> tuple[Experiment, RigSettings]:
    """The protocol and the rig that a session began with."""
    with SessionReader(folder) as session:
        header, protocol = session.header, _with_its_own_predictors(session)
    if header.code_sha256 and code is None:
        raise RigError(
            f"{folder} was run with a lab's own protocol class: give its file with --code"
        )
    experiment = experiment_from(protocol, folder, code if header.code_sha256 else None)
    if experiment.code_sha256 != header.code_sha256:
        raise RigError(f"{code} has changed since {folder} was run with it")
    return experiment, validate(RigSettings, header.rig, folder)


def _with_its_own_predictors(session: SessionReader) -> dict[str, Any]:
    """The protocol's settings. An unset `compare` meant all the predictors of its release."""
    protocol, step = session.header.protocol, next(session.steps("Predict"), None)
    if step is None or protocol["estimator"]["compare"] is not None:
        return protocol
    try:
        compared = unpack(step.request)["compare"]
    except (ValueError, TypeError, KeyError):
        return protocol  # the step is damaged, which verifying and resuming both report
    return protocol | {"estimator": protocol["estimator"] | {"compare": compared}}
