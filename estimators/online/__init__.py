"""Estimates that are carried forward as counts arrive, so that each bin is worked on once."""

from estimators.online.flow import OnlineFlow, warm_up
from estimators.online.sums import OnlineResult

__all__ = ["OnlineFlow", "OnlineResult", "warm_up"]
