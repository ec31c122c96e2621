"""Spike trains with known answers, on a clock of 1 kHz."""

import numpy as np
from scipy.signal import lfilter

from estimators.spikes import Spikes


def spikes_from_counts(counts, bin_ticks=1, start_tick=0):
    bins, channels = np.nonzero(counts)
    return Spikes(
        ticks=start_tick + bins.astype(np.int64) * bin_ticks,
        channel_index=channels.astype(np.int32),
        count=counts[bins, channels].astype(np.int32),
        observed=np.array([[start_tick, start_tick + len(counts) * bin_ticks]]),
        n_channels=counts.shape[1],
        ticks_per_second=1000.0,
        resolution_ticks=bin_ticks,
    )


def slow_noise(rng, shape, memory, axis=0):
    """Unit variance, with a correlation of `memory` between neighbours along `axis`."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=shape), axis=axis)


def driven_counts(rng, bins=3000, channels=6, lag=1):
    """Channel 0 drives channel 1, `lag` bins later. The others are independent."""
    rate = np.exp(0.7 * slow_noise(rng, (bins, channels), 0.6))
    counts = rng.poisson(2 * rate)
    counts[lag:, 1] = rng.poisson(0.3 + counts[:-lag, 0])
    return counts
