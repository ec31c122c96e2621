"""The conversation between a protocol and whatever runs it: requests and their answers."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, JsonValue, SerializeAsAny

from estimators.fields import FieldPotential
from estimators.spikes import Spikes
from protocols.stimuli import Stimulus
from protocols.strict import Strict

Span = tuple[int, int]


@dataclass(frozen=True)
class Preparation:
    """What a protocol may know of the rig."""

    channels: tuple[str, ...]
    positions_um: NDArray[np.float64] | None
    ticks_per_second: float
    #: The channels that can be stimulated and are not barred.
    sites: tuple[str, ...] = ()
    start_tick: int = 0
    lockstep: bool = False
    #: Empty where the rig sends no LFP.
    lfp_channels: tuple[str, ...] = ()
    lfp_rate_hz: float | None = None
    #: Kind of stimulus -> the rig's cumulative limit for one site, and for the session.
    max_doses: dict[str, tuple[float, float]] = field(default_factory=dict)
    #: How many trains the stimulator holds at once, in all and at one site. None: any number.
    #: Others cost a reload, which pauses the recording: see `Prepare`.
    max_loaded: int | None = None
    max_loaded_per_site: int | None = None

    def ticks(self, seconds: float) -> int:
        return round(seconds * self.ticks_per_second)


class Answer(BaseModel):
    """What comes back from a request. It is stored, so it holds only plain values, arrays and
    dataclasses of them. A field with `exclude=True` is for display: no protocol ever sees it.
    """

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True)


A = TypeVar("A", bound=Answer)


@dataclass(frozen=True)
class Event:
    """An answer, and the stream's time when it was given."""

    now_tick: int
    answer: Answer


class Request(Strict, Generic[A]):
    model_config = ConfigDict(arbitrary_types_allowed=True)

    answer_type: ClassVar[type[Any]] = Answer


class Job(Request[A]):
    """A pure function of some stretches of the stream, computed away from the event loop."""

    @abstractmethod
    def spans(self) -> list[Span]:
        """The `[start, stop)` ticks that it reads. The stream must have passed them."""

    @abstractmethod
    def run(self, spikes: Spikes, preparation: Preparation) -> A: ...

    @abstractmethod
    def placeholder(self, preparation: Preparation) -> A:
        """An answer of the right shape for a dry run, where there are no data."""

    def compute(
        self,
        read: Callable[[list[Span]], Spikes],
        preparation: Preparation,
        carried: dict[str, Any],
    ) -> A:
        """`run`, for a job that would rather `read` only what is new. `carried` may hold what
        earlier jobs of the session left there, or nothing: the answer must be the same.
        """
        return self.run(read(self.spans()), preparation)


class FieldJob(Request[A]):
    """A job that reads the LFP instead of the spikes."""

    @abstractmethod
    def spans(self) -> list[Span]: ...

    @abstractmethod
    def run(self, fields: list[FieldPotential], preparation: Preparation) -> A:
        """`fields` holds one stretch for each span."""

    @abstractmethod
    def placeholder(self, preparation: Preparation) -> A: ...


class Phase(Request[Answer]):
    """Tell the operator what comes next, and how long it may be."""

    name: str
    until_tick: int | None = None
    trials: int | None = None


class Note(Request[Answer]):
    """Put a line in the event log."""

    text: str
    warning: bool = False


class Stability(Request[Answer]):
    """Show how far the ranking has stopped changing."""

    value: float


class Outlook(Request[Answer]):
    """Show how far the rest so far can be trusted, and what more of it would add."""

    rest_s: float
    repeatability: float
    in_five_minutes: float

    @property
    def text(self) -> str:
        return (
            f"the ranking's repeatability is {self.repeatability:.2f} after {self.rest_s:.0f} s, "
            f"and five more minutes should make it {self.in_five_minutes:.2f}"
        )


class Conclude(Request[Answer]):
    """State the protocol's own finding, which opens the summary and the report."""

    text: str
    details: dict[str, JsonValue] = Field(default_factory=dict)


class Waited(Answer):
    ended: bool = False
    #: All the time lost, blanked or paused since the session began.
    missing_ticks: int = 0
    #: Stimulation that the source reported meanwhile, which this daemon did not command.
    stimulated: list[Span] = Field(default_factory=list)


class Wait(Request[Waited]):
    """Let the stream run until a tick, or until it ends."""

    answer_type = Waited
    until_tick: int


class Prepare(Request[Answer]):
    """Name the trains to come, for stimulators that must be loaded beforehand.

    Ask again before each round of at most `Preparation.max_loaded` trains.
    """

    trains: list[tuple[str, Stimulus]]


class Trigger(Strict):
    """Fires at the end of the first frame whose last `window_ticks` were all observed and hold
    at most (`quiet`) or at least (`active`) `threshold` spikes on the channels.
    """

    state: Literal["quiet", "active"]
    channel_indices: list[int]
    window_ticks: int = Field(gt=0)
    threshold: int = Field(ge=0)
    timeout_ticks: int = Field(gt=0)

    def is_met_by(self, spikes: int) -> bool:
        return spikes <= self.threshold if self.state == "quiet" else spikes >= self.threshold


class FieldTrigger(Strict):
    """Fires at the end of the first frame at which the last `window_samples` of one LFP channel
    are unbroken and meet the test. It runs in the event loop, so it has microseconds.
    """

    model_config = ConfigDict(arbitrary_types_allowed=True)

    lfp_channel_index: int = Field(ge=0)
    window_samples: int = Field(gt=0, le=100_000)
    timeout_ticks: int = Field(gt=0)

    @abstractmethod
    def is_met_by(self, microvolts: NDArray[np.float32]) -> bool: ...


class Outcome(Answer):
    """How a trial went.

    `refused`: by the gate. `rejected`: by the stimulator. `withdrawn`: never sent, as when its
    trigger did not come. `unknown`: sent, but not known to be whole; it counts towards the dose
    and is not scored.
    """

    status: Literal["delivered", "sham", "refused", "rejected", "withdrawn", "unknown"]
    onset_tick: int | None = None
    offset_tick: int | None = None
    trigger_tick: int | None = None
    reason: str = ""
    #: The rig-file key behind a refusal.
    limit: str | None = None

    @property
    def span(self) -> Span | None:
        """Onset and offset, if the trial can be scored."""
        if self.status not in ("delivered", "sham"):
            return None
        assert self.onset_tick is not None and self.offset_tick is not None
        return self.onset_tick, self.offset_tick


class Trial(Request[Outcome]):
    """Stimulate a site at `onset_tick`, or as soon after as the operator and any trigger allow.

    With no site it is a sham: timed and scored alike, with nothing sent.
    """

    answer_type = Outcome
    site: str | None
    stimulus: Stimulus
    onset_tick: int
    #: Why the site was chosen. Where a site has `confirm` trials, only those are reported.
    role: str = "chosen"
    trigger: Trigger | SerializeAsAny[FieldTrigger] | None = None
