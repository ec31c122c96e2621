"""Methods 2 and 3: search until there is a reason to stop, then confirm the leader."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from estimators.screening import Artefact, Screening
from estimators.search import RestingPrior, rounds, verdicts
from estimators.search.second.search import SecondSearch
from estimators.search.tissue import TissueSearch
from protocols.base import Steps
from protocols.requests import Note, Phase, Preparation, Prepare, Span
from protocols.screening import by_fault, left_out
from protocols.search.conclusion import Finding, conclusion
from protocols.search.counting import (
    SCREENING_MARGIN_S,
    ConfirmLeader,
    Counted,
    CountOccupancy,
    Review,
    ReviewTrials,
    outgrows,
)
from protocols.search.finder import MISSING_TIME, REPORT_EVERY, SiteFinder
from protocols.search.jobs import Confirmation, ShowEstimates
from protocols.search.settings import FindSiteSettings
from protocols.strict import ProtocolError

#: How a stimulator's acknowledgement begins when it could not drive the current.
AT_COMPLIANCE = "compliance limit:"
_UNREADABLE = "most target channels have failed, or are covered by the stimulus artefact"
#: A site is given up after so many search trials in a row that touch missing time, or so many that
#: cannot be read. It takes more of those, since a burst looks like an artefact until one fails.
_MOST_WASTED, _MOST_UNREADABLE = 3, 6
_FEWEST_AFTER_A_MISHAP = 3
_SHOW_EVERY = 4
#: The trials between two reviews: at least the first, and at most the second or a quarter of all.
_SOONEST_REVIEW, _LATEST_REVIEW = 8, 32
#: An artefact that was measured on this many trials is never taken back.
_SURE_OF_ARTEFACT = 16
#: A site's own artefact is mentioned if it costs this long, on this share of the channels.
_NOTABLE_CUT_MS, _NOTABLE_CUT_SHARE = 10.0, 0.05


class SearchAndConfirm(SiteFinder):
    """A `place` is a site's number among the candidates, as the search knows it."""

    _sites: list[int]
    _prior: RestingPrior
    _search: TissueSearch
    _review: Review

    def __init__(self, settings: FindSiteSettings, preparation: Preparation) -> None:
        super().__init__(settings, preparation)
        if [each.folder for each in self._plan.taken] != self._plan.earlier:
            raise ProtocolError("the sessions in search.earlier have not been read")
        self._loaded: list[int] = []
        self._is_dry_run = False
        #: Each train of the search that was delivered, by place.
        self._delivered: list[tuple[int, Span]] = []
        #: What led, and what the latest trains had shown, at the last review.
        self._reviewed_leader, self._reviewed_artefact = -1, self.artefact
        self._wasted: Counter[int] = Counter()
        #: The places that failed since the last good trial. Others are tried first.
        self._failing: set[int] = set()

    def run(self) -> Steps[None]:
        yield from self.rest()
        self._sites = yield from self._candidates()
        self._prior = (yield from self._study_rest()).prior
        names = [self.preparation.channels[site] for site in self._sites]
        self._earlier = [each.at(names) for each in self._plan.taken]
        for folder, day in zip(self._plan.earlier, self._earlier, strict=True):
            if np.isnan(day.measured()).all():
                raise ProtocolError(f"search.earlier: {folder} tried none of the sites to search")
        self._review = Review(usable=[], shared=self.artefact, excluded=self.predictions.excluded)
        self._begin_search()
        if not self._needs_rounds:
            yield from self._load(list(range(len(self._sites))))
        while True:
            ending = yield from self._narrow_down()
            finding, confirmation = self._finding(ending), None
            yield from self._show()
            if finding.leader and not self._halted and ending != "nothing responds":
                confirmation = yield from self._confirm(self._search.engine.belief.leader)
                # A leader that was lost is replaced untested, so a session makes one test at most.
                if confirmation is None and not self._halted and self._trains_to_search() >= 0:
                    continue
            trains = self._trains.total()
            yield from self.ask(conclusion(self._plan, finding, confirmation, trains, self._halted))
            return

    def _begin_search(self) -> None:
        predictions = self.predictions
        matrices = {name: found.matrix for name, found in predictions.predictors.items()}
        method = SecondSearch if self._plan.method == 2 else TissueSearch
        try:
            self._search = method(
                self._prior,
                {predictions.estimator: predictions.chosen.matrix} | matrices,
                self._sites,
                self._objective,
                earlier=self._earlier,
                positions_um=self.preparation.positions_um,
                tolerance=self._plan.tolerance,
                seed=int(self.rng.integers(2**63)),
            )
        except ValueError as error:
            raise ProtocolError(f"the search cannot start: {error}") from error

    def _narrow_down(self) -> Steps[str]:
        """Search until there is a reason to stop that holds once every trial has been screened."""
        yield from self.ask(Phase(name="search", trials=self._trains_to_search()))
        while True:
            ending = self._ending()
            if self._is_review_due(bool(ending)):
                yield from self._screen_and_count_again()
            elif ending:
                return ending
            else:
                yield from self._try((yield from self._next()))

    def _ending(self) -> str | None:
        engine = self._search.engine
        if not engine.open.any():
            return "no site could be stimulated"
        if ending := self._halted or verdicts.ending(engine, self._plan.confidence):
            return ending
        if self._trains_to_search() <= 0 or not self._allowed().any():
            return "its trains were spent"
        return None

    def _allowed(self) -> np.ndarray:
        trains = np.array([self._trains[site] for site in self._sites])
        most = self._max_trains_at_a_site - self._plan.confirm_trials
        return self._search.engine.open & (trains < most)

    def _next(self) -> Steps[int]:
        engine, room, allowed = self._search.engine, self.preparation.max_loaded, self._allowed()
        if self._is_dry_run:
            # The costliest course: every site once, then one after another to its limit, with a
            # reload for each round's worth of trains.
            order = np.flatnonzero(allowed).tolist()
            order.sort(key=lambda place: self._trains[self._sites[place]] > 0)
            is_due = room and self._needs_rounds and self._trains.total() % room == 0
            if is_due or order[0] not in self._loaded:
                yield from self._load(order[:room])
            return int(order[0])
        if (sound := allowed & ~np.isin(np.arange(len(allowed)), list(self._failing))).any():
            allowed = sound
        if room is None or not self._needs_rounds:
            return engine.choose(allowed)
        place = rounds.next_in_round(engine, allowed, self._loaded)
        if place is None:
            yield from self._load(rounds.plan_round(engine, allowed, room))
            place = self._loaded[0]
        return place

    def _try(self, place: int) -> Steps[None]:
        span, counted, fault = yield from self._train(place, "search")
        if span and not self._is_dry_run:
            self._delivered.append((place, span))
        if fault:
            self._failing.add(place)
            self._wasted[place] += span is not None and fault != _UNREADABLE
            if self._wasted[place] >= _MOST_WASTED:
                yield from self._close(self._sites[place], fault)
        elif counted.occupied is not None:
            self._failing.clear()
            self._wasted[place] = 0
            before, after = counted.shares[0]
            self._search.record(place, before, after, counted.bins)
            yield from self.measure(self._name(place))
            yield from self._report_progress()

    def _is_review_due(self, is_ending: bool) -> bool:
        reviewed = len(self._review.usable)
        fresh = len(self._delivered) - reviewed
        if not fresh or not self.rules.enabled:
            return False
        if is_ending or self._delivered[-1][0] in self._failing:
            return True
        if fresh >= max(min(reviewed, _LATEST_REVIEW), reviewed // 4, _SOONEST_REVIEW):
            return True
        now, then = self.artefact, self._reviewed_artefact
        if now and then and outgrows(now, then, self.predictions.usable):
            return True
        # A knock or an artefact of its own may be what put a new site in the lead.
        leader = self._search.engine.belief.leader
        return fresh >= _SOONEST_REVIEW and leader != self._reviewed_leader

    def _screen_and_count_again(self) -> Steps[None]:
        places, spans = zip(*self._delivered, strict=True)
        reviewed, shared = len(self._review.usable), self._review.shared
        if shared and reviewed < _SURE_OF_ARTEFACT:
            shared = Artefact.none(len(self.preparation.channels))
        job = ReviewTrials(
            reviewed=reviewed,
            own=self._review.own,
            sites=[self._sites[place] for place in places],
            channels=self._prior.channels,
            level=self._prior.level,
            **self._screening_fields(list(spans), shared),
        )
        known, review = self._review.excluded, (yield from self.ask(job))
        self._review, self._reviewed_artefact, search = review, self.artefact, self._search
        lost = {index: fault for index, fault in review.excluded.items() if index not in known}
        for fault, names in by_fault(lost, self.preparation.channels).items():
            text = f"{left_out(fault)} during the search: {', '.join(names)}"
            yield from self.ask(Note(text=text, warning=True))
        shares, tried = review.shares, np.array(places)
        readable = search.can_read(tried, shares)
        kept = readable & review.usable
        # What was masked as a mishap may be a response. It is known for one only once it recurs.
        few = np.bincount(tried)[tried] < _FEWEST_AFTER_A_MISHAP
        kept &= ~(few & np.isin(tried, tried[~kept]))
        search.revise(tried[kept], shares[kept], review.bins)
        for place, trains in Counter(tried[~readable].tolist()).items():
            if trains >= _MOST_UNREADABLE:
                yield from self._close(self._sites[place], _UNREADABLE)
        if search.engine.open.any():
            self._reviewed_leader = search.engine.belief.leader

    def _confirm(self, place: int) -> Steps[Confirmation | None]:
        """None if the site was lost, or the session halted, before half of the trials."""
        site, plan = self._sites[place], self._plan
        needed = verdicts.trials_to_confirm(self._search.engine, plan.alpha)
        repeats = int(np.clip(needed, plan.min_confirm_trials, plan.confirm_trials))
        # The test deals the labels again just as they are dealt here, which makes it exact.
        order = self.rng.permutation(2 * repeats) < repeats
        artefact = self._artefact_at(place)
        if place not in self._loaded:
            yield from self._load([place])
        yield from self.ask(Phase(name="confirm", trials=len(order)))
        trials: list[Span] = []
        shams: list[Span] = []
        for is_train in order:
            if self._halted or site in self._closed:
                break
            if is_train:
                span, _, fault = yield from self._train(place, "confirm")
                trials += [span] if span and not fault else []
            elif span := (yield from self.trial(None)).span:
                shams.append(span)
        if len(trials) < repeats / 2:
            yield from self._close(site, f"only {len(trials)} confirming trials could be scored")
            return None
        job = ConfirmLeader(
            shams=shams,
            site=site,
            pattern=self._search.pattern(place),
            spared=self._spared(),
            seed=self.settings.seed,
            **self._screening_fields(trials, artefact),
        )
        return (yield from self.ask(job))

    def _train(self, place: int, role: str) -> Steps[tuple[Span | None, Counted, str | None]]:
        """One trial: when it was, what it showed, and why it cannot be scored, if it cannot."""
        site, outcome = self._sites[place], (yield from self.trial(self._name(place), role))
        counted, fault = Counted(usable=[False]), None
        if outcome.span:
            counted = yield from self.ask(
                CountOccupancy(
                    trial=outcome.span,
                    channels=self._prior.channels,
                    level=self._prior.level,
                    windows=self.settings.effects.windows,
                    reach_ticks=self.reach_ticks,
                    artefact=self._artefact_at(place),
                    excluded=list(self._review.excluded),
                )
            )
            self._is_dry_run = counted.occupied is None
        if not counted.usable[0]:
            fault = outcome.reason or MISSING_TIME
        elif not (self._is_dry_run or self._search.can_read([place], counted.shares)[0]):
            fault = _UNREADABLE
        yield from self._account_for(site, outcome, fault)
        if outcome.status == "unknown" and outcome.reason.startswith(AT_COMPLIANCE):
            yield from self._close(site, outcome.reason)
        return outcome.span, counted, fault

    def _artefact_at(self, place: int) -> Artefact | None:
        shared = self._review.shared
        return shared and shared | self._review.own.get(self._sites[place], shared)

    def _screening_fields(self, trials: list[Span], artefact: Artefact | None) -> dict[str, Any]:
        predictions = self.predictions
        return {
            "trials": trials,
            "windows": self.settings.effects.windows,
            "reach_ticks": self.reach_ticks + self.preparation.ticks(SCREENING_MARGIN_S),
            "now_tick": self.now_tick,
            "artefact": artefact,
            "rules": self.rules,
            "at_rest": Screening(excluded=predictions.excluded),
            "resting_hz": predictions.rate_hz,
            "bursts_at_rest": self._prior.bursts,
            "burst_hz": self._prior.burst_hz,
            "method": self._plan.method,
        }

    def _load(self, places: list[int]) -> Steps[None]:
        self._loaded = places
        trains = [(self._name(place), self.settings.stimulus) for place in places]
        yield from self.ask(Prepare(trains=trains))

    def _report_progress(self) -> Steps[None]:
        belief, trains = self._search.engine.belief, self._trains.total()
        if trains % _SHOW_EVERY == 0:
            yield from self._show()
        if trains % REPORT_EVERY == 0:
            text = (
                f"after {trains} trains, site {self._name(belief.leader)} "
                f"leads with a confidence of {belief.confidence:.0%}"
            )
            yield from self.ask(Note(text=text))

    def _show(self) -> Steps[None]:
        engine = self._search.engine
        if engine.open.any() and engine.evidence.trials.any():
            belief = engine.belief
            effects = np.column_stack([belief.quantile(share) for share in (0.5, 0.025, 0.975)])
            yield from self.ask(
                ShowEstimates(
                    sites=[self.preparation.channels[site] for site in self._sites],
                    effects=effects if self._plan.spared else effects.clip(0, 1),
                    trials=belief.trials,
                    chance_good=belief.chance_good,
                    is_open=belief.open,
                    leader=self._name(belief.leader),
                    hints=self._hints(),
                )
            )

    def _hints(self) -> list[verdicts.HintWorth]:
        engine = self._search.engine
        chosen, *others = (verdicts.hint_worth(engine, *p) for p in self._search.promise.items())
        earlier = (
            verdicts.hint_worth(engine, folder, day.measured(), is_earlier=True)
            for folder, day in zip(self._plan.earlier, self._earlier, strict=True)
        )
        return [chosen, *earlier, *others]

    def _finding(self, ending: str) -> Finding:
        engine, channels = self._search.engine, self.preparation.channels
        wanted = set(self._plan.sites or self.preparation.sites) - set(self._plan.spared)
        found = Finding(
            stopped_because=ending,
            sites=len(self._sites),
            tried=int(np.count_nonzero(engine.evidence.trials)),
            hints=self._hints(),
            lost={channels[site]: reason for site, reason in self._closed.items()},
            unusable=[c for i, c in enumerate(channels) if c in wanted and i not in self._sites],
            cut_ms=self._cut_ms() if self._plan.method >= 3 else {},
        )
        if ending == "nothing responds":
            limit = (
                verdicts.ruled_out if self._plan.method == 2 else verdicts.ruled_out_site_by_site
            )
            return replace(found, ruled_out=limit(engine, self._plan.confidence))
        if not (engine.open.any() and (self._is_dry_run or engine.evidence.trials.any())):
            return found
        return replace(
            found,
            leader=self._name(engine.belief.leader),
            confidence=engine.belief.confidence,
            tied=[self._name(place) for place in verdicts.tied_with_leader(engine)],
        )

    def _cut_ms(self) -> dict[str, float]:
        """By site, how much more of its trials than of the others' an artefact of its own cost."""
        shared, cuts = self._review.shared, {}
        for site, own in self._review.own.items():
            more_ms = own.after_ms - (shared.after_ms if shared else 0)
            if site not in self._closed and (more_ms > _NOTABLE_CUT_MS).mean() > _NOTABLE_CUT_SHARE:
                cuts[self.preparation.channels[site]] = float(more_ms.max())
        return cuts

    def _withdraw(self, site: int) -> None:
        self._search.close(self._sites.index(site))

    def _name(self, place: int) -> str:
        return self.preparation.channels[self._sites[place]]

    @property
    def _needs_rounds(self) -> bool:
        room = self.preparation.max_loaded
        return room is not None and room < len(self._sites)
