"""Reconstruct a tile of afferents from one efferent's neighbours, and score the result."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.flow.embedding import Bins, CrossMapDesign
from estimators.flow.jit import kernel
from estimators.flow.lanes import WIDTH, empty, load, repeat, store, widen
from estimators.flow.neighbors import Neighborhood

# A reconstruction that varies by less than this share of its level varies only by rounding.
_ROUNDING = 1e-12
# So much of a reconstruction stays in the fastest cache while every surrogate passes by.
_STEPS_IN_CACHE = 64


class Targets(NamedTuple):
    """The series that reconstructions are compared with: the truth first, then its surrogates."""

    series: list[NDArray]  # for each fold, [series, lag, step, lane]
    mean: NDArray[np.float64]  # [fold, series, lag, lane]
    norm: NDArray[np.float64]  # [series, lag, lane]; NaN for a constant series


class Agreement(NamedTuple):
    """Two scalings `[efferent, series, lane]` of the sum of reconstruction × series, both centred.

    Pearson's `r` divides it by the two spreads. `studentized` divides it by the root of the sum of
    its own squared terms, so a single bin, however large, is worth at most 1.
    """

    r: NDArray[np.float64]
    studentized: NDArray[np.float64]


def as_targets(series: list[NDArray]) -> Targets:
    mean = np.empty((len(series), *series[0].shape[:2], WIDTH))
    power = np.zeros_like(mean[0])
    for part, part_mean in zip(series, mean, strict=True):
        _summarize(part.reshape(-1, *part.shape[2:]), part_mean, power)
    return Targets(series, mean, np.sqrt(np.where(power > 0, power, np.nan)))


def compare(
    tile: NDArray, targets: Targets, efferents: Sequence[list[Neighborhood]], design: CrossMapDesign
) -> Agreement:
    """Agreement with each series, pooled over folds and averaged over target lags.

    Each fold is centred on its own mean. A held-out stretch that lies above the mean leaves a
    library that lies below it, and pooling without centring would read that as negative flow.
    """
    products, squares = np.zeros((2, len(efferents), *targets.norm.shape))
    moments = np.zeros((len(efferents), len(design.target_lags), 2, WIDTH))
    for index, fold in enumerate(design.folds):
        series, mean = targets.series[index], targets.mean[index]
        pooled = empty((len(fold.library),), np.promote_types(tile.dtype, np.int32))
        by_state, guess = empty((2, len(fold.test)), np.float64)
        for row, neighborhoods in enumerate(efferents):
            for at, lag in enumerate(design.target_lags):
                _reconstruct(tile, fold.library, lag, neighborhoods[index], pooled, by_state)
                _center(by_state, neighborhoods[index].test_label, guess, moments[row, at])
                _add_products(guess, series, mean, at, products[row], squares[row])
    power, level = moments[:, None, :, 0], moments[:, None, :, 1]
    r = products / np.sqrt(np.where(power > _ROUNDING**2 * level, power, np.nan)) / targets.norm
    studentized = np.where(np.isnan(r), np.nan, products / np.sqrt(np.where(squares, squares, 1)))
    return Agreement(r.mean(axis=2), studentized.mean(axis=2))


@kernel
def _reconstruct(
    tile: NDArray, library: Bins, lag: int, found: Neighborhood, pooled: NDArray, by_state: NDArray
) -> None:
    """Sum the targets of each library state, then take each test state's weighted mean."""
    for state in range(found.n_library_states):
        store(pooled, state, repeat(pooled.dtype.type(0)))
    for i in range(len(library)):
        state = found.library_label[i]
        store(pooled, state, load(pooled, state) + widen(load(tile, library[i] - lag), pooled))
    for row in range(len(found.starts) - 1):
        mean = repeat(0.0)
        for i in range(np.uint64(found.starts[row]), np.uint64(found.starts[row + 1])):
            mean += repeat(found.weight[i]) * widen(load(pooled, found.state[i]), by_state)
        store(by_state, row, mean)


@kernel
def _center(by_state: NDArray, label: NDArray, guess: NDArray, moments: NDArray) -> None:
    """Lay the reconstruction out in time, less its mean; add up its power and its mean's."""
    origin = load(by_state, 0)
    total = repeat(0.0)
    for state in label:
        total += load(by_state, state) - origin
    mean = origin + total * repeat(1 / len(label))
    power = load(moments, 0)
    for step in range(len(label)):
        deviation = load(by_state, label[step]) - mean
        store(guess, step, deviation)
        power += deviation * deviation
    store(moments, 0, power)
    store(moments, 1, load(moments, 1) + mean * mean * repeat(float(len(label))))


@kernel
def _add_products(
    guess: NDArray, series: NDArray, mean: NDArray, lag_index: int, sums: NDArray, squares: NDArray
) -> None:
    n_series, n_lags, n_steps, _ = series.shape
    for first in range(0, n_steps, _STEPS_IN_CACHE):
        for row in range(lag_index, n_series * n_lags, n_lags):
            total, power, center = load(sums, row), load(squares, row), load(mean, row)
            for step in range(first, min(first + _STEPS_IN_CACHE, n_steps)):
                value = widen(load(series, row * n_steps + step), guess)
                term = load(guess, step) * (value - center)
                total += term
                power += term * term
            store(sums, row, total)
            store(squares, row, power)


@kernel
def _summarize(series: NDArray, mean: NDArray, power: NDArray) -> None:
    """Means, and added sums of squares. Measured from its first step, a constant's is exactly 0."""
    n_rows, n_steps, _ = series.shape
    for row in range(n_rows):
        origin = widen(load(series, row * n_steps), power)
        total = squares = repeat(0.0)
        for step in range(n_steps):
            deviation = widen(load(series, row * n_steps + step), power) - origin
            total += deviation
            squares += deviation * deviation
        offset = total * repeat(1 / n_steps)
        store(mean, row, origin + offset)
        store(power, row, load(power, row) + (squares - total * offset))
