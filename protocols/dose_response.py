"""Effect against strength at one site."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from protocols.base import Steps, StimulationProtocol
from protocols.model import ChannelId, Positive, ProtocolError, Strict
from protocols.requests import Phase, Prepare
from protocols.settings import StimulationSettings, TrialCount


class DoseSettings(Strict):
    #: Unset: the top-ranked site.
    site: ChannelId | None = None
    #: Fractions of the stimulus's amplitude or power, so the file's stimulus is the strongest.
    fractions: list[Annotated[Positive, Field(le=1)]] = Field(
        default=[0.2, 0.4, 0.6, 0.8, 1.0], min_length=2, max_length=50
    )
    per_level: Annotated[int, Field(ge=1, le=1000)] = 30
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
        order = self.interleave(levels, plan.per_level, plan.shams)
        yield from self.ask(Prepare(trains=[(site, level) for level in levels]))
        yield from self.ask(Phase(name="stimulate", trials=len(order)))
        for level in order:
            outcome = yield from self.trial(site if level else None, "dose", level)
            if level and outcome.span:
                yield from self.measure(site, level)
