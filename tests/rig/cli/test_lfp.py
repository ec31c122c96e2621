"""LFP from the simulator through the wire, the trigger, the store, replay and the export."""

import json
import shutil
import sqlite3
import tomllib
from contextlib import closing

import numpy as np
import pytest

from protocols.bursts.protocol import BurstTriggered, BurstTriggeredSettings
from rig.analysis.sessions import read_source
from rig.config.protocol_file import Experiment
from rig.config.rig_file import rig_settings
from rig.daemon.rehearsal import rehearse
from rig.errors import RigError
from rig.recordings import ReadOptions
from rig.store import SessionReader
from sim_hardware.networks.laminar import LaminarProbe
from tests.rig.support import Bench, fcf_rig

PROTOCOL = """
protocol = "burst-triggered"
rest.duration_s = 30
estimator = {{ name = "correlation", compare = [] }}
effects.swaps = 99
stimulus = {{ kind = "biphasic", amplitude_ua = 15 }}
timing = {{ period_s = 2.5, jitter_s = 0.2 }}
burst_trigger = {{ channel = 2, state = "{state}" }}
bursts = {{ bands = ["gamma"], channels = [2], atoms = 8 }}
trials = {{ top_sites = 0, control_sites = 0, sites = [3], per_site = 4, shams = 4 }}
"""
# Unresponsive, so that the same seed gives the truth without the stimuli.
RIG = 'simulator = { model = "probe-bursts-lead", responsive = false, auto_arm = true }'


def run(folder, state="burst"):
    (folder / "protocol.toml").write_text(PROTOCOL.format(state=state))
    (folder / "rig.toml").write_text(RIG)
    options = "--rig", "rig.toml", "--out", "out", "--no-console"
    fcf_rig("run", "protocol.toml", *options, cwd=folder)


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    run(folder := tmp_path_factory.mktemp("lfp"))
    return folder / "out"


@pytest.fixture(scope="module")
def truth():
    model = LaminarProbe(0, responsive=False)
    model.advance(90 * model.ticks_per_second)
    return model


def onsets_in_bursts(session, truth):
    with SessionReader(session) as reader:
        onsets = [trial.onset_tick for trial in reader.trials()]
    gamma = [(start, stop) for layer, start, stop in truth.bursts if layer == 0]
    assert len(onsets) == 8
    return sum(any(start <= onset < stop for start, stop in gamma) for onset in onsets)


def assert_holds_the_lfp(source, truth):
    signals = read_source(source, ReadOptions()).lfp
    assert len(signals) == 5  # blanked by each of four trains
    assert sum(each.n_samples for each in signals) > 48_000
    for each in signals:
        expected = truth.last_lfp()[1][round(each.start_s * 1000) :][: each.n_samples]
        np.testing.assert_allclose(each.read(0, each.n_samples), expected, atol=1e-3)
        np.testing.assert_allclose(each.read(7, 30), expected[7:30], atol=1e-3)


def test_trials_fall_inside_bursts_and_are_scored_against_shams(session, truth):
    assert onsets_in_bursts(session, truth) >= 6
    (effect,) = json.loads((session / "summary.json").read_text())["bursts"]["effects"]
    assert effect["trials"] == 4 and effect["judged_against_shams"]
    assert (session / "figures" / "burst-trials.svg").exists()


def test_trials_can_wait_for_an_absence(tmp_path, truth):
    run(tmp_path, "absence")
    assert onsets_in_bursts(tmp_path / "out", truth) <= 1  # one may have just begun


def test_the_store_and_a_verified_replay_hold_every_sample(session, truth, tmp_path):
    assert_holds_the_lfp(session, truth)
    printed = fcf_rig("replay", session, "--verify", "--out", tmp_path / "again", "--no-console")
    assert "8 trials" in printed
    assert_holds_the_lfp(tmp_path / "again", truth)


def test_the_export_holds_every_sample(session, truth, tmp_path):
    pytest.importorskip("pynwb")
    fcf_rig("export", session, "--nwb", tmp_path / "session.nwb")
    assert_holds_the_lfp(tmp_path / "session.nwb", truth)


def test_changed_lfp_fails_verification(session, tmp_path):
    copy = shutil.copy(session / "session.sqlite", tmp_path)
    with closing(sqlite3.connect(copy)) as database, database:
        database.execute("UPDATE lfp SET data = zeroblob(length(data)) WHERE first_tick = 0")
    assert "LFP samples" in fcf_rig("replay", tmp_path, "--verify", ok=False)


def test_a_rig_without_lfp_is_refused():
    settings = BurstTriggeredSettings.model_validate(tomllib.loads(PROTOCOL.format(state="burst")))
    with pytest.raises(RigError, match="needs LFP"):
        rehearse(
            Experiment(BurstTriggered, settings),
            Bench().describe(),
            rig_settings({"simulator": {}}, ""),
        )
