"""All pairs of channels, in pieces that bound the memory and spread over threads.

One search for each efferent serves every afferent and every surrogate. Each entry is summed by
one thread in a fixed order, so neither the threads nor the pieces change a result.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.flow import checks
from estimators.flow.channels import Channels
from estimators.flow.embedding import CrossMapDesign
from estimators.flow.lanes import WIDTH, zeros
from estimators.flow.neighbors import Neighborhood, find_neighbors
from estimators.flow.reconstruction import Targets, as_targets, compare
from estimators.flow.result import FlowResult, Reason
from estimators.flow.surrogates import Surrogates, Walks, plan_walks, play
from estimators.significance import q_values, tallied_p

NEIGHBOR_BYTES = 512 << 20
SURROGATE_BYTES = 64 << 20
_EFFERENTS_PER_TASK = 8
# Keeps a perfect reconstruction finite: its flow is 14.2.
_MAX_R = 1 - 1e-12
# A surrogate that equals the truth but for rounding counts against it.
_RANK_TOLERANCE = 1e-10

_Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


def cross_map(
    channels: Channels,
    design: CrossMapDesign,
    surrogates: Surrogates | None = None,
    efferents: ArrayLike | None = None,
    threads: int | None = None,
) -> FlowResult:
    efferents = checks.efferent_indices(efferents, channels.count)
    if threads is not None:
        checks.whole("threads", threads, 1)
    shape = (len(efferents), channels.count)
    r, p_value = np.full(shape, np.nan), np.full(shape, np.nan)
    reason = np.full(shape, Reason.TOO_SHORT, np.uint8)
    if all(fold.is_usable(design.neighbors) for fold in design.folds):
        with ThreadPoolExecutor(threads or _available_cores(), "flow") as pool:
            for rows in _slices(len(efferents), _efferents_in_memory(design)):
                found = list(pool.map(partial(_neighbors_of, channels, design), efferents[rows]))
                for columns in _slices(channels.count, WIDTH):
                    batches = _targets(channels, columns, design, surrogates, pool.map)
                    tile = channels.tiles[columns.start // WIDTH]
                    scores = _score(tile, batches, found, design, pool.map)
                    for matrix, score in zip((r, p_value, reason), scores, strict=True):
                        matrix[rows, columns] = score[:, : columns.stop - columns.start]
    if surrogates is None:
        p_value[:] = np.nan
    between = np.where(efferents[:, None] == np.arange(channels.count), np.nan, p_value)
    return FlowResult(np.arctanh(np.clip(r, -_MAX_R, _MAX_R)), p_value, q_values(between), reason)


def _neighbors_of(channels: Channels, design: CrossMapDesign, efferent: int) -> list[Neighborhood]:
    series = channels.series(efferent, len(design.lags))
    return find_neighbors(series, design, channels.valid)


def _targets(
    channels: Channels,
    columns: slice,
    design: CrossMapDesign,
    surrogates: Surrogates | None,
    each: _Map,
) -> Iterator[Targets]:
    """The true test stretch of a tile, followed by as many of its surrogates as fit at once."""
    tile, lags = channels.tiles[columns.start // WIDTH], design.target_lags
    truth = [tile[fold.test - lags[:, None]][None] for fold in design.folds]
    if surrogates is None:
        yield as_targets(truth)
        return
    (true,) = truth  # only a single fold is ever tested

    def plan(channel: int) -> Walks:
        series = channels.series(channel, len(design.lags))
        return plan_walks(surrogates, channel, series, design.lags)

    def fill(series: NDArray, first: int, part: slice) -> None:
        for i in range(part.start, part.stop):
            play(tile, surrogates.vectors, lags, walks, first + i, series[1 + i])

    plans = each(plan, range(columns.start, columns.stop))
    walks = Walks(*map(np.stack, zip(*plans, strict=True)))
    for batch in _slices(surrogates.how_many, SURROGATE_BYTES // true.nbytes):
        size = batch.stop - batch.start
        series = zeros((1 + size, *true.shape[1:-1]), tile.dtype)
        series[0] = true[0]
        list(each(partial(fill, series, batch.start), _slices(size, 16)))
        yield as_targets([series])


def _score(
    tile: NDArray,
    batches: Iterator[Targets],
    found: list[list[Neighborhood]],
    design: CrossMapDesign,
    each: _Map,
) -> tuple[NDArray, NDArray, NDArray]:
    """The r, p-value and reason `[efferent, lane]` of one tile."""
    r = np.empty((len(found), WIDTH))
    as_good, defined = np.zeros_like(r), np.zeros_like(r)

    def tally(targets: Targets, rows: slice) -> None:
        agreement = compare(tile, targets, found[rows], design)
        r[rows] = agreement.r[:, 0]
        every = agreement.studentized if design.studentize else agreement.r
        as_good[rows] += (every[:, 1:] >= every[:, :1] - _RANK_TOLERANCE).sum(axis=1)
        # The truth has a flow only because it varies, so it is ranked among surrogates that do.
        defined[rows] += np.isfinite(every[:, 1:]).sum(axis=1)

    for targets in batches:
        list(each(partial(tally, targets), _slices(len(found), _EFFERENTS_PER_TASK)))
    reason = np.where(np.isnan(r), Reason.CONSTANT_RECONSTRUCTION, Reason.DEFINED)
    reason[:, np.isnan(targets.norm[0]).any(axis=0)] = Reason.CONSTANT_AFFERENT
    reason[[all(part.is_constant for part in folds) for folds in found]] = Reason.CONSTANT_EFFERENT
    return r, np.where(np.isnan(r), np.nan, tallied_p(as_good, defined)), reason


def _efferents_in_memory(design: CrossMapDesign) -> int:
    entry_bytes = 18 * design.neighbors  # 12 for a state and its weight, and half again for ties
    each = sum(4 * len(fold.library) + entry_bytes * len(fold.test) for fold in design.folds)
    return NEIGHBOR_BYTES // each


def _slices(count: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
