"""A live session on a simulated rig with faults, and tissue that does not respond."""

import json

import pynwb

from rig.store import SessionReader
from tests.rig.support import fcf_rig

PROTOCOL = """
protocol = "predict-and-test"
rest = { duration_s = 90, refresh_s = 30 }
estimator = { name = "correlation", surrogates = 0, compare = [] }
effects.swaps = 99
stimulus = { kind = "biphasic", amplitude_ua = 15 }
trials = { top_sites = 1, control_sites = 0, per_site = 10, shams = 0 }
"""
RIG = """
[simulator]
model = "shared-drive"
responsive = false
[simulator.faults]
knocks_per_minute = 2
noisy_channels = 2
failure_s = 45
shorted_pairs = 1
artefact_ms = 15
"""


def test_faults_are_told_as_they_come_and_are_stored_verified_and_exported(tmp_path):
    protocol, rig, out = tmp_path / "protocol.toml", tmp_path / "rig.toml", tmp_path / "out"
    protocol.write_text(PROTOCOL, encoding="utf-8")
    rig.write_text(RIG, encoding="utf-8")
    fcf_rig("run", protocol, "--rig", rig, "--out", out, "--no-console")
    with SessionReader(out) as session:
        log, trains = session.log(), session.trials()

    def told_at(words):
        return next(each.tick for each in log if words in each.text)

    assert told_at("turned noisy") <= 60 * 30_000
    assert told_at("stimulus artefact") < trains[1].onset_tick
    summary = json.loads((out / "summary.json").read_text("utf-8"))
    assert list(summary["excluded"].values()) == ["turned noisy"] * 2
    assert summary["sites"][0]["artefact_ms"] >= 15 and summary["sites"][0]["p_value"] > 0.05
    fcf_rig("replay", out, "--verify", "--no-console", "--out", tmp_path / "again")

    fcf_rig("export", out, "--nwb", tmp_path / "day.nwb")
    with pynwb.NWBHDF5IO(tmp_path / "day.nwb") as file:
        (module,) = file.read().processing.values()
        times = module["screened_times"].to_dataframe()
        assert set(module["screened_channels"]["channel"][:]) == set(summary["excluded"])
        assert len(module["twins"]) == 1
    masks = summary["screening"]["masks"]
    assert masks and times[times.action == "masked"].start_time.tolist() == [
        each["start_s"] for each in masks
    ]
