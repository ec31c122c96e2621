"""What a flow matrix `[efferent, afferent]` says about a network, and how far to trust it.

A channel's flow to itself says nothing about the network and dwarfs the rest, so every summary
here leaves it out.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.flow import checks, defaults
from estimators.flow.channels import Channels
from estimators.flow.cross_map import cross_map
from estimators.flow.embedding import CrossMapDesign, Fold, delay_lags, final_fold, whole_vectors


class Relation(IntEnum):
    """What channel j is to channel i, at `[i, j]`."""

    UNDEFINED = 0
    INDEPENDENT = 1
    UPSTREAM = 2
    DOWNSTREAM = 3
    RECIPROCAL = 4


class Components(NamedTuple):
    scores: NDArray[np.float64]  # [afferent, component]
    explained: NDArray[np.float64]  # each component's share of the variance


class GroupFlow(NamedTuple):
    groups: NDArray  # the distinct labels, sorted
    flow: NDArray[np.float64]  # [efferent group, afferent group]


def classify_pairs(flow: ArrayLike, p_value: ArrayLike, alpha: float = 0.05) -> NDArray[np.uint8]:
    """A `Relation` for each pair, from which of its two flows are positive and significant.

    Give q-values as `p_value` to control false discoveries. A pair that lacks a test in either
    direction is undefined.
    """
    flow, p_value = _between_channels(flow), np.asarray(p_value, dtype=np.float64)
    if p_value.shape != flow.shape:
        raise ValueError(f"p_value has shape {p_value.shape}: give that of flow, {flow.shape}")
    if not 0 < alpha < 1:
        raise ValueError(f"alpha is {alpha!r}: give a number between 0 and 1, such as 0.05")
    untested = np.isnan(flow) | np.isnan(p_value)
    drives = (flow > 0) & (p_value <= alpha)
    return np.select(
        [untested | untested.T, drives & drives.T, drives, drives.T],
        [Relation.UNDEFINED, Relation.RECIPROCAL, Relation.UPSTREAM, Relation.DOWNSTREAM],
        Relation.INDEPENDENT,
    ).astype(np.uint8)


def causal_vectors(flow: ArrayLike) -> NDArray[np.float64]:
    """`[afferent, efferent]`: row j is the flow from j to every other channel, and NaN at j."""
    return _between_channels(flow).T


def principal_components(flow: ArrayLike, components: int = 2) -> Components:
    """Each afferent's place among the causal vectors; NaN for one with no defined flow.

    A missing entry takes its efferent's mean, which pulls the afferent in no direction. Each
    component is signed so that its largest loading is positive. Components past the rank are NaN.
    """
    checks.whole("components", components, 1)
    vectors = causal_vectors(flow)
    known = ~np.isnan(vectors)
    placed = known.any(axis=1)
    scores, explained = np.full((len(vectors), components), np.nan), np.full(components, np.nan)
    mean = _ratio(np.nansum(vectors, axis=0), known.sum(axis=0))
    centered = np.where(known, vectors - mean, 0)[placed]
    if centered.any():
        _, spread, axes = np.linalg.svd(centered, full_matrices=False)
        rank = min(components, int((spread > 1e-12 * np.nanmax(np.abs(vectors))).sum()))
        axes = axes[:rank]
        axes *= np.sign(axes[np.arange(rank), np.abs(axes).argmax(axis=1)])[:, None]
        scores[placed, :rank] = centered @ axes.T
        explained[:rank] = spread[:rank] ** 2 / (spread**2).sum()
    return Components(scores, explained)


def gini_coefficients(flow: ArrayLike) -> NDArray[np.float64]:
    """How unevenly each afferent's flow falls on its n efferents: 0 if evenly, 1 − 1/n if on one.

    Negative flow is chance and counts as none. An afferent with no positive flow gives NaN.
    """
    ascending = np.sort(np.maximum(causal_vectors(flow), 0), axis=1)  # NaN sorts last
    count = (~np.isnan(ascending)).sum(axis=1)
    balance = 2 * np.arange(1, ascending.shape[1] + 1) - count[:, None] - 1
    return _ratio(np.nansum(balance * ascending, axis=1), count * np.nansum(ascending, axis=1))


def group_flow(flow: ArrayLike, groups: ArrayLike) -> GroupFlow:
    """The mean of the defined flows between each two groups; `groups` labels each channel."""
    flow, groups = _between_channels(flow), np.asarray(groups)
    if groups.shape != flow.shape[:1]:
        raise ValueError(
            f"groups has shape {groups.shape}: give one label for each of the {len(flow)} channels"
        )
    labels, index = np.unique(groups, return_inverse=True)
    member = np.eye(len(labels))[index]
    known = ~np.isnan(flow)
    total = member.T @ np.where(known, flow, 0) @ member
    return GroupFlow(labels, _ratio(total, member.T @ known @ member))


def flow_by_dimension(
    activity: ArrayLike,
    dimensions: Sequence[int],
    delay: int = defaults.DELAY,
    neighbors: int = defaults.NEIGHBORS,
    test_fraction: float = defaults.TEST_FRACTION,
    *,
    valid: ArrayLike | None = None,
) -> NDArray[np.float64]:
    """Flow `[dimension, efferent, afferent]`, all on the bins that the largest dimension allows."""
    checks.whole("the number of dimensions", len(dimensions), 1)
    for dimension in dimensions:
        checks.embedding(dimension, delay, neighbors)
    channels = Channels(activity, valid)
    lags = delay_lags(max(dimensions), delay)
    fold = _held_out(channels, lags[-1], test_fraction)
    designs = [CrossMapDesign([fold], lags[:size], lags[:1], int(neighbors)) for size in dimensions]
    return np.stack([cross_map(channels, design).flow for design in designs])


def flow_by_library_size(
    activity: ArrayLike,
    sizes: Sequence[int],
    dimension: int = defaults.DIMENSION,
    delay: int = defaults.DELAY,
    neighbors: int = defaults.NEIGHBORS,
    test_fraction: float = defaults.TEST_FRACTION,
    *,
    valid: ArrayLike | None = None,
) -> NDArray[np.float64]:
    """Flow `[size, efferent, afferent]` on one test set, from the newest `size` library vectors.

    A real influence grows with the library; flow that is still rising asks for a longer recording.
    """
    checks.embedding(dimension, delay, neighbors)
    checks.whole("the number of sizes", len(sizes), 1)
    channels = Channels(activity, valid)
    lags = delay_lags(dimension, delay)
    library, test = _held_out(channels, lags[-1], test_fraction)
    for size in sizes:
        checks.whole("library size", size, 1, len(library))
    folds = [Fold(library[len(library) - size :], test) for size in sizes]
    designs = [CrossMapDesign([fold], lags, lags[:1], int(neighbors)) for fold in folds]
    return np.stack([cross_map(channels, design).flow for design in designs])


def _held_out(channels: Channels, reach: int, test_fraction: float) -> Fold:
    checks.test_fraction(test_fraction)
    return final_fold(whole_vectors(channels.valid, reach), reach, test_fraction)


def _between_channels(flow: ArrayLike) -> NDArray[np.float64]:
    matrix = np.array(flow, dtype=np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"flow has shape {matrix.shape}: give the full matrix over all channels")
    np.fill_diagonal(matrix, np.nan)
    return matrix


def _ratio(top: NDArray, bottom: NDArray) -> NDArray[np.float64]:
    return top / np.where(bottom > 0, bottom, np.nan)
