"""Files laid out as SpikeInterface 0.106 and pynapple 0.11 save them."""

import json

import numpy as np
import pytest

from tests.rig.recordings.samples import RATE, events, expected, known_spikes, read, refusal, write

SAMPLES, UNITS = known_spikes()
TRUTH = expected(SAMPLES / RATE, UNITS)
IDS = [10, 1, 2, 4]
PICKLED = np.array({}, dtype=object)


def sorting_folder(folder, segments=1):
    (folder / "properties").mkdir(parents=True)
    columns = [SAMPLES, [IDS.index(each) for each in UNITS], np.arange(300) % segments]
    names = "sample_index,unit_index,segment_index"
    np.save(folder / "spikes.npy", np.rec.fromarrays(columns, names=names))
    np.save(folder / "properties/main_channel_id.npy", ["5", "5", "6", "7"])
    facts = {"sampling_frequency": RATE, "unit_ids": IDS, "num_segments": segments}
    write(folder / "numpysorting_info.json", json.dumps(facts))
    return folder


def ts_group(path):
    support = {"start": [0.0, 30.0], "end": [20.0, 35.0]}
    saved = {"t": SAMPLES / RATE, "index": UNITS, "keys": sorted(IDS)}
    np.savez(path, type=["TsGroup"], _metadata=PICKLED, **saved, **support)
    return path


def test_a_sorting_folder_or_the_analyzer_around_it(tmp_path):
    recording = read(sorting_folder(tmp_path / "sorting").parent)
    assert (events(recording), recording.electrodes) == (TRUTH, ("5", "6", "7", "5"))
    assert "2 segments" in refusal(sorting_folder(tmp_path / "two", 2))
    assert len(events(read(tmp_path / "two", arrays=("segment2",)))) == 150


def test_a_sorting_archive(tmp_path):
    saved = {"spike_indexes_seg0": SAMPLES, "spike_labels_seg0": UNITS}
    np.savez(tmp_path / "a.npz", unit_ids=IDS, num_segment=[1], sampling_frequency=[RATE], **saved)
    assert events(read(tmp_path / "a.npz")) == TRUTH
    (tmp_path / "a.npz").rename(tmp_path / "sorting_cached.npz")
    (tmp_path / "properties").mkdir()
    np.save(tmp_path / "properties/main_channel_id.npy", ["5", "5", "6", "7"])
    assert (events(read(tmp_path)), read(tmp_path).electrodes) == (TRUTH, ("5", "6", "7", "5"))


@pytest.mark.parametrize("arrays", [(), ("t", "index")])
def test_a_group_keeps_its_silent_units_and_its_time_support(tmp_path, arrays):
    recording = read(ts_group(tmp_path / "a.npz"), arrays=arrays)
    assert (events(recording), recording.channels) == (TRUTH, ("1", "2", "4", "10"))
    assert recording.spikes.observed_s == pytest.approx(25, abs=1e-4)


def test_a_frame_of_counts_is_timed_by_the_centres_of_its_bins(tmp_path):
    saved = {"t": [0.05, 0.15, 0.35], "d": [[1, 0], [0, 2], [3, 0]], "columns": [7, 9]}
    np.savez(tmp_path / "a.npz", type=["TsdFrame"], start=[0], end=[1], _metadata=PICKLED, **saved)
    assert events(read(tmp_path / "a.npz")) == [(0, "7"), (0.1, "9"), (0.1, "9"), *[(0.3, "7")] * 3]
