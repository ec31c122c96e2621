"""The live ranking of a predictor whose sums are carried forward, and how far it can be trusted."""

import math
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from estimators import intervals
from estimators.following import Follower, Read, RestSoFar, repeatability_after
from estimators.quality import MIN_SPIKES
from estimators.registry import Connectivity, NotEnoughData, Options
from estimators.screening import Rules, Screening, screen
from estimators.screening.running import spliced
from estimators.spikes import Spikes
from protocols.jobs import Ranking
from protocols.requests import Answer, Event, Job, Outlook, Preparation, Request, Span
from protocols.screening import screening_notices
from protocols.settings import ProtocolSettings

Ask = Callable[[Request[Any]], Generator[Request[Any], Event, Any]]

#: Screening looks at the whole window while it holds so few spikes, and else at its last minutes.
_SCREENED_SPIKES, _SCREENED_S = 800_000, (60, 120)
#: It is repeated when the time that it looked at has moved on by this share, or by so long.
_SCREEN_AFTER_SHARE, _SCREEN_AFTER_S = 1 / 4, 30.0
#: Twins are the dearest to find, and change least: they wait for this share of the rest so far.
_TWINS_AFTER_SHARE, _TWINS_AFTER_S = 1 / 2, 300.0
_SIGNIFICANCE_EVERY_S = 30.0
_PARTS_COMPARED = 20
#: Two parts may well agree by luck, so a rest is not ended on fewer than these.
_PARTS_TO_END = 3


class Screened(Answer):
    screening: Screening
    #: On each channel, since the last screening.
    new_spikes: np.ndarray


class ScreenRest(Job[Screened]):
    """Screen the latest stretch of the rest."""

    answer_type = Screened
    span: Span
    new_from_tick: int
    masked: list[Span]
    rules: Rules
    twins: bool

    def spans(self) -> list[Span]:
        return [self.span]

    def run(self, spikes: Spikes, preparation: Preparation) -> Screened:
        rest = spikes.without(self.masked)
        new = rest.within((self.new_from_tick, self.span[1]))
        return Screened(
            screening=screen(rest, self.rules, twins=self.twins), new_spikes=new.totals()
        )

    def placeholder(self, preparation: Preparation) -> Screened:
        return Screened(screening=Screening(), new_spikes=np.zeros(len(preparation.channels)))


class Followed(Ranking):
    """Its `connectivity` is in single precision, and has p-values only if they were asked for."""

    #: The site scores of each part of the rest that was newly finished, and a part's length.
    part_scores: list[np.ndarray] = Field(default_factory=list)
    part_ticks: int = 0


class FollowRest(Job[Followed]):
    """Rank the sites from the last `window_s` of the rest, working only on what is new."""

    answer_type = Followed
    span: Span
    window_s: float
    estimator: str
    options: Options
    significance: bool
    #: The parts after these are ranked, as far as they have been screened.
    parts_known: int
    screened_tick: int
    #: These follow from answers that are stored already, and would repeat at every refresh.
    masked: list[Span] = Field(exclude=True)
    screening: Screening = Field(exclude=True)

    def spans(self) -> list[Span]:
        return [self.span]

    def run(self, spikes: Spikes, preparation: Preparation) -> Followed:
        return self.compute(spikes.within, preparation, {})

    def compute(self, read: Read, preparation: Preparation, carried: dict[str, Any]) -> Followed:
        method = self.estimator, self.options, self.window_s
        # Taken out meanwhile, so that one left half done by a failure is not used again.
        was, follower = carried.pop("follower", (None, None))
        if was != method:
            follower = Follower(*method)
        follower.take(RestSoFar(read, self.span, intervals.merge(self.masked), self.screening))
        site_score, shown = np.full(len(preparation.channels), np.nan), None
        try:
            found = follower.estimate(self.significance)
        except NotEnoughData:
            pass
        else:
            p_value = found.p_value.astype(np.float32) if self.significance else np.array(np.nan)
            site_score = found.site_score
            shown = Connectivity(found.matrix.astype(np.float32), p_value, site_score)
        parts = range(self.parts_known, follower.parts_before(self.screened_tick))
        answer = Followed(
            site_score=site_score,
            excluded=self.screening.excluded,
            connectivity=shown,
            screening=self.screening,
            part_scores=[follower.part_score(index) for index in parts],
            part_ticks=follower.part_ticks,
        )
        carried["follower"] = method, follower
        return answer

    def placeholder(self, preparation: Preparation) -> Followed:
        return Followed(site_score=np.full(len(preparation.channels), np.nan), excluded={})


