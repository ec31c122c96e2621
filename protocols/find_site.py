"""Search for the most effective site, then confirm it on fresh trials against shams."""

import math
from collections import Counter
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from estimators.effects import OverallEffect
from estimators.search import MAX_SITES, Objective, SiteSearch, Standing
from protocols.base import Steps, StimulationProtocol
from protocols.find_site_jobs import Confirmation, ConfirmSite, CountTrial, StudyRest, TrialWindows
from protocols.model import ChannelId, NonNegative, ProtocolError, Strict
from protocols.requests import Conclude, Note, Outcome, Phase, Preparation, Prepare, Span
from protocols.settings import StimulationSettings

#: A site is given up when the stimulator rejects it this often in a row.
MAX_REJECTIONS = 3
#: The session is given up after this many trains in a row that teach nothing.
MAX_FAILURES = 10
_REPORT_EVERY = 50


class SearchSettings(Strict):
    #: The sites to choose from. Empty: every usable one.
    sites: list[ChannelId] = Field(default_factory=list, max_length=MAX_SITES)
    #: The channels to affect. Empty: every usable one that is not spared.
    targets: list[ChannelId] = Field(default_factory=list)
    spared: list[ChannelId] = Field(default_factory=list)
    spare_weight: Annotated[NonNegative, Field(le=100)] = 1.0
    #: Stop when the leader is this likely to fall short of the best by at most `tolerance`.
    confidence: Annotated[float, Field(ge=0.5, lt=1)] = 0.9
    tolerance: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    #: In all, the confirmation's included.
    max_trains: Annotated[int, Field(le=10_000)] = 800
    #: Trains at the winner, and as many shams.
    confirm_trials: Annotated[int, Field(ge=10, le=1000)] = 40
    alpha: Annotated[float, Field(ge=0.001, le=0.05)] = 0.01

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if both := sorted(set(self.targets) & set(self.spared)):
            raise ValueError(f"channel {both[0]!r} is both a target and spared")
        if self.max_trains <= self.confirm_trials:
            raise ValueError(
                f"max_trains = {self.max_trains} leaves none for the search "
                f"after confirm_trials = {self.confirm_trials}"
            )
        return self


class FindSiteSettings(StimulationSettings):
    search: SearchSettings = SearchSettings()

    @model_validator(mode="after")
    def _has_no_trigger(self) -> Self:
        if self.trigger:
            raise ValueError("a trigger would bias the search, which has no shams: remove it")
        return self

    def named_channels(self) -> list[str]:
        return self.search.sites + self.search.targets + self.search.spared


