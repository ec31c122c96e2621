import subprocess
import sys

import numpy as np
import pytest
from scipy.io import savemat

from rig.recordings import describe, disk
from tests.rig.recordings.samples import noticed, read, refusal, write

ROWS = "time_s,channel\n" + "".join(f"{n / 10},a\n" for n in range(100))
SUFFIXES = [".csv", ".nwb", ".nev", ".ns5", ".plx", ".nex", ".npy", ".npz", ".mat", ".oebin"]
SUFFIXES += [".rhd", ".rhs", ".h5", ".bxr"]


@pytest.mark.parametrize("stray", ["1e5", "-1e9", "1700000000", "1e18", "1e300"])
def test_one_absurd_time_is_refused_and_quoted(tmp_path, stray):
    message = refusal(write(tmp_path / "spikes.csv", ROWS + f"{stray},a\n"))
    assert f"{float(stray):.12g}" in message


def test_a_time_range_leaves_an_absurd_time_out(tmp_path):
    recording = read(write(tmp_path / "spikes.csv", ROWS + "1e9,a\n"), stop_s=10)
    assert recording.spikes.observed_s == 10


def test_a_recording_of_years_is_taken_for_a_wrong_unit(tmp_path):
    rows = "".join(f"{n * 10**6},a\n" for n in range(100))
    assert "limit is 31" in refusal(write(tmp_path / "spikes.csv", "time_s,channel\n" + rows))


def test_a_long_pause_on_every_channel_is_missing_time(tmp_path):
    later = "".join(f"{2000 + n / 10},a\n" for n in range(100))
    recording = read(write(tmp_path / "spikes.csv", ROWS + later))
    assert recording.spikes.observed_s == pytest.approx(19.8)
    assert describe(recording)["spikes"] == 200
    assert noticed(recording, "masked as not recorded")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_missing_empty_and_wrong_files(tmp_path, suffix):
    path = tmp_path / f"file{suffix}"
    assert "does not exist" in refusal(path)
    path.touch()
    assert "is empty" in refusal(path)
    path.write_bytes(np.random.default_rng(0).bytes(3000))
    assert any(cause in refusal(path) for cause in (" is not ", "binary file"))


def test_formats_that_are_not_read_say_what_to_do(tmp_path):
    assert "as CSV" in refusal(write(tmp_path / "spikes.XLSX", "PK"))
    assert "--layout" in refusal(write(tmp_path / "array.cmp", "map"))
    assert "name the recording inside it" in refusal(tmp_path)


def test_the_flags_load_without_the_numerical_libraries():
    check = "import sys, rig.cli.recording_options, rig.text; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


@pytest.mark.parametrize(
    ("name", "options", "channels", "spikes"),
    [
        ("cortex-plate/spikes.csv", {}, 96, 101_786),
        ("organoid-stim/spikes.csv", {}, 584, 49_278),
        ("retina/spikes.csv", {}, 54, 220_649),
        ("formats/kilosort", {"sample_rate_hz": 30_000}, 107, 116_573),
        ("formats/A8604-211122.nwb", {}, 3, 21_354),
        ("formats/open-ephys", {}, 8, 1_379),
        ("formats/CS056P07R-MEME1.nex", {}, 71, 63_393),
        ("formats/axion_spike_list.csv.gz", {}, 269, 100_957),
        ("reference/agc_sim.mat", {"bin_width_ms": 1}, 8, 56_455),
        ("reference/iv_abc.npz", {"arrays": ("A", "B", "C"), "time_unit": "ms"}, 3, 104_759),
    ],
)
def test_public_recordings_give_their_known_counts(shared_data, name, options, channels, spikes):
    facts = describe(read(shared_data / name, **options))
    assert (facts["channels"], facts["spikes"]) == (channels, spikes)


def test_a_public_stimulation_list_with_no_header(shared_data):
    folder = shared_data / "organoid-stim"
    recording = read(folder / "spikes.csv", stim=folder / "stim.csv")
    assert len(recording.stimulations) == 175
    assert describe(recording)["start_s"] == -0.07725


def test_just_past_the_limit_does_not_read_as_the_limit(tmp_path):
    rows = "".join(f"{n * 26_790},a\n" for n in range(101))
    assert "31.1 days" in refusal(write(tmp_path / "spikes.csv", "time_s,channel\n" + rows))


def test_an_array_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "MAX_ARRAY_BYTES", 999)
    np.save(tmp_path / "a.npy", np.zeros(1000, np.int8))
    savemat(tmp_path / "a.mat", {"counts": np.zeros(1000, np.int8)}, do_compression=True)
    for name in ("a.npy", "a.mat"):
        assert "1,000 bytes, over the limit" in refusal(tmp_path / name)
