"""What the report and the summary say of a recording's faults."""

import numpy as np
import pytest

from protocols.settings import ProtocolSettings
from rig.analysis.summary import summary
from rig.errors import RigError
from rig.outputs import analyze, write_outputs
from rig.recordings import Recording, Stimulation
from rig.report.opening import opening
from tests.estimators.screening.arrays import ALL, RATE, as_spikes, cortex, hiss, knock, together
from tests.rig.report.experiments import ReadPage

SECONDS, CHANNELS = 120, tuple(f"e{index}" for index in ALL)
CLEAN = cortex(seconds=SECONDS)


def analysed(*parts, onsets_s=(), **screening):
    trains = tuple(Stimulation(round(at * RATE), round((at + 0.1) * RATE), "e0") for at in onsets_s)
    settings = ProtocolSettings(
        estimator={"name": "correlation", "compare": [], "surrogates": 0},
        effects={"swaps": 99},
        screening=screening,
    )
    recording = Recording(CHANNELS, as_spikes(*parts, seconds=SECONDS), None, trains)
    return analyze(recording, settings, "day.csv")


def ringing(onsets_s, ms):
    rng = np.random.default_rng(0)
    return np.concatenate([hiss(ALL, at + 0.1, at + 0.1 + ms / 1000, 500, rng) for at in onsets_s])


def test_every_fault_is_named_beside_the_headline_and_in_the_summary(tmp_path):
    copies = together(CLEAN[CLEAN[:, 1] == 2, 0], [3], 0.9, 3e-5)
    results = analysed(CLEAN, knock(30), hiss([8], 70, SECONDS, 100), copies, mask_s=[[5.0, 6.0]])
    cautions = " ".join(opening(results).cautions)
    for words in ("(at 30.0 s) left out as artefact", "e8 turned noisy", "e2, e3 carry", "mask_s"):
        assert words in cautions
    found = summary(results)
    assert found["excluded"] == {"e8": "turned noisy"}
    assert [round(each["start_s"]) for each in found["screening"]["masks"]] == [5, 30]
    assert found["screening"]["twins"][0]["channels"] == ["e2", "e3"]
    low, high = found["ranking"][9]["rank_range"]
    assert low <= 10 <= high
    write_outputs(results, tmp_path)
    assert "The recording, and what was left out" in ReadPage(tmp_path).text


def test_switched_off_it_masks_nothing():
    results = analysed(CLEAN, knock(30), enabled=False)
    assert results.predictions.observed_s == SECONDS and not results.warnings


def test_an_unknown_channel_is_refused():
    with pytest.raises(RigError, match="names channel 'x'"):
        analysed(CLEAN, drop_channels=["x"])


def test_the_headline_names_a_first_site_only_if_it_stands_out():
    noise = hiss(ALL, 0, SECONDS, 10)
    assert "cannot be told apart" in opening(analysed(noise)).headline
    rng = np.random.default_rng(0)
    followers = noise[rng.random(len(noise)) < 0.2]
    hub = np.c_[rng.normal(followers[:, 0], 0.004), np.zeros(len(followers))]
    assert opening(analysed(noise, hub)).headline.startswith("Site e0 ranks first at rest")


def test_an_artefact_adds_nothing_to_the_effect_and_is_named():
    onsets_s = np.arange(60, 118, 2)
    results = analysed(CLEAN, ringing(onsets_s, 15), onsets_s=onsets_s)
    (site,), (without,) = results.sites, analysed(CLEAN, onsets_s=onsets_s).sites
    assert site.overall.mean_ks == pytest.approx(without.overall.mean_ks, abs=0.002)
    assert "stimulus artefact" in results.warnings[-1]
    fooled = analysed(CLEAN, ringing(onsets_s, 15), onsets_s=onsets_s, stimulus_artefacts=False)
    assert fooled.sites[0].overall.mean_ks > 2 * site.overall.mean_ks


def test_an_artefact_that_fills_the_window_withholds_the_effect(tmp_path):
    onsets_s = np.arange(60, 118, 4)
    results = analysed(CLEAN, ringing(onsets_s, 160), onsets_s=onsets_s)
    assert opening(results).headline == "The stimulus artefact hides any effect"
    (site,) = summary(results)["sites"]
    assert site["withheld"] and site["mean_ks"] is None and site["p_value"] is None
    write_outputs(results, tmp_path)
    assert "could not be made" not in ReadPage(tmp_path).text


def test_pulses_at_4_hz_are_said_to_overlap():
    warnings = analysed(CLEAN, onsets_s=np.arange(100, 110, 0.25)).warnings
    assert any("overlaps the previous stimulus's response" in each for each in warnings)
