"""The computations that the site search asks for, and what it shows."""

from dataclasses import replace

import numpy as np

from estimators.effects import OverallEffect, Windows, overall_effect
from estimators.registry import NotEnoughData, Options
from estimators.screening import Screening
from estimators.search import Pattern, RestingPrior, pattern_p, resting_prior
from estimators.search.verdicts import HintWorth
from estimators.spikes import Spikes
from protocols.jobs import count_trials
from protocols.requests import Answer, Job, Preparation, Request, Span
from protocols.strict import ProtocolError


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
    #: What that p-value would be if nothing that these trials show were taken for an artefact.
    uncleared_p: float | None = None


class StudyRest(Job[RestStudy]):
    """Learn from the rest how noisy a trial is, and which sites are alike."""

    answer_type = RestStudy
    span: Span
    masked: list[Span]
    usable: np.ndarray
    windows: Windows
    options: Options
    screening: Screening | None = None
    with_states: bool = False

    def spans(self) -> list[Span]:
        return [self.span]

    def run(self, spikes: Spikes, preparation: Preparation) -> RestStudy:
        rest = spikes.without(self.masked)
        rest = self.screening.apply(rest) if self.screening else rest
        try:
            prior = resting_prior(
                rest, self.usable, self.windows, self.options, with_states=self.with_states
            )
        except NotEnoughData as error:
            raise ProtocolError(f"the search cannot start: {error}") from error
        return RestStudy(prior=prior)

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
    """As method 1 asks for it."""

    answer_type = TrialWindows
    trial: Span
    windows: Windows
    reach_ticks: int

    def spans(self) -> list[Span]:
        return around([self.trial], self.reach_ticks)

    def run(self, spikes: Spikes, preparation: Preparation) -> TrialWindows:
        trials = count_trials(spikes, [self.trial], self.windows)
        if not trials.usable[0]:
            return TrialWindows(usable=False)
        return TrialWindows(usable=True, counts=np.concatenate([trials.before, trials.after]))

    def placeholder(self, preparation: Preparation) -> TrialWindows:
        return TrialWindows(usable=True)


class ConfirmSite(Job[Confirmation]):
    """As method 1 asks for it."""

    answer_type = Confirmation
    trials: list[Span]
    shams: list[Span]
    pattern: Pattern
    spared: list[int]
    windows: Windows
    reach_ticks: int
    seed: int

    def spans(self) -> list[Span]:
        return around(self.trials + self.shams, self.reach_ticks)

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


class ShowEstimates(Request[Answer]):
    """Show what the search believes of each site, tried or not."""

    sites: list[str]
    #: `[site, 3]`: the estimated effect, then the ends of its 95 % interval.
    effects: np.ndarray
    trials: np.ndarray
    chance_good: np.ndarray
    #: False at a site that has left the search.
    is_open: np.ndarray
    leader: str
    #: The chosen predictor, each earlier session, then the other predictors.
    hints: list[HintWorth]

    def best_first(self) -> list[int]:
        """The leader's place in `sites`, then the others' by their effects."""
        others = np.array(self.sites) != self.leader
        return list(np.lexsort((-self.effects[:, 0], others)).tolist())


def around(trials: list[Span], reach_ticks: int) -> list[Span]:
    return [(onset - reach_ticks, offset + reach_ticks) for onset, offset in trials]
