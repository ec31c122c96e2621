import json
from dataclasses import replace

import numpy as np
import pytest

from protocols.settings import ProtocolSettings
from rig.errors import RigError
from rig.outputs import analyze
from rig.recordings.recording import Signal
from rig.report.opening import opening
from testkit.probe import probe_recording
from tests.rig.support import fcf_rig

GAMMA_ON_ONE = {"bands": ["gamma"], "channels": ["1"], "atoms": 4}


def analysed(recording, **sections):
    return analyze(
        recording, ProtocolSettings.model_validate({"estimator": {"name": "di"}} | sections), ""
    )


@pytest.fixture(scope="module")
def spike_file(tmp_path_factory):
    """Three channels for 30 s, of which b repeats a 15 ms later."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("di") / "spikes.csv"
    a, c = rng.uniform(0, 30, (2, 150))
    rows = sorted(
        (t, name) for name, times in zip("abc", (a, a[:100] + 0.015, c), strict=True) for t in times
    )
    path.write_text("time_s,channel\n" + "".join(f"{t:.5f},{name}\n" for t, name in rows))
    return path


def test_a_csv_gives_flow_from_afferent_to_efferent(spike_file, tmp_path):
    fcf_rig("analyze", spike_file, "--estimator", "di", "--out", tmp_path / "out")
    flow = np.load(tmp_path / "out" / "flow.npz")
    a, b = (flow["channels"].tolist().index(name) for name in "ab")
    assert flow["flow"][b, a] == np.nanmax(flow["flow"]) and flow["p_value"][b, a] < 0.001
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["ranking"][0]["channel"] == "a"
    links = summary["information"]["spikes"]["links"]
    assert [(link["source"], link["target"]) for link in links] == [("a", "b")]
    assert (tmp_path / "out" / "figures" / "spike-links.svg").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("di.max_minutes=0.0001", "6 ordered pairs would take about"),
        ('di.sources=["z"]', "names channel 'z'"),
        ("di.segment_s=10", "unbroken resting segments of 10 s"),
        ("di.trials=true", "0 unbroken repeated trials"),
        ("di.memory_ms=5", "1 to 50 bins"),
    ],
)
def test_refusals_name_their_cause(spike_file, tmp_path, change, words):
    arguments = "--estimator", "di", "--set", change, "--out", tmp_path / "out"
    assert words in fcf_rig("analyze", spike_file, *arguments, ok=False)


@pytest.mark.parametrize("bursts_lead", [True, False])
def test_the_probes_direction_is_recovered_in_its_own_layer(bursts_lead):
    di = {"pairs": [["1", "2"], ["1", "7"]]}
    results = analysed(probe_recording(0, 100, bursts_lead), bursts=GAMMA_ON_ONE, di=di)
    study = results.studies["information"]
    (row,) = study.spike_field.group_rows(study.groups)
    assert row["source"] == row["target"] == "y < 700 µm"
    assert row["source_kind"] == ("gamma" if bursts_lead else "spikes")


@pytest.mark.parametrize("responsive", [True, False])
def test_burst_rate_is_scored_before_against_after(responsive):
    recording = probe_recording(0, 125, onsets_s=range(3, 123, 3), responsive=responsive)
    di = {"pairs": [["1", "2"]], "trials": True}
    results = analysed(recording, bursts=GAMMA_ON_ONE, di=di)
    (effect,) = results.studies["bursts"].bands[0].effects
    assert effect.trials == results.studies["information"].among_spikes.segments == 40
    assert (effect.p_value < 0.05 and effect.after_hz > 1.5 * effect.before_hz) == responsive


def test_a_matrix_from_the_trials_is_not_called_a_prediction():
    recording = probe_recording(0, 65, onsets_s=range(3, 63, 2))
    di = {"sources": ["1"], "trials": True}
    results = analysed(replace(recording, lfp=()), di=di)
    said = " ".join(opening(results).paragraphs)
    assert "from the time after each stimulus" in said and "rest" not in said
    assert results.predictions and not results.predictors and np.isnan(results.sites[0].score.r)


def test_dead_channels_and_gaps_in_the_lfp_are_left_out():
    recording = probe_recording(0, 20)
    microvolts = recording.lfp[0].read(0, 20_000)[:, :3]
    microvolts[:, 1], microvolts[:, 2], microvolts[5000:8000] = 0, np.nan, np.nan
    lfp = (Signal.of(("1", "2", "3"), 1000.0, 0.0, microvolts, np.ones(3)),)
    few = {"bursts": {"bands": ["gamma"], "atoms": 4}, "di": {"pairs": [["1", "2"]]}}
    results = analysed(replace(recording, lfp=lfp), **few)
    study = results.studies["bursts"]
    assert study.channels == ["1"] and "2 LFP channels are flat or missing" in results.notices[0]
    assert study.bands[0].events.observed_s == pytest.approx(16.8, abs=0.05)

    assert "no LFP" in analysed(replace(recording, lfp=()), **few).notices[0]
    with pytest.raises(RigError, match="names '9'"):
        analysed(recording, bursts={"channels": ["9"]})
