import numpy as np
import pytest

from tests.rig.recordings.formats.test_blackrock import PACKETS, nev
from tests.rig.recordings.samples import RATE, events, noticed, read, refusal, trials, write
from tests.rig.recordings.test_sites import phy


@pytest.fixture
def spikes(tmp_path):
    def saved(name, start_s, stop_s, channels="ab"):
        rows = [f"{t},{each}\n" for t in range(start_s, stop_s + 1) for each in channels]
        return write(tmp_path / name, "time_s,channel\n" + "".join(rows))

    return saved


@pytest.fixture
def stim(tmp_path):
    return lambda text: write(tmp_path / "stim.csv", text)


def spans_s(recording):
    return (recording.spikes.observed / recording.spikes.ticks_per_second).round(3).tolist()


def test_stimulation_is_on_the_clock_of_the_second_file(spikes, stim):
    files = [spikes("rest.csv", 0, 60), spikes("day.csv", 0, 40, "ba")]
    recording = read(files, stim=stim("onset,site,duration\n5,b,0.5\n"))
    assert spans_s(recording) == [[0, 60], [80, 120]]
    assert recording.spikes.totals().tolist() == [102, 102]
    assert trials(recording) == [(85, 85.5, "b")]
    assert "on whose clock" in refusal(files, stim=stim("onset_s\n50\n"))


def test_more_files_need_a_column_that_names_one(spikes, stim):
    files = [spikes(f"{name}.csv", 0, 25) for name in ("before", "day", "after")]
    assert "column called file" in refusal(files, stim=stim("onset_s\n5\n"))
    table = stim("onset_s,file\n5,day\n5,C:\\data\\after.csv\n")
    assert [each[0] for each in trials(read(files, stim=table))] == [45, 85]
    assert "'night'" in refusal(files, stim=stim("onset_s,file\n5,night\n"))


def test_files_of_one_clock_keep_it_in_any_order(spikes, stim):
    files = [spikes("2.csv", 100, 130), spikes("1.csv", 0, 30), spikes("3.csv", 90_000, 90_030)]
    recording = read(files, stim=stim("onset_s\n5\n105\n90005\n"))
    assert spans_s(recording) == [[0, 30], [100, 130], [150, 180]]
    assert [each[0] for each in trials(recording)] == [5, 105, 155]


def test_two_formats_and_the_events_of_one(tmp_path, spikes):
    day = nev(tmp_path / "day.nev", sorted([*PACKETS, (RATE, 0, 1, 1), (2 * RATE, 0, 1, 0)]))
    recording = read([spikes("rest.csv", 0, 30, ["01", "02", "10"]), day], ttl_line=1)
    assert (recording.channels, len(events(recording))) == (("01", "02", "10"), 393)
    assert trials(recording) == [(41, 42, None)]
    assert len(recording.spikes.within(recording.spikes.observed).ticks) == 393


def test_a_channel_that_one_file_lacks_is_not_silent_there(spikes, stim):
    files = [spikes("rest.csv", 0, 60, "abc"), spikes("day.csv", 0, 40, "a")]
    recording = read(files, stim=stim("onset_s,site\n5,b\n"))
    assert (recording.channels, recording.rest_ticks) == (("a", "b"), (0, 60_000_001))
    assert noticed(recording, "not in every file: c")


def test_counts_stay_on_one_grid(tmp_path):
    rows = np.arange(200) * 0.03
    files = [
        write(
            tmp_path / f"{n}.csv",
            "time_s,a,b\n" + "".join(f"{t + n / 100:.2f},1,2\n" for t in rows),
        )
        for n in (0, 1)
    ]
    counts, valid = read(files).spikes.binned(30_000)
    assert counts[valid].tolist() == [[1, 2]] * 400


def test_files_that_cannot_be_one_recording(tmp_path, spikes):
    rest = spikes("rest.csv", 0, 30)
    assert "shares no channel" in refusal([rest, spikes("day.csv", 0, 30, "xy")])
    assert "once" in refusal([rest, rest])
    counts = write(tmp_path / "counts.csv", "time_s,a,b\n0,1,2\n0.1,1,1\n")
    assert "all must hold spike times" in refusal([rest, counts])


def test_units_that_were_sorted_apart_join_only_by_electrode(tmp_path):
    folders = [tmp_path / "rest", tmp_path / "day"]
    for folder in folders:
        folder.mkdir()
        phy(folder)
    np.save(folder / "templates.npy", np.load(folder / "templates.npy")[::-1])
    assert "sorted apart" in refusal(folders)
    assert read(folders, pool_units=True).spikes.totals().tolist() == [20 + 30, 40 + 10, 40 + 60]
