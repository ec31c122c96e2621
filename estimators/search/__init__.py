"""Find the best site in few trials: `Search` for any outcome, `TissueSearch` for spikes."""

from estimators.search.confirmation import Pattern, pattern_p
from estimators.search.gaussian.policy import MAX_SITES, SiteSearch, Standing
from estimators.search.objective import Objective
from estimators.search.prior import RestingPrior, resting_prior
from estimators.search.search import Search

__all__ = [
    "MAX_SITES",
    "Objective",
    "Pattern",
    "RestingPrior",
    "Search",
    "SiteSearch",
    "Standing",
    "pattern_p",
    "resting_prior",
]
