"""Each well of a plate is analysed by itself."""

import json

import numpy as np
import pandas as pd
import pytest

from rig.errors import RigError
from rig.notebook import analyze
from tests.rig.recordings.samples import read, refusal, write
from tests.rig.support import fcf_rig

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SECONDS, ELECTRODES = 150, (1, 2, 3, 4, 5, 6)
#: The electrode that drives the next two. A1 is stimulated there and answers; A2 does not.
DRIVERS = {"A1": 1, "A2": 3, "<b>B1": 4}
ONSETS_S = {"A1": np.arange(90, 148, 2.0), "A2": np.arange(90.1, 148, 2.0)}
QUICK = {"estimator.compare": [], "estimator.surrogates": 39, "effects.swaps": 199}


def spikes_of_a_plate():
    random, rows = np.random.default_rng(0), []
    for well, driver in DRIVERS.items():
        trains = {n: random.uniform(0, SECONDS, 8 * SECONDS) for n in ELECTRODES}
        for n in (driver + 1, driver + 2):
            relayed = trains[driver][random.random(8 * SECONDS) < 0.7]
            trains[n] = np.r_[trains[n], relayed + random.uniform(0.003, 0.015, len(relayed))]
            if well == "A1":
                delays_s = random.uniform(0.08, 0.25, (len(ONSETS_S[well]), 8))
                trains[n] = np.r_[trains[n], (ONSETS_S[well][:, None] + delays_s).ravel()]
        rows += [(time, well, n) for n, times in trains.items() for time in times]
    rows += [(75.0, "C1", 1), (76.0, "C1", 2)]
    return pd.DataFrame(sorted(rows), columns=["time_s", "well", "electrode"])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plate")
    spikes_of_a_plate().to_csv(folder / "plate.csv", index=False)
    rows = [f"{t},{well},{DRIVERS[well]},0.05\n" for well, each in ONSETS_S.items() for t in each]
    return folder / "plate.csv", write(
        folder / "stim.csv", "onset_s,well,site,duration_s\n" + "".join(rows)
    )


@pytest.fixture(scope="module")
def plate(files, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    return analyze(files[0], stim=files[1], settings=QUICK, out=out), out


def test_a_well_gives_what_it_gives_alone(files, plate):
    alone = analyze(files[0], stim=files[1], settings=QUICK, wells="A2")
    for name in ("ranking", "sites", "effects"):
        own = getattr(plate[0], name).query("well == 'A2'").drop(columns="well")
        pd.testing.assert_frame_equal(own.reset_index(drop=True), getattr(alone, name))
    assert list(alone.sites.trials) == [len(ONSETS_S["A2"])]


def test_each_well_has_its_own_best_sites_and_effect(plate):
    found = plate[0]
    for well, driver in DRIVERS.items():
        first = found.ranking.query("well == @well and rank <= 3").channel
        assert set(first) == {f"{well}_{driver + step}" for step in range(3)}
    sites = found.sites.set_index("well")
    assert sites.p_value["A1"] <= 0.005 and sites.r["A1"] > 0.9 and sites.p_value["A2"] > 0.05
    assert all(channel.startswith("A1") for channel in found.effects.query("well == 'A1'").channel)


def test_the_files_hold_the_wells_side_by_side(plate):
    found, out = plate
    summary = json.loads((out / "summary.json").read_text("utf-8"))
    assert set(summary["wells"]) == set(DRIVERS) and list(summary["skipped_wells"]) == ["C1"]
    assert summary["significant_across_wells"] < 0.15
    assert {row["channel"]: row["score"] for row in summary["ranking"]} == dict(
        zip(found.ranking.channel, found.ranking.score, strict=True)
    )
    with np.load(out / "effects.npz") as effects, np.load(out / "flow.npz") as flow:
        others = flow["wells"][:, None] != effects["site_wells"]
        assert np.array_equal(np.isnan(effects["ks"]), others)
    page = (out / "report.html").read_text("utf-8")
    assert "Firing changed beyond chance in 1 of 2 stimulated wells" in page
    assert "<b>B1" not in page and "&lt;b&gt;B1" in page


def test_wells_that_fire_together_are_doubted(tmp_path):
    spikes = spikes_of_a_plate().query("well == 'A1' and electrode <= 3")
    twice = pd.concat([spikes, spikes.assign(well="A2", time_s=spikes.time_s + 0.02)])
    twice.to_csv(tmp_path / "plate.csv", index=False)
    flags = "--set", "estimator.compare=[]", "--set", "estimator.surrogates=39"
    printed = fcf_rig("analyze", tmp_path / "plate.csv", *flags, "--out", tmp_path / "out")
    assert "Each well by itself" in printed and "Something reaches several wells" in printed
    assert "well" not in analyze(tmp_path / "plate.csv", settings=QUICK, ignore_wells=True).ranking


def test_a_plate_with_no_usable_well_says_why(files):
    with pytest.raises(RigError, match=r"none of the 4 wells .*--ignore-wells"):
        analyze(files[0], channels="*_1", settings=QUICK)


@pytest.mark.parametrize(
    ("table", "placed"),
    [
        ("onset_s,well\n9,a1\n10,A2\n", [("A1", None), ("A2", None)]),
        ("onset_s,site\n9,A1\n10,A2_3\n", [("A1", None), ("A2", "A2_3")]),
        ("onset_s,well,site\n9,A1,2.0\n10,A2,2.0\n", [("A1", "A1_2"), ("A2", "A2_2")]),
        ("onset_s\n9\n", [(None, None)]),
    ],
)
def test_a_stimulus_is_in_one_well_or_in_all(files, tmp_path, table, placed):
    stim = write(tmp_path / "stim.csv", table)
    assert [(s.well, s.site) for s in read(files[0], stim=stim).stimulations] == placed
    kept = read(files[0], stim=stim, wells=("A2",)).stimulations
    assert [(s.well, s.site) for s in kept] == [each for each in placed if each[0] != "A1"]


def test_wells_that_the_recording_does_not_have(files, tmp_path):
    stim = write(tmp_path / "stim.csv", "onset_s,well\n9,1\n10,2\n")
    assert "names the wells 1, 2" in refusal(files[0], stim=stim)
    assert "matches no well" in refusal(files[0], wells=("H12",))
