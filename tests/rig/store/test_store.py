import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rig.errors import RigError
from rig.store import SessionReader
from rig.store.chunks import Block, Chunk
from rig.store.packing import pack
from tests.rig.support import fcf_rig

#: Written by release 0.1.0 and never to be remade: `run` on the simulated `steady-hub` model.
FORMAT_1 = Path(__file__).with_name("format-1.sqlite")
events = st.lists(st.tuples(st.integers(0, 99), st.integers(0, 4095), st.integers(1, 65_535)))


@pytest.fixture
def folder(tmp_path):
    shutil.copy(FORMAT_1, tmp_path / "session.sqlite")
    return tmp_path


@given(st.integers(-(2**60), 2**60), st.lists(events, min_size=1, max_size=4))
def test_a_chunk_gives_back_its_events_in_time_order(start_tick, frames):
    blocks, expected = [], []
    for number, frame in enumerate(frames):
        tick = start_tick + 100 * number
        blocks.append(Block(tick, tick + 100, True, *np.array(frame, int).reshape(-1, 3).T))
        expected += [(tick + offset, channel, count) for offset, channel, count in frame]
    found = list(zip(*(part.tolist() for part in Chunk.of(blocks).events()), strict=True))
    assert found == sorted(expected, key=lambda event: event[0])


def test_objects_cannot_be_stored():
    with pytest.raises(TypeError):
        pack(np.array([print]))


def test_a_session_of_format_one_opens_whole(folder):
    with SessionReader(folder) as session:
        assert session.spikes().count.sum() == 20_677
        assert [trial.status for trial in session.trials()].count("delivered") == 6
        assert set(session.predictions().predictors) == {"fcf", "correlation"}
    assert "8 trials" in fcf_rig("replay", folder, "--verify")
    fcf_rig("report", folder)
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    assert [site["trials"] for site in summary["sites"]] == [3, 3]


def test_a_search_that_knew_fewer_predictors_still_verifies(tmp_path):
    shutil.copy(FORMAT_1.with_name("format-1-find-site.sqlite"), tmp_path / "session.sqlite")
    with SessionReader(tmp_path) as session:
        assert session.header.protocol["estimator"]["compare"] is None
        assert "onset-projection" not in session.predictions().predictors
    assert "34 trials" in fcf_rig("replay", tmp_path, "--verify")
    with closing(sqlite3.connect(tmp_path / "session.sqlite")) as database, database:
        for (name,) in database.execute(
            "SELECT name FROM sqlite_master WHERE type = 'trigger'"
        ).fetchall():
            database.execute(f"DROP TRIGGER {name}")
        database.execute("UPDATE steps SET request = x'c1' WHERE kind = 'Predict'")
    assert "cannot be read" in fcf_rig("replay", tmp_path, "--verify", ok=False)


def test_such_a_search_is_still_known_by_its_protocol_file(tmp_path):
    shutil.copy(FORMAT_1.with_name("format-1-find-site.sqlite"), tmp_path / "session.sqlite")
    text = """protocol = "find-site"
        rest = { duration_s = 30, refresh_s = 30 }
        estimator = { name = "joint-projection", surrogates = 0 }
        stimulus = { kind = "biphasic", amplitude_ua = 15, duration_ms = 20 }
        timing = { period_s = 0.7, jitter_s = 0.1 }
        search = { max_trains = 24, confirm_trials = 10 }"""
    (tmp_path / "search.toml").write_text(text, "utf-8")
    resume = "--resume", "--no-console", "--out", tmp_path
    assert "is complete" in fcf_rig("run", tmp_path / "search.toml", *resume, ok=False)
    assert "differs from" in fcf_rig("run", "find-site", *resume, ok=False)


def test_predictions_cannot_be_updated(folder):
    with (
        closing(sqlite3.connect(folder / "session.sqlite")) as database,
        pytest.raises(sqlite3.IntegrityError, match="never changed"),
    ):
        database.execute("UPDATE steps SET answer = x'00' WHERE kind = 'Predict'")


@pytest.mark.parametrize(
    ("pragma", "message"), [("user_version", "upgrade fcf-rig"), ("application_id", "is not an")]
)
def test_a_newer_or_foreign_file_is_named(folder, pragma, message):
    with closing(sqlite3.connect(folder / "session.sqlite")) as database:
        database.execute(f"PRAGMA {pragma} = 99")
    with pytest.raises(RigError, match=message):
        SessionReader(folder)


def test_a_crashed_sessions_log_is_not_written_over(tmp_path):
    (tmp_path / "session.sqlite-wal").touch()
    assert "already holds a session" in fcf_rig("demo", "--out", tmp_path, ok=False)
