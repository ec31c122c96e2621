"""Spike detection against SciPy's filters, and against spikes whose times are known."""

import numpy as np
import pytest
from scipy import signal

from rig.bridges.acquisition.detection import SpikeDetector
from rig.errors import RigError

RATE = 30_000
LEARNING = 15_000


def noise(channels=12, seed=0):
    return np.random.default_rng(seed).normal(300, 10, (RATE, channels))


def detect(voltage, block=150, stimulated=None, threshold_sd=6.0):
    detector, found = SpikeDetector(voltage.shape[1], RATE, threshold_sd), []
    for start in range(0, len(voltage), block):
        marked = None if stimulated is None else stimulated[start : start + block]
        if spikes := detector.detect(start, voltage[start : start + block], marked):
            found += zip(*(each.tolist() for each in spikes), strict=True)
    return found, detector


@pytest.mark.parametrize("block", [50, 3000])
def test_it_agrees_with_a_plain_reference(block):
    voltage = noise()
    found, detector = detect(voltage, block, threshold_sd=3.0)

    referenced = voltage - voltage.mean(axis=1, keepdims=True)
    high = signal.lfilter(*signal.butter(2, 300, "highpass", fs=RATE), referenced, axis=0)
    smoothing = 1 - np.exp(-2 * np.pi * 4500 / RATE)
    filtered = signal.lfilter([smoothing], [1, smoothing - 1], high, axis=0)
    assert detector.thresholds == pytest.approx(-3 * filtered[1000:].std(axis=0), rel=0.08)
    below = filtered < detector.thresholds
    expected = [
        (tick, index)
        for tick, index in np.argwhere(below).tolist()
        if tick >= LEARNING + 30 and not below[tick - 30 : tick, index].any()
    ]
    assert len(expected) > 100
    assert [each for each in found if each[0] >= LEARNING + 30] == expected


def test_it_finds_spikes_but_not_hum_flat_channels_or_bad_samples():
    voltage = noise()
    voltage += 2000 * np.sign(np.sin(np.arange(RATE) / 80))[:, None]
    voltage[:, 11] = voltage[:, 10]
    for tick, index in (truth := [(16_000, 0), (16_149, 3), (16_240, 3), (29_000, 9)]):
        voltage[tick : tick + 8, index] -= 150
    assert detect(voltage)[0] == truth

    voltage = noise()
    voltage[:, 5] = 0
    voltage[20_000:20_008, 2] -= 150
    voltage[20_000:20_008, [0, 1, 3]] += 100  # drags the common reference, and the flat channel
    voltage[100, 2] = np.nan
    found = detect(voltage)[0]
    assert (20_000, 2) in found and all(index != 5 for _, index in found)


def test_an_artefact_on_the_sync_line_leaves_no_ringing():
    voltage, stimulated = noise(), np.zeros(RATE, bool)
    stimulated[20_000:21_000] = True
    voltage[20_000:21_000, :4] += 20_000
    voltage[21_000:, :4] += 3000  # the electrode is left charged
    voltage[21_100:21_108, 1] -= 150
    assert detect(voltage, stimulated=stimulated)[0] == [(21_100, 1)]
    assert len(detect(voltage)[0]) > 4


def test_a_field_band_is_refused():
    with pytest.raises(RigError, match="2500 Hz"):
        SpikeDetector(4, 2500, 4.5)
