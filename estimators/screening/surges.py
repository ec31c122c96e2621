"""Artefacts as counts show them: a surge that takes quiet and busy channels to one rate.

A network burst multiplies each channel's rate, and holds much of what even the busiest fire.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from estimators.screening.findings import Rules, Stretch
from estimators.screening.timing import Bins

Chosen = NDArray[np.bool_]

_FEWEST_CHANNELS = 8
#: Connectors and headstages carry runs of this many channels.
_BANKS = (32, 16)
#: Surges that hold this share of the busiest channels' spikes are how this tissue fires.
_ARTEFACT_BELOW_SHARE, _NEURAL_ABOVE_SHARE = 0.2, 0.5
_BURSTING_SHARE = 0.1
#: The quietest quarter's rate, as a share of the mean channel's.
_SKIPPED_SHARE, _FLAT_SHARE = 0.15, 0.7
_MOST_PER_MINUTE = 5.0
#: Between surges, the busiest quarter of the channels fires this fast in cortex, but not in a dish.
_BACKGROUND_HZ = 8.0
#: No network holds the typical electrode at this rate.
_IMPOSSIBLE_HZ = 450.0


class _Bar(NamedTuple):
    """What a surge must do to the quietest quarter of the channels."""

    quiet_hz: float
    #: Their rate, as a share of the mean channel's.
    even: float
    #: The share of them that fire.
    joining: float
    #: How many times more they gain than the busiest quarter.
    gain_ratio: float
    #: For each such surge, there may be this many of 40 % of its size that fail the bar.
    rivals: float
    #: The share of all the channels that reach a third of their rate.
    throughout: float = 0.0


_ARRAY = _Bar(quiet_hz=20.0, even=0.25, joining=0.5, gain_ratio=2.0, rivals=2.0)
#: Higher, since a bank's channels are neighbours, and neighbours burst together.
_BANK = _Bar(quiet_hz=45.0, even=0.5, joining=0.75, gain_ratio=5.0, rivals=0.5)
#: Where the tissue bursts, a surge must be far faster still, or leave no channel out.
_BURSTING_BANK = (
    _BANK._replace(quiet_hz=150.0, even=0.7, gain_ratio=2.0, throughout=0.8),
    _BANK._replace(throughout=0.9),
)
_LEAST_BURSTING_S = 100.0


def find_surges(
    bins: Bins, rules: Rules, has_fine_timing: bool
) -> tuple[list[Stretch], list[Stretch]]:
    """The artefacts, and the surges that may be either."""
    live = np.flatnonzero(bins.counts.any(axis=0))
    if len(bins.counts) < 40 or not len(live):
        return [], []
    counts = bins.counts[:, live]
    likely, doubtful = _judge(counts, bins.seconds, _ARRAY)
    artefact = _impossible(counts, bins.seconds) | _in_most_wells(bins, rules.wells)
    calm = counts[~(likely | doubtful | artefact)]
    has_background = len(calm) > 0 and _busy_hz(calm, bins.seconds) >= _BACKGROUND_HZ
    if rules.synchrony == "artefact":
        artefact |= likely | doubtful
    elif rules.synchrony == "auto" and has_background:
        artefact |= likely
    # Out of near silence, a network burst looks just the same. Only coincidences can tell.
    is_in_doubt = rules.synchrony == "auto" and (has_background or not has_fine_timing)
    doubtful = (likely | doubtful) & ~artefact & is_in_doubt
    found = [Stretch(a, b, "artefact") for a, b in bins.spans(artefact, margin=1).tolist()]
    doubts = [Stretch(a, b, "surge") for a, b in bins.spans(doubtful).tolist()]
    if not rules.wells:
        is_judged = rules.synchrony == "artefact" or (rules.synchrony == "auto" and has_background)
        bars: Sequence[_Bar] = (_BANK,)
        if is_judged and _is_bursting(calm):
            # Neighbours burst together. Coincidences tell that apart, or else minutes of counts.
            is_long = len(counts) * bins.seconds >= _LEAST_BURSTING_S
            bars = _BURSTING_BANK if is_long and not has_fine_timing else ()
        found += _in_banks(bins, live, artefact, bars if is_judged else ())
    return found, doubts


def _in_banks(bins: Bins, live: np.ndarray, masked: Chosen, bars: Sequence[_Bar]) -> list[Stretch]:
    """With no `bars`, only a rate that no neuron reaches makes an artefact."""
    found, n = [], bins.counts.shape[1]
    for size in (size for size in _BANKS if n >= 1.5 * size):
        for first in range(0, n, size):
            bank = live[(live >= first) & (live < first + size)]
            left = np.flatnonzero(~ndimage.binary_dilation(masked))
            counts, in_bank = bins.counts[:, bank][left], np.zeros_like(masked)
            in_bank[left] = _impossible(counts, bins.seconds)
            for bar in bars:
                in_bank[left] |= _judge(counts, bins.seconds, bar)[0]
            spans = bins.spans(in_bank, margin=1).tolist()
            found += [Stretch(start, stop, "artefact", bank.tolist()) for start, stop in spans]
            masked = masked | in_bank
    return found


def _busy_hz(counts: np.ndarray, bin_s: float) -> float:
    rates_hz = np.sort(counts.mean(axis=0)) / bin_s
    return float(rates_hz[-max(len(rates_hz) // 4, 1) :].mean())


def _judge(counts: np.ndarray, bin_s: float, bar: _Bar) -> tuple[Chosen, Chosen]:
    """The bins of likely artefacts, and those in doubt."""
    nothing, n = np.zeros(len(counts), bool), counts.shape[1]
    if n < _FEWEST_CHANNELS or not len(counts):
        return nothing, nothing
    order, quarter = np.argsort(counts.sum(axis=0), kind="stable"), max(n // 4, 3)
    quietest = counts[:, order[:quarter]]
    quiet, busy = quietest.mean(axis=1), counts[:, order[-quarter:]].mean(axis=1)
    whole, usual = counts.mean(axis=1), np.quantile(quiet, 0.95)
    noise = np.sqrt(max(usual, 0.5) / quarter)
    peaks = quiet >= np.maximum(max(bar.quiet_hz * bin_s, 2 * usual + 4 * noise), bar.even * whole)
    peaks[peaks] = (quietest[peaks] > np.median(quiet)).mean(axis=1) >= bar.joining
    peaks[peaks] = (counts[peaks] >= quiet[peaks, None] / 3).mean(axis=1) >= bar.throughout
    if not peaks.any():
        return nothing, nothing
    labels, _ = ndimage.label(peaks | (quiet > usual + 2 * noise))
    events = np.unique(labels[peaks])
    calm = ~ndimage.binary_dilation(np.isin(labels, events), iterations=2)
    if not calm.any():
        return nothing, nothing

    # Where the tissue has bursts of its own, a surge must go far beyond the largest of them.
    bursts = calm & (whole > 4 * np.median(whole) + 5 * np.sqrt(max(np.median(whole), 0.05) / n))
    if busy[bursts].sum() > _BURSTING_SHARE * busy[calm].sum():
        is_beyond = ndimage.maximum(quiet, labels, events) >= 3 * np.quantile(quiet[bursts], 0.99)
        # Or it must be flat across the channels, where the bursts all but skip the quiet ones.
        if quiet[bursts].sum() <= _SKIPPED_SHARE * whole[bursts].sum():
            in_quiet, in_all = (ndimage.sum(each, labels, events) for each in (quiet, whole))
            is_beyond |= in_quiet >= _FLAT_SHARE * in_all
        events = events[is_beyond]
    # An artefact stands alone. The largest of many bursts has others half its size.
    lesser = np.sort(ndimage.maximum(quiet, *_labelled(calm & (quiet > usual + 2 * noise))))
    sizes = ndimage.maximum(quiet, labels, events) if len(events) else np.empty(0)
    rivals = len(lesser) - np.searchsorted(lesser, 0.4 * sizes + 0.6 * np.median(quiet))
    events = events[rivals <= bar.rivals * len(events)]
    surges = np.isin(labels, events)
    share = 1 - busy[~ndimage.binary_dilation(surges, iterations=2)].mean() / busy.mean()
    if not len(events) or share > _NEURAL_ABOVE_SHARE:
        return nothing, nothing
    most = max(_MOST_PER_MINUTE * len(counts) * bin_s / 60, 5)
    if share > _ARTEFACT_BELOW_SHARE or len(events) > most:
        return nothing, surges
    quiet_gain, busy_gain = (
        ndimage.mean(rate, labels * peaks, events) / max(rate[calm].mean(), 1e-9)
        for rate in (quiet, busy)
    )
    artefact = np.isin(labels, events[quiet_gain >= bar.gain_ratio * busy_gain])
    return artefact, surges & ~artefact


def _labelled(chosen: Chosen) -> tuple[np.ndarray, np.ndarray]:
    labels, count = ndimage.label(chosen)
    return labels, np.arange(1, max(count, 1) + 1)


def _is_bursting(counts: np.ndarray) -> bool:
    """Whether the typical channel's counts vary far more than Poisson's."""
    sample = counts[:: len(counts) // 5000 + 1]
    return bool(np.median(sample.var(axis=0) / np.maximum(sample.mean(axis=0), 1e-9)) > 1.8)


def _impossible(counts: np.ndarray, bin_s: float) -> Chosen:
    """Unless they are merely the peaks of bursts, on electrodes that hear many neurons."""
    fewest, level = max(0.6 * counts.shape[1], 6), _IMPOSSIBLE_HZ * bin_s
    raised = np.flatnonzero(counts.sum(axis=1) >= fewest * level / 3)
    found = np.zeros(len(counts), bool)
    found[raised] = (counts[raised] >= level).sum(axis=1) >= fewest
    return found & ((~ndimage.binary_dilation(found)[raised]).sum() <= found.sum() / 4)


def _in_most_wells(bins: Bins, wells: list[int] | None) -> Chosen:
    """Wells share no neuron, so nothing neural reaches most of them in one bin."""
    well_of = np.array(wells or ())
    totals = [bins.counts[:, well_of == well].sum(axis=1) for well in np.unique(well_of)]
    raised = [total > np.quantile(total, 0.97) + 3 for total in totals if total.any()]
    if len(raised) < 4:
        return np.zeros(len(bins.counts), bool)
    return np.asarray(np.sum(raised, axis=0) >= max(0.7 * len(raised), 4))
