"""Spikes that are locked to the mains."""

import numpy as np
from scipy import sparse

from estimators.spikes import Spikes

_MAINS_HZ = (50.0, 60.0)
#: The mains wander by hundredths of a hertz, so their phase holds for about this long.
_BLOCK_MS = 2000
#: A gamma rhythm, or regular firing, has as much power this far to either side.
_ASIDE_HZ = 2.5
_LEAST_SHARE = 0.1
_LEAST_Z = 8.0
_MOST_EVENTS = 3_000_000


def find_mains(spikes: Spikes) -> tuple[float | None, dict[int, float]]:
    """The frequency, and for each channel that picks it up, the share of its spikes."""
    if not len(spikes.ticks):
        return None, {}
    step = len(spikes.ticks) // _MOST_EVENTS + 1
    ms = ((spikes.ticks[::step] - spikes.ticks[0]) * (1000 / spikes.ticks_per_second)).astype(int)
    block, within = np.divmod(ms, _BLOCK_MS)
    block = np.cumsum(np.r_[0, np.diff(block) > 0])
    n, n_blocks = spikes.n_channels, int(block[-1]) + 1
    rows = block * n + spikes.channel_index[::step]
    if n_blocks * n > len(rows):
        occupied, rows = np.unique(rows, return_inverse=True)
    else:
        occupied = np.arange(n_blocks * n)
    trains = sparse.coo_array(
        (spikes.count[::step].astype(np.float32), (rows, within)), (len(occupied), _BLOCK_MS)
    )
    in_block = trains.sum(axis=1).astype(float)

    def by_channel(values: np.ndarray) -> np.ndarray:
        return np.bincount(occupied % n, values, n)

    pairs = np.maximum(by_channel(in_block * (in_block - 1)), 1)
    found: dict[float, np.ndarray] = {}
    for mains_hz in _MAINS_HZ:
        shares = []
        # Crossings on both half-waves show only at twice the frequency.
        for hz in (mains_hz, 2 * mains_hz):
            at, below, above = _powers(trains, hz + _ASIDE_HZ * np.array([0, -1, 1]))
            aside = (below + above) / 2
            excess = by_channel(at) - np.maximum(by_channel(below), by_channel(above))
            spread = np.sqrt(by_channel(np.maximum(aside, in_block) ** 2))
            stands_out = (excess > _LEAST_Z * spread) & (excess > by_channel(aside) / 2)
            shares.append(np.sqrt(np.clip(excess / pairs, 0, 1)) * stands_out)
        share = np.maximum(*shares)
        found[mains_hz] = share * (share >= _LEAST_SHARE)
    mains_hz = max(found, key=lambda hz: found[hz].sum())
    locked = {int(i): float(found[mains_hz][i]) for i in np.flatnonzero(found[mains_hz])}
    return (mains_hz if locked else None), locked


def _powers(trains: sparse.coo_array, frequencies_hz: np.ndarray) -> np.ndarray:
    """`power[frequency, train]`."""
    phases = np.outer(np.arange(_BLOCK_MS) / 1000, 2 * np.pi * frequencies_hz)
    parts = trains @ np.hstack([np.cos(phases), np.sin(phases)]).astype(np.float32)
    return np.add(*np.split(parts.astype(float) ** 2, 2, axis=1)).T
