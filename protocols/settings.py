"""The sections of a protocol file that all protocols share, the methods' among them."""

from collections.abc import Callable, Collection
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from estimators.effects import SWAPS, Windows
from estimators.following import FOLLOWED
from estimators.registry import ESTIMATORS, TABLE, Basis, Options
from estimators.screening import Rules
from protocols.agc.monitor import Monitor
from protocols.agc.settings import MonitorSettings
from protocols.bursts.settings import BurstSettings
from protocols.information.settings import InformationSettings
from protocols.instrument.settings import PulseSettings
from protocols.modules.settings import ModuleSettings
from protocols.overseer import Overseer
from protocols.requests import Preparation
from protocols.screening import ScreeningSettings
from protocols.stimuli import Stimulus
from protocols.strict import ChannelId, NonNegative, Positive, Strict

MAX_TRIALS = 100_000
Seconds = Annotated[float, Field(gt=0, le=86_400)]
TrialCount = Annotated[int, Field(ge=0, le=MAX_TRIALS)]


def _one_of(names: Collection[str]) -> AfterValidator:
    """`names` is read at each check, since a method may add to it."""

    def check(name: str) -> str:
        if name not in names:
            raise ValueError(f"{name!r} is not one of {', '.join(names)}")
        return name

    return AfterValidator(check)


EstimatorName = Annotated[str, _one_of(TABLE)]
PredictorName = Annotated[str, _one_of(ESTIMATORS)]


class RestSettings(Strict):
    #: Observed time only: the rest runs on until gaps and pauses are made good.
    duration_s: Seconds = 600.0
    #: The time between refreshes of the ranking. Unset: 0.25 to 1 s on a live rig, and 20 s in
    #: lockstep.
    refresh_s: Annotated[Seconds, Field(ge=0.1)] | None = None
    #: How far back a refresh looks. The stored predictions use the whole rest.
    window_s: Seconds = 600.0
    #: What ranks the sites until the predictions are made. Unset: `estimator.name`.
    live_estimator: PredictorName | None = None
    #: False: every refresh screens and estimates its whole window anew.
    online: bool = True
    #: End early once another rest as long is expected to rank the sites this much alike.
    until_repeatability: Annotated[float, Field(gt=0, lt=1)] | None = None
    #: End early once the ranking agrees this well with that of `stability_span_s` before.
    until_stability: Annotated[float, Field(gt=0, le=1)] | None = None
    #: The age of the ranking with which `until_stability` compares, by Spearman's correlation.
    stability_span_s: Seconds = 120.0
    #: Time after any stimulation that does not count as rest.
    recovery_s: Annotated[NonNegative, Field(le=3600)] = 1.0


class EstimatorSettings(Strict):
    #: The estimator that ranks the sites.
    name: EstimatorName = "fcf"
    #: Spikes are counted in bins of this length. The projections use 40 ms whatever it is.
    bin_ms: Annotated[Positive, Field(le=60_000)] = Options.bin_ms
    #: How many bins of a channel's past make one delay vector.
    dimension: Annotated[int, Field(ge=1, le=100)] = Options.dimension
    #: The step between those bins, in bins.
    delay: Annotated[int, Field(ge=1, le=1000)] = Options.delay
    #: How many similar moments are averaged for each reconstruction.
    neighbors: Annotated[int, Field(ge=1, le=1000)] = Options.neighbors
    #: The share of the rest, from its end, that `fcf` reconstructs.
    test_fraction: Annotated[float, Field(gt=0, lt=1)] = Options.test_fraction
    #: The copies of each channel against which flow is tested. 0 skips significance.
    surrogates: Annotated[int, Field(ge=0, le=9999)] = Options.surrogates
    #: A shift plays the channel from another time. A twin also jumps between like moments.
    surrogate_kind: Literal["twin", "shift"] = Options.surrogate_kind
    #: `authors` follows the code of Nejatbakhsh et al. (2020), where it differs from their paper.
    variant: Literal["paper", "authors"] = Options.variant
    #: 1 is how the projections were computed before they discounted slow channels.
    revision: Literal[1, 2] = Options.revision
    #: The other predictors to store and score. Unset: all the quick ones that the data allow. A
    #: stored session keeps those that it began with.
    compare: list[PredictorName] | None = None

    @property
    def ranks_at_rest(self) -> bool:
        return TABLE[self.name].live

    @property
    def compared(self) -> list[str]:
        usual = [each.name for each in TABLE.values() if each.by_default]
        return usual if self.compare is None else self.compare


class EffectSettings(Strict):
    #: Spikes are counted in bins of this length, rounded to whole bins of the source.
    bin_ms: Annotated[Positive, Field(ge=0.1)] = Windows.bin_ms
    #: The time that is counted before each stimulus, and after it. It holds the bins that fit.
    window_ms: Annotated[Positive, Field(le=10_000)] = Windows.length_ms
    #: From the end of the first window to the onset.
    before_gap_ms: Annotated[NonNegative, Field(le=10_000)] = Windows.before_gap_ms
    #: From the offset to the second window. A longer artefact or blanking delays the window.
    after_gap_ms: Annotated[NonNegative, Field(le=10_000)] = Windows.after_gap_ms
    #: Random draws for the test of significance. It takes 20 for each site, and 0 skips it.
    swaps: Annotated[int, Field(ge=0, le=99_999)] = SWAPS

    @model_validator(mode="after")
    def _window_holds_a_bin(self) -> Self:
        if self.window_ms < self.bin_ms:
            raise ValueError(f"window_ms = {self.window_ms:g} is below bin_ms = {self.bin_ms:g}")
        return self

    @property
    def windows(self) -> Windows:
        return Windows(self.bin_ms, self.window_ms, self.before_gap_ms, self.after_gap_ms)


