"""Channels that cannot influence each other, on which flow must find nothing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter
from scipy.stats import mannwhitneyu

from estimators.flow import causal_flow
from estimators.significance import ALPHA

MIN_PLATE_SPIKES = 300


def drifting_channels(
    rng: np.random.Generator, n_bins: int, n_channels: int, rate: float | None, drift_bins: float
) -> NDArray:
    """Poisson counts whose log rates wander independently; with no `rate`, the wandering itself.

    Each log rate is a first-order autoregression with unit variance and time constant `drift_bins`.
    """
    memory = np.exp(-1 / drift_bins)
    kicks = rng.normal(size=(n_bins, n_channels))
    kicks[1:] *= np.sqrt(1 - memory**2)
    drift = lfilter([1], [1, -memory], kicks, axis=0)
    return drift if rate is None else rng.poisson(rate * np.exp(drift - 0.5))


def score_plate(counts: NDArray, wells: NDArray, **options: Any) -> tuple[float, float, float]:
    """The AUC of flow within against across wells; the significant share across, then within."""
    active = counts.sum(axis=0) > MIN_PLATE_SPIKES
    result = causal_flow(counts[:, active], **options)
    same_well = wells[active, None] == wells[active]
    tested = np.isfinite(result.q_value)
    within, across = tested & same_well, tested & ~same_well
    wins = mannwhitneyu(result.flow[within], result.flow[across]).statistic
    significant = result.p_value <= ALPHA
    return (
        wins / within.sum() / across.sum(),
        significant[across].mean(),
        significant[within].mean(),
    )
