"""Silence that the rates rule out: the array drops out, or a channel dies.

Tissue is silent too, between bursts, waves and up states. But its silences come in all lengths,
or again and again. Those of a fault are few, and far longer than any other.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from estimators import intervals
from estimators.screening.findings import Stretch
from estimators.screening.timing import Bins, blocks, runs
from estimators.spikes import Spikes

#: A silence must be this many times longer than the natural ones, and lack this many spikes.
_APART, _MISSING_SPIKES = 4.0, 30
_SHORTEST_DROP_OUT_S, _SHORTEST_DEATH_S = 0.25, 10.0
_LONGEST_LULL_S = 3.0
#: Longer than a wave, a burst, or the pause after one.
_LONG_S = 30.0
#: A loose input still crosses the threshold now and then.
_RESIDUE = 0.05
#: With this many channels silent together, those that are too slow to tell are taken with them.
_BANK = 6


def find_drop_outs(bins: Bins) -> list[Stretch]:
    total = bins.counts.sum(axis=1)
    if not total.any():
        return []
    level = _usual_level(total, round(1 / bins.seconds))
    width = int(np.ceil(max(_SHORTEST_DROP_OUT_S / bins.seconds, _MISSING_SPIKES / level)))
    if width > len(total) / 4:
        return []
    sums = np.convolve(total, np.ones(width), "valid")
    is_low = np.convolve(sums <= _RESIDUE * level * width, np.ones(width)) > 0
    silences = runs(is_low)
    lengths, seconds = np.diff(silences).ravel(), len(total) * bins.seconds
    apart = silences[_stand_apart(lengths, most=max(3, seconds / 60))]
    if not len(apart) or is_low.all():
        return []
    is_outside = ~intervals.contains(intervals.merge(apart), np.arange(len(total)))
    smooth = ndimage.uniform_filter1d(total[is_outside] * 1.0, width)
    low_level, high_level = np.quantile(smooth, [0.1, 0.97])
    is_bursting = high_level > 6 * low_level
    chosen = np.zeros(len(total), bool)
    for start, stop in apart.tolist():
        length_s, lacking = (stop - start) * bins.seconds, low_level * (stop - start)
        heard = total[start:stop].sum()
        before = total[max(start - round(5 / bins.seconds), 0) : start]
        follows_burst = before.max(initial=0) > 8 * level + 10
        if is_bursting or (follows_burst and heard):
            # After a long burst, a culture falls silent by itself for a minute.
            chosen[start:stop] = length_s >= 3 * _LONG_S or (
                heard <= 0.005 * lacking and lacking >= 10 * _MISSING_SPIKES
            )
        else:
            # A lull under a shared drive is approached and left gradually.
            sides = total[max(start - width, 0) : start], total[stop : stop + width]
            beside = np.concatenate(sides).mean() * (stop - start)
            is_abrupt = heard <= 0.05 * beside or length_s >= _LONGEST_LULL_S
            chosen[start:stop] = is_abrupt and lacking >= _MISSING_SPIKES and heard <= 0.2 * lacking
    # What is left must be more than a few waves with silence between.
    if np.diff(runs(~chosen)).max(initial=0) * bins.seconds < min(_LONG_S, seconds / 4):
        return []
    return [Stretch(start, stop, "drop-out") for start, stop in bins.spans(chosen, 1).tolist()]


def find_deaths(spikes: Spikes) -> list[Stretch]:
    """A stretch for each time that a channel fell silent."""
    counts, edges = blocks(spikes, least_s=1.0, most=1800)
    if not len(counts):
        return []
    block_s, totals = spikes.observed_s / len(counts), counts.sum(axis=0)
    everyone = np.r_[0, np.cumsum(counts.sum(axis=1))]
    found: list[tuple[int, int, int]] = []
    for channel in np.flatnonzero(totals >= _MISSING_SPIKES).tolist():
        silences = runs(counts[:, channel] == 0)
        lengths = np.diff(silences).ravel()
        if lengths.max(initial=0) * block_s < _SHORTEST_DEATH_S:
            continue
        apart = intervals.merge(silences[_stand_apart(lengths + 1, most=3)])
        alive = intervals.subtract(np.array([[0, len(counts)]]), apart)
        if np.diff(alive).max(initial=0) < max(_LONG_S / block_s, 0.1 * len(counts)):
            continue  # it only ever had a few bursts
        for start, stop in apart.tolist():
            # What it would have fired, had it kept its share of the array's spikes.
            meanwhile = everyone[stop] - everyone[start]
            otherwise = everyone[-1] - meanwhile - totals[channel]
            expected = totals[channel] * meanwhile / max(otherwise, 1)
            active = np.count_nonzero(counts[:, channel])
            # In blocks too, since one burst holds many spikes.
            blocks_expected = active * (stop - start) / (len(counts) - (stop - start))
            if (
                (stop - start) * block_s >= _SHORTEST_DEATH_S
                and expected >= _MISSING_SPIKES
                and min(active, blocks_expected) >= 15
            ):
                found.append((channel, start, stop))
    found += _with_their_bank(counts, found)
    return [Stretch(int(edges[a]), int(edges[b]), "fell silent", [i]) for i, a, b in found]


def _with_their_bank(
    counts: NDArray[np.int32], deaths: list[tuple[int, int, int]]
) -> list[tuple[int, int, int]]:
    dead = np.zeros(len(counts), int)
    for _, start, stop in deaths:
        dead[start:stop] += 1
    named, more = {channel for channel, _, _ in deaths}, []
    for start, stop in runs(dead >= max(_BANK, 0.75 * dead.max())).tolist():
        expected = counts.sum(axis=0) * (stop - start) / max(len(counts) - (stop - start), 1)
        silent = np.flatnonzero(~counts[start:stop].any(axis=0) & (expected >= 7))
        more += [(channel, start, stop) for channel in silent.tolist() if channel not in named]
    return more


def _stand_apart(lengths: np.ndarray, most: float) -> NDArray[np.intp]:
    """The indices of up to `most` lengths that are all far above the others."""
    order = np.argsort(-lengths, kind="stable")
    ordered = np.r_[lengths[order], 0]
    breaks = np.flatnonzero((ordered[:-1] >= _APART * ordered[1:])[: int(most)])
    return order[: breaks[-1] + 1] if len(breaks) else order[:0]


def _usual_level(total: np.ndarray, smoothing: int) -> float:
    """The array's count in a typical bin, when it is firing at all."""
    smooth = ndimage.uniform_filter1d(total.astype(float), max(smoothing, 1))
    return float(np.median(smooth[smooth > _RESIDUE * total.mean()]))


def observed_part(spikes: Spikes, stretch: Stretch) -> int:
    span = [stretch.start_tick, stretch.stop_tick]
    return intervals.total_ticks(intervals.intersect(spikes.observed, span))
