"""From the evidence to a belief, and from the belief to the next sites to try."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from estimators.predictors.rest import Matrix
from estimators.search import belief as beliefs
from estimators.search.belief import HEIGHTS, Belief
from estimators.search.caution import Caution
from estimators.search.evidence import Evidence, Vector, likelihoods
from estimators.search.memory import Remembered, with_memory
from estimators.search.peers import Account, Hint, Peers

MAX_SITES = 4096
#: A leader with this confidence gets the trials of its own that a winner needs.
_NEARLY_SURE = 0.8
#: Among the first trials, one in so many goes to a site that the hints rank low.
_PROBE_EVERY, _PROBES = 4, 6
#: How much a first trial's worth grows by what it tells of untried neighbours.
_SPILL = 0.5
#: The leader's trials may exceed their best balance with its rivals' by this factor.
_LEAD = 1.5


class Engine:
    """Its owner changes `evidence`, `open` or `zero`, and then calls `changed`."""

    def __init__(
        self,
        sites: int,
        *,
        positions_um: Matrix | None = None,
        unlikeness: Matrix | None = None,
        hints: Sequence[Hint] = (),
        earlier: Sequence[Remembered] = (),
        tolerance: float = 0.1,
        seed: int = 0,
        caution: Caution | None = None,
    ) -> None:
        self.evidence = Evidence.none(sites)
        self.open = np.ones(sites, dtype=bool)
        #: The response of a site that does nothing. If unknown, that of a weak site stands in.
        self.zero: float | None = None
        self.caution = caution or Caution()
        self._peers = Peers(sites, positions_um, unlikeness, hints, self.caution)
        self._hints, self._earlier, self._tolerance = hints, earlier, tolerance
        self._scores = [hint.scores() for hint in hints]
        rng = np.random.default_rng(seed)
        self._lots, self._probe_lots = rng.random((2, sites))
        self._accounts: list[Account] = []
        self._judge_at = 0
        self._found: tuple[Belief, list[Account]] | None = None

    def changed(self) -> None:
        self._found = None

    def reconsider(self) -> None:
        """As `changed`, when earlier evidence no longer holds."""
        self._found, self._judge_at = None, 0

    @property
    def belief(self) -> Belief:
        return self._believe()[0]

    def choose(self, allowed: NDArray[np.bool_], pending: Sequence[int] = ()) -> int:
        """The allowed site whose trial is worth most, once the `pending` trials are in."""
        trials = self.evidence.trials + np.bincount(pending, minlength=len(allowed)).astype(int)
        number = int(trials.sum()) + 1
        if self._hints and number % _PROBE_EVERY == 0 and number <= _PROBES * _PROBE_EVERY:
            promise = sum(h.weight * s for h, s in zip(self._hints, self._scores, strict=True))
            low = allowed & self.open & (trials == 0) & (promise < np.median(promise))
            if low.any():
                return int((low * self._probe_lots).argmax())
        return int(np.where(allowed & self.open, self.worth(pending), -1).argmax())

    def worth(self, pending: Sequence[int] = ()) -> Vector:
        """How much of the leader's expected regret a trial at each site would settle."""
        belief, accounts = self._believe()
        # Only choosing keeps the accounts, so that looking at the belief changes nothing.
        if accounts is not self._accounts:
            total = int(self.evidence.trials.sum())
            self._accounts, self._judge_at = accounts, total + max(2, total // 6)
        leader, regret, variance = belief.leader, belief.regret.copy(), belief.variance.copy()
        noise, untried = belief.noise, belief.trials == 0
        trials = belief.trials + np.bincount(pending, minlength=len(noise)).astype(int)
        for site in pending:
            left = noise[site] / (noise[site] + variance[site])
            if untried[site]:
                regret *= 1 - untried * self._peers.likeness(accounts, np.array([site]))[0]
            regret[site] *= left
            variance[site] *= left
            untried[site] = False
        settled = variance**2 / (variance + noise)
        doubt = variance + variance[leader]
        worth = regret * settled / doubt
        # Many long shots each gain a little from knowing the leader better, and would together
        # give it every trial. So it keeps to the balance of Glynn and Juneja (2004).
        effort = belief.trials**2 / noise
        if untried[leader]:
            worth[leader] = worth.max() * (1.1 if self._hints else 1)
        elif effort[leader] <= _LEAD**2 * (effort.sum() - effort[leader]):
            worth[leader] = settled[leader] * (regret / doubt)[~untried].sum()
        if untried.any():
            # A first trial also tells of the untried sites around it.
            sites = np.flatnonzero(untried)
            near = self._peers.likeness(accounts, sites)[:, sites] ** 2
            np.fill_diagonal(near, 0)
            worth[sites] += _SPILL * np.sqrt(near @ worth[sites] ** 2)
        if belief.confidence >= _NEARLY_SURE and trials[leader] < self.caution.own_trials:
            worth[leader] = 2 * worth.max() + 1e-30
        # While nothing responds there is only noise to compare, so two trials in three look on.
        is_lost = self.evidence.is_quiet()[belief.trials > 0].all()
        if is_lost and trials.sum() >= _PROBES * _PROBE_EVERY and trials.sum() % 3:
            worth[trials >= self.caution.looks] *= 1e-9
        # Sites that are worth the same are drawn by lot, not by the last digits of a sum.
        return worth * (1 + 0.01 * self._lots) + 1e-300 * self._lots

    def _believe(self) -> tuple[Belief, list[Account]]:
        if self._found is None:
            evidence = self.evidence
            weak, reach = evidence.extent()
            log_likelihood, noise = likelihoods(evidence, weak, reach, HEIGHTS, self.caution)
            readings = beliefs.readings(log_likelihood, np.flatnonzero(evidence.trials))
            is_due = evidence.trials.sum() >= self._judge_at
            accounts = self._peers.accounts(readings) if is_due else self._accounts
            mean, variance = self._peers.expect(readings, accounts)
            prior = beliefs.prior(mean, variance, len(readings.sites), self.caution)
            likelihood, responses = np.exp(log_likelihood), weak + reach * HEIGHTS
            mass = likelihood * with_memory(prior, likelihood, responses, evidence, self._earlier)
            mass /= mass.sum(axis=1, keepdims=True)
            belief = Belief(
                weak=weak,
                reach=reach,
                mass=mass,
                noise=(mass * noise).sum(axis=1) * reach**2,
                trials=evidence.trials.copy(),
                open=self.open.copy(),
                tolerance=self._tolerance,
                zero=weak if self.zero is None else self.zero,
            )
            self._found = belief, accounts
        return self._found
