"""The monitor's check: the signed links now, and how far they are from the rest's."""

import numpy as np
from pydantic import Field

from estimators import intervals
from estimators.agc import live
from estimators.agc.design import RegressionDesign
from estimators.predictors.rest import only_channels
from estimators.screening import Rules, Screening, without_mishaps
from estimators.spikes import Spikes
from protocols.requests import (
    Answer,
    Job,
    Preparation,
    Span,
)

#: Only makes the next check quicker: no answer depends on it.
_recent = live.LiveLinks()


class LinkCheck(Answer):
    """Arrays cover the monitored channels only."""

    #: How far each channel's outgoing links are from rest: 1 warns, NaN cannot be judged.
    drift: np.ndarray
    #: Signed J `[efferent, afferent]`, once there is enough to fit.
    links: np.ndarray | None = Field(default=None, exclude=True)


class CheckLinks(Job[LinkCheck]):
    """The links at the end of `span`, and how far they are from those of `rest`."""

    answer_type = LinkCheck
    span: Span
    rest: Span | None
    stimuli: np.ndarray
    channel_indices: list[int]
    memory_s: float
    false_discovery_rate: float
    false_warnings_per_hour: float
    #: How the time since the rest is screened, and what the rest's own screening found.
    rules: Rules | None = None
    at_rest: Screening | None = None

    def spans(self) -> list[Span]:
        return [self.span, self.rest] if self.rest else [self.span]

    def run(self, spikes: Spikes, preparation: Preparation) -> LinkCheck:
        if self.rules:
            spikes = self._screened(spikes, self.rules)
        spikes = only_channels(spikes, np.isin(np.arange(spikes.n_channels), self.channel_indices))
        reader = live.Reader(RegressionDesign.of(spikes), spikes, self.stimuli)
        fit = _recent.fit(reader, self.span, self.memory_s)
        unjudged = np.full(spikes.n_channels, np.nan)
        if fit is None:
            return LinkCheck(drift=unjudged)
        baseline = _recent.baseline(reader, self.rest, self.memory_s) if self.rest else None
        return LinkCheck(
            drift=baseline.drift(fit, self.false_warnings_per_hour) if baseline else unjudged,
            links=live.signed_links(reader.design, fit, self.false_discovery_rate),
        )

    def placeholder(self, preparation: Preparation) -> LinkCheck:
        return LinkCheck(drift=np.zeros(len(self.channel_indices)))

    def _screened(self, spikes: Spikes, rules: Rules) -> Spikes:
        """A knocked cable links every channel to every other, and is no change in the tissue."""
        spikes = self.at_rest.apply(spikes) if self.at_rest else spikes
        recent = spikes.within(self.span)
        left = without_mishaps(recent, self.stimuli[:, :2], rules)
        mishaps = intervals.subtract(recent.observed, left.observed)
        return spikes.without(intervals.subtract(mishaps, self.rest or []))
