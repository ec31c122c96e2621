import os
from dataclasses import replace
from pathlib import Path

import pytest

from rig.analysis.offline import SettingsFlags
from rig.batch import folders
from rig.batch.sources import Source, absolute, folder_names, source_at
from rig.errors import RigError
from rig.recordings import ReadOptions


def write(path, text="x"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def published(folder, files, source="source"):
    draft = folder.with_name(".draft")
    for name, text in files.items():
        write(draft / name, text)
    folders.publish(draft, folder, str(source), "fingerprint")


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ("a/x.csv a/y.nwb", "x y"),
        ("day1/spikes.csv day2/spikes.csv", "day1-spikes day2-spikes"),
        ("rat1/d/s.csv rat2/d/s.csv", "rat1-d-s rat2-d-s"),
        ("a/x.csv a/x.nwb", "x-csv x-nwb"),
        ("a/X.csv b/x.csv", "a-X b-x"),
        ("a/X.csv a/x.csv", "X-1 x-2"),
        ("a/tables.csv", "a-tables"),
    ],
)
def test_sources_never_share_a_folder(tmp_path, paths, names):
    found = folder_names([tmp_path / path for path in paths.split()], tmp_path / "out")
    assert list(found.values()) == names.split()


def test_a_later_run_keeps_the_names_of_an_earlier_one(tmp_path):
    first, second = tmp_path / "day1/spikes.csv", tmp_path / "day2/spikes.csv"
    published(tmp_path / "out/spikes", {"summary.json": "{}"}, first)
    assert folder_names([second], tmp_path / "out") == {second: "day2-spikes"}
    assert list(folder_names([first, second], tmp_path / "out").values()) == [
        "spikes",
        "day2-spikes",
    ]


def test_a_session_is_named_after_its_folder(tmp_path):
    path = absolute(write(tmp_path / "day.3/session.sqlite"))
    assert folder_names([path], tmp_path / "out") == {path: "day.3"}


def test_each_source_has_its_own_tables(tmp_path):
    patterns = ReadOptions(stim=Path("{folder}/{stem}_stim.csv"), layout=tmp_path / "{map}.csv")
    own = source_at(tmp_path / "{stem}/a.nwb", patterns, SettingsFlags()).options
    assert (own.stim, own.layout) == (tmp_path / "{stem}/a_stim.csv", patterns.layout)


def test_a_table_named_in_the_settings_is_found_and_watched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = SettingsFlags(changes=("modules.trials_file={stem}_trials.csv",))
    source, trials = (
        source_at(write(Path("a.csv")), ReadOptions(), flags),
        tmp_path / "a_trials.csv",
    )
    assert source.flags.over(None).modules.trials_file == str(write(trials))
    before = source.fingerprint(tmp_path / "out")
    write(trials, "y")
    assert source.fingerprint(tmp_path / "out") != before


def test_the_fingerprint_follows_everything_that_results_depend_on(tmp_path):
    path, stim = write(tmp_path / "a.nev"), write(tmp_path / "stim.csv")
    source, out = Source("a", path, ReadOptions(stim=stim), SettingsFlags()), tmp_path / "out"
    seen = [source.fingerprint(out)]
    os.utime(path, (0, 0))
    write(tmp_path / "a.txt")
    assert source.fingerprint(out) == seen[0]
    for changed in (path, stim, tmp_path / "a.ns2"):
        write(changed, "y")
        seen.append(source.fingerprint(out))
    seen.append(replace(source, options=ReadOptions(stim=stim, stop_s=5)).fingerprint(out))
    seen.append(replace(source, flags=SettingsFlags.of(None, None, 1, None)).fingerprint(out))
    for seed in (1, 2):
        flags = SettingsFlags.of(write(tmp_path / "p.toml", f"seed = {seed}"), None, None, None)
        seen.append(replace(source, flags=flags).fingerprint(out))
    assert len(set(seen)) == 8


def test_a_folders_fingerprint_covers_its_files_but_not_the_results(tmp_path):
    write(tmp_path / "spike_times.npy")
    source, out = Source("a", tmp_path, ReadOptions(), SettingsFlags()), tmp_path / "out"
    before = source.fingerprint(out)
    write(out / "a/summary.json")
    assert source.fingerprint(out) == before
    write(tmp_path / "cluster_group.tsv")
    assert source.fingerprint(out) != before


def test_publishing_replaces_only_what_a_batch_wrote(tmp_path):
    folder = tmp_path / "a"
    published(folder, {"summary.json": "1", "tables/old.csv": "1"})
    write(folder / "tables/mine.csv", "mine")
    published(folder, {"summary.json": "2"})
    assert [path.name for path in (folder / "tables").iterdir()] == ["mine.csv"]
    with pytest.raises(RigError, match="not written by a batch"):
        published(folder, {"summary.json": "3", "tables/mine.csv": "ours"})
    assert (folder / "summary.json").read_text() == "2" and folders.finished(folder)
    (folder / "summary.json").unlink()
    assert not folders.finished(folder)


def test_an_interrupted_move_is_unfinished_and_can_be_repeated(tmp_path, monkeypatch):
    folder, move = tmp_path / "a", Path.replace
    published(folder, {"summary.json": "1", "flow.npz": "1"})

    def interrupted(path, target):
        if target.name == "summary.json":
            raise KeyboardInterrupt
        return move(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", interrupted)
        published(folder, {"summary.json": "2", "flow.npz": "2"})
    assert not folders.finished(folder) and not (folder / "summary.json").exists()
    published(folder, {"summary.json": "3", "flow.npz": "3"})
    assert folders.finished(folder)


def test_a_receipt_cannot_reach_outside_its_folder(tmp_path):
    mine = write(tmp_path / "mine.txt")
    receipt = folders.Receipt(files={"../mine.txt": [folders.digest(mine)]})
    write(tmp_path / "a" / folders.RECEIPT, receipt.model_dump_json())
    published(tmp_path / "a", {"summary.json": "1"})
    assert mine.exists()
