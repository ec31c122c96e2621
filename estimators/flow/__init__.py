"""Functional causal flow (Nejatbakhsh et al. 2020): cross-mapping between all pairs of channels."""

from estimators.flow.embedding import minimum_bins
from estimators.flow.estimate import causal_flow, lagged_flow, warm_up
from estimators.flow.result import FlowResult, Reason

__all__ = ["FlowResult", "Reason", "causal_flow", "lagged_flow", "minimum_bins", "warm_up"]
