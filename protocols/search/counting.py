"""The jobs that turn trials into evidence, clear of artefacts and of what screening finds."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from pydantic import Field

from estimators.effects import OverallEffect, TrialCounts, Windows, overall_effect
from estimators.screening import Artefact, Rules, Screening
from estimators.screening.bursts import artefact_beside_bursts
from estimators.screening.stimulus import fades_like_a_response
from estimators.screening.trials import screen_trials
from estimators.search import Pattern, pattern_p
from estimators.search.second.artefacts import artefact_in
from estimators.spikes import Spikes
from protocols.requests import Answer, Job, Preparation, Span
from protocols.search.jobs import Confirmation, around

A = TypeVar("A", bound=Answer)
#: Screening looks this far beyond a trial's windows.
SCREENING_MARGIN_S = 1.0
#: The artefact that all sites share is measured on the new trials, and on at least so many.
_SHARED_TRIALS = 32
#: Two measures of one artefact differ by this much, which is within the margin of each.
_SLACK_MS = 2.0


class Counted(Answer):
    usable: list[bool]
    #: `[trial, side, channel]`: the bins above the channel's level, before and after, or -1 where
    #: it cannot be read. None in a dry run.
    occupied: np.ndarray | None = None
    bins: int = 0

    @property
    def shares(self) -> np.ndarray:
        assert self.occupied is not None
        return np.where(self.occupied < 0, np.nan, self.occupied / self.bins)


class Review(Counted):
    #: What all sites share, or None if none is looked for; and by site, what some have beyond it.
    shared: Artefact | None = None
    own: dict[int, Artefact] = Field(default_factory=dict)
    #: Every channel that screening leaves out, by now.
    excluded: dict[int, str] = Field(default_factory=dict)


class CountOccupancy(Job[Counted]):
    """One trial, as it comes in."""

    answer_type = Counted
    trial: Span
    channels: np.ndarray
    level: np.ndarray
    windows: Windows
    reach_ticks: int
    artefact: Artefact | None
    excluded: list[int]

    def spans(self) -> list[Span]:
        return around([self.trial], self.reach_ticks)

    def run(self, spikes: Spikes, preparation: Preparation) -> Counted:
        artefact = self.artefact or Artefact.none(spikes.n_channels)
        counts = artefact.count(spikes, [self.trial], self.windows)
        unread = artefact.withheld(self.windows)
        unread[self.excluded] = True
        return Counted(
            usable=counts.usable.tolist(),
            occupied=_occupied(counts, self.channels, self.level, unread),
            bins=counts.after.shape[1],
        )

    def placeholder(self, preparation: Preparation) -> Counted:
        return Counted(usable=[True])


class _ScreeningJob(Job[A]):
    trials: list[Span]
    windows: Windows
    #: With the margin for screening, but no further than the stream has come.
    reach_ticks: int
    now_tick: int
    #: What is known so far. None: no artefact is looked for.
    artefact: Artefact | None
    rules: Rules
    at_rest: Screening
    resting_hz: np.ndarray
    bursts_at_rest: bool
    burst_hz: np.ndarray | None = None
    method: int = 2

    def spans(self) -> list[Span]:
        spans = around(self._every_trial(), self.reach_ticks)
        return [(start, min(stop, self.now_tick)) for start, stop in spans]

    def _every_trial(self) -> list[Span]:
        return self.trials

    def _measure(self, spikes: Spikes, trials: np.ndarray, usable: np.ndarray) -> Artefact:
        if self.method == 2:
            return artefact_in(spikes, trials, usable, self.bursts_at_rest)
        found = artefact_beside_bursts(spikes, trials, usable, self.burst_hz)
        return replace(found, after_ms=found.after_ms * usable)

    def _screen(
        self, spikes: Spikes, by_site: list[np.ndarray], artefact: Artefact | None
    ) -> Screening:
        artefact = artefact or Artefact.none(spikes.n_channels)
        clear = artefact.blank(spikes, np.array(self.trials), self.windows)
        return screen_trials(clear, by_site, self.rules, self.at_rest, self.resting_hz)


class ReviewTrials(_ScreeningJob[Review]):
    """Screen all the trials so far, measure each site's artefact, and count them again."""

    answer_type = Review
    #: The channel index of each trial's site.
    sites: list[int]
    #: How many were reviewed before, and the artefacts of their own that they showed.
    reviewed: int = 0
    own: dict[int, Artefact] = Field(default_factory=dict)
    channels: np.ndarray
    level: np.ndarray

    def run(self, spikes: Spikes, preparation: Preparation) -> Review:
        n, trials, sites = spikes.n_channels, np.array(self.trials), np.array(self.sites)
        by_site = {site: sites == site for site in dict.fromkeys(self.sites)}
        latest = trials[min(self.reviewed, max(len(trials) - _SHARED_TRIALS, 0)) :]
        shared = self.artefact
        if shared:
            grown = self._measure(spikes, latest, self.at_rest.usable(n))
            # Later trials go to a few strong sites, whose responses are no artefact of all.
            if self.reviewed < _SHARED_TRIALS or not self._fades(spikes, latest, grown, shared):
                shared |= grown
        found = self._screen(spikes, [trials[own] for own in by_site.values()], shared)
        spikes, usable = found.apply(spikes), found.usable(n)
        scored = np.zeros(len(trials), bool)
        occupied = np.zeros((len(trials), 2, len(self.channels)), np.int32)
        longer = dict(self.own)
        for site, own in by_site.items():
            artefact, others = shared or Artefact.none(n), usable & (np.arange(n) != site)
            if shared and own[self.reviewed :].any():
                longer[site] = self._measure(spikes, trials[own], others)
                is_longer = outgrows(longer[site], shared, others)
                if not is_longer or self._fades(spikes, trials[own], longer[site], shared):
                    del longer[site]
            artefact |= longer.get(site, artefact)
            counts = artefact.count(spikes, trials[own], self.windows)
            unread = artefact.withheld(self.windows) | ~usable
            scored[own] = counts.usable
            occupied[own] = _occupied(counts, self.channels, self.level, unread)
        return Review(
            usable=scored.tolist(),
            occupied=occupied,
            bins=counts.after.shape[1],
            shared=shared,
            own=longer,
            excluded=found.excluded,
        )

    def placeholder(self, preparation: Preparation) -> Review:
        return Review(usable=[True] * len(self.trials))

    def _fades(self, spikes: Spikes, trials: np.ndarray, found: Artefact, known: Artefact) -> bool:
        """Cutting such a rise would hide just the strongest sites. The confirmation gives it no
        such benefit of the doubt.
        """
        return self.method > 2 and fades_like_a_response(spikes, trials, found, known)


