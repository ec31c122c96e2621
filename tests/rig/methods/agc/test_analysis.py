"""Adaptive Granger causality and its monitor, through the command line."""

import json

import numpy as np
import pytest

from sim_hardware.networks.changing_hub import ChangingHub
from testkit.hub import true_signs
from tests.rig.support import fcf_rig


def summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    folder = tmp_path_factory.mktemp("monitor") / "out"
    printed = fcf_rig("demo", "--preset", "changing-hub", "--out", folder, "--no-console")
    assert "The monitor saw connectivity change" in " ".join(printed.split())
    return folder


def test_the_demo_warns_rests_again_and_finds_the_new_hub(session):
    monitor = summary(session)["monitor"]
    [change], (first, second) = monitor["changes"], monitor["rests"]
    assert 50 < change["time_s"] < 100 and set(change["channels"]) <= {"1", "5"}
    assert (first["best_sites"][0], second["best_sites"][0]) == ("1", "5")
    assert sum(site["trials"] for rest in (first, second) for site in rest["sites"]) == 90
    with np.load(session / "monitor.npz") as saved:
        assert saved["time_s"][(saved["drift"] >= 1).any(axis=1)][0] == change["time_s"]


def test_the_report_shows_the_links_and_cautions(session):
    page = (session / "report.html").read_text(encoding="utf-8")
    assert "all trials against the first rest" in page and "The trials after each rest" in page
    for name in ("drift", "link-maps", "link-courses"):
        assert (session / "figures" / f"{name}.svg").is_file()


def test_a_monitored_session_can_be_verified(session):
    fcf_rig("replay", session, "--verify")


def test_analyze_saves_the_time_course(tmp_path):
    ticks, indices = ChangingHub(0).advance(120 * ChangingHub.ticks_per_second)
    lines = [
        f"{tick / 30_000:.3f},n{index + 1}" for tick, index in zip(ticks, indices, strict=True)
    ]
    (tmp_path / "spikes.csv").write_text("\n".join(["time_s,channel", *lines]), encoding="utf-8")
    fcf_rig("analyze", "spikes.csv", "--estimator", "agc", "--out", "out", cwd=tmp_path)
    found = summary(tmp_path / "out")
    assert {row["channel"] for row in found["ranking"][:2]} == {"n1", "n5"}
    assert "monitor" not in found
    with np.load(tmp_path / "out" / "links.npz") as saved:
        assert saved["channels"].tolist() == [f"n{number}" for number in range(1, 9)]
        for time_s, hub in ((40, 0), (119, 4)):
            signs = np.sign(saved["links"][np.abs(saved["time_s"] - time_s).argmin()])
            assert (signs[:, hub] == true_signs(time_s)[:, hub]).sum() >= 6
