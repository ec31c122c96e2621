"""Do fresh trials show the pattern that the search expects of its winner?"""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from estimators.effects import TrialCounts
from estimators.search.prior import occupancy
from estimators.significance import permutation_p


@dataclass(frozen=True)
class Pattern:
    """Weights on the occupancy of some channels, which turn a trial into one number."""

    channels: NDArray[np.intp]
    level: NDArray[np.intp]
    after_weight: NDArray[np.float64]
    before_weight: NDArray[np.float64]

    def strength_in(self, trials: TrialCounts) -> NDArray[np.float64]:
        before, after = (
            occupancy(side[trials.usable][:, :, self.channels], self.level)
            for side in (trials.before, trials.after)
        )
        return after @ self.after_weight + before @ self.before_weight


def pattern_p(
    pattern: Pattern,
    trials: TrialCounts,
    shams: TrialCounts,
    *,
    swaps: int = 9999,
    seed: int = 0,
    by_rank: bool = False,
) -> float:
    """Is the pattern stronger after trains than after shams? Tested by permuting those labels.

    It is exact if the pattern was fixed before these trials. By asking about one direction, it
    needs far fewer of them than a test of mean KS, which asks about all. `by_rank` keeps one wild
    trial from outweighing the others.
    """
    treated, control = pattern.strength_in(trials), pattern.strength_in(shams)
    if not (len(treated) and len(control)):
        return np.nan
    strengths = np.r_[treated, control]
    if by_rank:
        strengths = scipy.stats.rankdata(strengths.round(12))
    observed, pooled = strengths[: len(treated)].mean(), np.tile(strengths, (swaps, 1))
    dealt = np.random.default_rng(seed).permuted(pooled, axis=1, out=pooled)
    return float(permutation_p(observed, dealt[:, : len(treated)].mean(axis=1)))
