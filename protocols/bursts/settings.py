"""The `[bursts]` section of a protocol file."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from estimators.bursts import BANDS, Band, BurstModel, learn_bursts
from estimators.bursts.learning import ATOMS, FALSE_RATE_HZ, THRESHOLD, Stretches, ThresholdKind
from protocols.strict import ChannelId, Positive, Strict

BandName = Literal["beta", "gamma"]


class BandSettings(Strict):
    """What is unset follows Akella et al.: beta is 8 to 30 Hz and 500 ms, and gamma is 40 to 80 Hz
    and 100 ms.
    """

    #: The band's lower edge.
    low_hz: Annotated[Positive, Field(ge=1)] | None = None
    #: Its upper edge.
    high_hz: Positive | None = None
    #: A burst that lasts longer counts as several.
    longest_ms: Annotated[Positive, Field(le=2000)] | None = None


class BurstSettings(Strict):
    """This section turns on the detection of bursts in the field potential."""

    #: The bands in which to look.
    bands: list[BandName] = Field(default=["beta", "gamma"], min_length=1)
    beta: BandSettings = BandSettings()
    gamma: BandSettings = BandSettings()
    #: Empty: every LFP channel. Together they may hold 300 million samples.
    channels: list[ChannelId] = Field(default_factory=list)
    #: How many waveforms are learned.
    atoms: Annotated[int, Field(ge=1, le=200)] = ATOMS
    #: `correntropy` is the published threshold, which finds bursts even in pure noise.
    threshold: ThresholdKind = THRESHOLD
    #: What the `noise` threshold admits from steady Gaussian noise of the same spectrum. A
    #: background whose level drifts gives more.
    false_rate_hz: Annotated[float, Field(ge=0.001, le=1)] = FALSE_RATE_HZ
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
