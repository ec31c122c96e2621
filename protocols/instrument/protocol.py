"""Flash many neurons at once until it is clear which of them drives which target."""

import math
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from estimators.instrument import Findings, Verdict
from estimators.registry import TABLE
from protocols.base import Protocol, Steps
from protocols.instrument.jobs import (
    CountPulses,
    PulseCounts,
    PulseProgress,
    followed,
    reach_ms,
    verdict_words,
)
from protocols.requests import Conclude, Phase, Preparation, Prepare, Trial
from protocols.settings import (
    MAX_TRIALS,
    EstimatorSettings,
    ProtocolSettings,
)
from protocols.stimuli import LightPulse
from protocols.strict import ChannelId, ProtocolError, Strict

#: Every count of all pairs is stored, and the pulses wait for it.
MAX_LIVE_CHANNELS = 256
#: The first count comes early, to catch a rig that cannot record through the light.
_FIRST_TRIALS = 100
#: So many pulses show any drive that is worth having.
_PULSES_TO_DRIVE = 500
_MOST_FAILURES_IN_A_ROW = 10
_MOST_SHOWN_PAIRS = 12
_MOST_KEPT_ESTIMATES = 64
_MOST_CONCLUDED_LINKS = 100

IntervalMs = Annotated[float, Field(ge=10, le=60_000)]


class ScheduleSettings(Strict):
    #: The stimulator's name for the light.
    site: ChannelId = "fiber"
    #: The shortest time from onset to onset. Intervals are drawn uniformly.
    min_interval_ms: IntervalMs = 30.0
    #: The longest.
    max_interval_ms: IntervalMs = 60.0
    #: The share of pulses that is withheld at random, and stored as shams.
    withheld_share: Annotated[float, Field(ge=0, le=0.9)] = 0.05
    #: Pulses and withheld pulses together.
    max_trials: Annotated[int, Field(ge=1, le=MAX_TRIALS)] = 20_000
    #: After this many, the pulses wait while the new ones are counted.
    trials_per_estimate: Annotated[int, Field(ge=50, le=10_000)] = 500
    #: Stop when nine in ten of the 95 % intervals from driven units reach no further than this to
    #: either side. 0 never stops early.
    until_half_width: Annotated[float, Field(ge=0, le=1)] = 0.05


class OptoSettings(ProtocolSettings):
    estimator: EstimatorSettings = EstimatorSettings(name="iv")
    stimulus: LightPulse
    schedule: ScheduleSettings = ScheduleSettings()

    @model_validator(mode="after")
    def _can_be_carried_out(self) -> Self:
        if self.basis != "pulses":
            names = [each.name for each in TABLE.values() if each.basis == "pulses"]
            raise ValueError(
                f"estimator.name = {self.estimator.name!r} needs a rest, and this protocol has "
                f"none: use {' or '.join(names)}"
            )
        if self.monitor:
            raise ValueError("[monitor] needs a rest, and this protocol has none: remove it")
        shortest_ms, longest_ms = self.schedule.min_interval_ms, self.schedule.max_interval_ms
        if shortest_ms > longest_ms:
            raise ValueError(
                f"schedule.min_interval_ms = {shortest_ms:g} is above "
                f"schedule.max_interval_ms = {longest_ms:g}"
            )
        needed_ms = self.stimulus.duration_ms + self.pulses.least_interval_ms
        if shortest_ms < needed_ms:
            raise ValueError(
                f"schedule.min_interval_ms is {shortest_ms:g}, but a pulse and its windows take "
                f"{needed_ms:g} ms"
            )
        return self

    def named_channels(self) -> list[str]:
        return list(self.pulses.channels)


class _Past(NamedTuple):
    pulses: int
    iv: np.ndarray
    half_width: np.ndarray


