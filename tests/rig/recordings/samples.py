"""A small known recording, and ways to look at what a reader made of it."""

import numpy as np
import pytest

from rig.errors import RigError
from rig.recordings import ReadOptions, read_recording

RATE = 30_000


def known_spikes(n=300, channels=(1, 2, 10), seconds=20, seed=0):
    """Sample numbers in order, and the channel number of each."""
    random = np.random.default_rng(seed)
    samples = np.sort(random.choice(seconds * RATE, n, replace=False))
    return samples, random.choice(channels, n)


def read(path, **options):
    return read_recording(path, ReadOptions(**options))


def refusal(path, **options):
    with pytest.raises(RigError) as caught:
        read(path, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def events(recording):
    """Every spike as `(seconds, channel)`."""
    spikes = recording.spikes
    times_s = np.repeat(spikes.ticks / spikes.ticks_per_second, spikes.count)
    names = [recording.channels[i] for i in np.repeat(spikes.channel_index, spikes.count)]
    return expected(times_s, names)


def expected(times_s, names):
    return sorted((round(float(t), 6), str(name)) for t, name in zip(times_s, names, strict=True))


def trials(recording):
    rate = recording.spikes.ticks_per_second
    return [
        (round(each.onset_tick / rate, 6), round(each.offset_tick / rate, 6), each.site)
        for each in recording.stimulations
    ]


def noticed(recording, words):
    return any(words in notice for notice in recording.notices)


def write(path, text):
    path.write_text(text, encoding="utf-8", newline="")
    return path


def voltage_with_spikes(troughs, n_samples, seed=0):
    """`int16[sample, channel]` of noise, with a spike at each of every channel's `troughs`."""
    voltage = np.random.default_rng(seed).normal(0, 20, (n_samples, len(troughs)))
    offsets = np.arange(-15, 16)
    for channel, samples in enumerate(troughs):
        for sample in samples:
            voltage[sample + offsets, channel] -= 400 * np.exp(-((offsets / 4) ** 2))
    return voltage.astype("<i2")
