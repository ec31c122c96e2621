"""Channels that carry the same spikes: shorts, cross-talk, dense arrays, a unit sorted twice."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from estimators.screening.findings import COINCIDENT_MS
from estimators.screening.timing import grid_ticks, is_fine, pieces, ticks_in
from estimators.spikes import Spikes

#: Pairs `[pair, 2]`, and the share of each one's spikes that the other has too.
Twins = tuple[NDArray[np.int64], NDArray[np.float64]]

_LEAST_SHARE = 0.05
_LEAST_SHARED = 12
#: Chance is judged at these lags, at which bursts and synapses still hold spikes together.
_CHANCE_LAG_MS = 2.0
_TIMES_CHANCE = 5.0
#: Twins show in any few minutes, so a large recording is sampled to about this many pairs.
_MOST_PAIRS, _PAIRS_AT_ONCE = 6_000_000, 250_000
_LEAST_SHARE_IN_COUNTS = 0.6
_MOST_BINS = 24_000


def find_twins(spikes: Spikes) -> Twins:
    return _by_timing(spikes) if is_fine(spikes) else _by_counts(spikes)


def weights(twins: Twins, n_channels: int) -> NDArray[np.float64]:
    """What each channel counts for, so that a neuron that several of them hear counts once."""
    pairs, shares = twins
    return 1 / (1 + np.bincount(pairs.ravel(), shares.ravel(), n_channels))


def _by_timing(spikes: Spikes) -> Twins:
    grid, n = grid_ticks(spikes), spikes.n_channels
    reach = ticks_in(spikes, COINCIDENT_MS) // grid * grid
    lag = max(ticks_in(spikes, _CHANCE_LAG_MS) // grid, 2) * grid
    ticks, channels = _sample(spikes, 3 * reach + grid)
    later = np.arange(1, len(ticks) + 1)
    near = _pairs(channels, later, np.searchsorted(ticks, ticks + reach + grid / 2), n)
    flank = np.searchsorted(ticks, [ticks + lag - reach - grid / 2, ticks + lag + reach + grid / 2])
    by_chance = _pairs(channels, flank[0], flank[1], n) / 2

    first, second = sparse.triu(near >= _LEAST_SHARED, k=1).nonzero()
    if not len(first):
        return np.empty((0, 2), np.int64), np.empty((0, 2))
    shared, chance = near[first, second], by_chance[first, second]
    pairs = np.column_stack([first, second]).astype(np.int64)
    shares = (shared - chance)[:, None] / np.bincount(channels, minlength=n)[pairs]
    # A copy of a large share stands out even from the chance coincidences of a fast burst.
    times = np.where(shares.max(axis=1) > 0.5, _TIMES_CHANCE / 2, _TIMES_CHANCE)
    found = (shared >= times * chance + _LEAST_SHARED) & (shares.max(axis=1) >= _LEAST_SHARE)
    return pairs[found], np.minimum(shares[found], 1)


def _sample(spikes: Spikes, reach: int) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """Evenly spread runs of spikes."""
    ticks = spikes.ticks
    probes = np.arange(0, len(ticks), len(ticks) // 5000 + 1)
    company = (np.searchsorted(ticks, ticks[probes] + reach) - probes).mean() if len(ticks) else 0
    every = int(len(ticks) * company // _MOST_PAIRS) + 1
    if every == 1:
        return ticks, spikes.channel_index
    kept = (np.arange(0, len(ticks) - 2000, 2000 * every)[:, None] + np.arange(2000)).ravel()
    return ticks[kept], spikes.channel_index[kept]


def _pairs(
    channels: np.ndarray, firsts: np.ndarray, stops: np.ndarray, n: int
) -> sparse.csr_array | np.ndarray:
    """How often two channels meet, in either order, if spike i meets `firsts[i]` to `stops[i]`."""
    met = stops - firsts

    def cells(part: slice) -> tuple[np.ndarray, np.ndarray]:
        own = met[part]
        others = np.arange(own.sum()) + np.repeat(firsts[part] - (np.cumsum(own) - own), own)
        return np.repeat(channels[part], own), channels[others]

    if n * n > (total := int(met.sum())):
        counts = sparse.csr_array((np.ones(total, np.int64), cells(slice(None))), (n, n))
        return counts + counts.T
    dense, step = np.zeros((n, n), np.int64), max(_PAIRS_AT_ONCE * len(met) // total, 1)
    for start in range(0, len(met), step):
        rows, columns = cells(slice(start, start + step))
        np.add.at(dense.reshape(-1), rows.astype(np.int64) * n + columns, 1)
    return dense + dense.T


def _by_counts(spikes: Spikes) -> Twins:
    """Two neurons under one drive still differ by their own Poisson noise. Copies do not."""
    bins = next(pieces(spikes), None)
    if bins is None or len(bins.counts) < 100:
        return np.empty((0, 2), np.int64), np.empty((0, 2))
    active = np.flatnonzero(bins.counts[:_MOST_BINS].sum(axis=0) >= 50)
    counts = bins.counts[:_MOST_BINS, active].astype(np.float32)
    totals, steps = counts.sum(axis=0, dtype=float), np.diff(counts, axis=0)
    products = steps.T @ steps / 2
    # Signs as well as sizes, or a few shared bursts would decide.
    alike, in_step = _normalised(products), _normalised(np.sign(steps).T @ np.sign(steps))
    # The noise of a difference between two channels at one mean, as a share of Poisson's.
    scaled = products / np.outer(totals, totals)
    noise = np.diag(scaled)[:, None] + np.diag(scaled) - 2 * scaled
    shared = 1 - noise / (1 / totals[:, None] + 1 / totals)
    likeness = np.minimum(np.minimum(alike, shared), in_step)
    # Neurons that burst together fire regularly, and so differ by less than Poisson's noise.
    mean = totals / len(counts)
    bursts = counts.var(axis=0) > mean * (1.3 + 1.5 * mean)
    least = np.where(bursts[:, None] | bursts, 0.97, _LEAST_SHARE_IN_COUNTS)
    pairs = np.argwhere(np.triu(likeness >= least, k=1))
    share = likeness[pairs[:, 0], pairs[:, 1], None]
    of_each = totals[pairs]
    spikes_shared = share * np.sqrt(of_each.prod(axis=1, keepdims=True))
    return active[pairs].astype(np.int64), np.minimum(spikes_shared / of_each, 1)


def _normalised(products: np.ndarray) -> np.ndarray:
    own = np.maximum(np.diag(products), 1)
    return products / np.sqrt(np.outer(own, own))