class OptoConnectivity(Protocol[OptoSettings]):
    settings_type = OptoSettings

    def __init__(self, settings: OptoSettings, preparation: Preparation) -> None:
        super().__init__(settings, preparation)
        self._units = np.flatnonzero(followed(preparation.channels, settings.pulses))
        if not 2 <= len(self._units) <= MAX_LIVE_CHANNELS:
            raise ProtocolError(
                f"2 to {MAX_LIVE_CHANNELS} channels can be followed live, and there are "
                f"{len(self._units):,}: name them in pulses.channels"
            )
        if settings.schedule.site not in preparation.sites:
            raise ProtocolError(
                f"schedule.site is {settings.schedule.site!r}, which this rig cannot light: "
                f"choose one of its sites, such as {', '.join(preparation.sites[:3]) or 'none'}"
            )
        self._onset_tick = self._counted_tick = self.now_tick
        self._failures_in_a_row = 0
        self._refusal: str | None = None
        self._past: list[_Past] = []

    def run(self) -> Steps[None]:
        schedule = self.settings.schedule
        yield from self.ask(Prepare(trains=[(schedule.site, self.settings.stimulus)]))
        yield from self.ask(Phase(name="stimulate", trials=schedule.max_trials))
        total, trials = PulseCounts(), 0
        while trials < schedule.max_trials:
            batch = schedule.trials_per_estimate - trials % schedule.trials_per_estimate
            batch = min(batch, schedule.max_trials - trials, batch if trials else _FIRST_TRIALS)
            total = total.plus((yield from self._flash_and_count(batch)))
            trials += batch
            if total.responses is None:
                continue
            findings = total.findings(self.settings.pulses)
            yield from self.ask(self._progress(findings))
            if reason := self._reason_to_stop(findings, trials):
                yield from self.ask(self._conclusion(findings, reason))
                return

    def _flash_and_count(self, trials: int) -> Steps[PulseCounts]:
        schedule, ticks = self.settings.schedule, self.preparation.ticks
        onsets: dict[str, list[int]] = {"delivered": [], "sham": []}
        for _ in range(trials):
            interval_ms = self.rng.uniform(schedule.min_interval_ms, schedule.max_interval_ms)
            is_withheld = self.rng.random() < schedule.withheld_share
            outcome = yield from self.ask(
                Trial(
                    site=None if is_withheld else schedule.site,
                    stimulus=self.settings.stimulus,
                    onset_tick=self._onset_tick + ticks(interval_ms / 1000),
                    role="sham" if is_withheld else "chosen",
                )
            )
            # From the true onset: a late pulse must not be made up for by a short interval.
            self._onset_tick = outcome.span[0] if outcome.span else self.now_tick
            if outcome.span:
                onsets[outcome.status].append(self._onset_tick)
            if not is_withheld:
                self._failures_in_a_row = 0 if outcome.span else self._failures_in_a_row + 1
            if self._failures_in_a_row == _MOST_FAILURES_IN_A_ROW:
                self._refusal = outcome.reason or outcome.status
                break
        span, self._counted_tick = (self._counted_tick, self._onset_tick), self._onset_tick
        job = CountPulses(
            span=span,
            reach_ticks=ticks(reach_ms(self.settings.pulses) / 1000),
            onset_ticks=np.array(onsets["delivered"], np.int64),
            withheld_ticks=np.array(onsets["sham"], np.int64),
            settings=self.settings.pulses,
        )
        return (yield from self.ask(job))

    def _reason_to_stop(self, findings: Findings, trials: int) -> str | None:
        """It looks at the intervals' widths and not at where they lie, which would bias them."""
        schedule = self.settings.schedule
        if self._refusal:
            raise ProtocolError(
                f"{_MOST_FAILURES_IN_A_ROW} pulses in a row were not delivered: {self._refusal}"
            )
        if not findings.pulses and trials >= _FIRST_TRIALS:
            raise ProtocolError(
                "no pulse was recorded from start to end: this experiment needs the spikes "
                "during the light, so the rig must not blank it"
            )
        if findings.half_width() <= schedule.until_half_width:
            return f"the intervals are within ±{schedule.until_half_width:g}"
        if findings.pulses >= _PULSES_TO_DRIVE and not findings.driven.any():
            return "more of the same light would show nothing"
        return "schedule.max_trials was reached" if trials == schedule.max_trials else None

    def _progress(self, findings: Findings) -> PulseProgress:
        iv, past, half_width = findings.iv, self._past, findings.half_width()
        if len(past) == _MOST_KEPT_ESTIMATES:
            del past[::2]
        past.append(_Past(findings.pulses, *np.array([iv.value, iv.high - iv.value], np.float32)))
        pairs = findings.notable_pairs(_MOST_SHOWN_PAIRS)
        at = tuple(pairs.T)
        return PulseProgress(
            units=self._units,
            hit_rate=findings.hit_rate,
            unlit_rate=findings.unlit_rate,
            driven=findings.driven,
            weak=findings.weak,
            refractory_trials=findings.refractory_trials,
            pairs=self._units[pairs],
            verdicts=[Verdict(each).name.lower() for each in findings.verdict[at]],
            cch=findings.cch.value[at],
            pulses=np.array([each.pulses for each in past]),
            iv=np.column_stack([each.iv[at] for each in past]),
            iv_half_width=np.column_stack([each.half_width[at] for each in past]),
            half_width=half_width if math.isfinite(half_width) else None,
            goal=self.settings.schedule.until_half_width,
        )

    def _conclusion(self, findings: Findings, reason: str) -> Conclude:
        names = [self.preparation.channels[index] for index in self._units]

        def links(verdict: Verdict) -> list[dict[str, str]]:
            pairs = findings.pairs(verdict)[:_MOST_CONCLUDED_LINKS]
            return [{"afferent": names[start], "efferent": names[to]} for to, start in pairs]

        text = (
            f"Stopped after {findings.pulses:,} pulses: {reason}. {verdict_words(findings, names)}"
        )
        details = {
            "stopped_because": reason,
            "pulses": findings.pulses,
            "supported": links(Verdict.SUPPORTED),
            "rejected": links(Verdict.REJECTED),
        }
        return Conclude.model_validate({"text": text, "details": details})
