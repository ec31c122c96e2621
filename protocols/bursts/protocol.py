"""Predict and test, with each trial held until the LFP shows a burst, or shows none."""

from typing import ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from estimators import intervals
from estimators.bursts.bands import unbroken
from estimators.bursts.live import LiveDetector, freeze
from estimators.fields import FieldPotential
from estimators.predictors.rest import NotEnoughData
from protocols.base import Steps
from protocols.bursts.settings import BandName, BurstSettings
from protocols.jobs import Predictions
from protocols.predict_and_test import PredictAndTest, PredictAndTestSettings
from protocols.requests import Answer, FieldJob, FieldTrigger, Note, Preparation, Span
from protocols.settings import Seconds
from protocols.strict import ChannelId, ProtocolError, Strict

#: The model is learned from the end of the rest.
_LEARNING_S = 120.0
_SHORTEST_REST_S = 20.0


class BurstTriggerSettings(Strict):
    """Hold each trial, sham or not, for a burst in the field potential, or for its absence."""

    #: The channel whose field potential is watched.
    channel: ChannelId
    #: The band in which bursts are looked for.
    band: BandName = "gamma"
    #: `absence` waits until there has been no burst for the band's `longest_ms`.
    state: Literal["burst", "absence"] = "burst"
    #: A trial that has waited this long is withdrawn.
    timeout_s: Seconds = 30.0


class BurstTriggeredSettings(PredictAndTestSettings):
    needs_lfp: ClassVar[bool] = True
    bursts: BurstSettings = BurstSettings()
    burst_trigger: BurstTriggerSettings

    @model_validator(mode="after")
    def _has_one_trigger_and_shams(self) -> Self:
        if self.trigger:
            raise ValueError("this protocol waits for [burst_trigger]: remove [trigger]")
        if not self.trials.shams:
            raise ValueError("burst-triggered trials are judged against shams: set trials.shams")
        if self.rest.duration_s < _SHORTEST_REST_S:
            raise ValueError(f"bursts are learned at rest, which needs {_SHORTEST_REST_S:g} s")
        return self

    def named_channels(self) -> list[str]:
        return [*super().named_channels(), self.burst_trigger.channel]


class LearnedBursts(Answer):
    detector: LiveDetector
    rate_hz: float


class LearnBursts(FieldJob[LearnedBursts]):
    """Learn one channel's bursts from the rest, and freeze the detector."""

    answer_type = LearnedBursts
    span: Span
    masked: list[Span]
    lfp_channel_index: int
    band: BandName
    settings: BurstSettings
    seed: int

    def spans(self) -> list[Span]:
        return [self.span]

    def run(self, fields: list[FieldPotential], preparation: Preparation) -> LearnedBursts:
        (field,) = fields
        samples = field.microvolts[:, self.lfp_channel_index]
        is_masked = intervals.contains(intervals.merge(self.masked), field.ticks())
        stretches = [samples[part] for part in unbroken(np.isfinite(samples) & ~is_masked)]
        try:
            model = self.settings.learn(self.band, [stretches], field.rate_hz, self.seed)
            detector = freeze(model, stretches, self.settings.false_rate_hz, self.seed)
        except NotEnoughData as error:
            channel = preparation.lfp_channels[self.lfp_channel_index]
            raise ProtocolError(
                f"no bursts can be learned on channel {channel}: {error}"
            ) from error
        observed_s = sum(map(len, stretches)) / field.rate_hz
        return LearnedBursts(detector=detector, rate_hz=len(model.detect(stretches)) / observed_s)

    def placeholder(self, preparation: Preparation) -> LearnedBursts:
        return LearnedBursts(
            detector=LiveDetector(np.ones((1, 1), np.float32), 1.0, 1), rate_hz=1.0
        )


class BurstTrigger(FieldTrigger):
    detector: LiveDetector
    on_burst: bool

    def is_met_by(self, microvolts: NDArray[np.float32]) -> bool:
        return self.detector.sees_burst(microvolts) == self.on_burst


class BurstTriggered(PredictAndTest):
    settings_type = BurstTriggeredSettings  # type: ignore[assignment]
    settings: BurstTriggeredSettings
    _detector: LiveDetector

    def __init__(self, settings: BurstTriggeredSettings, preparation: Preparation) -> None:
        super().__init__(settings, preparation)
        wanted = settings.burst_trigger
        for channel in (wanted.channel, *settings.bursts.channels):
            if channel not in preparation.lfp_channels:
                raise ProtocolError(f"the rig sends no LFP of channel {channel!r}")
        self._lfp_index = preparation.lfp_channels.index(wanted.channel)
        self._band = settings.bursts.band(wanted.band)
        self._lfp_rate_hz = preparation.lfp_rate_hz or 0.0
        try:
            self._band.step(self._lfp_rate_hz)
        except ValueError as error:
            raise ProtocolError(str(error)) from error

    def run(self) -> Steps[None]:
        yield from super().run()
        # The last trial's bursts are counted for longer than its spikes.
        bursts = self.settings.bursts
        tail_ms = bursts.window_ms + 1.1 * max(
            bursts.band(name).longest_ms for name in bursts.bands
        )
        yield from self.wait(self.now_tick + self.preparation.ticks(tail_ms / 1000))

    def rest(self) -> Steps[Predictions]:
        predictions = yield from super().rest()
        wanted, bursts = self.settings.burst_trigger, self.settings.bursts
        start_tick, stop_tick = predictions.rest_span
        span = max(start_tick, stop_tick - self.preparation.ticks(_LEARNING_S)), stop_tick
        learned = yield from self.ask(
            LearnBursts(
                span=span,
                masked=self._masks(span),
                lfp_channel_index=self._lfp_index,
                band=wanted.band,
                settings=bursts,
                seed=self.settings.seed,
            )
        )
        self._detector = learned.detector
        text = f"channel {wanted.channel} has {learned.rate_hz:.2f} {wanted.band} bursts a second"
        are_few = learned.rate_hz < 3 * bursts.false_rate_hz
        if are_few:
            text += f", and noise alone gives {bursts.false_rate_hz:g}: many will be false"
        yield from self.ask(Note(text=text, warning=are_few))
        return predictions

    def trigger(self) -> BurstTrigger:
        wanted = self.settings.burst_trigger
        window_samples = self._detector.templates.shape[1]
        if wanted.state == "absence":  # none for as long as one can last
            window_samples += round(self._band.longest_ms / 1000 * self._lfp_rate_hz)
        return BurstTrigger(
            lfp_channel_index=self._lfp_index,
            window_samples=window_samples,
            timeout_ticks=self.preparation.ticks(wanted.timeout_s),
            detector=self._detector,
            on_burst=wanted.state == "burst",
        )
