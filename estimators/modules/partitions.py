"""How well a partition fits a graph, and how much of an effect it contains."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.modules.graphs import undirected
from estimators.predictors.rest import Matrix
from estimators.significance import permutation_p

Labels = NDArray[np.int64]
NO_PART = -1


@dataclass(frozen=True)
class ModularityTest:
    modularity: float
    #: The mean and the 95th percentile with the labels permuted.
    null_mean: float
    null_high: float
    p_value: float


def modularity(graph: ArrayLike, labels: ArrayLike) -> float:
    """Newman's Q: the share of the weight that lies within groups, less the share that the
    channels' strengths would put there. NaN if there is no link.
    """
    return _within(*_excess(graph, labels))


def modularity_test(
    graph: ArrayLike, labels: ArrayLike, *, permutations: int = 999, seed: int = 0
) -> ModularityTest:
    """For a partition that was not chosen from this graph, such as hemisphere or shank."""
    if permutations < 1:
        raise ValueError(f"there are {permutations} permutations: give at least 1")
    excess, groups = _excess(graph, labels)
    found, rng = _within(excess, groups), np.random.default_rng(seed)
    if np.isnan(found):
        return ModularityTest(np.nan, np.nan, np.nan, np.nan)
    null = np.array([_within(excess, rng.permutation(groups)) for _ in range(permutations)])
    return ModularityTest(
        found, float(null.mean()), float(np.percentile(null, 95)), float(permutation_p(found, null))
    )


def share_within(excess_ks: NDArray[np.float64], labels: Labels, site: int) -> tuple[float, float]:
    """The share of a site's effect that falls in its own module, and the share of the channels.

    Each side is summed before it is held at zero, so that chance cancels and does not pile up.
    """
    scored = (labels != NO_PART) & np.isfinite(excess_ks) & (np.arange(len(labels)) != site)
    if labels[site] == NO_PART or not scored.any():
        return np.nan, np.nan
    own = labels[scored] == labels[site]
    inside, outside = (max(float(excess_ks[scored][side].sum()), 0.0) for side in (own, ~own))
    return inside / (inside + outside) if inside + outside else np.nan, float(own.mean())


def members(labels: Labels) -> list[NDArray[np.intp]]:
    """The channel indices of each group, in the order of the labels."""
    return [np.flatnonzero(labels == label) for label in np.unique(labels[labels != NO_PART])]


def as_labels(labels: ArrayLike, channels: int) -> Labels:
    """Whole numbers as they are, and names as their places in sorted order."""
    given = np.asarray(labels)
    if given.shape != (channels,):
        raise ValueError(f"there are {channels} channels, but labels has the shape {given.shape}")
    if given.dtype.kind not in "iu":
        return np.unique(given, return_inverse=True)[1].astype(np.int64)
    if (given < NO_PART).any():
        raise ValueError(f"a label is {given.min()}: use 0 or more, or -1 to leave a channel out")
    return given.astype(np.int64)


def _excess(graph: ArrayLike, labels: ArrayLike) -> tuple[Matrix, Labels]:
    weights = undirected(graph)
    groups = as_labels(labels, len(weights))
    kept = groups != NO_PART
    weights = weights[np.ix_(kept, kept)]
    shares = weights / (weights.sum() or np.nan)
    return shares - np.outer(shares.sum(axis=0), shares.sum(axis=0)), groups[kept]


def _within(excess: Matrix, groups: Labels) -> float:
    return float(excess.sum(where=groups[:, None] == groups)) if len(groups) else np.nan
