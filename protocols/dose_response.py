"""Effect against strength at one site."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from protocols.base import Steps, StimulationProtocol
from protocols.requests import Phase, Prepare
from protocols.settings import StimulationSettings, TrialCount
from protocols.stimuli import Stimulus
from protocols.strict import ChannelId, Positive, ProtocolError, Strict

#: Trials in a row at one level, on a stimulator that must be reloaded to change it.
_RUN = 5


class DoseSettings(Strict):
    #: Unset: the top-ranked site.
    site: ChannelId | None = None
    #: Fractions of the stimulus's amplitude or power, so the file's stimulus is the strongest.
    fractions: list[Annotated[Positive, Field(le=1)]] = Field(
        default=[0.2, 0.4, 0.6, 0.8, 1.0], min_length=2, max_length=50
    )
    #: Trains at each fraction.
    per_level: Annotated[int, Field(ge=1, le=1000)] = 30
    #: Trials with no stimulus, mixed among the others.
    shams: TrialCount = 30


class DoseResponseSettings(StimulationSettings):
    dose: DoseSettings = DoseSettings()

    @model_validator(mode="after")
    def _triggered_trials_have_shams(self) -> Self:
        if self.trigger and not self.dose.shams:
            raise ValueError("triggered trials are judged against shams: set dose.shams")
        return self

    def named_channels(self) -> list[str]:
        return super().named_channels() + ([self.dose.site] if self.dose.site else [])


class DoseResponse(StimulationProtocol[DoseResponseSettings]):
    settings_type = DoseResponseSettings

    def run(self) -> Steps[None]:
        yield from self.rest()
        plan, strongest = self.settings.dose, self.settings.stimulus
        site = plan.site or next(iter(self.ranked_sites()), None)
        if site is None:
            raise ProtocolError("no usable channel can be stimulated")
        levels = [
            strongest.with_strength(float(f"{fraction * strongest.strength:.12g}"))
            for fraction in sorted(set(plan.fractions))
        ]
        room = self.preparation.max_loaded_per_site or self.preparation.max_loaded or len(levels)
        if room < len(levels):
            order = self._in_runs(levels)
        else:
            order = self.interleave(levels, plan.per_level, plan.shams)
        yield from self.ask(Prepare(trains=[(site, level) for level in levels]))
        yield from self.ask(Phase(name="stimulate", trials=len(order)))
        for level in order:
            outcome = yield from self.trial(site if level else None, "dose", level)
            if level and outcome.span:
                yield from self.measure(site, level)

    def _in_runs(self, levels: list[Stimulus]) -> list[Stimulus | None]:
        """Shuffled blocks of short runs at one level, with the shams at random among them."""
        plan = self.settings.dose
        order: list[Stimulus | None] = []
        for done in range(0, plan.per_level, _RUN):
            length = min(_RUN, plan.per_level - done)
            block: list[Stimulus | None] = [
                levels[index] for index in self.rng.permutation(len(levels)).repeat(length)
            ]
            shams = (done + length) * plan.shams // plan.per_level - order.count(None)
            for _ in range(shams):
                block.insert(self.rng.integers(len(block) + 1), None)
            order += block
        return order
