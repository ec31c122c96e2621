"""The `[bursts]` section of a protocol file."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from estimators.bursts import BANDS, Band, BurstModel, learn_bursts
from estimators.bursts.model import Stretches, ThresholdKind
from protocols.model import ChannelId, Positive, Strict

BandName = Literal["beta", "gamma"]


class BandSettings(Strict):
    """Whatever is unset is as in the paper."""

    low_hz: Annotated[Positive, Field(ge=1)] | None = None
    high_hz: Positive | None = None
    longest_ms: Annotated[Positive, Field(le=2000)] | None = None


class BurstSettings(Strict):
    bands: list[BandName] = Field(default=["beta", "gamma"], min_length=1)
    beta: BandSettings = BandSettings()
    gamma: BandSettings = BandSettings()
    #: Empty: every LFP channel.
    channels: list[ChannelId] = Field(default_factory=list)
    atoms: Annotated[int, Field(ge=1, le=200)] = 30
    threshold: ThresholdKind = "noise"
    false_rate_hz: Annotated[float, Field(ge=0.001, le=1)] = 0.05
    #: Bursts are counted for this long before and after each stimulus.
    window_ms: Annotated[float, Field(ge=50, le=10_000)] = 500.0

    @model_validator(mode="after")
    def _bands_make_sense(self) -> Self:
        self.band("beta")
        self.band("gamma")
        return self

    def band(self, name: BandName) -> Band:
        return Band(**vars(BANDS[name]) | getattr(self, name).model_dump(exclude_none=True))

    def learn(
        self, name: BandName, channels: list[Stretches], rate_hz: float, seed: int
    ) -> BurstModel:
        return learn_bursts(
            channels,
            rate_hz,
            self.band(name),
            atoms=self.atoms,
            threshold=self.threshold,
            false_rate_hz=self.false_rate_hz,
            seed=seed,
        )
