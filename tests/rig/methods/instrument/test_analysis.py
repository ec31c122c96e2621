import json

import numpy as np
import pytest

from tests.estimators.instrument.test_instrument import experiment
from tests.rig.support import fcf_rig


def outputs(folder):
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    report = (folder / "report.html").read_text(encoding="utf-8")
    assert "could not be made" not in report
    return dict(np.load(folder / "flow.npz")), summary, report


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """Plain spikes of four lit units and two targets of the second, and bare onsets."""
    folder = tmp_path_factory.mktemp("tables")
    spikes, onsets = experiment(4000, lit=4, targets=2)
    names = np.array(["a", "b", "c", "d", "x", "y<i>"])[spikes.channel_index]
    rows = [f"{tick / 1e4},{name}" for tick, name in zip(spikes.ticks, names, strict=True)]
    (folder / "spikes.csv").write_text("\n".join(["time_s,channel", *rows]))
    (folder / "light.csv").write_text("\n".join(["onset_s", *map(str, onsets / 1e4)]))
    return folder


def test_the_authors_recording_gives_the_published_figures(shared_data, tmp_path):
    source = shared_data / "reference" / "iv_abc.npz"
    reading = "--array", "A,B,C", "--time-unit", "ms", "--stim-events", "stim_times"
    printed = fcf_rig("analyze", source, *reading, "--estimator", "iv", "--out", tmp_path)
    flow, summary, report = outputs(tmp_path)
    assert flow["flow"][2, 1] > 0.08 and abs(flow["flow"][2, 0]) < 0.05
    assert flow["p_value"][2, 1] < 1e-6 and flow["p_value"][2, 0] > 0.05
    assert np.isnan(flow["flow"][:, 2]).all(), "the light does not reach C"
    with np.load(tmp_path / "pulses.npz") as every:
        assert every["wald"][2, :2] == pytest.approx([0.02, 0.19], abs=0.02)
        assert every["cch"][2, 0] > 0.1 and every["cch_p_value"][2, 0] < 0.001
    assert summary["ranking"][0]["channel"] == "B"
    assert "supports B → C, and rejects the correlogram" in report and "A → C: rejected" in printed


def test_plain_tables_give_links_by_the_instrument(tables, tmp_path):
    light = "--stim", tables / "light.csv"
    fcf_rig("analyze", tables / "spikes.csv", *light, "--estimator", "iv", "--out", tmp_path)
    flow, summary, report = outputs(tmp_path)
    assert flow["flow"][4:, 1] == pytest.approx([0.3, 0.3], abs=0.08)
    links = summary["pulses"]["links"]
    assert {each["afferent"] for each in links if each["verdict"] == "supported"} == {"b"}
    assert {each["afferent"] for each in links if each["verdict"] == "rejected"} == set("acd")
    assert "y<i>" not in report and (tmp_path / "figures" / "claims.svg").exists()


def test_the_correlogram_needs_no_light_and_can_follow_some_channels(tables, tmp_path):
    chosen = "--estimator", "cch", "--set", 'pulses.channels=["a", "b", "x"]'
    fcf_rig("analyze", tables / "spikes.csv", *chosen, "--out", tmp_path)
    flow, _, report = outputs(tmp_path)
    assert flow["flow"][4, 1] > flow["flow"][4, 0] > 0.08 and np.isnan(flow["flow"][5]).all()
    assert "The correlogram claims 2 links" in report


def test_what_cannot_be_analysed_is_refused(tables, tmp_path):
    def refusal(*arguments):
        source = tables / "spikes.csv"
        return fcf_rig("analyze", source, "--estimator", "iv", *arguments, ok=False, cwd=tmp_path)

    assert "needs the times of the light" in refusal()
    assert "names 'q'" in refusal("--set", 'pulses.channels=["a", "q"]')
    crowded = "--stim", tables / "light.csv", "--set", "pulses.target_stop_ms=30"
    assert "within 52 ms of another" in refusal(*crowded)


def test_a_live_session_verifies_and_its_report_counts_the_same_pulses(tmp_path):
    short = "--set", "schedule.max_trials=250"
    fcf_rig("demo", "--preset", "opto-connectivity", *short, "--no-console", "--out", tmp_path)
    _, summary, report = outputs(tmp_path)
    counts = summary["pulses"]
    assert (
        counts["counted"] == summary["conclusion"]["details"]["pulses"] == 250 - counts["withheld"]
    )
    assert [each["driven"] for each in counts["units"]] == [True, True, False]
    assert "No instrument is strong enough" in report
    assert "250 trials" in fcf_rig("replay", tmp_path, "--verify")
