"""One channel's wild bins: far more crossings than it ever has otherwise, with the rest calm."""

import numpy as np

from estimators.screening.findings import Stretch
from estimators.screening.timing import Bins

_LEAST_HZ = 200.0
_LEAST_COUNT = 10
_FREAK_HZ, _RARE_SHARE = 450.0, 0.001
#: Below this rate, what fills more than this share of the bins is how the channel fires.
_IMPOSSIBLE_HZ, _MOST_SHARE = 600.0, 0.02


def find_wild_bins(bins: Bins) -> list[Stretch]:
    least = max(_LEAST_HZ * bins.seconds, _LEAST_COUNT)
    usual, found = bins.counts.mean(axis=0), []
    for channel in np.flatnonzero(bins.counts.max(axis=0) >= least).tolist():
        level = _second_mode(bins.counts[:, channel], least)
        if level is None:
            continue
        is_high = bins.counts[:, channel] >= level
        meanwhile = np.median(bins.counts[is_high][:200], axis=0)
        # A channel that fires in the network's bursts has a second mode too, but has company.
        is_impossible = meanwhile >= _IMPOSSIBLE_HZ * bins.seconds
        # A rare, very fast spell may meet a burst by chance, so its company must be nearly as fast.
        is_freak = is_high.mean() <= _RARE_SHARE and meanwhile[channel] >= _FREAK_HZ * bins.seconds
        least_company = max((0.4 if is_freak else 0.1) * level, 3)
        company = (meanwhile >= 2 * usual + least_company) & ~is_impossible
        company[channel] = False
        if not company.any() and (is_impossible[channel] or is_high.mean() <= _MOST_SHARE):
            spans = bins.spans(is_high, margin=1).tolist()
            found += [Stretch(start, stop, "wild bins", [channel]) for start, stop in spans]
    return found


def _second_mode(counts: np.ndarray, least: float) -> int | None:
    """The count from which bins stand apart. In a natural tail, far more are half as high."""
    ordered = np.sort(counts[counts >= least / 3])
    levels = np.unique(ordered[ordered >= least])
    below = np.searchsorted(ordered, levels)
    apart = below - np.searchsorted(ordered, 0.4 * levels) <= len(ordered) - below
    return int(levels[apart.argmax()]) if apart.any() else None
