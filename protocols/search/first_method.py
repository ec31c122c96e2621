"""The search of method 1. It is kept, step for step, so that its sessions verify and resume."""

from typing import Any

import numpy as np

from estimators.search import MAX_SITES, SiteSearch, Standing
from protocols.base import Steps
from protocols.requests import Conclude, Note, Outcome, Phase, Prepare, Span
from protocols.search.conclusion import described, plain, told
from protocols.search.finder import MISSING_TIME, REPORT_EVERY, SiteFinder
from protocols.search.jobs import Confirmation, ConfirmSite, CountTrial, TrialWindows
from protocols.strict import ProtocolError


class FirstMethod(SiteFinder):
    _search: SiteSearch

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
        sites = yield from self._most_promising((yield from self._candidates()))
        study = yield from self._study_rest()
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

    def _most_promising(self, sites: list[int]) -> Steps[list[int]]:
        usable = self.predictions.usable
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
        next_report = self._trains.total() + REPORT_EVERY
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
                next_report += REPORT_EVERY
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
            spared=self._spared(),
            windows=self.settings.effects.windows,
            reach_ticks=self.reach_ticks,
            seed=self.settings.seed,
        )
        return (yield from self.ask(job))

    def _train(self, site: int, role: str) -> Steps[tuple[Outcome, TrialWindows]]:
        outcome = yield from self.trial(self.preparation.channels[site], role)
        windows = TrialWindows(usable=False)
        if outcome.span:
            scoring = self.settings.effects.windows
            job = CountTrial(trial=outcome.span, windows=scoring, reach_ticks=self.reach_ticks)
            windows = yield from self.ask(job)
        yield from self._account_for(site, outcome, None if windows.usable else MISSING_TIME)
        return outcome, windows

    def _withdraw(self, site: int) -> None:
        self._search.close(site)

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
            "trust": {name: plain(share) for name, share in self._search.trust().items()},
            "effect": confirmation and described(confirmation.on_targets),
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
            f"(p = {confirmation.on_targets.p_value:.2g}): {told(confirmation.on_targets)}."
        )
        if self._plan.spared:
            details["effect_on_spared"] = described(confirmation.on_spared)
            text += f" On the spared channels: {told(confirmation.on_spared)}."
        text += f" The search stopped because {ending}, with {self._trains.total()} trains in all."
        if confirmed:
            text += (
                f" It gives this site a chance of {standing.confidence:.0%} "
                f"of being within {self._plan.tolerance:.0%} of the best."
            )
        return Conclude(text=text, details=details)
