"""The base of every protocol: a generator that asks, and is told what happened."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Generator
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np

from estimators.registry import minimum_rest_s
from estimators.scores import ranking_stability
from estimators.screening import Artefact, Rules
from protocols.following import Following, default_refresh_s
from protocols.jobs import (
    MeasureArtefact,
    Measurement,
    MeasureSite,
    Predict,
    Predictions,
    Ranking,
    RankSites,
)
from protocols.overseer import Overseer
from protocols.requests import (
    A,
    Event,
    FieldTrigger,
    Note,
    Outcome,
    Phase,
    Preparation,
    Request,
    Span,
    Stability,
    Trial,
    Trigger,
    Wait,
)
from protocols.screening import (
    POOR_REPEATABILITY,
    artefact_notice,
    by_fault,
    left_out,
    screening_notices,
    trust_notice,
)
from protocols.settings import ProtocolSettings, StimulationSettings
from protocols.stimuli import Stimulus
from protocols.strict import ProtocolError

T = TypeVar("T")
S = TypeVar("S", bound=ProtocolSettings)
StimulatingS = TypeVar("StimulatingS", bound=StimulationSettings)
Steps = Generator[Request[Any], Event, T]

#: The overseer begins no check this close to a trial's onset, which it might delay.
_OVERSEER_MARGIN_S = 0.75
#: The stimulus artefact is measured after these trains and then at every such number, on as many.
_FIRST_ARTEFACT_CHECKS, _ARTEFACT_TRAINS = (1, 2, 4, 8, 16), 32


class Protocol(ABC, Generic[S]):
    """An experiment's decisions, as a function of its settings and the answers it is given.

    `run` may use `self.rng` but no other chance, clock or file: a session is verified, and
    resumed, by running it again on the stored answers.
    """

    settings_type: ClassVar[type[ProtocolSettings]] = ProtocolSettings
    #: True if it expects to be refused when a dose limit is reached, and carries on sensibly.
    spends_dose_budget: ClassVar[bool] = False

    def __init__(self, settings: S, preparation: Preparation) -> None:
        self.settings = settings
        self.preparation = preparation
        self.rng = np.random.default_rng(settings.seed)
        self.now_tick = preparation.start_tick
        self.stream_ended = False
        self._missing_ticks = 0
        self._not_rest: list[Span] = []
        self._past_scores: deque[tuple[int, np.ndarray]] = deque()
        for channel in settings.named_channels():
            self.index_of(channel)
        self.rules = settings.screening.rules(preparation)
        #: The kinds of finding that the operator has been told of.
        self._told: set[str] = set()
        self._overseer = settings.overseer(preparation, self.rules, self.index_of)

    @abstractmethod
    def run(self) -> Steps[None]: ...

    def ask(self, request: Request[A]) -> Steps[A]:
        event = yield request
        self.now_tick = event.now_tick
        if self._overseer:
            self._overseer.overhear(request, event.answer)
        return cast(A, event.answer)

    def index_of(self, channel: str) -> int:
        channels = self.preparation.channels
        if channel not in channels:
            raise ProtocolError(
                f"the protocol names channel {channel!r}, but the rig's are "
                f"{channels[0]!r} to {channels[-1]!r}"
            )
        return channels.index(channel)

    def wait(self, until_tick: int) -> Steps[None]:
        """Let the stream run. Any overseer makes the checks that fall due meanwhile."""
        overseer = self._overseer
        # An overdue check is made too: behind a slow ranking, every wait has already passed.
        limit_tick = max(until_tick, self.now_tick)
        while overseer and overseer.due_tick <= limit_tick:
            yield from self._wait(overseer.due_tick)
            if self.stream_ended:
                return
            check = yield from self.ask(overseer.job(self.now_tick))
            if note := overseer.take(check, self.now_tick):
                yield from self.ask(note)
        yield from self._wait(until_tick)

    def watch(self, start_tick: int, stop_tick: int, make_up_gaps: bool = True) -> Steps[None]:
        """Refresh the ranking until `stop_tick`, the stream's end, or a ranking that holds."""
        yield from self.ask(Phase(name="rest", until_tick=stop_tick))
        yield from self.wait(start_tick)
        settings, rest, preparation = self.settings, self.settings.rest, self.preparation
        refresh_ticks = preparation.ticks(
            rest.refresh_s or default_refresh_s(settings, preparation)
        )
        following = Following(settings, preparation, self.rules, start_tick)
        if (live := settings.live_estimator) != settings.estimator.name:
            text = f"{live} ranks the sites during the rest, and {settings.estimator.name} after it"
            yield from self.ask(Note(text=text))
        due_tick = self.now_tick
        while True:
            due_tick = min(max(due_tick + refresh_ticks, self.now_tick), stop_tick)
            missing_ticks = self._missing_ticks
            yield from self.wait(due_tick)
            if make_up_gaps and self._missing_ticks > missing_ticks:
                stop_tick += self._missing_ticks - missing_ticks
                yield from self.ask(Phase(name="rest", until_tick=stop_tick))
            if self.stream_ended or self.now_tick >= stop_tick:
                return
            if settings.follows_rest:
                ranking = yield from following.refresh(self.ask, self.now_tick, self._masks)
            else:
                ranking = yield from self._rank_anew(start_tick)
            for kind, text in ranking.notices.items():
                if kind not in self._told:
                    self._told.add(kind)
                    yield from self.ask(Note(text=f"so far, {text}", warning=True))
            if enough := following.reason_to_end():
                yield from self.ask(Note(text=f"{enough}, so the rest ends early"))
                return
            stability = self._stability(ranking.site_score)
            if math.isfinite(stability):
                yield from self.ask(Stability(value=stability))
                if rest.until_stability is not None and stability >= rest.until_stability:
                    text = f"the ranking is stable ({stability:.2f}), so the rest ends early"
                    yield from self.ask(Note(text=text))
                    return

    def predict(self, span: Span) -> Steps[Predictions]:
        yield from self.ask(Phase(name="predict"))
        job = prediction_job(self.settings, span, self._masks(span), rules=self.rules)
        predictions = yield from self.ask(job)
        channels, rate = self.preparation.channels, self.preparation.ticks_per_second
        for fault, names in by_fault(predictions.excluded, channels).items():
            yield from self.ask(Note(text=f"{left_out(fault)}: {', '.join(names)}", warning=True))
        if predictions.screening:
            for text in screening_notices(predictions.screening, channels, rate).values():
                yield from self.ask(Note(text=text, warning=True))
        if trust := predictions.repeatability:
            is_poor = trust.rho < POOR_REPEATABILITY
            yield from self.ask(Note(text=trust_notice(trust, channels), warning=is_poor))
        return predictions

    def _rank_anew(self, start_tick: int) -> Steps[Ranking]:
        window_ticks = self.preparation.ticks(self.settings.rest.window_s)
        span = (max(start_tick, self.now_tick - window_ticks), self.now_tick)
        return self.ask(
            RankSites(
                span=span,
                masked=self._masks(span),
                estimator=self.settings.live_estimator,
                options=replace(self.settings.estimator_options(), surrogates=0),
                rules=self.rules,
            )
        )

    def _wait(self, until_tick: int) -> Steps[None]:
        waited = yield from self.ask(Wait(until_tick=until_tick))
        self.stream_ended, self._missing_ticks = waited.ended, waited.missing_ticks
        self._not_rest += [
            unrested(span, self.settings, self.preparation) for span in waited.stimulated
        ]

    def _masks(self, span: Span) -> list[Span]:
        return [mask for mask in self._not_rest if mask[1] > span[0] and mask[0] < span[1]]

    def _stability(self, site_score: np.ndarray) -> float:
        """Agreement with the newest ranking that is at least `stability_span_s` old."""
        if not np.isfinite(site_score).any():
            return math.nan
        past = self._past_scores
        past.append((self.now_tick, site_score))
        horizon = self.now_tick - self.preparation.ticks(self.settings.rest.stability_span_s)
        while len(past) > 1 and past[1][0] <= horizon:
            past.popleft()
        return (
            float(ranking_stability(past[0][1], site_score)) if past[0][0] <= horizon else math.nan
        )