class ConfirmLeader(_ScreeningJob[Confirmation]):
    """Judge fresh trials against the shams that were mixed among them.

    The pattern must show twice. Windows that were fixed beforehand keep the test exact. Windows
    clear of whatever these trials show to be an artefact, or leave in doubt, keep it honest.
    """

    answer_type = Confirmation
    shams: list[Span]
    site: int
    pattern: Pattern
    spared: list[int]
    seed: int

    def _every_trial(self) -> list[Span]:
        return self.trials + self.shams

    def run(self, spikes: Spikes, preparation: Preparation) -> Confirmation:
        n = spikes.n_channels
        fixed = clear = self.artefact or Artefact.none(n)
        others = np.arange(n) != self.site
        if self.artefact:
            seen = self._measure(spikes, np.array(self.trials), self.at_rest.usable(n) & others)
            clear |= seen
            clear = replace(clear, after_ms=np.maximum(clear.after_ms, seen.doubtful_ms))
        found = self._screen(spikes, [np.array(self.trials)], self.artefact and clear)
        readable = found.usable(n) & ~clear.withheld(self.windows)
        targets = readable[self.pattern.channels]

        exact_p = self._p(self.pattern, *self._count(spikes, fixed))
        trials, shams = self._count(found.apply(spikes), clear)
        clear_p = self._p(
            Pattern(*(v[targets] for v in vars(self.pattern).values())), trials, shams
        )
        on_targets, on_spared = (
            overall_effect(trials, channels, shams=shams, seed=self.seed)
            for channels in (
                self.pattern.channels[targets],
                [i for i in self.spared if readable[i]],
            )
        )
        p_value = max(exact_p, clear_p) if targets.mean() >= 0.5 else 1.0
        return Confirmation(
            on_targets=replace(on_targets, p_value=p_value),
            on_spared=on_spared,
            uncleared_p=exact_p,
        )

    def placeholder(self, preparation: Preparation) -> Confirmation:
        unknown = OverallEffect(np.nan, (np.nan, np.nan), np.nan, np.nan, len(self.trials))
        return Confirmation(on_targets=unknown, on_spared=unknown)

    def _count(self, spikes: Spikes, artefact: Artefact) -> tuple[TrialCounts, TrialCounts]:
        trials, shams = (artefact.count(spikes, s, self.windows) for s in (self.trials, self.shams))
        return trials, shams

    def _p(self, pattern: Pattern, trials: TrialCounts, shams: TrialCounts) -> float:
        p_value = pattern_p(pattern, trials, shams, seed=self.seed, by_rank=True)
        return float(np.nan_to_num(p_value, nan=1.0))


def outgrows(artefact: Artefact, known: Artefact, usable: np.ndarray) -> bool:
    is_longer = (artefact.after_ms > known.after_ms + _SLACK_MS)[usable].any()
    return bool(is_longer or artefact.before_ms > known.before_ms + _SLACK_MS)


def _occupied(
    counts: TrialCounts, channels: np.ndarray, level: np.ndarray, unread: np.ndarray
) -> np.ndarray:
    sides = np.stack([counts.before, counts.after], axis=1)[..., channels]
    return np.where(unread[channels], -1, (sides > level).sum(axis=2)).astype(np.int32)
