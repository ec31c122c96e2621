"""One linear network, fitted to the rest and then stimulated.

A channel's count in each fine bin is regressed on the recent counts of all, at several time
scales. Two things keep false links out: the whole array's recent count stands in for a shared
drive, and links are shrunk by their length and by their source, as far as the rest itself
suggests (MacKay 1992). The model is then given a train whose current spreads.
"""

import numpy as np
import scipy
from numpy.typing import NDArray

from estimators.geometry import in_pitches
from estimators.predictors.rest import Binned, Matrix, Options, Prediction, Rest

_BIN_MS = 10.0
_SCALES_MS = np.array([10.0, 40.0, 160.0])
#: Slower swings of a channel's own rate are no part of the network.
_DRIFT_MS = 3000.0
#: Links whose lengths lie between the same two of these, in pitches, are shrunk alike.
_BANDS = (0, 1.2, 2.1, 3.5, 6)
_FEWEST_FOR_A_DRIVE = 16
#: The rest cannot tell a hidden drive from the array's own diffuse excitation. This share of it is
#: taken to be the latter, which favours no site.
_RECURRENT_SHARE = 0.7
_CURRENT_PITCHES = 0.7
#: A large array is fitted in tiles of efferents, each from the channels nearest to it.
_TILE, _SOURCES = 128, 192
_ROUNDS, _SOLVER_STEPS = 4, 20
_BLOCK_BINS = 4096


def network_response(rest: Rest, options: Options) -> Prediction:
    binned = rest.binned(_BIN_MS)
    n, keeps = binned.counts.shape[1], np.exp(-binned.bin_ms / _SCALES_MS)
    distance = in_pitches(rest.positions_um)
    # With no layout, channels are tiled in their order, and all links are equally long.
    apart = np.abs(np.arange(n) - np.arange(n)[:, None]) if distance is None else distance
    bands = np.ones((n, n), int) if distance is None else np.digitize(distance, _BANDS)
    np.fill_diagonal(bands, 0)
    links = np.zeros((n, len(keeps), n))
    for tile in _tiles(np.arange(n), apart):
        outside = ~np.isin(np.arange(n), tile)
        sources = np.lexsort((apart[tile].min(axis=0), outside))[:_SOURCES]
        found = _links(*_moments(binned, sources, len(tile), keeps), bands[np.ix_(tile, sources)])
        links[np.ix_(tile, np.arange(len(keeps)), sources)] = found
    drive = np.eye(n) if distance is None else 1 / (1 + (distance / _CURRENT_PITCHES) ** 2) ** 2
    pulse, after = binned.bins_in(options.pulse_ms), binned.bins_in(options.after_ms)
    response = _stimulate(links.reshape(n, -1), keeps, drive, pulse, after)
    # A change of rate moves KS less on a channel that is seldom silent.
    mean = binned.counts.mean(axis=0, where=binned.valid[:, None])
    response[:, mean == 0] = np.nan
    return Prediction(np.abs(response) * np.exp(-mean.clip(max=3))[:, None])


def _tiles(channels: NDArray[np.intp], apart: Matrix) -> list[NDArray[np.intp]]:
    """Halve along the longest axis until each part is small enough. Each is in order."""
    if len(channels) <= _TILE:
        return [np.sort(channels)]
    among = apart[np.ix_(channels, channels)]
    one, other = np.unravel_index(among.argmax(), among.shape)
    order = channels[np.argsort(among[one] - among[other], kind="stable")]
    return [tile for half in np.array_split(order, 2) for tile in _tiles(half, apart)]


