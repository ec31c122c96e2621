"""The flow estimators."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.spatial.distance import cdist

from estimators.flow import embedding
from estimators.flow.embedding import Fold
from estimators.flow.result import FlowResult, Reason
from estimators.multiple_testing import q_values


def causal_flow(
    activity: ArrayLike,
    dimension: int = 7,
    delay: int = 1,
    neighbors: int = 30,
    test_fraction: float = 0.1,
    surrogates: int = 199,
    seed: int = 0,
    *,
    valid: ArrayLike | None = None,
    surrogate_kind: Literal["twin", "shift"] = "twin",
    variant: Literal["paper", "authors"] = "paper",
    efferents: Sequence[int] | NDArray[np.integer] | None = None,
    threads: int | None = None,
) -> FlowResult:
    """Flow between all pairs of channels of `activity[time, channel]`."""
    embedding.check_embedding(dimension, delay, neighbors)
    embedding.check_test_fraction(test_fraction)
    embedding.check_whole("surrogates", surrogates, 0)
    if surrogate_kind not in ("twin", "shift") or variant not in ("paper", "authors"):
        raise ValueError(f"unknown surrogate_kind {surrogate_kind!r} or variant {variant!r}")
    values, present = _read(activity, valid)
    lags = np.arange(dimension) * delay
    vectors = embedding.whole_vectors(present, lags[-1])
    fold = embedding.final_fold(vectors, lags[-1], test_fraction)
    paths = None
    if surrogates and fold.is_usable(neighbors):
        rng = np.random.default_rng(seed)
        shifts = rng.integers(1, len(vectors), (surrogates, 1))
        paths = vectors[(shifts + np.arange(-len(fold.test), 0)) % len(vectors)]
        if surrogate_kind == "twin":
            paths = np.stack([_twins(x, vectors, lags, paths.shape, rng) for x in values.T], -1)
    authors = variant == "authors"
    targets = lags if authors else lags[:1]
    return _estimate(values, [fold], lags, targets, neighbors, authors, efferents, paths)


def lagged_flow(
    activity: ArrayLike,
    dimension: int = 7,
    delay: int = 1,
    neighbors: int = 30,
    *,
    lag: int = 3,
    blocks: int = 10,
    valid: ArrayLike | None = None,
    efferents: Sequence[int] | NDArray[np.integer] | None = None,
    threads: int | None = None,
) -> FlowResult:
    """Flow from the afferent `lag` bins earlier, cross-validated over `blocks` stretches."""
    embedding.check_embedding(dimension, delay, neighbors)
    embedding.check_whole("lag", lag, 0)
    embedding.check_whole("blocks", blocks, 2)
    values, present = _read(activity, valid)
    lags = np.arange(dimension) * delay
    reach = max(lags[-1], lag)
    folds = embedding.block_folds(embedding.whole_vectors(present, reach), reach, blocks)
    return _estimate(values, folds, lags, np.array([lag]), neighbors, False, efferents, None)


def warm_up() -> None:
    """Compile or load what count data need."""
    causal_flow(np.random.default_rng(0).poisson(1, (200, 2)), surrogates=1)


def _read(activity: ArrayLike, valid: ArrayLike | None) -> tuple[NDArray, NDArray]:
    values = np.asarray(activity, dtype=np.float64)
    if values.ndim != 2:
        raise ValueError(f"activity has shape {values.shape}: give [time, channel]")
    present = ~np.isnan(values).any(axis=1)
    return values, present if valid is None else present & np.asarray(valid)


def _twins(
    x: NDArray, vectors: NDArray, lags: NDArray, shape: tuple, rng: np.random.Generator
) -> NDArray:
    _, state, size = np.unique(
        x[vectors[:, None] - lags], axis=0, return_inverse=True, return_counts=True
    )
    members, first = np.argsort(state, kind="stable"), np.cumsum(size) - size
    path = np.empty(shape, np.int32)
    at = rng.integers(len(vectors), size=shape[0])
    for step, draw in enumerate(rng.random(shape[::-1])):
        path[:, step] = vectors[at]
        at = (members[first[state[at]] + (draw * size[state[at]]).astype(int)] + 1) % len(vectors)
    return path


def _estimate(
    values: NDArray,
    folds: list[Fold],
    lags: NDArray,
    targets: NDArray,
    neighbors: int,
    weighted: bool,
    efferents: ArrayLike | None,
    paths: NDArray | None,
) -> FlowResult:
    channels = np.arange(values.shape[1])
    rows = channels if efferents is None else np.asarray(efferents)
    flow, p_value = np.full((2, len(rows), len(channels)), np.nan)
    reason = np.full(flow.shape, Reason.TOO_SHORT, np.uint8)
    if not all(fold.is_usable(neighbors) for fold in folds):
        return FlowResult(flow, p_value, p_value.copy(), reason)
    truth = _unit([values[fold.test - targets[:, None]] for fold in folds])
    if paths is not None:
        paths = paths.reshape(*paths.shape[:2], -1)
        null = np.stack(
            [_unit([values[path - targets[:, None, None], channels]]) for path in paths]
        )
    for row, efferent in enumerate(rows):
        x = values[:, efferent]
        parts = []
        for fold in folds:
            states, state = np.unique(x[fold.test[:, None] - lags], axis=0, return_inverse=True)
            squared = cdist(states, x[fold.library[:, None] - lags], "sqeuclidean")
            edge = np.partition(squared, neighbors - 1)[:, [neighbors - 1]]
            i, j = np.nonzero(squared <= edge)
            tied = squared[i, j] == edge[i, 0]
            weight = np.where(
                tied, ((neighbors - np.bincount(i, ~tied)) / np.bincount(i, tied))[i], 1
            )
            if weighted:
                weight *= np.exp(-np.sqrt(squared[i, j]) / (np.nanstd(x) or 1))
            mean = sparse.csr_array((weight / np.bincount(i, weight)[i], (i, j)), squared.shape)
            parts.append(np.stack([(mean @ values[fold.library - lag])[state] for lag in targets]))
        guess = _unit(parts)
        r = (guess * truth).sum(axis=1).mean(axis=0)
        flow[row] = np.arctanh(np.clip(r, -1 + 1e-12, 1 - 1e-12))
        reason[row] = np.where(np.isnan(r), Reason.CONSTANT_RECONSTRUCTION, 0)
        reason[row, np.isnan(truth).any(axis=(0, 1))] = Reason.CONSTANT_AFFERENT
        if paths is not None:
            chance = np.einsum("sltc,ltc->sc", null, guess) / len(targets)
            p = (1 + (chance >= r - 1e-9).sum(axis=0)) / (1 + np.isfinite(chance).sum(axis=0))
            p_value[row] = np.where(np.isnan(r), np.nan, p)
    q_value = q_values(np.where(rows[:, None] == channels, np.nan, p_value))
    return FlowResult(flow, p_value, q_value, reason)


def _unit(parts: list[NDArray]) -> NDArray:
    centered = np.concatenate([part - part.mean(axis=1, keepdims=True) for part in parts], axis=1)
    norm = np.linalg.norm(centered, axis=1, keepdims=True)
    return centered / np.where(norm > 1e-10, norm, np.nan)
