"""Arrays in, arrays out: flow, effects, scores and the other estimators."""

from estimators.flow import FlowResult, causal_flow
from estimators.online import OnlineFlow, OnlineResult

__all__ = ["FlowResult", "OnlineFlow", "OnlineResult", "causal_flow"]
