"""The tables of a session. A change here needs a new format number and a migration."""

from pathlib import Path

FILE_NAME = "session.sqlite"
FORMAT = 1
APPLICATION_ID = 0x46434652  # "FCFR"

SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};

CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);

CREATE TABLE epochs (
    start_tick INTEGER NOT NULL, offset_ticks INTEGER NOT NULL, stream TEXT NOT NULL
);

CREATE TABLE chunks (
    stop_tick INTEGER PRIMARY KEY, start_tick INTEGER NOT NULL,
    observed TEXT NOT NULL, checksum INTEGER NOT NULL, data BLOB NOT NULL
);

CREATE TABLE lfp (
    last_tick INTEGER PRIMARY KEY, first_tick INTEGER NOT NULL,
    checksum INTEGER NOT NULL, data BLOB NOT NULL
);

CREATE TABLE steps (
    number INTEGER PRIMARY KEY, tick INTEGER NOT NULL, kind TEXT NOT NULL,
    request BLOB NOT NULL, answer BLOB NOT NULL
);
CREATE INDEX steps_by_kind ON steps (kind);
CREATE TRIGGER steps_are_final BEFORE UPDATE ON steps
    BEGIN SELECT RAISE(ABORT, 'decisions and predictions are never changed'); END;

CREATE TABLE trials (
    id INTEGER PRIMARY KEY, step INTEGER UNIQUE, site TEXT, role TEXT NOT NULL, stimulus TEXT,
    triggered INTEGER NOT NULL, earliest_tick INTEGER NOT NULL, latest_tick INTEGER NOT NULL,
    status TEXT NOT NULL, onset_tick INTEGER, offset_tick INTEGER, trigger_tick INTEGER,
    onset_uncertainty_s REAL NOT NULL, breach TEXT, reason TEXT NOT NULL
);

CREATE TABLE log (
    id INTEGER PRIMARY KEY, tick INTEGER NOT NULL, time TEXT NOT NULL,
    level TEXT NOT NULL, text TEXT NOT NULL
);
"""


def holds_session(folder: Path) -> bool:
    """A crashed session's log counts: SQLite would apply it to a new file of the same name."""
    return any((folder / name).exists() for name in (FILE_NAME, f"{FILE_NAME}-wal"))
