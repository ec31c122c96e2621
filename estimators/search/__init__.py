"""Find the most effective site with few trains: a Bayesian search that starts from the rest."""

from estimators.search.confirmation import Pattern, pattern_p
from estimators.search.policy import MAX_SITES, Objective, SiteSearch, Standing
from estimators.search.prior import RestingPrior, resting_prior

__all__ = [
    "MAX_SITES",
    "Objective",
    "Pattern",
    "RestingPrior",
    "SiteSearch",
    "Standing",
    "pattern_p",
    "resting_prior",
]
