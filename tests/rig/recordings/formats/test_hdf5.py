import json

import h5py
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
KEPT = (SAMPLES < 8 * RATE) | (SAMPLES >= 12 * RATE)  # all but a pause
MICROSECONDS = SAMPLES * 100 // 3


def rows(**columns):
    return np.rec.fromarrays([np.array(each) for each in columns.values()], names=list(columns))


def maxwell(path, wells=("well000",), recordings=("rec0000",)):
    with h5py.File(path, "w") as file:
        file["mxw_version"] = [b"20.1.8"]
        file["bits/0000"] = rows(frameno=[RATE, 2 * RATE], bits=[4, 0])
        for name in (f"wells/{well}/{each}" for well in wells for each in recordings):
            group = file.create_group(name)
            group["settings/sampling"] = [float(RATE)]
            group["settings/mapping"] = rows(
                channel=[10, 1, -1], electrode=[700, 900, 5], x=[17.5, 35, 0], y=[0.0, 0, 0]
            )
            group["spikes"] = rows(frameno=SAMPLES[KEPT], channel=CHANNELS[KEPT])
            frames = np.r_[: 8 * RATE, 12 * RATE : 20 * RATE]
            group.create_dataset(
                "groups/routed/frame_nos", data=frames, compression=1, shuffle=True
            )
    return path


def multi_channel(path, groups=(0,), recordings=1, cutouts=False):
    with h5py.File(path, "w") as file:
        file.attrs["McsHdf5ProtocolType"] = np.bytes_("RawData")

        def stream(name, content):
            (group := file.create_group(name)).attrs["DataSubType"] = np.bytes_(content)
            group.attrs["Label"] = np.bytes_("Port  \r\n")
            return group

        for home in (f"Data/Recording_{n}" for n in range(recordings)):
            well, label = np.repeat(groups, 3), [b"10 \r\n", b"2", b"1"] * len(groups)
            ids = np.arange(len(well))
            if cutouts:
                spikes, key = stream(f"{home}/SegmentStream/Stream_0", "Spike"), "SegmentData_ts"
                spikes["InfoSegment"] = rows(SegmentID=ids, SourceChannelIDs=(ids + 50).astype("S"))
                spikes["SourceInfoChannel"] = rows(ChannelID=ids + 50, GroupID=well, Label=label)
            else:
                spikes = stream(f"{home}/TimeStampStream/Stream_0", "NeuralSpike")
                key = "TimeStampEntity"
                spikes["InfoTimeStamp"] = rows(
                    TimeStampEntityID=ids,
                    GroupID=well,
                    Exponent=0 * ids - 6,
                    SourceChannelLabels=label,
                )
            for number in ids:
                spikes[f"{key}_{number}"] = [MICROSECONDS[int(label[number]) == CHANNELS]]
            marks = stream(f"{home}/EventStream/Stream_0", "StgSideband")
            marks["InfoEvent"] = rows(EventID=[4], Label=[b"Pulse"])
            marks["EventEntity_4"] = [[2_000_000], [500]]
            voltage = stream(f"{home}/AnalogStream/Stream_0", "Electrode")
            voltage["ChannelData"] = voltage_with_spikes([[], [1000]], 4000).T + 100
            voltage["ChannelDataTimeStamps"] = [[1_000_000, 0, 3999]]
            same = {
                "GroupID": 0,
                "Exponent": -9,
                "ADZero": 100,
                "Tick": 50,
                "ConversionFactor": 500,
            }
            same = {key: [value] * 2 for key, value in same.items()}
            voltage["InfoChannel"] = rows(RowIndex=[1, 0], Label=[b"1", b"2"], **same)
    return path


