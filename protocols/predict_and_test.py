"""The paper's experiment: top-ranked sites, low-ranked controls and shams, interleaved."""

from collections import Counter
from typing import Annotated, Self

from pydantic import Field, model_validator

from protocols.base import Steps, StimulationProtocol
from protocols.requests import Phase, Prepare
from protocols.settings import MAX_TRIALS, StimulationSettings, TrialCount
from protocols.strict import ChannelId, ProtocolError, Strict


class TrialSettings(Strict):
    #: How many of the best-ranked sites to stimulate.
    top_sites: Annotated[int, Field(ge=0)] = 4
    #: How many low-ranked sites to stimulate, for comparison.
    control_sites: Annotated[int, Field(ge=0)] = 2
    #: Stimulated as well, whatever their rank.
    sites: list[ChannelId] = Field(default_factory=list)
    #: Trains at each site.
    per_site: Annotated[TrialCount, Field(ge=1)] = 30
    #: Trials with no stimulus, mixed among the others.
    shams: TrialCount = 30
    #: Take no second top site, or control, from a resting module while another has none.
    spread_over_modules: bool = False

    @model_validator(mode="after")
    def _has_a_sensible_size(self) -> Self:
        sites = self.top_sites + self.control_sites + len(self.sites)
        if not sites:
            raise ValueError("there is no site to stimulate")
        if sites * self.per_site + self.shams > MAX_TRIALS:
            raise ValueError(f"a session holds at most {MAX_TRIALS:,} trials")
        return self


class PredictAndTestSettings(StimulationSettings):
    trials: TrialSettings = TrialSettings()

    @model_validator(mode="after")
    def _triggered_trials_have_shams(self) -> Self:
        if self.trigger and not self.trials.shams:
            raise ValueError("triggered trials are judged against shams: set trials.shams")
        return self

    @model_validator(mode="after")
    def _modules_have_their_graph(self) -> Self:
        if not self.trials.spread_over_modules:
            return self
        graph, estimator = self.modules.graph, self.estimator
        if graph not in (estimator.name, *estimator.compared):
            raise ValueError(f"trials.spread_over_modules needs {graph!r} in estimator.compare")
        return self

    def named_channels(self) -> list[str]:
        return super().named_channels() + self.trials.sites


class PredictAndTest(StimulationProtocol[PredictAndTestSettings]):
    settings_type = PredictAndTestSettings

    def run(self) -> Steps[None]:
        yield from self.rest()
        roles = self._choose_sites()
        plan = self.settings.trials
        order = self.interleave(list(roles), plan.per_site, plan.shams)
        yield from self.ask(Prepare(trains=[(site, self.settings.stimulus) for site in roles]))
        yield from self.ask(Phase(name="stimulate", trials=len(order)))
        for site in order:
            outcome = yield from self.trial(site, roles[site] if site else "sham")
            if site and outcome.span:
                yield from self.measure(site)

    def _choose_sites(self) -> dict[str, str]:
        plan = self.settings.trials
        ranked = [site for site in self.ranked_sites() if site not in plan.sites]
        if len(ranked) < plan.top_sites + plan.control_sites:
            raise ProtocolError(
                f"the protocol asks for {plan.top_sites} top and {plan.control_sites} control "
                f"sites, but only {len(ranked)} usable channels can be stimulated"
            )
        module_of = self._modules() if plan.spread_over_modules else dict.fromkeys(ranked, 0)
        top = spread_over_modules(ranked, module_of)[: plan.top_sites]
        worst_first = [site for site in reversed(ranked) if site not in top]
        controls = spread_over_modules(worst_first, module_of)[: plan.control_sites]
        return (
            dict.fromkeys(top, "top")
            | dict.fromkeys(plan.sites, "chosen")
            | dict.fromkeys(reversed(controls), "control")
        )

    def _modules(self) -> dict[str, int]:
        settings = self.settings
        try:
            found = settings.modules.at_rest(
                self.predictions, settings.estimator.bin_ms, settings.seed
            )
        except ValueError as error:
            raise ProtocolError(f"the sites cannot be spread over modules: {error}") from error
        return dict(zip(self.preparation.channels, found.labels.tolist(), strict=True))


def spread_over_modules(sites: list[str], module_of: dict[str, int]) -> list[str]:
    """The first site of every module, then the second of every one, each round in the order
    given.
    """
    taken: Counter[int] = Counter()
    rounds = {}
    for site in sites:
        rounds[site] = taken[module_of[site]]
        taken[module_of[site]] += 1
    return sorted(sites, key=rounds.__getitem__)
