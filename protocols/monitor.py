"""The `[monitor]` section: follow the signed links, and notice when they leave the rest's."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from estimators import intervals
from estimators.agc import live
from estimators.agc.design import RESPONSE_MS, RegressionDesign, as_stimuli
from estimators.agc.drift import MIN_PIECES
from estimators.agc.tracking import FALSE_DISCOVERY_RATE, MAX_SITES
from estimators.predictors.rest import only_channels
from estimators.screening import Rules, Screening, without_mishaps
from estimators.spikes import Spikes
from protocols.jobs import Predictions
from protocols.model import ChannelId, ProtocolError, Strict
from protocols.requests import (
    Answer,
    Job,
    Note,
    Outcome,
    Phase,
    Preparation,
    Request,
    Span,
    Trial,
    Waited,
)

#: A warning ends when every channel's drift has fallen below this.
_CALM_DRIFT = 0.5
#: Only makes the next check quicker: no answer depends on it.
_recent = live.LiveLinks()


class MonitorSettings(Strict):
    """Follow the links during a session, and warn when they leave those of the rest."""

    #: Longer finds weaker links, and notices a change later. The rest must last four memories.
    memory_s: Annotated[float, Field(ge=5, le=60)] = 30.0
    #: The time between checks. Unset: 1 s on a live rig, and 5 s in lockstep. None starts in the
    #: last 0.75 s before a trial.
    refresh_s: Annotated[float, Field(ge=1, le=600)] | None = None
    #: From 2 to 128 channels to follow. Empty: every channel.
    channels: list[ChannelId] = Field(default_factory=list)
    #: Of each map on its own, not of the session.
    false_discovery_rate: Annotated[float, Field(gt=0, le=0.5)] = FALSE_DISCOVERY_RATE
    #: Sets the level at which it warns. It is nominal, and living tissue gives more.
    false_warnings_per_hour: Annotated[float, Field(ge=1e-6, le=10)] = 0.05
    #: `rest` also pauses the trials, and rests again for `rest.duration_s`.
    on_change: Literal["warn", "rest"] = "warn"
    #: After this many further rests it only warns.
    max_rests: Annotated[int, Field(ge=1, le=100)] = 2


class LinkCheck(Answer):
    """Arrays cover the monitored channels only."""

    #: How far each channel's outgoing links are from rest: 1 warns, NaN cannot be judged.
    drift: np.ndarray
    #: Signed J `[efferent, afferent]`, once there is enough to fit.
    links: np.ndarray | None = Field(default=None, exclude=True)


class CheckLinks(Job[LinkCheck]):
    """The links at the end of `span`, and how far they are from those of `rest`."""

    answer_type = LinkCheck
    span: Span
    rest: Span | None
    stimuli: np.ndarray
    channel_indices: list[int]
    memory_s: float
    false_discovery_rate: float
    false_warnings_per_hour: float
    #: How the time since the rest is screened, and what the rest's own screening found.
    rules: Rules | None = None
    at_rest: Screening | None = None

    def spans(self) -> list[Span]:
        return [self.span, self.rest] if self.rest else [self.span]

    def run(self, spikes: Spikes, preparation: Preparation) -> LinkCheck:
        if self.rules:
            spikes = self._screened(spikes, self.rules)
        spikes = only_channels(spikes, np.isin(np.arange(spikes.n_channels), self.channel_indices))
        reader = live.Reader(RegressionDesign.of(spikes), spikes, self.stimuli)
        fit = _recent.fit(reader, self.span, self.memory_s)
        unjudged = np.full(spikes.n_channels, np.nan)
        if fit is None:
            return LinkCheck(drift=unjudged)
        baseline = _recent.baseline(reader, self.rest, self.memory_s) if self.rest else None
        return LinkCheck(
            drift=baseline.drift(fit, self.false_warnings_per_hour) if baseline else unjudged,
            links=live.signed_links(reader.design, fit, self.false_discovery_rate),
        )

    def placeholder(self, preparation: Preparation) -> LinkCheck:
        return LinkCheck(drift=np.zeros(len(self.channel_indices)))

    def _screened(self, spikes: Spikes, rules: Rules) -> Spikes:
        """A knocked cable links every channel to every other, and is no change in the tissue."""
        spikes = self.at_rest.apply(spikes) if self.at_rest else spikes
        recent = spikes.within(self.span)
        left = without_mishaps(recent, self.stimuli[:, :2], rules)
        mishaps = intervals.subtract(recent.observed, left.observed)
        return spikes.without(intervals.subtract(mishaps, self.rest or []))


class Monitor:
    """When to check, what to ask, and what to tell the operator. The protocol does the asking."""

    def __init__(
        self,
        settings: MonitorSettings,
        preparation: Preparation,
        channel_indices: list[int],
        rest_s: float,
        rules: Rules | None = None,
    ) -> None:
        self._rules = rules
        self._at_rest: Screening | None = None
        self._settings, self._preparation = settings, preparation
        self._indices = sorted(set(channel_indices or range(len(preparation.channels))))
        if not 2 <= len(self._indices) <= live.MAX_LIVE_CHANNELS:
            raise ProtocolError(
                f"the monitor follows 2 to {live.MAX_LIVE_CHANNELS} channels, not "
                f"{len(self._indices)}: choose them with monitor.channels"
            )
        if rest_s < MIN_PIECES * settings.memory_s:
            raise ProtocolError(
                f"too little rest for the monitor: rest.duration_s is {rest_s:g}, and "
                f"monitor.memory_s = {settings.memory_s:g} needs {MIN_PIECES * settings.memory_s:g}"
            )
        refresh_s = settings.refresh_s or (5 if preparation.lockstep else 1)
        self._refresh_ticks = preparation.ticks(refresh_s)
        self._baseline_ticks = preparation.ticks(live.BASELINE_MEMORIES * settings.memory_s)
        self.due_tick = self._due_after(preparation.start_tick)
        #: Whether the links have left those of the rest, and have not come back.
        self._changed = False
        self._rests_left = settings.max_rests if settings.on_change == "rest" else 0
        self._rest: Span | None = None
        self._phase = Phase(name="stimulate")
        self._blind = False
        self._stimuli: list[tuple[int, int, int]] = []
        self._kinds: dict[object, int] = {}

    @property
    def wants_rest(self) -> bool:
        return self._changed and self._rests_left > 0

    def overhear(self, request: Request[Any], answer: Answer) -> None:
        """Learn of rests, phases and stimuli from whatever the protocol asks."""
        match request, answer:
            case Phase() as phase, _:
                self._phase = phase
            case _, Predictions(rest_span=(start_tick, stop_tick), screening=found):
                self._at_rest = found
                self._rest = max(start_tick, stop_tick - self._baseline_ticks), stop_tick
                self._changed = False
            case _, Waited(stimulated=spans):
                for span in spans:
                    self._stimulated(span, "by the source")
            case Trial(site=site, stimulus=stimulus), Outcome(span=span):
                if self._phase.trials:
                    self._phase = self._phase.model_copy(update={"trials": self._phase.trials - 1})
                if site is not None and span:
                    self._stimulated(span, (site, stimulus))

    def begin_another_rest(self) -> Phase:
        """Returns what is left of the phase that it interrupts."""
        self._rests_left -= 1
        self._rest, self._changed = None, False
        return self._phase

    def job(self, now_tick: int) -> CheckLinks:
        settings, ticks = self._settings, self._preparation.ticks
        start_tick = now_tick - ticks(live.WINDOW_MEMORIES * settings.memory_s)
        span = max(start_tick, self._preparation.start_tick), now_tick
        reach = ticks(RESPONSE_MS[-1] / 1000)
        # Until a rest has ended, any recent stretch may yet become the baseline.
        rest = self._rest or (now_tick - self._baseline_ticks, now_tick)
        self._stimuli = [
            (onset, offset, number)
            for onset, offset, number in self._stimuli
            if any(onset < b and offset + reach > a for a, b in (span, rest))
        ]
        return CheckLinks(
            span=span,
            rest=self._rest,
            stimuli=as_stimuli(self._stimuli),
            channel_indices=self._indices,
            memory_s=settings.memory_s,
            false_discovery_rate=settings.false_discovery_rate,
            false_warnings_per_hour=settings.false_warnings_per_hour,
            rules=self._rules,
            at_rest=self._at_rest,
        )

    def take(self, check: LinkCheck, now_tick: int) -> Note | None:
        """What the operator should be told, if anything is new."""
        self.due_tick = self._due_after(now_tick)
        if self._rest is None:
            return None
        was_blind, self._blind = self._blind, bool(np.isnan(check.drift).all())
        if self._blind:
            text = "the monitor cannot judge change: too few spikes were seen at rest, or lately"
            return None if was_blind else Note(text=text, warning=True)
        drift = np.nan_to_num(check.drift)
        if not self._changed and drift.max() >= 1:
            self._changed = True
            channels = [self._preparation.channels[self._indices[i]] for i in moved_most(drift)]
            return Note(
                text="connectivity has changed since the rest, most in the links from channel "
                f"{', '.join(channels)}: the predictions may be stale",
                warning=True,
            )
        if self._changed and drift.max() < _CALM_DRIFT:
            self._changed = False
            return Note(text="connectivity is back to what it was at rest")
        return None

    def _stimulated(self, span: Span, kind: object) -> None:
        """Stimuli of one `kind` are taken to have one effect."""
        number = self._kinds.setdefault(kind, len(self._kinds) % MAX_SITES)
        self._stimuli.append((*span, number))

    def _due_after(self, tick: int) -> int:
        return (tick // self._refresh_ticks + 1) * self._refresh_ticks


def moved_most(drift: np.ndarray) -> list[int]:
    """Up to five of the channels that have passed the warning level, farthest first."""
    return [int(index) for index in np.argsort(-drift, kind="stable")[:5] if drift[index] >= 1]
