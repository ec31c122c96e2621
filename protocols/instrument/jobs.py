"""The counting that the optogenetic experiment asks for. Offline analysis runs the same."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from estimators.instrument import Findings, Verdict, count_lags, count_responses, weigh
from estimators.instrument.correlogram import REACH_MS, Correlograms
from estimators.instrument.responses import Responses
from estimators.predictors.rest import only_channels
from estimators.spikes import Spikes
from protocols.instrument.settings import PulseSettings
from protocols.requests import Answer, Job, Preparation, Request, Span
from protocols.strict import ProtocolError

_MOST_NAMED = 3


class PulseCounts(Answer):
    """Both are None in a dry run, where there is nothing to count."""

    responses: Responses | None = None
    correlograms: Correlograms | None = None

    def plus(self, more: Self) -> Self:
        if not (self.responses and self.correlograms and more.responses and more.correlograms):
            return more
        return type(self)(
            responses=self.responses + more.responses,
            correlograms=self.correlograms + more.correlograms,
        )

    def findings(self, settings: PulseSettings) -> Findings:
        assert self.responses and self.correlograms
        return weigh(
            self.responses, self.correlograms, settings.lags_ms, settings.false_discovery_rate
        )


class CountPulses(Job[PulseCounts]):
    """Count the responses to some pulses, and the correlograms around the spikes of `span`."""

    answer_type = PulseCounts
    span: Span
    reach_ticks: int
    onset_ticks: np.ndarray
    withheld_ticks: np.ndarray
    settings: PulseSettings

    def spans(self) -> list[Span]:
        return [(self.span[0] - self.reach_ticks, self.span[1] + self.reach_ticks)]

    def run(self, spikes: Spikes, preparation: Preparation) -> PulseCounts:
        spikes = only_channels(spikes, followed(preparation.channels, self.settings))
        try:
            return count_pulses(
                spikes, self.span, self.onset_ticks, self.withheld_ticks, self.settings
            )
        except ValueError as error:
            raise ProtocolError(str(error)) from error

    def placeholder(self, preparation: Preparation) -> PulseCounts:
        return PulseCounts()


class PulseProgress(Request[Answer]):
    """Show what the pulses have found so far. Units and pairs are channel indices."""

    units: np.ndarray
    hit_rate: np.ndarray
    unlit_rate: np.ndarray
    driven: np.ndarray
    weak: np.ndarray
    refractory_trials: np.ndarray
    #: The notable links as (efferent, afferent), with the verdict and correlogram of each.
    pairs: np.ndarray
    verdicts: list[str]
    cch: np.ndarray
    #: The pulses behind each estimate so far, and `[pair, estimate]` of the instrument.
    pulses: np.ndarray
    iv: np.ndarray
    iv_half_width: np.ndarray
    #: What the stopping rule looks at: None while too many instruments are weak.
    half_width: float | None
    goal: float


def count_pulses(
    spikes: Spikes, span: Span, onsets: np.ndarray, withheld: np.ndarray, settings: PulseSettings
) -> PulseCounts:
    return PulseCounts(
        responses=count_responses(spikes, onsets, withheld, settings.windows()),
        correlograms=count_lags(spikes, span),
    )


def followed(channels: Sequence[str], settings: PulseSettings) -> np.ndarray:
    """Whether each channel is one of those whose pairs are estimated."""
    return np.isin(channels, settings.channels or channels)


def reach_ms(settings: PulseSettings) -> float:
    """How far beyond its span a count reads, with room for a source's own bins."""
    return max(REACH_MS, *map(abs, settings.windows().reach_ms)) + 1


def link_names(findings: Findings, verdict: Verdict, names: Sequence[str]) -> str:
    pairs = findings.pairs(verdict)
    shown = [f"{names[afferent]} → {names[efferent]}" for efferent, afferent in pairs[:_MOST_NAMED]]
    more = f" and {len(pairs) - len(shown):,} more" if len(pairs) > len(shown) else ""
    return ", ".join(shown) + more


def verdict_words(findings: Findings, names: Sequence[str]) -> str:
    """The finding in a few sentences."""
    if not findings.pulses:
        words = "No pulse could be counted."
    elif not findings.driven.any():
        words = "The light drives no unit."
    elif findings.weak.all():
        words = "Every instrument is weak, so no link could be tested."
    else:
        found = link_names(findings, Verdict.SUPPORTED, names)
        words = f"The instrument supports {found or 'no link'}."
    for verdict, fate in (
        (Verdict.REJECTED, "the instrument rejects"),
        (Verdict.UNDECIDED, "the instrument leaves open"),
        (Verdict.UNTESTED, "no instrument can test"),
    ):
        if claimed := link_names(findings, verdict, names):
            words += f" The correlogram claims {claimed}, which {fate}."
    return words
