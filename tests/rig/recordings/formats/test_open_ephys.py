import json

import numpy as np
import pytest

from tests.rig.recordings.samples import (
    RATE,
    events,
    expected,
    known_spikes,
    noticed,
    read,
    refusal,
    trials,
    voltage_with_spikes,
)

SAMPLES, CHANNELS = known_spikes()
STATES, EDGES = np.array([-2, 2, 1, -2, 2]), RATE * np.array([1, 2, 3, 4, 6])
PULSES = [(2, 4, None), (6, 6, None)]


def part(root, kind, name, entry=None, **arrays):
    (folder := root / kind / name).mkdir(parents=True)
    for file, values in arrays.items():
        np.save(folder / file, values)
    structure = root / "structure.oebin"
    listed = json.loads(structure.read_text()) if structure.exists() else {}
    entry = {"folder_name": f"{name}/", "sample_rate": RATE} | (entry or {})
    listed.setdefault(kind, []).append(entry)
    structure.write_text(json.dumps(listed))
    return folder


def detector(root):
    for n in (1, 2, 10):
        samples = SAMPLES[n == CHANNELS]
        entry = {"name": f"E{n}"}
        times = {"sample_numbers": samples, "timestamps": 100 + samples / RATE}
        part(root, "spikes", f"Detector/E{n}", entry, clusters=0 * samples, **times)


def voltage(root):
    channels = [{"channel_name": name, "bit_volts": 0.195} for name in ("CH1", "ADC1")]
    numbers = RATE + np.arange(RATE)
    folder = part(root, "continuous", "Board", {"channels": channels}, sample_numbers=numbers)
    voltage_with_spikes([[3000], [6000]], RATE).tofile(folder / "continuous.dat")
    return folder


def test_spikes_and_a_ttl_line(tmp_path):
    detector(root := tmp_path / "Record Node 101/experiment1/recording1")
    part(root, "events", "Board/TTL", states=STATES, sample_numbers=EDGES)
    recording = read(tmp_path, ttl_line=2)
    assert events(recording) == expected(SAMPLES / RATE, [f"E{n}" for n in CHANNELS])
    assert trials(recording) == PULSES
    assert "its events are ttl1 (1), ttl2 (2)" in refusal(tmp_path, ttl_line=5)


def test_the_layout_before_version_0_6(tmp_path):
    entry = {"channels": [{"channel_name": f"E{n}"} for n in (1, 2, 10)]}
    indices = np.searchsorted([1, 2, 10], CHANNELS) + 1
    part(
        tmp_path, "spikes", "Sorter/g1", entry, spike_times=SAMPLES, spike_electrode_indices=indices
    )
    part(tmp_path, "events", "Board/TTL_1", channel_states=STATES, timestamps=EDGES)
    recording = read(tmp_path / "structure.oebin", ttl_line=2)
    assert events(recording) == expected(SAMPLES / RATE, [f"E{n}" for n in CHANNELS])
    assert trials(recording) == PULSES


def test_events_on_another_clock_need_synchronisation(tmp_path):
    detector(tmp_path)
    entry = {"stream_name": "DAQ", "sample_rate": 2500}
    times = {"sample_numbers": EDGES + 999, "timestamps": 100 + EDGES / RATE}
    folder = part(tmp_path, "events", "DAQ/TTL", entry, states=STATES, **times)
    assert trials(read(tmp_path, ttl_line=2)) == PULSES
    np.save(folder / "timestamps.npy", -np.ones(5))
    assert noticed(read(tmp_path), "not synchronised")


def test_several_recordings_are_listed(tmp_path):
    detector(tmp_path / "recording1")
    detector(tmp_path / "recording2")
    assert "--array one of recording1, recording2" in refusal(tmp_path)
    assert len(events(read(tmp_path, arrays=("recording2",)))) == 300


def test_voltage_alone_is_thresholded_on_electrodes_only(tmp_path):
    voltage(tmp_path)
    recording = read(tmp_path, threshold_sd=6)
    assert recording.channels == ("CH1",)
    assert recording.spikes.ticks == pytest.approx([RATE + 3000], abs=2)


def test_a_sorting_beside_the_voltage_moves_to_the_clock_of_the_events(tmp_path):
    (sorting := voltage(tmp_path) / "kilosort4").mkdir()
    np.save(sorting / "spike_times.npy", [3000, 6000])
    np.save(sorting / "spike_clusters.npy", [5, 5])
    assert events(read(tmp_path)) == [(1.1, "5"), (1.2, "5")]


def test_damage_is_named(tmp_path):
    detector(tmp_path)
    (tmp_path / "spikes/Detector/E2").rename(tmp_path / "elsewhere")
    assert "E2 is missing" in refusal(tmp_path)
    (structure := tmp_path / "structure.oebin").write_text(structure.read_text()[:-9])
    assert "truncated" in refusal(tmp_path)