class Following:
    """What a protocol keeps from one refresh of a rest to the next."""

    def __init__(
        self, settings: ProtocolSettings, preparation: Preparation, rules: Rules, start_tick: int
    ) -> None:
        self._settings, self._preparation, self._rules = settings, preparation, rules
        self._options = settings.estimator_options()
        self._start_tick = self._screened_tick = self._tested_tick = start_tick
        self._screen_at_tick = self._twins_at_tick = start_tick
        self._screening = Screening()
        #: The spikes on each channel between two screenings, for those that reach the window.
        self._spikes: deque[tuple[Span, np.ndarray]] = deque()
        self._parts: deque[np.ndarray] = deque(maxlen=_PARTS_COMPARED)
        self._parts_known = self._parts_ranked = 0
        self._outlook: Outlook | None = None

    def reason_to_end(self) -> str | None:
        wanted, outlook = self._settings.rest.until_repeatability, self._outlook
        if wanted is None or outlook is None or self._parts_ranked < _PARTS_TO_END:
            return None
        return outlook.text if outlook.repeatability >= wanted else None

    def refresh(
        self, ask: Ask, now_tick: int, masks: Callable[[Span], list[Span]]
    ) -> Generator[Request[Any], Event, Ranking]:
        preparation, notices = self._preparation, {}
        if now_tick >= self._screen_at_tick:
            found = yield from self._screen(ask, now_tick, masks)
            notices = screening_notices(found, preparation.channels, preparation.ticks_per_second)
        is_due = now_tick - self._tested_tick >= preparation.ticks(_SIGNIFICANCE_EVERY_S)
        if significance := is_due and not preparation.lockstep:
            self._tested_tick = now_tick
        ranking: Followed = yield from ask(
            FollowRest(
                span=(self._start_tick, now_tick),
                window_s=self._settings.rest.window_s,
                estimator=self._settings.live_estimator,
                options=self._options,
                significance=significance,
                parts_known=self._parts_known,
                screened_tick=self._screened_tick,
                masked=masks((self._start_tick, now_tick)),
                screening=self._screening,
            )
        )
        if outlook := self._take_parts(ranking):
            self._outlook = outlook
            yield from ask(outlook)
        return ranking.model_copy(update={"notices": notices})

    def _screen(
        self, ask: Ask, now_tick: int, masks: Callable[[Span], list[Span]]
    ) -> Generator[Request[Any], Event, Screening]:
        span, ticks = self._span_to_screen(now_tick), self._preparation.ticks
        twins, earlier = now_tick >= self._twins_at_tick, self._screening
        job = ScreenRest(
            span=span,
            new_from_tick=self._screened_tick,
            masked=masks(span),
            rules=self._rules,
            twins=twins,
        )
        found: Screened = yield from ask(job)
        self._take_screening(span, found)
        wait_ticks = min(int(_SCREEN_AFTER_SHARE * (now_tick - span[0])), ticks(_SCREEN_AFTER_S))
        self._screened_tick, self._screen_at_tick = now_tick, now_tick + wait_ticks
        if twins:
            wait_ticks = int(_TWINS_AFTER_SHARE * (now_tick - self._start_tick))
            self._twins_at_tick = now_tick + min(wait_ticks, ticks(_TWINS_AFTER_S))
        else:
            self._screening = replace(
                self._screening, twins=earlier.twins, twin_shares=earlier.twin_shares
            )
        return found.screening

    def _span_to_screen(self, now_tick: int) -> Span:
        rate, length_s = self._preparation.ticks_per_second, self._settings.rest.window_s
        if spikes := sum(int(counts.sum()) for _, counts in self._spikes):
            spikes_per_s = spikes * rate / (self._screened_tick - self._spikes[0][0][0])
            if (
                spikes_per_s * min(length_s, (now_tick - self._start_tick) / rate)
                > _SCREENED_SPIKES
            ):
                length_s = float(np.clip(_SCREENED_SPIKES / spikes_per_s, *_SCREENED_S))
        # No time in the window goes unscreened, however rare the refreshes.
        unscreened_s = (now_tick - self._screened_tick) / rate
        length_s = min(max(length_s, 1.5 * unscreened_s), self._settings.rest.window_s)
        # Whole seconds, so that screening's own bins, and with them its masks, stay in place.
        skipped_s = max(math.floor((now_tick - self._start_tick) / rate - length_s), 0)
        return self._start_tick + self._preparation.ticks(skipped_s), now_tick

    def _take_screening(self, span: Span, found: Screened) -> None:
        (start_tick, stop_tick), ticks = span, self._preparation.ticks
        window_start_tick = stop_tick - ticks(self._settings.rest.window_s)
        new_from_tick = max(self._screened_tick, start_tick)
        self._spikes.append(((new_from_tick, stop_tick), found.new_spikes))
        while len(self._spikes) > 1 and self._spikes[0][0][1] <= window_start_tick:
            self._spikes.popleft()
        if start_tick == self._start_tick:
            self._screening = found.screening
        else:
            # The start of what was looked at lacks a past, and was better judged before.
            cut_tick = min(start_tick + (stop_tick - start_tick) // 4, new_from_tick)
            is_active = sum(counts for _, counts in self._spikes) >= MIN_SPIKES
            self._screening = spliced(
                self._screening, found.screening, cut_tick, window_start_tick, np.asarray(is_active)
            )

    def _take_parts(self, ranking: Followed) -> Outlook | None:
        self._parts_known += len(ranking.part_scores)
        ranked = [scores for scores in ranking.part_scores if np.isfinite(scores).any()]
        self._parts.extend(ranked)
        self._parts_ranked += len(ranked)
        after = partial(repeatability_after, self._settings.live_estimator, list(self._parts))
        if not ranked or math.isnan(rho := after(self._parts_ranked)):
            return None
        part_s = ranking.part_ticks / self._preparation.ticks_per_second
        return Outlook(
            rest_s=self._parts_known * part_s,
            repeatability=rho,
            in_five_minutes=after(self._parts_ranked + 300 / part_s),
        )


def default_refresh_s(settings: ProtocolSettings, preparation: Preparation) -> float:
    """A small array can be ranked more often, but every refresh is stored, so not for hours."""
    if preparation.lockstep:
        return 20.0
    if not settings.follows_rest:
        return 1.0
    return min(max(0.25, len(preparation.channels) / 1000, settings.rest.duration_s / 7200), 1.0)
