"""A Poisson array under slow shared drives, and faults written apart from the simulated rig's.

Rows are `[time_s, channel]`.
"""

import numpy as np

from estimators.spikes import Spikes
from tests.estimators.synthetic_spikes import slow_noise, spikes_from_counts

RATE, SECONDS, N = 30_000, 240, 48
ALL = np.arange(N)


def cortex(seed=0, seconds=SECONDS):
    rng = np.random.default_rng(seed)
    drives = slow_noise(rng, (seconds * 50, 4), 0.94) @ rng.normal(0, 0.3, (4, N))
    counts = rng.poisson(rng.lognormal(np.log(4), 1.3, N).clip(0.3, 50) * np.exp(drives) / 50)
    step, channel = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
    return np.c_[(step + rng.random(len(step))) / 50, channel]


def culture(seed=0):
    """Near silence, and every few seconds a burst that takes in every channel."""
    rng = np.random.default_rng(seed)
    gains, parts = rng.lognormal(np.log(15), 0.6, N), [hiss(ALL, 0, SECONDS, 0.3, rng)]
    for start in np.cumsum(rng.uniform(4, 12, SECONDS // 12)):
        channel = np.repeat(ALL, rng.poisson(gains * rng.uniform(0.5, 1.5)))
        parts.append(np.c_[start + rng.gamma(2, 0.06, len(channel)), channel])
    return np.concatenate(parts)


def hiss(channels, start_s, stop_s, hz, rng=None):
    rng = rng or np.random.default_rng(1)
    count = rng.poisson(hz * (stop_s - start_s) * len(channels))
    return np.c_[rng.uniform(start_s, stop_s, count), rng.choice(channels, count)]


def together(times_s, channels, share=0.7, jitter_s=0.0002):
    rng = np.random.default_rng(2)
    event, which = np.nonzero(rng.random((len(times_s), len(channels))) < share)
    return np.c_[times_s[event] + rng.normal(0, jitter_s, len(event)), np.array(channels)[which]]


def knock(start_s, channels=ALL, length_s=0.6):
    jolts_s = start_s + np.random.default_rng(3).uniform(0, length_s, round(160 * length_s))
    return together(jolts_s, channels)


def silenced(rows, channels, start_s, stop_s):
    return rows[~(np.isin(rows[:, 1], channels) & (start_s <= rows[:, 0]) & (rows[:, 0] < stop_s))]


def as_spikes(*parts, seconds=SECONDS):
    rows = np.concatenate(parts)
    rows = rows[(rows[:, 0] >= 0) & (rows[:, 0] < seconds)]
    ticks, channels = np.divmod(np.unique((rows[:, 0] * RATE).astype(int) * N + rows[:, 1]), N)
    ticks, observed = ticks.astype(np.int64), np.array([[0, seconds * RATE]])
    return Spikes(
        ticks, channels.astype(np.int32), np.ones(len(ticks), np.int32), observed, N, RATE
    )


def as_counts(*parts):
    return spikes_from_counts(as_spikes(*parts).binned(RATE // 20)[0], 50)


def seconds_of(stretches, spikes):
    spans = [(each.start_tick, each.stop_tick) for each in stretches]
    return np.reshape(spans, (-1, 2)) / spikes.ticks_per_second