class FindSite(StimulationProtocol[FindSiteSettings]):
    settings_type = FindSiteSettings
    spends_dose_budget = True
    _search: SiteSearch

    def __init__(self, settings: FindSiteSettings, preparation: Preparation) -> None:
        super().__init__(settings, preparation)
        plan = self._plan = settings.search
        self._objective = Objective(
            targets=[self.index_of(channel) for channel in plan.targets],
            spared=[self.index_of(channel) for channel in plan.spared],
            spare_weight=plan.spare_weight,
        )
        doses = preparation.max_doses.get(settings.stimulus.kind, (math.inf, math.inf))
        self._max_trains_at_a_site, self._max_trains = map(self._trains_within, doses)
        allowed = min(self._max_trains, self._max_trains_at_a_site)
        if allowed <= plan.confirm_trials:
            raise ProtocolError(
                f"the rig's dose limits allow {allowed} such trains at a site, which leaves "
                f"none for the search after search.confirm_trials = {plan.confirm_trials}"
            )
        self._trains: Counter[int] = Counter()
        self._rejections: Counter[int] = Counter()
        self._failures = 0
        self._closed: set[int] = set()
        #: Why no more trials can be run, once that is so.
        self._halted: str | None = None

    def run(self) -> Steps[None]:
        yield from self.rest()
        yield from self._begin_search()
        while True:
            standing, ending = yield from self._narrow_down()
            confirmation = None
            if standing is not None and not self._halted:
                confirmation = yield from self._confirm(standing.leader)
                # A leader that was lost is replaced untested, so a session makes one test at most.
                if confirmation is None and not self._halted and self._trains_to_search() >= 0:
                    continue
            yield from self.ask(self._conclusion(standing, ending, confirmation))
            return

    def _begin_search(self) -> Steps[None]:
        predictions, channels = self.predictions, self.preparation.channels
        sites = yield from self._candidates()
        study = yield from self.ask(
            StudyRest(
                span=predictions.rest_span,
                masked=self._masks(predictions.rest_span),
                usable=predictions.usable,
                windows=self.settings.effects.windows,
                options=self.settings.estimator_options(),
            )
        )
        matrices = {name: found.matrix for name, found in predictions.predictors.items()}
        try:
            self._search = SiteSearch(
                study.prior,
                {predictions.estimator: predictions.chosen.matrix} | matrices,
                sites,
                self._objective,
                positions_um=self.preparation.positions_um,
                tolerance=self._plan.tolerance,
                seed=int(self.rng.integers(2**63)),
            )
        except ValueError as error:
            raise ProtocolError(f"the search cannot start: {error}") from error
        yield from self.ask(Prepare(trains=[(channels[i], self.settings.stimulus) for i in sites]))

    def _candidates(self) -> Steps[list[int]]:
        plan, usable = self._plan, self.predictions.usable
        for key, named in (("targets", plan.targets), ("spared", plan.spared)):
            if lost := [channel for channel in named if not usable[self.index_of(channel)]]:
                text = f"search.{key} has channels that cannot be judged: {', '.join(lost)}"
                if len(lost) == len(named):
                    raise ProtocolError(text)
                yield from self.ask(Note(text=text, warning=True))
        # A site's own channel is never scored, so a spared one would seem harmless as a site.
        ranked = [site for site in self.ranked_sites() if site not in plan.spared]
        if lost := [site for site in plan.sites if site not in ranked]:
            text = f"search.sites has unusable, barred or spared sites: {', '.join(lost)}"
            yield from self.ask(Note(text=text, warning=True))
        sites = [self.index_of(site) for site in ranked if not plan.sites or site in plan.sites]
        if not sites:
            raise ProtocolError("none of the sites to search is usable and can be stimulated")
        if len(sites) > MAX_SITES:
            text = f"of {len(sites)} sites, the {MAX_SITES} most promising are searched"
            yield from self.ask(Note(text=text))
            on_targets = self._objective.target_mask(np.arange(len(usable)))
            predicted = np.nan_to_num(self.predictions.chosen.matrix) * ~np.eye(
                len(usable), dtype=bool
            )
            promise = predicted[on_targets].sum(axis=0)
            sites.sort(key=lambda site: -promise[site])
        return sites[:MAX_SITES]

    def _narrow_down(self) -> Steps[tuple[Standing | None, str]]:
        """Search until there is a reason to stop. Returns the last standing, and the reason."""
        plan, channels = self._plan, self.preparation.channels
        next_report = self._trains.total() + _REPORT_EVERY
        yield from self.ask(Phase(name="search", trials=self._trains_to_search()))
        while True:
            most = self._max_trains_at_a_site - plan.confirm_trials
            spent = [site for site, trains in self._trains.items() if trains >= most]
            standing = self._search.standing(spent)
            if standing is None:
                return None, "no site could be stimulated"
            if self._halted:
                return standing, self._halted
            if standing.is_settled(plan.confidence):
                return standing, "it was confident"
            if self._trains_to_search() <= 0 or standing.next_site in spent:
                return standing, "its trains were spent"
            if self._trains.total() >= next_report:
                next_report += _REPORT_EVERY
                text = (
                    f"after {self._trains.total()} trains, site {channels[standing.leader]} "
                    f"leads with a confidence of {standing.confidence:.0%}"
                )
                yield from self.ask(Note(text=text))
            _, windows = yield from self._train(standing.next_site, "search")
            if windows.counts is not None:
                self._search.record(standing.next_site, *windows.counts)
                yield from self.measure(channels[standing.next_site])

    def _confirm(self, site: int) -> Steps[Confirmation | None]:
        """None if the site was lost, or the session halted, before half of the trials."""
        order = self.interleave([site], self._plan.confirm_trials, self._plan.confirm_trials)
        yield from self.ask(Phase(name="confirm", trials=len(order)))
        trials: list[Span] = []
        shams: list[Span] = []
        for condition in order:
            if self._halted or site in self._closed:
                break
            if condition is None:
                outcome = yield from self.trial(None)
                shams += [outcome.span] if outcome.span else []
            else:
                outcome, windows = yield from self._train(site, "confirm")
                trials += [outcome.span] if outcome.span and windows.usable else []
        if len(trials) < self._plan.confirm_trials / 2:
            yield from self._close(site, f"only {len(trials)} confirming trials could be scored")
            return None
        job = ConfirmSite(
            trials=trials,
            shams=shams,
            pattern=self._search.pattern(site),
            spared=sorted({i for i in self._objective.spared if self.predictions.usable[i]}),
            windows=self.settings.effects.windows,
            reach_ticks=self.reach_ticks,
            seed=self.settings.seed,
        )
        return (yield from self.ask(job))

    def _train(self, site: int, role: str) -> Steps[tuple[Outcome, TrialWindows]]:
        """Run one trial, and keep account of the dose and of what went wrong."""
        outcome = yield from self.trial(self.preparation.channels[site], role)
        self._trains[site] += outcome.status in ("delivered", "unknown")
        windows = TrialWindows(usable=False)
        if outcome.span:
            scoring = self.settings.effects.windows
            job = CountTrial(trial=outcome.span, windows=scoring, reach_ticks=self.reach_ticks)
            windows = yield from self.ask(job)
        if windows.usable:
            self._failures = self._rejections[site] = 0
            return outcome, windows

        limit, reason = outcome.limit or "", outcome.reason or "its windows touch missing time"
        if "session_dose" in limit:
            self._halted = "the session's dose was spent"
        elif limit == "limits.barred" or "_dose_" in limit:
            yield from self._close(site, reason)
        else:
            self._failures += 1
            self._rejections[site] += outcome.status == "rejected"
            if self._failures >= MAX_FAILURES:
                self._halted = f"{MAX_FAILURES} trials in a row could not be scored ({reason})"
            elif self._rejections[site] >= MAX_REJECTIONS:
                yield from self._close(site, reason)
        return outcome, windows

    def _close(self, site: int, reason: str) -> Steps[None]:
        if site not in self._closed:
            self._closed.add(site)
            self._search.close(site)
            text = f"site {self.preparation.channels[site]} leaves the search: {reason}"
            yield from self.ask(Note(text=text, warning=True))

    def _trains_within(self, dose: float) -> int:
        return math.floor(min(dose / self.settings.stimulus.dose + 1e-9, self._plan.max_trains))

    def _trains_to_search(self) -> int:
        return self._max_trains - self._plan.confirm_trials - self._trains.total()

    def _conclusion(
        self, standing: Standing | None, ending: str, confirmation: Confirmation | None
    ) -> Conclude:
        leader = standing and self.preparation.channels[standing.leader]
        confirmed = confirmation is not None and confirmation.on_targets.p_value <= self._plan.alpha
        details: dict[str, Any] = {
            "winner": leader if confirmed else None,
            "leader": leader,
            "confidence": standing and standing.confidence,
            "stopped_because": ending,
            "trains": self._trains.total(),
            "trust": {name: _plain(share) for name, share in self._search.trust().items()},
            "effect": confirmation and _described(confirmation.on_targets),
            "effect_on_spared": None,
        }
        if confirmation is None:
            why = self._halted or (ending if standing is None else "the leader was lost too late")
            return Conclude(text=f"No winner: none could be confirmed, as {why}.", details=details)
        assert standing is not None
        verdict = (
            f"Site {leader} wins" if confirmed else f"No winner: site {leader} led, but failed"
        )
        text = (
            f"{verdict} on {confirmation.on_targets.trials} fresh trials against shams "
            f"(p = {confirmation.on_targets.p_value:.2g}): {_told(confirmation.on_targets)}."
        )
        if self._plan.spared:
            details["effect_on_spared"] = _described(confirmation.on_spared)
            text += f" On the spared channels: {_told(confirmation.on_spared)}."
        text += f" The search stopped because {ending}, with {self._trains.total()} trains in all."
        if confirmed:
            text += (
                f" It gives this site a chance of {standing.confidence:.0%} "
                f"of being within {self._plan.tolerance:.0%} of the best."
            )
        return Conclude(text=text, details=details)


def _told(effect: OverallEffect) -> str:
    low, high = effect.interval
    return f"mean KS {effect.mean_ks:.3f} ({low:.3f} to {high:.3f}; {effect.null_ks:.3f} by chance)"


def _described(effect: OverallEffect) -> dict[str, Any]:
    return {
        "mean_ks": _plain(effect.mean_ks),
        "interval": [_plain(end) for end in effect.interval],
        "null_ks": _plain(effect.null_ks),
        "p_value": _plain(effect.p_value),
        "trials": effect.trials,
    }


def _plain(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
