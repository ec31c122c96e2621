"""The whole loop through the command line, on the simulated rig."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from rig.store import SessionReader
from rig.store.chunks import Chunk
from rig.store.packing import pack, unpack
from tests.rig.support import SHORT_PROTOCOL, fcf_rig

EXAMPLES = Path(__file__).resolve().parents[3] / "examples"
#: Eight channels, for a test that does not need the array's 96.
SMALL_RIG = '[simulator]\nmodel = "steady-hub"\n'


def run(folder, protocol=SHORT_PROTOCOL, rig=None):
    folder.mkdir(exist_ok=True)
    (folder / "protocol.toml").write_text(protocol, encoding="utf-8")
    (folder / "rig.toml").write_text(rig or "[simulator]", encoding="utf-8")
    options = "--rig", folder / "rig.toml", "--out", folder / "out", "--no-console"
    return folder / "out", fcf_rig("run", folder / "protocol.toml", *options)


def summary(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads((folder / "summary.json").read_text("utf-8"), parse_constant=refuse)


def assert_same_results(first, second):
    for name in ("flow.npz", "effects.npz"):
        with np.load(first / name) as ours, np.load(second / name) as theirs:
            for key in ours:
                np.testing.assert_array_equal(ours[key], theirs[key], err_msg=f"{name}: {key}")
    for key in ("ranking", "sites", "predictors"):
        assert summary(first)[key] == summary(second)[key]


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    folder, printed = run(tmp_path_factory.mktemp("loop"))
    assert "Best sites by fcf" in printed and "control" in printed
    assert "ranking ρ" in printed and "p ≤ 0.05" in printed  # though a pipe's code page has neither
    return folder


def test_the_outputs_are_as_designed(session):
    found = summary(session)
    with np.load(session / "flow.npz") as flow, np.load(session / "effects.npz") as effects:
        assert flow["channels"].tolist() == found["channels"] == [str(n) for n in range(1, 97)]
        assert flow["flow"].shape == flow["p_value"].shape == (96, 96)
        assert effects["ks"].shape == effects["p_value"].shape == (96, 4)
        for column, site in enumerate(found["sites"]):
            index = found["channels"].index(site["channel"])
            others = (np.arange(96) != index) & np.isfinite(flow["flow"][:, index])
            ks = effects["ks"][others, column]
            assert (effects["sites"][column], site["trials"]) == (site["channel"], 4)
            assert site["r"] == pytest.approx(np.corrcoef(flow["flow"][others, index], ks)[0, 1])
    ranked = [row["channel"] for row in found["ranking"]]
    assert {site["channel"] for site in found["sites"]} == {*ranked[:3], ranked[-1]}
    assert found["predicted_first"] and set(found["predictors"]) == {"fcf", "correlation"}
    assert (session / "report.html").stat().st_size > 10_000


def test_a_seed_gives_the_same_experiment(session, tmp_path):
    assert_same_results(session, run(tmp_path)[0])


@pytest.mark.parametrize("command", [("analyze",), ("replay", "--no-console", "--verify")])
def test_offline_and_replayed_results_are_the_sessions_own(session, tmp_path, command):
    fcf_rig(command[0], session, *command[1:], "--out", tmp_path)
    assert_same_results(session, tmp_path)


def add_spikes_and_mend_checksums(database):
    chunk = Chunk(*database.execute("SELECT * FROM chunks LIMIT 1 OFFSET 10").fetchone())
    events = unpack(chunk.data)
    chunk = chunk._replace(data=pack(events | {"channel": events["channel"][::-1]}))
    chunk = chunk._replace(checksum=chunk.computed_checksum())
    database.execute("REPLACE INTO chunks VALUES (?, ?, ?, ?, ?)", chunk)


@pytest.mark.parametrize(
    ("alter", "named"),
    [
        ("UPDATE chunks SET data = zeroblob(9) WHERE stop_tick = 30000", "0.500 to 1.000 s"),
        ("DELETE FROM chunks WHERE stop_tick = 30000", "at 0.500 s"),
        (add_spikes_and_mend_checksums, "(RankSites, 20.000 s): site_score["),
        ("UPDATE trials SET site = 'x' WHERE site IS NOT NULL", "the record has x"),
    ],
    ids=["damaged", "removed", "forged", "trial"],
)
def test_verify_names_the_first_difference(session, tmp_path, alter, named):
    shutil.copy(session / "session.sqlite", tmp_path)
    with closing(sqlite3.connect(tmp_path / "session.sqlite")) as database, database:
        alter(database) if callable(alter) else database.execute(alter)
    assert named in fcf_rig("replay", tmp_path, "--verify", ok=False)


def test_a_session_is_never_overwritten(session):
    before = (session / "session.sqlite").read_bytes()
    for command in (["demo"], ["analyze", session], ["replay", session]):
        assert "already holds a session" in fcf_rig(*command, "--out", session, ok=False)
    assert "is complete" in fcf_rig("run", session, "--resume", ok=False)
    assert (session / "session.sqlite").read_bytes() == before


def test_an_online_rest_on_a_dirty_rig_ends_early_and_is_the_same_offline(tmp_path):
    protocol = """protocol = "observe"
        rest = { window_s = 100, refresh_s = 7, until_repeatability = 0.3 }
        estimator = { name = "fcf-online", compare = [] }"""
    folder, printed = run(tmp_path, protocol, "[simulator]\ndirty = true")
    assert "five more minutes should make it" in printed and "the rest ends early" in printed
    with SessionReader(folder) as session:
        assert 45 < session.predictions().observed_s < 200
        refreshes = list(session.steps("FollowRest"))
    assert max(len(step.request) + len(step.answer) for step in refreshes) < 3000
    assert "estimates" in fcf_rig("replay", folder, "--verify")
    fcf_rig("analyze", folder, "--out", tmp_path / "again")
    assert_same_results(folder, tmp_path / "again")


def test_counts_light_and_triggers_close_the_loop_too(tmp_path):
    protocol = SHORT_PROTOCOL.replace('"biphasic"', '"light"')
    protocol = protocol.replace("amplitude_ua = 15", "power_mw = 2\nduration_ms = 50")
    protocol += '[trigger]\nstate = "quiet"\nrelative_rate = 0.9\n'
    folder, _ = run(tmp_path, protocol, f'{SMALL_RIG}frames = "counts"')
    assert [site["trials"] for site in summary(folder)["sites"]] == [4] * 4
    assert "20 trials" in fcf_rig("replay", folder, "--verify")


def test_a_labs_own_protocol_runs_only_when_its_code_is_named(tmp_path):
    protocol, code = EXAMPLES / "knockout.toml", EXAMPLES / "knockout.py"
    assert "--code" in fcf_rig("check", protocol, ok=False)
    (rig := tmp_path / "rig.toml").write_text(SMALL_RIG, encoding="utf-8")
    options = "--code", code, "--rig", rig, "--out", tmp_path, "--no-console"
    printed = fcf_rig("run", protocol, *options)
    assert "won the knockout" in printed
    assert "--code" in fcf_rig("replay", tmp_path, "--verify", ok=False)
    assert "34 trials" in fcf_rig("replay", tmp_path, "--verify", "--code", code)
