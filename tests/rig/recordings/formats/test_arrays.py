import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

from tests.rig.recordings.samples import (
    RATE,
    events,
    expected,
    known_spikes,
    noticed,
    read,
    refusal,
    trials,
)

SAMPLES, CHANNELS = known_spikes(channels=(1, 2, 3))
TIMES = SAMPLES / RATE
TRAINS = [TIMES[n == CHANNELS] for n in (1, 2, 3)]
COUNTS = np.random.default_rng(0).poisson(1, (40, 3))


def cells(items):
    array = np.empty(len(items), dtype=object)
    array[:] = items
    return array


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, value):
            if isinstance(value, dict):
                for field, inner in value.items():
                    put(f"{name}/{field}", inner)
            elif isinstance(value, str):
                file[name] = np.array([[ord(letter)] for letter in value], np.uint16)
                file[name].attrs["MATLAB_class"] = np.bytes_("char")
            elif np.asarray(value).dtype == object:
                links = [put(f"#refs#/{name}{n}", each).ref for n, each in enumerate(value)]
                file[name] = np.array([links], dtype=h5py.ref_dtype)
            else:
                file[name] = np.atleast_2d(value).T
            return file[name]

        for name, value in variables.items():
            put(name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.NPZ": lambda path, variables: (
        np.savez(path.with_suffix(".npz"), **variables) or path.with_suffix(".npz").rename(path)
    ),
    "v5.mat": savemat,
    "v73.MAT": save_v73,
}


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def saved(**variables):
        WRITERS[request.param](path := tmp_path / request.param, variables)
        return path

    return saved


@pytest.mark.parametrize(
    "variables",
    [
        {"time_s": TIMES[:, None], "channel": CHANNELS[:, None] * 1.0, "amplitude": -TIMES},
        {"spike_times": SAMPLES, "spike_clusters": CHANNELS, "fs": RATE},
        {"spikes": np.column_stack([CHANNELS, TIMES])},
        {"spikes": np.vstack([TIMES, CHANNELS])},
    ],
)
def test_lists_of_spikes(save, variables):
    assert events(read(save(**variables))) == expected(TIMES, CHANNELS)


def test_several_candidates_are_listed_and_chosen(save):
    path = save(
        A=TRAINS[0] * 1000, B=TRAINS[1] * 1000, stim_times=[2000.0, 9000.0], kernel=[3, 1, 2]
    )
    assert f"could be spikes: A ({len(TRAINS[0])}), B ({len(TRAINS[1])})." in refusal(path)
    assert "has no array C" in refusal(path, arrays=("C",))
    recording = read(path, arrays=("A", "B"), time_unit="ms", stim_events="stim_times")
    assert recording.spikes.totals().tolist() == [len(TRAINS[0]), len(TRAINS[1])]
    assert trials(recording) == [(2, 2, None), (9, 9, None)]


@pytest.mark.parametrize("matrix", [COUNTS, COUNTS.T])
def test_counts_either_way_round(save, matrix):
    assert "--bin-width-ms" in refusal(save(counts=matrix))
    recording = read(save(counts=matrix, bin_ms=10, channels=[30, 20, 10]))
    assert recording.channels == ("10", "20", "30")
    assert (recording.spikes.binned(10_000)[0] == COUNTS[:, ::-1]).all()


def test_counts_start_where_their_time_axis_does(save):
    spikes = read(save(counts=COUNTS, time_s=5 + np.arange(40) / 10)).spikes
    assert spikes.observed.tolist() == [[5_000_000, 9_000_000]]
    assert (spikes.binned(100_000)[0] == COUNTS).all()


def test_a_squarish_matrix_needs_its_axis(save):
    path = save(counts=COUNTS[:4])
    assert "--channel-axis" in refusal(path, bin_width_ms=10)
    assert len(read(path, bin_width_ms=10, channel_axis="rows").channels) == 4


@pytest.mark.parametrize("writer", [savemat, save_v73])
def test_matlab_cells_in_a_structure(tmp_path, writer):
    unit = {"spikes": cells([*TRAINS, np.zeros(0)]), "names": cells(["a", "b", "c", "silent"])}
    writer(tmp_path / "a.mat", {"data": unit})
    recording = read(tmp_path / "a.mat")
    assert events(recording) == expected(TIMES, np.array(list("?abc"))[CHANNELS])
    assert recording.channels[-1] == "silent"


def test_matlab_structure_arrays_and_sparse_matrices(tmp_path):
    units = np.array([(train,) for train in TRAINS], dtype=[("times", object)])
    savemat(tmp_path / "units.mat", {"units": units})
    assert events(read(tmp_path / "units.mat")) == expected(TIMES, CHANNELS)
    savemat(tmp_path / "sparse.mat", {"raster": csc_array(COUNTS * 1.0)})
    recording = read(tmp_path / "sparse.mat", bin_width_ms=1)
    assert (recording.spikes.binned(1000)[0] == COUNTS).all()
    assert noticed(recording, "they are 1 to 3")


def test_a_numpy_table_with_named_fields(tmp_path):
    np.save(tmp_path / "a.npy", np.rec.fromarrays([TIMES * 1000, CHANNELS], names="time_ms,unit"))
    assert events(read(tmp_path / "a.npy")) == expected(TIMES, CHANNELS)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", cells(TRAINS))
    np.savez(tmp_path / "a.npz", trains=cells(TRAINS))
    assert "pickled" in refusal(tmp_path / "a.npy")
    assert "pickled" in refusal(tmp_path / "a.npz")


def test_truncated_files_and_wrong_contents(save):
    assert "NaN" in refusal(save(time_s=[1, np.nan], channel=[1, 2]))
    assert "neither spike times nor counts" in refusal(save(gain=2.0))
    path = save(time_s=TIMES, channel=CHANNELS)
    path.write_bytes(path.read_bytes()[:-700])
    assert "truncated" in refusal(path)
