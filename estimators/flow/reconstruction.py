"""Reconstruct a tile of afferents from one efferent's neighbours, and score the result."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.flow.embedding import Bins, Design
from estimators.flow.jit import kernel
from estimators.flow.lanes import WIDTH, load, repeat, store, widen
from estimators.flow.neighbors import Neighborhood

# A reconstruction that varies by less than this share of its level varies only by rounding.
_ROUNDING = 1e-12


class Targets(NamedTuple):
    """The series that reconstructions are compared with: the truth first, then its surrogates."""

    series: list[NDArray]  # for each fold, [series, lag, step, lane]
    norm: NDArray[np.float64]  # [series, lag, lane]; NaN for a constant series


def as_targets(series: list[NDArray]) -> Targets:
    power = np.zeros((*series[0].shape[:2], WIDTH))
    for part in series:
        _add_power(part.reshape(-1, *part.shape[2:]), power)
    return Targets(series, np.sqrt(np.where(power > 0, power, np.nan)))


def correlate(
    tile: NDArray, targets: Targets, efferents: Sequence[list[Neighborhood]], design: Design
) -> NDArray[np.float64]:
    """Pearson's r `[efferent, series, lane]`, pooled over folds and averaged over target lags.

    Each fold is centred on its own mean. A held-out stretch that lies above the mean leaves a
    library that lies below it, and pooling without centring would read that as negative flow.
    """
    n_series, n_lags, _ = targets.norm.shape
    products = np.zeros((len(efferents), n_series, n_lags, WIDTH))
    moments = np.zeros((len(efferents), n_lags, 2, WIDTH))
    for index, (fold, series) in enumerate(zip(design.folds, targets.series, strict=True)):
        pooled = np.empty((len(fold.library), WIDTH), np.promote_types(tile.dtype, np.int32))
        by_state, guess = np.empty((2, len(fold.test), WIDTH))
        for row, neighborhoods in enumerate(efferents):
            for at, lag in enumerate(design.target_lags):
                _reconstruct(tile, fold.library, lag, neighborhoods[index], pooled, by_state)
                _center(by_state, neighborhoods[index].test_label, guess, moments[row, at])
                _add_products(guess, series, at, products[row])
    power, level = moments[:, None, :, 0], moments[:, None, :, 1]
    products /= np.sqrt(np.where(power > _ROUNDING**2 * level, power, np.nan))
    products /= targets.norm
    return products.mean(axis=2)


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
def _add_products(guess: NDArray, series: NDArray, lag_index: int, products: NDArray) -> None:
    n_series, n_lags, n_steps, _ = series.shape
    for row in range(lag_index, n_series * n_lags, n_lags):
        total = load(products, row)
        for step in range(n_steps):
            total += load(guess, step) * widen(load(series, row * n_steps + step), guess)
        store(products, row, total)


@kernel
def _add_power(series: NDArray, power: NDArray) -> None:
    """Sums of squares about the mean; measured from the first step, a constant's is exactly 0."""
    n_rows, n_steps, _ = series.shape
    for row in range(n_rows):
        origin = widen(load(series, row * n_steps), power)
        total = squares = repeat(0.0)
        for step in range(n_steps):
            deviation = widen(load(series, row * n_steps + step), power) - origin
            total += deviation
            squares += deviation * deviation
        store(power, row, load(power, row) + squares - total * total * repeat(1 / n_steps))
