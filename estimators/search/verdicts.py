"""When a search on tissue may stop, how many trials confirm it, and what the hints were worth."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy
from scipy import special

from estimators.search.engine import Engine
from estimators.search.evidence import Vector

Ending = Literal["it was confident", "the best sites are tied", "nothing responds"]

#: A site that is this likely to be good is tied with the leader.
_TIED_CHANCE = 0.5
#: Sites are measured no more finely than this share of the leader's effect.
_FINEST_ERROR = 0.025
#: The trains, for each site and at the least, after which a search gives up looking for one.
_TRAINS_A_SITE, _FEWEST_TRAINS = 3, 60
_POWER = 0.99
_FEWEST_JUDGED = 8


@dataclass(frozen=True)
class HintWorth:
    """Spearman's correlation of a hint with the tried sites' effects, and its 95 % interval."""

    name: str
    is_earlier: bool
    rho: float | None
    low: float | None
    high: float | None

    @property
    def verdict(self) -> str:
        if self.low is None or self.high is None or self.rho is None:
            return "not yet judged"
        if self.low > 0:
            return "a good guide" if self.rho >= 0.6 else "of some help"
        if self.high < 0:
            return "misleading"
        return "worth little" if self.high < 0.5 else "of uncertain worth"


def ending(engine: Engine, confidence: float) -> Ending | None:
    """Why the search is over, if it is."""
    belief, trials = engine.belief, engine.evidence.trials
    if _is_unresponsive(engine):
        return "nothing responds"
    if trials[belief.leader] < engine.caution.own_trials:
        return None
    if belief.confidence >= confidence:
        return "it was confident"
    rise = belief.mean[belief.leader] - belief.zero
    is_exact = np.sqrt(belief.variance) <= _FINEST_ERROR * rise
    if is_exact[belief.leader] and belief.chance_best[is_exact].sum() >= confidence:
        return "the best sites are tied"
    return None


def tied_with_leader(engine: Engine) -> list[int]:
    """The tried sites that may well be as good, the likeliest first."""
    belief = engine.belief
    merit = belief.chance_good / max(belief.confidence, 1e-12) * (belief.trials > 0)
    order = np.argsort(-merit, kind="stable").tolist()
    return [site for site in order if merit[site] >= _TIED_CHANCE and site != belief.leader]


def ruled_out(engine: Engine, confidence: float) -> float:
    """The effect that, with this confidence, no open site exceeds."""
    belief = engine.belief
    return float(np.interp(confidence, belief.chance_all_below, belief.responses))


def ruled_out_site_by_site(engine: Engine, confidence: float) -> float:
    """As `ruled_out`, but by each site's own trials: many idle sites say little of one more."""
    evidence = engine.evidence
    limits = evidence.mean + special.ndtri(confidence) * np.sqrt(evidence.mean_variance)
    return max(float(limits[engine.open].max()), ruled_out(engine, confidence))


def trials_to_confirm(engine: Engine, alpha: float) -> float:
    """Trains, with as many shams, that all but surely show a cautious guess at the leader's effect.

    They are fixed before the first of them, so the test stays exact.
    """
    belief, evidence = engine.belief, engine.evidence
    leader = belief.leader
    effect = belief.quantile(0.16)[leader] - belief.zero
    if effect <= 0 or not evidence.trials[leader]:
        return math.inf
    at_rest = evidence.mean_variance[leader] * evidence.trials[leader]
    variance = at_rest + max(belief.noise[leader], at_rest)
    z_alpha, z_power = special.ndtri([1 - alpha, _POWER])
    return math.ceil(((z_alpha + z_power) / effect) ** 2 * variance + z_alpha**2 / 2)


def hint_worth(engine: Engine, name: str, hint: Vector, is_earlier: bool = False) -> HintWorth:
    """Against each site's own trials, which the hint has no part in. Their noise lowers it."""
    judged = (engine.evidence.trials > 0) & np.isfinite(hint)
    guess, found = hint[judged], engine.evidence.mean[judged]
    if len(guess) < _FEWEST_JUDGED or not (np.ptp(guess) and np.ptp(found)):
        return HintWorth(name, is_earlier, None, None, None)
    rho = float(np.corrcoef(scipy.stats.rankdata(guess), scipy.stats.rankdata(found))[0, 1])
    margin = 1.96 * math.sqrt(1.06 / (len(guess) - 3))
    low, high = np.tanh(np.arctanh(np.clip(rho, -0.999, 0.999)) + np.array([-margin, margin]))
    return HintWorth(name, is_earlier, rho, float(low), float(high))


def _is_unresponsive(engine: Engine) -> bool:
    evidence, is_open = engine.evidence, engine.open
    enough = max(_TRAINS_A_SITE * is_open.sum(), _FEWEST_TRAINS)
    return bool(evidence.trials.sum() >= enough and evidence.is_quiet()[is_open].all())