def _moments(
    binned: Binned, sources: NDArray[np.intp], efferents: int, keeps: np.ndarray
) -> tuple[Matrix, Matrix, np.ndarray]:
    """Covariances of the filtered past `[scale × source]` with itself and with the next bin of
    the first `efferents` sources, and the variance of the mean of such a bin.
    """
    history = binned.bins_in(2 * _SCALES_MS[-1])
    counted = np.zeros(len(binned.valid), dtype=bool)
    counted[binned.stretches(history + 1) + history] = True
    mean = binned.counts.mean(axis=0, where=binned.valid[:, None])[sources]
    slow = np.exp(-binned.bin_ms / _DRIFT_MS)
    states = np.zeros((len(keeps) + 1, len(sources), 1))
    products = np.zeros((len(keeps) * len(sources) + efferents,) * 2)
    for first in range(0, len(counted), _BLOCK_BINS):
        block = slice(first, first + _BLOCK_BINS)
        counts = (binned.counts[block, sources] - mean).T * binned.valid[block]
        drift, states[-1] = scipy.signal.lfilter([0, 1 - slow], [1, -slow], counts, zi=states[-1])
        counts = (counts - drift) * binned.valid[block]
        rows = []
        for k, keep in enumerate(keeps):
            past, states[k] = scipy.signal.lfilter([0, 1 - keep], [1, -keep], counts, zi=states[k])
            rows.append(past)
        columns = np.vstack([*rows, counts[:efferents]])[:, counted[block]]
        products += columns @ columns.T
    products /= counted.sum()
    past, now = slice(-efferents), slice(-efferents, None)
    noise = np.diag(products)[now].clip(1e-12) / counted.sum()
    return products[past, past], products[now, past], noise


def _links(among: Matrix, with_next: Matrix, noise: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """`[efferent, scale, source]`."""
    scales, sources = len(_SCALES_MS), bands.shape[1]
    # The drive is fitted freely, so the links have only what it leaves to explain.
    whole = np.kron(np.eye(scales * (sources >= _FEWEST_FOR_A_DRIVE), scales), np.ones(sources))
    shared = whole @ among
    to_drive = np.linalg.pinv(shared @ whole.T, hermitian=True)
    slopes, driven = to_drive @ shared, with_next @ whole.T @ to_drive
    among, with_next = among - shared.T @ slopes, with_next - driven @ shared
    group = np.tile(bands, scales) + (len(_BANDS) + 1) * np.repeat(np.arange(scales), sources)
    is_link = np.tile(bands > 0, scales)
    by_group, by_source = np.full(group.max() + 1, 1e-3), np.ones(sources)
    # The scales overlap, so only about half of a regressor's variance is its own.
    links, power = np.zeros_like(with_next), np.diag(among).clip(0) / 2
    for round_ in range(_ROUNDS):
        prior = by_group[group] * np.where(is_link, np.tile(by_source, scales), 1)
        ridge = noise[:, None] / prior
        links = _solve(among, ridge, with_next, links)
        energy, freedom = links**2 / prior, power / (power + ridge)
        found, expected = (np.bincount(group.ravel(), x.ravel()) for x in (energy, freedom))
        by_group *= (found + 1) / (expected + 1)
        if round_:
            found, expected = ((x * is_link).reshape(-1, sources).sum(0) for x in (energy, freedom))
            by_source *= (found * expected.sum() / (found.sum() or 1) + 4) / (expected + 4)
    links += _RECURRENT_SHARE * (driven - links @ slopes.T) @ whole
    return links.reshape(len(links), scales, sources)


def _solve(among: Matrix, ridge: Matrix, wanted: Matrix, start: Matrix) -> Matrix:
    """Each row's own ridge regression, by conjugate gradients on all at once."""
    solution, scaling = start.copy(), 1 / (np.diag(among) + ridge)
    residual = wanted - solution @ among - ridge * solution
    direction, last = np.zeros_like(solution), np.ones((len(solution), 1))
    for _ in range(_SOLVER_STEPS):
        size = (residual**2 * scaling).sum(axis=1, keepdims=True) + 1e-200
        direction, last = residual * scaling + size / last * direction, size
        moved = direction @ among + ridge * direction
        step = size / ((direction * moved).sum(axis=1, keepdims=True) + 1e-200)
        solution += step * direction
        residual -= step * moved
    return solution


def _stimulate(links: Matrix, keeps: np.ndarray, drive: Matrix, pulse: int, after: int) -> Matrix:
    """The mean change in the bins after each site's `drive[channel, site]` has ended."""
    past, total = np.zeros((len(keeps), *drive.shape)), np.zeros_like(drive)
    for step in range(pulse + after):
        # No rate can follow an unstable fit for ever.
        now = (links @ past.reshape(-1, len(drive))).clip(-10, 10)
        if step < pulse:
            now += drive
        else:
            total += now
        past += (1 - keeps)[:, None, None] * (now - past)
    return total / after
