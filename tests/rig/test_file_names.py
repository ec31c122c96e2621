from pathlib import Path

import pytest

from rig.file_names import by_name
from rig.recordings import ReadOptions, read_recording
from rig.report.wording import sentence

HOME = Path("/home/ada lab/data").resolve()


@pytest.mark.parametrize(
    ("given", "named", "shown"),
    [
        (HOME / "day1.csv", HOME / "day1.csv", "day1.csv"),
        (HOME / "m7 (left).v2.csv", HOME / "m7 (left).v2.csv", "“m7 (left).v2.csv”"),
        (HOME / "run.nev", HOME / "run.ns6", "run.ns6"),
        (HOME / "run.nev", HOME / "run2.nev", str(Path("data/run2.nev"))),
        (HOME / "sorted", HOME / "sorted", "“sorted”"),
        (HOME / "sorted", HOME / "sorted/params.py", str(Path("sorted/params.py"))),
        (HOME / "spike_times.npy", HOME, "“data”"),
        (Path("data/day1.csv"), Path("data/day1.csv"), "day1.csv"),
        (Path("my spikes.csv"), Path("my spikes.csv"), "“my spikes.csv”"),
        (Path("sorted"), Path("sorted"), "“sorted”"),
    ],
)
def test_a_file_is_called_by_its_name_in_its_own_case(given, named, shown):
    notice = by_name(f"{named}: its units were sorted apart", [given, None])
    assert sentence(notice) == f"{shown}: its units were sorted apart."


def test_files_of_one_name_keep_what_tells_them_apart():
    first, second = Path("day1/spikes.csv"), Path("day2/spikes.csv")
    words = by_name(f"{HOME / first} ends after {HOME / second}.", [HOME / first, HOME / second])
    assert words == f"{first} ends after {second}."


def test_only_a_word_of_prose_is_capitalised():
    assert sentence("the rest was short. It is unsure") == "The rest was short. It is unsure."
    assert sentence("effects.swaps is 0") == "effects.swaps is 0."


def test_a_recordings_notices_name_no_folder(tmp_path):
    (tmp_path / "spikes.csv").write_text("0.5,1\n1.5,2\n2.5,1\n3.5,2\n")
    (tmp_path / "trains.csv").write_text("1.25,1,0.1\n")
    options = ReadOptions(stim=tmp_path / "trains.csv", time_unit="s")
    notices = "\n".join(read_recording(tmp_path / "spikes.csv", options).notices)
    assert "spikes.csv" in notices and "trains.csv" in notices and tmp_path.name not in notices
