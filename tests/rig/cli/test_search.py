"""A search from the command line: its outputs, and a second day that starts from them."""

import json
import shutil
from pathlib import Path

import pytest

from rig.daemon.history import recall, stored_setup
from rig.store import SessionReader
from tests.rig.support import fcf_rig

PROTOCOL = """protocol = "find-site"
rest = { duration_s = 30, refresh_s = 30 }
estimator = { name = "network", compare = [] }
effects = { swaps = 19 }
stimulus = { kind = "biphasic", amplitude_ua = 15 }
[search]
sites = [1, 2, 3, 4, 5, 6, 7, 8, 9, 61]
max_trains = 30
confirm_trials = 10
"""


def search(folder, out, more="", command="run", ok=True):
    (folder / "search.toml").write_text(PROTOCOL + more, "utf-8")
    (folder / "rig.toml").write_text('simulator = { model = "shared-drive", frame_ms = 50 }')
    rest = ("--out", folder / out, "--no-console") if command == "run" else ()
    return fcf_rig(command, folder / "search.toml", "--rig", folder / "rig.toml", *rest, ok=ok)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    search(folder, "day1")
    return folder


def test_every_site_has_an_estimate_in_the_summary_and_the_report(lab):
    summary = json.loads((lab / "day1/summary.json").read_text("utf-8"))
    sites = summary["search"]["sites"]
    assert sites[0]["channel"] == summary["conclusion"]["details"]["winner"] == "61"
    assert len(sites) == 10
    assert all(each["interval"][0] <= each["effect"] < each["interval"][1] for each in sites)
    assert "What each guide was worth" in (lab / "day1/report.html").read_text("utf-8")


def test_a_session_that_started_from_another_verifies_alone(lab):
    shutil.copytree(lab / "day1", lab / "copy")
    assert "The earlier session copy" in search(lab, "day2", 'earlier = ["copy"]')
    shutil.rmtree(lab / "copy")
    with SessionReader(lab / "day2") as session:
        (taken,) = session.header.protocol["search"]["taken"]
    assert max(zip(taken["trials"], taken["sites"], strict=True))[1] == "61"
    fcf_rig("replay", lab / "day2", "--verify")
    again = "run", lab / "search.toml", "--resume", "--no-console", "--out", lab / "day2"
    assert "is complete" in fcf_rig(*again, ok=False)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ('earlier = ["day9"]', "cannot use day9: day9 does not exist"),
        ('earlier = ["day1", "./day1"]', "one session twice"),
        ('earlier = ["day1"]\ntargets = ["A1"]', "it has no channel 'A1'"),
    ],
)
def test_an_earlier_session_that_will_not_do_is_refused_before_any_train(lab, more, message):
    assert message in search(lab, "", more, "check", ok=False)


def test_an_interrupted_search_of_the_first_release_resumes_by_its_own_method(tmp_path):
    stored = Path(__file__).parents[1] / "store/format-1-find-site-interrupted.sqlite"
    shutil.copy(stored, tmp_path / "session.sqlite")
    experiment, _ = stored_setup(tmp_path, None)
    assert experiment.settings.search.method == 1
    assert recall(tmp_path, experiment).conversation.request is not None
    fcf_rig("replay", tmp_path, "--verify")


def test_a_search_of_method_2_verifies_and_is_known_by_its_protocol_file(tmp_path):
    stored = Path(__file__).parents[1] / "store/format-1-find-site-method-2.sqlite"
    shutil.copy(stored, tmp_path / "session.sqlite")
    experiment, _ = stored_setup(tmp_path, None)
    assert experiment.settings.search.method == 2
    assert "33 trials" in fcf_rig("replay", tmp_path, "--verify")
    text = """protocol = "find-site"
        rest = { duration_s = 20, refresh_s = 20 }
        estimator = { name = "network", compare = [] }
        effects = { swaps = 19 }
        timing = { period_s = 1.3, jitter_s = 0.1 }
        stimulus = { kind = "biphasic", amplitude_ua = 16, duration_ms = 50 }
        [search]
        sites = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]
        max_trains = 40
        confirm_trials = 10"""
    (tmp_path / "search.toml").write_text(text, "utf-8")
    resume = "run", tmp_path / "search.toml", "--resume", "--no-console", "--out", tmp_path
    assert "is complete" in fcf_rig(*resume, ok=False)


def test_the_truth_is_only_for_a_search():
    assert "--truth needs --preset find-site" in fcf_rig("demo", "--truth", ok=False)
