"""What all methods share: the candidates, the dose that is left, and trials that fail."""

import math
from abc import abstractmethod
from collections import Counter

from estimators.search import Objective
from protocols.base import Steps, StimulationProtocol
from protocols.requests import Note, Outcome, Preparation
from protocols.search.jobs import RestStudy, StudyRest
from protocols.search.settings import FindSiteSettings
from protocols.strict import ProtocolError

#: A site is given up when the stimulator rejects it this often in a row.
MAX_REJECTIONS = 3
#: The session is given up after this many trains in a row that teach nothing.
MAX_FAILURES = 10
REPORT_EVERY = 50
MISSING_TIME = "its windows touch missing time"


class SiteFinder(StimulationProtocol[FindSiteSettings]):
    """Sites are channel indices."""

    settings_type = FindSiteSettings
    spends_dose_budget = True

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
        #: The sites that have left the search, and why.
        self._closed: dict[int, str] = {}
        #: Why no more trials can be run, once that is so.
        self._halted: str | None = None

    @abstractmethod
    def _withdraw(self, site: int) -> None:
        """Take a site out of the search."""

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
        return sites

    def _study_rest(self) -> Steps[RestStudy]:
        span = self.predictions.rest_span
        return self.ask(
            StudyRest(
                span=span,
                masked=self._masks(span),
                usable=self.predictions.usable,
                windows=self.settings.effects.windows,
                options=self.settings.estimator_options(),
                screening=self.predictions.screening,
                with_states=self._plan.method >= 3,
            )
        )

    def _account_for(self, site: int, outcome: Outcome, fault: str | None) -> Steps[None]:
        """Keep account of a train's dose, and of any `fault` that kept it from being scored."""
        self._trains[site] += outcome.status in ("delivered", "unknown")
        if fault is None:
            self._failures = self._rejections[site] = 0
            return
        limit, reason = outcome.limit or "", outcome.reason or fault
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

    def _close(self, site: int, reason: str) -> Steps[None]:
        if site not in self._closed:
            self._closed[site] = reason
            self._withdraw(site)
            text = f"site {self.preparation.channels[site]} leaves the search: {reason}"
            yield from self.ask(Note(text=text, warning=True))

    def _trains_within(self, dose: float) -> int:
        return math.floor(min(dose / self.settings.stimulus.dose + 1e-9, self._plan.max_trains))

    def _trains_to_search(self) -> int:
        return self._max_trains - self._plan.confirm_trials - self._trains.total()

    def _spared(self) -> list[int]:
        return sorted({i for i in self._objective.spared if self.predictions.usable[i]})