class TimingSettings(Strict):
    """When the trials come. One that is refused or lost is not repeated."""

    #: The mean time from one onset to the next.
    period_s: Seconds = 5.0
    #: Each period is longer or shorter by up to this much, drawn uniformly.
    jitter_s: NonNegative = 1.0


class TriggerSettings(Strict):
    """Hold each trial, sham or not, until some channels are quiet or active."""

    #: `quiet` waits for a rate at or below the threshold, and `active` for one at or above it.
    state: Literal["quiet", "active"]
    #: Empty: every usable channel.
    channels: list[ChannelId] = Field(default_factory=list)
    #: The threshold, as a multiple of those channels' resting rate.
    relative_rate: NonNegative
    #: Spikes are counted over this long.
    window_ms: Annotated[float, Field(ge=1, le=2000)] = 100.0
    #: A trial that has waited this long is withdrawn.
    timeout_s: Seconds = 30.0


class ProtocolSettings(Strict):
    """A protocol file. Each protocol adds its own sections to these."""

    #: The kind of experiment.
    protocol: str = "observe"
    #: Fixes everything that is left to chance.
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    #: Free text for the report.
    note: Annotated[str, Field(max_length=10_000)] = ""
    rest: RestSettings = RestSettings()
    screening: ScreeningSettings = ScreeningSettings()
    estimator: EstimatorSettings = EstimatorSettings()
    effects: EffectSettings = EffectSettings()
    pulses: PulseSettings = PulseSettings()
    bursts: BurstSettings | None = None
    di: InformationSettings | None = None
    modules: ModuleSettings = ModuleSettings()
    monitor: MonitorSettings | None = None

    @property
    def live_estimator(self) -> str:
        return self.rest.live_estimator or self.estimator.name

    @property
    def follows_rest(self) -> bool:
        """Whether the live ranking is carried forward from one refresh to the next."""
        return self.rest.online and self.live_estimator in FOLLOWED

    @model_validator(mode="after")
    def _repeatability_is_known(self) -> Self:
        if self.rest.until_repeatability is not None and not self.follows_rest:
            raise ValueError(
                "rest.until_repeatability needs rest.online and one of these as estimator.name "
                "or rest.live_estimator: " + ", ".join(FOLLOWED)
            )
        return self

    def estimator_options(self, pulse_ms: float | None = None) -> Options:
        return Options(
            **self.estimator.model_dump(exclude={"name", "compare"}),
            seed=self.seed,
            before_ms=self.effects.window_ms,
            pulse_ms=pulse_ms or Options.pulse_ms,
            after_ms=self.effects.window_ms,
        )

    @property
    def basis(self) -> Basis:
        """What the chosen estimator is computed from."""
        if self.estimator.name == "di" and self.di and self.di.trials:
            return "trials"
        return TABLE[self.estimator.name].basis

    def overseer(
        self, preparation: Preparation, rules: Rules, index_of: Callable[[str], int]
    ) -> Overseer | None:
        if self.monitor is None:
            return None
        indices = [index_of(channel) for channel in self.monitor.channels]
        return Monitor(self.monitor, preparation, indices, self.rest.duration_s, rules)

    def named_channels(self) -> list[str]:
        """Every channel id in the file, so that a mistyped one is found before the rest."""
        return []


class StimulationSettings(ProtocolSettings):
    """The file of a protocol that stimulates."""

    stimulus: Stimulus
    timing: TimingSettings = TimingSettings()
    trigger: TriggerSettings | None = None

    @model_validator(mode="after")
    def _estimator_can_rank(self) -> Self:
        if not self.estimator.ranks_at_rest:
            raise ValueError(f"estimator.name = {self.estimator.name!r} cannot rank sites at rest")
        return self

    @model_validator(mode="after")
    def _trials_do_not_overlap(self) -> Self:
        windows = self.effects.windows
        needed_ms = windows.before_reach_ms + self.stimulus.length_ms + windows.after_reach_ms
        shortest_s = self.timing.period_s - self.timing.jitter_s
        if shortest_s * 1000 < needed_ms:
            raise ValueError(
                f"timing.period_s less timing.jitter_s is {shortest_s:g} s, but the stimulus "
                f"and its two scoring windows take {needed_ms / 1000:g} s"
            )
        return self

    def estimator_options(self, pulse_ms: float | None = None) -> Options:
        return super().estimator_options(pulse_ms or self.stimulus.length_ms)

    def named_channels(self) -> list[str]:
        return list(self.trigger.channels) if self.trigger else []


def as_they_ran(stored: dict[str, Any]) -> dict[str, Any]:
    """A session's stored settings. One without `[screening]` ran before there was any, and a
    site search that names no method ran the first.
    """
    stored = stored | {"rest": {"online": False} | stored.get("rest", {})}
    search = stored.get("search")
    if isinstance(search, dict) and {"spare_weight", "confirm_trials"} <= search.keys():
        stored = stored | {"search": {"method": 1} | search}
    if "screening" in stored:
        return stored
    estimator = stored.get("estimator", {}) | {"revision": 1}
    return stored | {"screening": {"enabled": False}, "estimator": estimator}
