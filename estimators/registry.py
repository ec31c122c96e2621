"""The resting predictors by name, all behind one call."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.agc.predictor import adaptive_granger
from estimators.predictors import cross_mapping, distance, granger, linear
from estimators.predictors.rest import (
    Matrix,
    NotEnoughData,
    Options,
    Prediction,
    Rest,
    only_channels,
)
from estimators.screening import Screening, twins
from estimators.spikes import Spikes

__all__ = ["ESTIMATORS", "Connectivity", "NotEnoughData", "Options", "estimate", "minimum_rest_s"]

ESTIMATORS: dict[str, Callable[[Rest, Options], Prediction]] = {
    "fcf": cross_mapping.causal_flow,
    "fcf-lagged": cross_mapping.lagged_flow,
    "projection": linear.projection,
    "joint-projection": linear.joint_projection,
    "onset-projection": linear.onset_projection,
    "correlation": linear.correlation,
    "lagged-correlation": linear.lagged_correlation,
    "granger": granger.granger,
    "var": linear.autoregression,
    "distance": distance.nearness,
    "agc": adaptive_granger,
}


@dataclass(frozen=True)
class Connectivity:
    """`matrix` and `p_value` are `[efferent, afferent]`, NaN where undefined or untested.

    A site's score is the mean of its column over the other channels.
    """

    matrix: Matrix
    p_value: Matrix
    site_score: NDArray[np.float64]


def estimate(
    name: str,
    rest: Spikes,
    options: Options,
    *,
    usable: NDArray[np.bool_] | None = None,
    positions_um: Matrix | None = None,
    screening: Screening | None = None,
) -> Connectivity:
    """Run one predictor on the `usable` channels (by default, all).

    With a `screening`, its masks and exclusions hold too. Links between its twins are NaN, and
    twins count as one efferent in the scores.
    """
    if name not in ESTIMATORS:
        raise ValueError(f"no estimator is called {name!r}: choose from {', '.join(ESTIMATORS)}")
    n = rest.n_channels
    usable = np.ones(n, dtype=bool) if usable is None else np.asarray(usable)
    if usable.shape != (n,) or usable.dtype != bool:
        raise ValueError(f"usable must hold True or False for each of the {n} channels")
    if screening:
        rest, usable = screening.apply(rest), usable & screening.usable(n)
    if name != "distance" and rest.observed_s < minimum_rest_s(options):
        raise NotEnoughData(
            f"too little rest: {rest.observed_s:.1f} s was observed, "
            f"and at least {minimum_rest_s(options):.1f} s is needed"
        )
    if usable.sum() < 2:
        raise NotEnoughData(f"{usable.sum()} of {n} channels are usable, and 2 are needed")

    positions_um = None if positions_um is None else positions_um[usable]
    found = ESTIMATORS[name](Rest(only_channels(rest, usable), positions_um), options)
    matrix, p_value = np.full((n, n), np.nan), np.full((n, n), np.nan)
    matrix[np.ix_(usable, usable)] = found.matrix
    if found.p_value is not None and options.surrogates:
        p_value[np.ix_(usable, usable)] = found.p_value
    counts_for = np.ones(n)
    if screening and name != "distance":
        counts_for = twins.weights((screening.twins, screening.twin_shares), n)
        for pairs in (screening.twins, screening.twins[:, ::-1]):
            matrix[*pairs.T] = p_value[*pairs.T] = np.nan
    score = site_scores(matrix, counts_for)
    if found.rankable is not None:
        score[np.flatnonzero(usable)[~found.rankable]] = np.nan
    return Connectivity(matrix, p_value, score)


def minimum_rest_s(options: Options) -> float:
    """The shortest unbroken rest that gives an estimate at all. A useful one takes minutes."""
    flow_bins = cross_mapping.minimum_vectors(options) + cross_mapping.vector_bins(options)
    trial_ms = options.before_ms + options.pulse_ms + options.after_ms
    return max(flow_bins * options.bin_ms, 10 * trial_ms) / 1000


def site_scores(matrix: Matrix, counts_for: ArrayLike = 1.0) -> NDArray[np.float64]:
    """The mean of each column over the other channels, each weighted by what it `counts_for`."""
    counted = np.isfinite(matrix) & ~np.eye(len(matrix), dtype=bool)
    weights = counted * np.reshape(counts_for, (-1, 1))
    efferents = weights.sum(axis=0)
    return (matrix * weights).sum(axis=0, where=counted) / np.where(efferents, efferents, np.nan)
