"""Graphs from the activity of trials, and the pruning of any graph."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from estimators.predictors.moments import positive
from estimators.predictors.rest import Matrix, Prediction
from estimators.significance import tallied_p

Activity = NDArray[np.float64]


def correlation_graph(activity: ArrayLike, conditions: ArrayLike | None = None) -> Matrix:
    """The absolute correlation of `activity[trial, bin, channel]`, pooled over the trials.

    With a condition for each trial, each condition's mean time course is taken out first.
    """
    samples = _pooled(_residuals(activity, conditions))
    spread = np.sqrt(positive(_squares(samples)))
    return _without_diagonal(np.abs(samples.T @ samples) / np.outer(spread, spread))


def granger_graph(
    activity: ArrayLike,
    conditions: ArrayLike | None = None,
    *,
    published: bool = False,
    permutations: int = 199,
    seed: int = 0,
) -> Prediction:
    """What an afferent's bin adds to an efferent's own in predicting the efferent's next.

    The weight is ln(RSS reduced / RSS full), and its p-value comes from pairing the afferent
    with other trials. The `published` weight is 1 − p of a t-test of the reduced model's
    residual on the afferent: it averages 0.5 with no link, and is 1 for every clear one.
    """
    residuals = _residuals(activity, conditions, least_bins=2)
    own, following = _pooled(residuals[:, :-1]), _pooled(residuals[:, 1:])
    variance = positive(_squares(own))
    surprise = following - own * np.nan_to_num((own * following).sum(axis=0) / variance)
    reduced = positive(_squares(surprise))[:, None]
    if published:
        explained = np.minimum((surprise.T @ own) ** 2 / reduced / variance, 1 - 1e-12)
        freedom = len(own) - 2
        p_value = special.fdtrc(1, freedom, freedom * explained / (1 - explained))
        return Prediction(_without_diagonal(1 - p_value), _without_diagonal(p_value))

    def gain(afferents: Matrix) -> Matrix:
        novel = positive(variance - (own.T @ afferents) ** 2 / variance[:, None])
        return -np.log1p(-np.minimum((surprise.T @ afferents) ** 2 / reduced / novel, 1 - 1e-12))

    weights, rng = _without_diagonal(gain(own)), np.random.default_rng(seed)
    if not permutations:
        return Prediction(weights)
    by_trial, reached = own.reshape(len(residuals), -1, own.shape[1]), np.zeros_like(weights)
    for _ in range(permutations):
        reached += gain(rng.permutation(by_trial).reshape(own.shape)) >= weights
    return Prediction(
        weights, np.where(np.isnan(weights), np.nan, tallied_p(reached, permutations))
    )


def strongest_links(graph: ArrayLike, percentile: float) -> Matrix:
    """The paper's pruning: 1 for each link at or above the percentile of all, and else 0."""
    if not 0 <= percentile < 100:
        raise ValueError(f"the percentile is {percentile}: give 0 or more, and less than 100")
    weights = _without_diagonal(_square(graph))
    known = weights[np.isfinite(weights)]
    level = np.percentile(known, percentile) if len(known) else np.inf
    return ((weights >= level) & (weights > 0)).astype(float)


def undirected(graph: ArrayLike) -> Matrix:
    """The mean of the two directions. An undefined or negative weight is no link."""
    weights = _without_diagonal(_square(graph))
    weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)
    return (weights + weights.T) / 2


def chance_correlation(samples: float, channels: int) -> float:
    """What one channel in 20 reaches with some other, if all are independent white noise."""
    return float(-special.ndtri(0.025 / max(channels - 1, 1)) / np.sqrt(max(samples, 1)))


def _square(graph: ArrayLike) -> Matrix:
    weights = np.asarray(graph, dtype=float)
    if weights.ndim != 2 or len(weights) != weights.shape[1]:
        raise ValueError(f"a graph is a square matrix, but this has the shape {weights.shape}")
    return weights


def _residuals(activity: ArrayLike, conditions: ArrayLike | None, least_bins: int = 1) -> Activity:
    values = np.array(activity, dtype=float)
    if values.ndim != 3 or len(values) < 3 or values.shape[1] < least_bins:
        raise ValueError(
            f"activity has the shape {values.shape}: give [trial, bin, channel], "
            f"with at least 3 trials of {least_bins} bin(s)"
        )
    if not np.isfinite(values).all():
        raise ValueError("activity holds NaN or infinity: leave those trials out")
    if conditions is not None:
        kinds = np.asarray(conditions)
        if kinds.shape != (len(values),):
            raise ValueError(f"there are {len(values)} trials, but {kinds.size} conditions")
        for kind in np.unique(kinds):
            values[kinds == kind] -= values[kinds == kind].mean(axis=0)
    return values


def _pooled(activity: Activity) -> Matrix:
    samples = activity.reshape(-1, activity.shape[2])
    return samples - samples.mean(axis=0)


def _squares(samples: Matrix) -> NDArray[np.float64]:
    return np.einsum("ij,ij->j", samples, samples)


def _without_diagonal(weights: Matrix) -> Matrix:
    return np.where(np.eye(len(weights), dtype=bool), np.nan, weights)
