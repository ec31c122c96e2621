"""The computations that the site search asks for."""

from dataclasses import replace

import numpy as np

from estimators.effects import OverallEffect, Windows, overall_effect
from estimators.registry import NotEnoughData, Options
from estimators.search import Pattern, RestingPrior, pattern_p, resting_prior
from estimators.spikes import Spikes
from protocols.jobs import count_trials
from protocols.model import ProtocolError
from protocols.requests import Answer, Job, Preparation, Span


class RestStudy(Answer):
    prior: RestingPrior


class TrialWindows(Answer):
    usable: bool
    #: Counts `[side, bin, channel]`, before and after. None if unusable, and in a dry run.
    counts: np.ndarray | None = None


class Confirmation(Answer):
    #: Its p-value is that of the expected pattern, which decides.
    on_targets: OverallEffect
    on_spared: OverallEffect


class StudyRest(Job[RestStudy]):
    """Learn from the rest how noisy a trial is, and which sites are alike."""

    answer_type = RestStudy
    span: Span
    masked: list[Span]
    usable: np.ndarray
    windows: Windows
    options: Options

    def spans(self) -> list[Span]:
        return [self.span]

    def run(self, spikes: Spikes, preparation: Preparation) -> RestStudy:
        rest = spikes.without(self.masked)
        try:
            return RestStudy(prior=resting_prior(rest, self.usable, self.windows, self.options))
        except NotEnoughData as error:
            raise ProtocolError(f"the search cannot start: {error}") from error

    def placeholder(self, preparation: Preparation) -> RestStudy:
        n = int(self.usable.sum())
        independent_channels = RestingPrior(
            channels=np.flatnonzero(self.usable),
            level=np.zeros(n, dtype=np.intp),
            occupancy=np.zeros(n),
            persistence=np.zeros(n),
            noise_covariance=np.eye(n),
            direction=np.ones((n, n), dtype=np.int8),
            unlikeness=1 - np.eye(n),
        )
        return RestStudy(prior=independent_channels)


class CountTrial(Job[TrialWindows]):
    answer_type = TrialWindows
    trial: Span
    windows: Windows
    reach_ticks: int

    def spans(self) -> list[Span]:
        return [(self.trial[0] - self.reach_ticks, self.trial[1] + self.reach_ticks)]

    def run(self, spikes: Spikes, preparation: Preparation) -> TrialWindows:
        trials = count_trials(spikes, [self.trial], self.windows)
        if not trials.usable[0]:
            return TrialWindows(usable=False)
        return TrialWindows(usable=True, counts=np.concatenate([trials.before, trials.after]))

    def placeholder(self, preparation: Preparation) -> TrialWindows:
        # With nothing learnt the search never settles, so a dry run shows the largest dose.
        return TrialWindows(usable=True)


class ConfirmSite(Job[Confirmation]):
    """Judge fresh trials against the shams that were mixed among them."""

    answer_type = Confirmation
    trials: list[Span]
    shams: list[Span]
    pattern: Pattern
    spared: list[int]
    windows: Windows
    reach_ticks: int
    seed: int

    def spans(self) -> list[Span]:
        reach = self.reach_ticks
        return [(onset - reach, offset + reach) for onset, offset in self.trials + self.shams]

    def run(self, spikes: Spikes, preparation: Preparation) -> Confirmation:
        trials = count_trials(spikes, self.trials, self.windows)
        shams = count_trials(spikes, self.shams, self.windows)
        on_targets, on_spared = (
            overall_effect(trials, channels, shams=shams, seed=self.seed)
            for channels in (self.pattern.channels, self.spared)
        )
        p_value = pattern_p(self.pattern, trials, shams, seed=self.seed)
        return Confirmation(on_targets=replace(on_targets, p_value=p_value), on_spared=on_spared)

    def placeholder(self, preparation: Preparation) -> Confirmation:
        unknown = OverallEffect(np.nan, (np.nan, np.nan), np.nan, np.nan, len(self.trials))
        return Confirmation(on_targets=unknown, on_spared=unknown)
