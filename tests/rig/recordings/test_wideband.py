import numpy as np
import pytest

from rig.recordings import ReadOptions, wideband
from rig.recordings.recording import Signal
from tests.rig.recordings.samples import RATE, voltage_with_spikes


def detect(voltage, **options):
    names = tuple(map(str, range(voltage.shape[1])))
    signal = Signal.of(names, RATE, 0.0, voltage, np.ones(len(names)))
    return wideband.detect("file", [signal], ReadOptions(**options), None).spikes


def test_a_spike_on_the_edge_of_a_block_is_found_once(monkeypatch):
    monkeypatch.setattr(wideband, "_BLOCK_VALUES", 6000)
    troughs = [5999, 12_000, 18_001, 23_990]
    spikes = detect(voltage_with_spikes([troughs], RATE), threshold_sd=6)
    assert spikes.ticks == pytest.approx(troughs, abs=2)


def test_noise_gives_few_spikes_and_a_flat_channel_none():
    voltage = voltage_with_spikes([[100], [], []], 20 * RATE)
    voltage[:, 2] = 700
    _, noisy, flat = detect(voltage).totals()
    assert noisy / 20 < 0.5
    assert flat == 0