def brainwave(path, version=4, wells=("A1",)):
    with h5py.File(path, "w") as file:
        if version == 3:
            file["3BRecInfo/3BRecVars/SamplingRate"] = [float(RATE)]
            file["3BRecInfo/3BRecVars/NRecFrames"] = [20 * RATE]
            file["3BResults/3BChEvents/SpikeTimes"] = SAMPLES[KEPT]
            file["3BResults/3BChEvents/SpikeChIDs"] = CHANNELS[KEPT]
            return path
        if version == 6:
            clock = {"SignalConverter": {"SampleToTimeConverter": {"FrameRateHertz": RATE}}}
            file["ExperimentInfo"] = [json.dumps(clock)]
        else:
            file.attrs["SamplingRate"] = float(RATE)
        file["TOC"] = RATE * np.array([[0, 4], [4, 8], [12, 20]])
        for well in wells:
            file[f"Well_{well}/SpikeTimes"] = SAMPLES[KEPT]
            file[f"Well_{well}/Spike{'PlateEl' if version == 6 else 'Ch'}Idxs"] = CHANNELS[KEPT]
    return path


def test_maxwell_spikes_are_of_electrodes_and_not_of_amplifiers(tmp_path):
    recording = read(maxwell(tmp_path / "a.raw.h5"), ttl_line=3)
    used = KEPT & (CHANNELS != 2)
    assert events(recording) == expected(
        SAMPLES[used] / RATE, np.where(CHANNELS[used] == 1, 900, 700)
    )
    assert recording.positions_um.tolist() == [[17.5, 0], [35, 0]]
    assert recording.spikes.observed.ravel()[1:-1].tolist() == [8 * RATE, 12 * RATE]
    assert trials(recording) == [(1, 2, None)]
    assert noticed(recording, f"left out {(KEPT & (CHANNELS == 2)).sum()} spike(s)")


def test_maxwell_wells_and_recordings_are_kept_apart(tmp_path):
    path = maxwell(tmp_path / "a.h5", ("well000", "well001"), ("rec0000", "rec0001"))
    assert "--array one of rec0000, rec0001" in refusal(path)
    recording = read(path, arrays=("rec0001",))
    assert recording.channels == ("well000_700", "well000_900", "well001_700", "well001_900")
    assert recording.wells == ("well000", "well000", "well001", "well001")


@pytest.mark.parametrize("cutouts", [False, True])
def test_multi_channel_spikes_events_and_wells(tmp_path, cutouts):
    recording = read(multi_channel(tmp_path / "a.h5", cutouts=cutouts), stim_events="Pulse")
    assert events(recording) == expected(MICROSECONDS / 1e6, CHANNELS)
    assert trials(recording) == [(2, 2.0005, None)]
    plate = read(multi_channel(tmp_path / "b.h5", (0, 7), cutouts=cutouts))
    assert (plate.channels[-1], plate.wells) == ("well7_10", ("well0",) * 3 + ("well7",) * 3)


def test_multi_channel_voltage_and_recordings(tmp_path):
    path = multi_channel(tmp_path / "a.h5", recordings=2)
    assert "--array one of Recording_0" in refusal(path)
    assert len(events(read(path, restarts="join"))) == 600
    detected = read(path, arrays=("Recording_1",), threshold_sd=6)
    assert events(detected) == [(pytest.approx(1.05, abs=1e-4), "1")]


@pytest.mark.parametrize("version", [3, 4, 6])
def test_brainwave_spikes(tmp_path, version):
    recording = read(brainwave(tmp_path / "a.bxr", version))
    assert events(recording) == expected(SAMPLES[KEPT] / RATE, CHANNELS[KEPT])
    assert recording.spikes.observed_s == pytest.approx(20 if version == 3 else 16, abs=1e-3)


def test_brainwave_wells_and_units(tmp_path):
    path = brainwave(tmp_path / "a.bxr", wells=("A1", "B2"))
    assert read(path).channels == ("A1_1", "A1_2", "A1_10", "B2_1", "B2_2", "B2_10")
    with h5py.File(path, "a") as file:
        for well in ("A1", "B2"):
            file[f"Well_{well}/SpikeUnits"] = np.where(CHANNELS[KEPT] == 2, 7, -4)
    recording = read(path, cluster_labels=("sorted",))
    assert (recording.channels, recording.wells) == (("A1_2u7", "B2_2u7"), ("A1", "B2"))


def test_another_kind_of_hdf5_is_not_guessed_at(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["spikes"] = SAMPLES
    assert "not an HDF5 file of MaxWell" in refusal(tmp_path / "a.h5")
