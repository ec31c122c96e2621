"""Arrays in, arrays out: flow, effects, scores and the other estimators."""

from estimators.flow import FlowResult, causal_flow

__all__ = ["FlowResult", "causal_flow"]