class StimulationProtocol(Protocol[StimulatingS]):
    """Adds the usual steps of an experiment: `rest`, then `trial` and `measure`."""

    settings_type = StimulationSettings
    predictions: Predictions

    def __init__(self, settings: StimulatingS, preparation: Preparation) -> None:
        super().__init__(settings, preparation)
        needed_s = minimum_rest_s(settings.estimator_options())
        if settings.rest.duration_s < needed_s:
            raise ProtocolError(
                f"too little rest: rest.duration_s is {settings.rest.duration_s:g}, "
                f"and the estimator needs at least {math.ceil(needed_s)}"
            )
        #: How far a trial's scoring windows extend beyond it, with room for coarse source bins.
        self.reach_ticks = preparation.ticks(settings.effects.windows.reach_ms / 1000 + 0.1)
        #: What the latest trains, at any site, have shown. None if no artefact is looked for.
        self.artefact: Artefact | None = None
        if settings.screening.measures_artefacts:
            self.artefact = Artefact.none(len(preparation.channels))
            self.reach_ticks += preparation.ticks(0.1)  # for a window that starts after it
        self._latest_trains: deque[Span] = deque(maxlen=_ARTEFACT_TRAINS)
        self._trains_scored = 0
        self._told_artefact_ms = -math.inf
        self._last_onset_tick: int | None = None
        self._trials: defaultdict[tuple[str, Stimulus], list[Span]] = defaultdict(list)
        self._shams: list[Span] = []

    def rest(self) -> Steps[Predictions]:
        """Record the rest, then make and store the predictions."""
        start_tick = self.now_tick
        stop_tick = start_tick + self.preparation.ticks(self.settings.rest.duration_s)
        yield from self.watch(start_tick, stop_tick)
        if self.stream_ended:
            raise ProtocolError("the source ended during the rest")
        self.predictions = yield from self.predict((start_tick, self.now_tick))
        return self.predictions

    def ranked_sites(self) -> list[str]:
        """The usable sites that can be stimulated, best first."""
        channels, allowed = self.preparation.channels, set(self.preparation.sites)
        return [channels[i] for i in self.predictions.ranking() if channels[i] in allowed]

    def interleave(self, conditions: list[T], repeats: int, shams: int) -> list[T | None]:
        """A random order in blocks that hold each condition once and their share of the shams
        (None), so that slow drift and an early stop fall on all conditions alike.
        """
        order: list[T | None] = []
        for repeat in range(repeats):
            share = (repeat + 1) * shams // repeats - repeat * shams // repeats
            block: list[T | None] = [*conditions, *[None] * share]
            order += [block[index] for index in self.rng.permutation(len(block))]
        return order

    def trial(
        self, site: str | None, role: str = "chosen", stimulus: Stimulus | None = None
    ) -> Steps[Outcome]:
        """Run one trial (a sham if `site` is None) and wait until it can be scored."""
        if self._overseer and self._overseer.wants_rest:
            yield from self._rest_again(self._overseer)
        stimulus = stimulus or self.settings.stimulus
        timing = self.settings.timing
        interval_s = timing.period_s + self.rng.uniform(-timing.jitter_s, timing.jitter_s)
        previous_tick = self.now_tick if self._last_onset_tick is None else self._last_onset_tick
        onset_tick = previous_tick + self.preparation.ticks(interval_s)
        if self._overseer:
            quiet_tick = onset_tick - self.preparation.ticks(_OVERSEER_MARGIN_S)
            if quiet_tick > self.now_tick:
                yield from self.wait(quiet_tick)
        outcome = yield from self.ask(
            Trial(
                site=site,
                stimulus=stimulus,
                onset_tick=onset_tick,
                role="sham" if site is None else role,
                trigger=self.trigger(),
            )
        )
        self._last_onset_tick = self.now_tick if outcome.onset_tick is None else outcome.onset_tick
        if outcome.span:
            (self._shams if site is None else self._trials[site, stimulus]).append(outcome.span)
            if site is not None:
                self._not_rest.append(unrested(outcome.span, self.settings, self.preparation))
            yield from self.wait(outcome.span[1] + self.reach_ticks)
            if self.stream_ended:
                raise ProtocolError("the source ended during the trials")
            if site is not None and self.artefact:
                yield from self._check_artefact(outcome.span)
        return outcome

    def measure(self, site: str, stimulus: Stimulus | None = None) -> Steps[Measurement]:
        """The site's effect over all its trials with this stimulus, against its prediction."""
        index = self.index_of(site)
        return self.ask(
            MeasureSite(
                site_index=index,
                trials=list(self._trials[site, stimulus or self.settings.stimulus]),
                shams=list(self._shams) if self.trigger() else None,
                windows=self.settings.effects.windows,
                reach_ticks=self.reach_ticks,
                predicted=self.predictions.chosen.matrix[:, index],
                usable=self.predictions.usable,
                artefact=self.artefact,
                rules=self.rules,
            )
        )

    def trigger(self) -> Trigger | FieldTrigger | None:
        """What each trial waits for. Override it to wait for something else."""
        settings = self.settings.trigger
        if settings is None:
            return None
        indices = [self.index_of(channel) for channel in dict.fromkeys(settings.channels)]
        indices = indices or np.flatnonzero(self.predictions.usable).tolist()
        at_rest = self.predictions.rate_hz[indices].sum() * settings.window_ms / 1000
        level = settings.relative_rate * at_rest
        return Trigger(
            state=settings.state,
            channel_indices=indices,
            window_ticks=self.preparation.ticks(settings.window_ms / 1000),
            threshold=math.floor(level) if settings.state == "quiet" else max(math.ceil(level), 1),
            timeout_ticks=self.preparation.ticks(settings.timeout_s),
        )

    def _check_artefact(self, train: Span) -> Steps[None]:
        """Tell the operator of an artefact while the dose is still unspent, and when it grows."""
        self._latest_trains.append(train)
        self._trains_scored = trains = self._trains_scored + 1
        if trains not in _FIRST_ARTEFACT_CHECKS and trains % _ARTEFACT_TRAINS:
            return
        usable, windows = self.predictions.usable, self.settings.effects.windows
        job = MeasureArtefact(
            trials=list(self._latest_trains), reach_ticks=self.reach_ticks, usable=usable
        )
        self.artefact = found = (yield from self.ask(job)).artefact
        text = artefact_notice(found, windows, usable, self.preparation.channels)
        typical_ms = float(np.median(found.after_ms[usable]))
        # The fewer channels have it, the more trains it takes to tell it from a burst.
        share = (found.after_ms[usable] > windows.after_gap_ms).mean()
        is_sure = trains >= (1 if share > 0.5 else 4 if share > 0.25 else 8)
        if text and is_sure and typical_ms > 1.5 * self._told_artefact_ms + 5:
            self._told_artefact_ms = typical_ms
            yield from self.ask(Note(text=text, warning=True))

    def _rest_again(self, overseer: Overseer) -> Steps[None]:
        """New predictions and a new baseline. `measure` then counts only the trials that follow."""
        resumed = overseer.begin_another_rest()
        yield from self.ask(Note(text="the trials pause for another rest"))
        for earlier in (self._past_scores, self._trials, self._shams):
            earlier.clear()
        self._last_onset_tick = None
        yield from self.rest()
        best = ", ".join(self.ranked_sites()[:3])
        yield from self.ask(Note(text=f"the trials go on; the best sites are now {best}"))
        yield from self.ask(resumed)


def unrested(span: Span, settings: ProtocolSettings, preparation: Preparation) -> Span:
    """The time around a stimulus that does not count as rest."""
    before_gap, _ = settings.effects.windows.gap_ticks(preparation.ticks_per_second)
    return span[0] - before_gap, span[1] + max(preparation.ticks(settings.rest.recovery_s), 1)


def prediction_job(
    settings: ProtocolSettings,
    span: Span,
    masked: list[Span],
    pulse_ms: float | None = None,
    rules: Rules | None = None,
) -> Predict:
    return Predict(
        span=span,
        masked=masked,
        estimator=settings.estimator.name,
        compare=settings.estimator.compared,
        options=settings.estimator_options(pulse_ms),
        rules=rules or Rules(enabled=settings.screening.enabled),
    )
