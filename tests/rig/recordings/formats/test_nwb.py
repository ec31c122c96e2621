from datetime import UTC, datetime

import h5py
import numpy as np
import pynwb
import pytest

from rig.recordings import describe
from tests.rig.recordings.samples import (
    RATE,
    events,
    noticed,
    read,
    refusal,
    trials,
    voltage_with_spikes,
)


@pytest.fixture
def file():
    file = pynwb.NWBFile("test", "id", datetime(2024, 1, 2, tzinfo=UTC))
    group = file.create_electrode_group("array", "array", "cortex", file.create_device("rig"))
    for number in (11, 12):
        file.add_electrode(
            id=number, group=group, location="cortex", rel_x=1.0, rel_y=10.0 * number
        )
    return file


@pytest.fixture
def save(file, tmp_path):
    def saved():
        with pynwb.NWBHDF5IO(path := tmp_path / "a.nwb", "w") as writer:
            writer.write(file)
        return path

    return saved


def add_series(file, voltage, **timing):
    electrodes = file.create_electrode_table_region([0, 1], "all")
    series = pynwb.ecephys.ElectricalSeries(
        name="voltage", data=voltage, electrodes=electrodes, conversion=0.5e-6, **timing
    )
    file.add_acquisition(series)


def test_units_positions_stimulation_and_field_potentials(file, save):
    file.add_unit_column("quality", "label")
    file.add_unit(id=7, spike_times=[0.5, 9.0], electrodes=[1], quality="good")
    file.add_unit(id=3, spike_times=[2.0], electrodes=[0, 1], quality="mua")
    file.add_trial_column("stim_electrode", "site", table=file.electrodes)
    file.add_trial(start_time=1.0, stop_time=1.25, stim_electrode=1)
    voltage = voltage_with_spikes([[], []], 20)
    add_series(file, voltage, timestamps=np.r_[0:10, 50:60] / 1000)
    recording = read(path := save())
    assert events(recording) == [(0.5, "7"), (2, "3"), (9, "7")]
    assert recording.positions_um.tolist() == [[1, 115], [1, 120]]
    assert trials(recording) == [(1, 1.25, "12")]
    assert [(each.start_s, each.rate_hz) for each in recording.lfp] == [(0, 1000), (0.05, 1000)]
    assert recording.lfp[1].read(2, 99) == pytest.approx(voltage[12:] / 2)
    assert read(path, cluster_labels=("good",), pool_units=True).channels == ("12",)


def test_behavioural_trials_and_light_are_stimulation_only_when_chosen(file, save):
    file.add_unit(spike_times=[0.5, 9.0])
    file.add_trial_column("target", "where to reach")
    file.add_trial_column("stim_onset", "NaN without light")
    file.add_trial(start_time=1.0, stop_time=3.0, target=4, stim_onset=1.5)
    file.add_trial(start_time=4.0, stop_time=6.0, target=2, stim_onset=np.nan)
    file.add_stimulus(pynwb.TimeSeries(name="light", data=[0, 0, 5, 5, 0], unit="W", rate=1.0))
    path = save()
    assert not read(path).stimulations
    assert trials(read(path, stim_events="trials")) == [(1.5, 1.5, None)]
    assert trials(read(path, stim_events="light")) == [(2, 4, None)]


def test_unobserved_and_invalid_time_is_masked_but_still_counted(file, save):
    file.add_unit(spike_times=[0.0, 2.5, 10.0], obs_intervals=[[0.0, 10.0]])
    file.add_unit(spike_times=[1.0], obs_intervals=[[0.0, 6.0], [7.0, 10.0]])
    file.add_invalid_time_interval(start_time=2.0, stop_time=3.0)
    recording = read(save())
    assert recording.spikes.observed_s == pytest.approx(8, abs=1e-5)
    assert len(events(recording)) == 3
    assert describe(recording)["spikes"] == 4
    assert noticed(recording, "1 s with 1 spikes lie in its invalid_times")


def test_wideband_voltage_is_thresholded(file, save):
    add_series(file, voltage_with_spikes([[], [3000]], RATE), rate=float(RATE), starting_time=2.0)
    recording = read(save(), threshold_sd=6)
    assert events(recording) == [(pytest.approx(2.1, abs=1e-4), "12")]
    assert recording.positions_um.tolist() == [[1, 110], [1, 120]]


def test_files_without_spikes_or_damaged(file, save, tmp_path):
    add_series(file, voltage_with_spikes([[], []], 500), rate=1000.0)
    path = save()
    assert "only field potentials" in refusal(path)
    path.write_bytes(path.read_bytes()[:50_000])
    assert "truncated" in refusal(path)
    h5py.File(tmp_path / "other.nwb", "w").close()
    assert "not an NWB file" in refusal(tmp_path / "other.nwb")
