"""Rates that jump to another level and stay there: of one channel, or of the whole array."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from estimators import intervals
from estimators.screening.findings import Stretch
from estimators.screening.timing import blocks, runs, ticks_in
from estimators.spikes import Spikes

_BLOCK_S, _MOST_BLOCKS = 2.0, 200
_SHORTEST_BLOCKS = 3
_MOST_EPISODES = 6
#: The ratio of two levels that makes a step, and that makes noise if it also adds this rate.
STEP, NOISE_HZ = 4.0, 30.0
#: A step leaves at least this share of the time on each side; a level lasts this long.
_LEAST_SIDE, _LASTING_S = 0.05, 30.0
#: The array's state has changed when this share of its channels moves by this ratio.
_STATE_SHARE, _STATE_RATIO = 0.4, 1.5
_MOST_STATE_CHANGES = 2


def find_steps(spikes: Spikes) -> tuple[list[Stretch], list[int]]:
    """A stretch for each time that a channel was noisy or changed, and the changes of state."""
    counts, edges = blocks(spikes, _BLOCK_S, _MOST_BLOCKS)
    if len(counts) < 3 * _SHORTEST_BLOCKS:
        return [], []
    block_s = spikes.observed_s / len(counts)
    states = _state_changes(counts, block_s)
    # A median over three blocks ignores a brief artefact and keeps a step sharp.
    smooth = ndimage.median_filter(counts, size=(_SHORTEST_BLOCKS, 1), mode="mirror")
    is_high = smooth > _split_levels(smooth)
    n_edges = np.count_nonzero(np.diff(is_high, axis=0), axis=0)
    found = []
    for channel in np.flatnonzero((n_edges > 0) & (n_edges <= 2 * _MOST_EPISODES)).tolist():
        own, high = smooth[:, channel], is_high[:, channel]
        low_level, high_level = own[~high].mean(), own[high].mean()
        added_hz = (high_level - low_level) / block_s
        # Noise adds to a rate, so on a fast channel it makes a smaller ratio.
        is_added = added_hz >= 2 * NOISE_HZ and n_edges[channel] == 1 and high[-1]
        if high.sum() < _SHORTEST_BLOCKS or not (is_added or high_level >= STEP * low_level):
            continue
        clear = 1.2 if is_added else 1.5
        if np.quantile(own[high], 0.1) < clear * np.quantile(own[~high], 0.9) + 3:
            continue
        episodes, first_edge = runs(high), int(np.diff(high).argmax()) + 1
        is_dead = n_edges[channel] == 1 and high[0] and low_level <= 0.03 * high_level
        with_state = any(
            abs(first_edge - block) <= 2 and _follows(counts, block, high_level / max(low_level, 1))
            for block in states
        )
        if with_state:
            continue
        if (
            added_hz >= NOISE_HZ
            and not (is_dead and _lasts(high, block_s))
            and (high[-1] or high.mean() <= 0.5)
            and is_hiss(spikes, channel, edges[episodes], low_level / block_s)
        ):
            # A block on each side may hold the start or the end of it.
            spans = edges[np.clip(episodes + np.array([-1, 1]), 0, len(counts))].tolist()
            found += [Stretch(start, stop, "turned noisy", [channel]) for start, stop in spans]
        elif n_edges[channel] == 1 and _lasts(high, block_s):
            cause = "fell silent" if is_dead else "changed abruptly"
            found.append(Stretch(int(edges[first_edge]), spikes.stop_tick, cause, [channel]))
    return found, [int(edges[block]) for block in states]


def _split_levels(counts: NDArray[np.int32]) -> np.ndarray:
    """For each channel, the count that best parts its blocks in two (Otsu 1979, on roots)."""
    ordered = np.sort(counts, axis=0)
    roots = np.sqrt(ordered)
    below = np.arange(1, len(counts))[:, None]
    shortfall = np.cumsum(roots - roots.mean(axis=0), axis=0)[:-1]
    best = (shortfall**2 / (below * (len(counts) - below))).argmax(axis=0)
    return np.asarray(ordered[best, np.arange(counts.shape[1])])


def _lasts(high: NDArray[np.bool_], block_s: float) -> bool:
    shorter = min(high.sum(), (~high).sum())
    return bool(shorter >= _LEAST_SIDE * len(high) and shorter * block_s >= _LASTING_S)


def is_hiss(spikes: Spikes, channel: int, episodes: np.ndarray, usual_hz: float) -> bool:
    """Noise goes on evenly. A long burst of neurons swells, pulses and pauses."""
    start, stop = episodes[np.diff(episodes).argmax()]
    margin = (stop - start) // 10
    # In observed time, so that gaps are not taken for pauses. Half a minute of it is enough.
    seen = intervals.intersect(spikes.observed, [start + margin, stop - margin])
    if not len(seen):
        return False
    last = intervals.tick_after(seen, np.minimum(np.diff(seen).sum(), ticks_in(spikes, 30_000)))
    everyone, _ = blocks(spikes.within((seen[0, 0], int(last))), 0.25, 120)
    counts = everyone[everyone.any(axis=1), channel]
    if len(counts) < 8:
        return False
    low_hz, high_hz = np.quantile(counts, [0.15, 0.7]) / 0.25 - usual_hz
    return bool(low_hz >= 0.4 * max(high_hz, NOISE_HZ))


def _follows(counts: NDArray[np.int32], block: int, ratio: float) -> bool:
    """Whether a channel's step is within three times what the typical channel did then."""
    before, after = counts[:block].mean(axis=0) + 1, counts[block:].mean(axis=0) + 1
    typical = np.exp(abs(np.median(np.log(after / before))))
    return bool(_STATE_RATIO <= typical <= 8 and ratio <= 3 * typical)


def _state_changes(counts: NDArray[np.int32], block_s: float) -> list[int]:
    """The blocks at which much of the array moves, and stays moved for a minute or so."""
    side = max(round(min(60 / block_s, len(counts) / 6)), round(20 / block_s), _SHORTEST_BLOCKS + 2)
    counts = counts[:, np.quantile(counts, 0.75, axis=0) >= 5]
    if len(counts) < 2 * side + 1 or counts.shape[1] < 4:
        return []
    windows = np.sort(np.lib.stride_tricks.sliding_window_view(counts, side, axis=0), axis=2)
    low, middle, high = (windows[:, :, round(at * (side - 1))] for at in (0.15, 0.5, 0.85))
    rose = (low[side:] > high[:-side]) & (middle[side:] >= _STATE_RATIO * middle[:-side])
    fell = (low[:-side] > high[side:]) & (middle[:-side] >= _STATE_RATIO * middle[side:])
    roots = np.sqrt(windows).mean(axis=2)
    size = np.abs(roots[side:] - roots[:-side]).mean(axis=1)
    changing = ndimage.binary_dilation((rose | fell).mean(axis=1) >= _STATE_SHARE, iterations=2)
    changes = runs(changing).tolist()
    if len(changes) > _MOST_STATE_CHANGES:
        return []  # a slow rhythm
    return [side + start + int(size[start:stop].argmax()) for start, stop in changes]
