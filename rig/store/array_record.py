"""What one array has been through, over all its sessions: see docs/how-to/run-a-session.md."""

import hashlib
import json
import re
import sqlite3
import time
import unicodedata
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from filelock import FileLock

from rig.errors import RigError
from rig.home import home
from rig.safety.ledger import Dose
from rig.safety.limits import Limits
from rig.store.disk import file_uri, make_durable, publish
from rig.wire import Description

FORMAT = 1
APPLICATION_ID = 0x46434641  # "FCFA"
_DAY_MINUTES = 24 * 60
_PATIENCE_S = 5.0
#: Begins the file name of a record that is kept by its device.
_UNNAMED = "unnamed_"

# It keeps SQLite's rollback journal: one file then holds everything, and may lie on a share.
# Each index repeats the columns that decide something, so `integrity_check` compares two copies.
_SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};

CREATE TABLE identity (name TEXT NOT NULL, is_named INTEGER NOT NULL, simulated INTEGER NOT NULL);

CREATE TABLE sessions (
    id TEXT PRIMARY KEY, time REAL NOT NULL, local_time TEXT NOT NULL, folder TEXT NOT NULL,
    device TEXT NOT NULL, address TEXT NOT NULL, sites TEXT NOT NULL, limits TEXT NOT NULL
);

CREATE TABLE doses (
    minute INTEGER NOT NULL, session TEXT NOT NULL, kind TEXT NOT NULL, site TEXT NOT NULL,
    day TEXT NOT NULL, trains INTEGER NOT NULL, amount REAL NOT NULL,
    UNIQUE (minute, session, kind, site)
);
CREATE INDEX doses_by_minute ON doses (minute, session, kind, site, amount);

CREATE TABLE events (
    id INTEGER PRIMARY KEY, local_time TEXT NOT NULL, session TEXT, kind TEXT NOT NULL,
    site TEXT, text TEXT NOT NULL
);
CREATE INDEX events_by_kind ON events (kind, site);
"""

EventKind = Literal[
    "barred",
    "unbarred",
    "after-discharge",
    "discharge",
    "recording fault",
    "failed delivery",
    "uncommanded",
]


class Event(NamedTuple):
    local_time: str
    session: str | None
    kind: EventKind
    site: str | None
    text: str


class Visit(NamedTuple):
    """A session, with the settings of its latest run."""

    id: str
    time: float
    local_time: str
    folder: str
    device: str
    address: str
    #: These two are JSON.
    sites: str
    limits: str


class DayDose(NamedTuple):
    day: str
    site: str | None
    kind: str
    trains: int
    amount: float


@dataclass(frozen=True)
class Identity:
    #: From the rig file, or else the device's own.
    name: str
    is_named: bool
    simulated: bool

    def path(self, folder: Path | None = None) -> Path:
        """Whatever is simulated has a folder of its own."""
        key = plain_name(self.name)
        digest = hashlib.sha256(key.encode()).hexdigest()[:8]
        stem = "-".join([*re.findall("[a-z0-9]+", key[:40]), digest])
        prefix = "" if self.is_named else _UNNAMED
        return records_folder(folder, self.simulated) / f"{prefix}{stem}.sqlite"

    def __str__(self) -> str:
        whose = self.name if self.is_named else f"the unnamed array on {self.name}"
        return f"{whose} (simulated)" if self.simulated else whose


@dataclass(frozen=True)
class Standing:
    """What bears on the next train."""

    #: Of the last 24 hours.
    doses: list[Dose] = field(default_factory=list)
    #: Site -> when and why.
    barred: dict[str, str] = field(default_factory=dict)


def plain_name(name: str) -> str:
    """Case and spacing do not make another array."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def records_folder(folder: Path | None, simulated: bool) -> Path:
    return home() / "simulated-arrays" if simulated else folder or home() / "arrays"


def all_records(folder: Path | None, simulated: bool) -> list[Path]:
    return sorted(records_folder(folder, simulated).glob("*.sqlite"))


class ArrayRecord:
    """Any number of processes may have it open. Every failure is a RigError that names the file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._explaining():
            self._connection = sqlite3.connect(
                f"{file_uri(path)}?mode=rw",
                timeout=_PATIENCE_S,
                uri=True,
                isolation_level=None,
                check_same_thread=False,
            )
        try:
            self.identity = self._checked_identity()
        except RigError:
            self.close()
            raise

    @classmethod
    def create(cls, identity: Identity, path: Path) -> None:
        """Begin a record, unless there is one."""
        draft = path.with_suffix(".draft")
        try:
            if path.exists():
                return
            path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(path.with_name(".lock"), timeout=_PATIENCE_S):
                if path.exists():
                    return
                draft.unlink(missing_ok=True)
                with closing(sqlite3.connect(draft)) as connection:
                    make_durable(connection, power_cut=not identity.simulated)
                    connection.executescript(f"PRAGMA journal_mode = MEMORY; BEGIN; {_SCHEMA}")
                    row = identity.name, identity.is_named, identity.simulated
                    connection.execute("INSERT INTO identity VALUES (?, ?, ?)", row)
                    connection.commit()
                publish(draft, path)
        except (OSError, sqlite3.Error) as error:
            raise RigError(f"the array's record {path} cannot be written: {error}") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def try_writing(self) -> None:
        self._run(f"PRAGMA user_version = {FORMAT}")

    def standing(self, without_session: str = "") -> Standing:
        """A dose that is dated in the future counts too: the clock may have been set back."""
        doses = self._run(
            "SELECT kind, nullif(site, ''), total(amount) FROM doses "
            "WHERE minute >= ? AND session != ? GROUP BY kind, site",
            _minute() - _DAY_MINUTES,
            without_session,
        )
        orders = self._run(
            "SELECT site, kind, local_time, text FROM events "
            "WHERE kind IN ('barred', 'unbarred') ORDER BY id"
        )
        last = {site: (kind, f"since {at[:10]}, {text}") for site, kind, at, text in orders}
        barred = {site: why for site, (kind, why) in last.items() if kind == "barred"}
        return Standing([Dose(*row) for row in doses], barred)

    def visits(self) -> list[Visit]:
        return [Visit(*row) for row in self._run("SELECT * FROM sessions ORDER BY time")]

    def days(self) -> list[DayDose]:
        rows = self._run(
            "SELECT day, nullif(site, ''), kind, sum(trains), total(amount) FROM doses "
            "GROUP BY day, kind, site ORDER BY day, kind, length(site), site"
        )
        return [DayDose(*row) for row in rows]

    def events(self) -> list[Event]:
        return [Event(*row[1:]) for row in self._run("SELECT * FROM events ORDER BY id")]

    def begin(
        self, session: str, folder: Path, device: Description, address: str, limits: Limits
    ) -> None:
        sites = json.dumps(device.stimulator.sites if device.stimulator else [])
        self._run(
            "INSERT INTO sessions VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE "
            "SET folder = excluded.folder, address = excluded.address, limits = excluded.limits",
            *(session, time.time(), _local_time(), str(folder), device.name, address, sites),
            limits.model_dump_json(),
        )

    def add(self, session: str, dose: Dose, trains: int = 1) -> int:
        """Enter a dose, and return the minute under which it can be taken back."""
        minute = _minute()
        self._run(
            "INSERT INTO doses VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT "
            "(minute, session, kind, site) DO UPDATE "
            "SET trains = trains + excluded.trains, amount = amount + excluded.amount",
            *(minute, session, dose.kind, dose.site or "", _local_time()[:10], trains, dose.amount),
        )
        return minute

    def take_back(self, session: str, dose: Dose, minute: int) -> None:
        """For a train that is known not to have gone out."""
        with self._explaining(), self._connection:
            self._run("BEGIN IMMEDIATE")
            row = "minute = ? AND session = ? AND kind = ? AND site = ?"
            key = minute, session, dose.kind, dose.site or ""
            change = "trains = trains - 1, amount = amount - ?"
            self._run(f"UPDATE doses SET {change} WHERE {row}", dose.amount, *key)
            self._run(f"DELETE FROM doses WHERE {row} AND trains = 0 AND amount < 1e-12", *key)

    def make_up(self, session: str, doses: list[Dose]) -> None:
        """Enter what a session's own file counts beyond this record, as of now."""
        query = "SELECT total(amount) FROM doses WHERE session = ? AND kind = ? AND site = ?"
        for dose in doses:
            [(entered,)] = self._run(query, session, dose.kind, dose.site or "")
            if dose.amount > entered * (1 + 1e-6):
                self.add(session, dose._replace(amount=dose.amount - entered), trains=0)

    def note(self, session: str | None, kind: EventKind, site: str | None, text: str) -> None:
        row = _local_time(), session, kind, site, text
        self._run("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?)", *row)

    def _checked_identity(self) -> Identity:
        self._run("PRAGMA trusted_schema = OFF")
        if self._run("PRAGMA application_id") != [(APPLICATION_ID,)]:
            raise self._damaged("it is empty, or another kind of file")
        [(version,)] = self._run("PRAGMA user_version")
        if version != FORMAT:
            raise RigError(
                f"{self.path} has format {version} and this release reads {FORMAT}: upgrade fcf-rig"
            )
        [(verdict,)] = self._run("PRAGMA integrity_check(1)")
        rows = self._run("SELECT * FROM identity")
        if verdict != "ok" or len(rows) != 1:
            raise self._damaged(" ".join(verdict.split()) if verdict != "ok" else "it has no name")
        name, is_named, simulated = rows[0]
        with self._explaining():
            make_durable(self._connection, power_cut=not simulated)
        # Deleting the journal would not be durable without a further wait for the folder.
        self._run("PRAGMA journal_mode = TRUNCATE")
        return Identity(name, bool(is_named), bool(simulated))

    def _run(self, statement: str, *parameters: object) -> list[tuple[Any, ...]]:
        with self._explaining():
            return self._connection.execute(statement, parameters).fetchall()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.OperationalError) as error:
            raise RigError(
                f"the array's record {self.path} cannot be read or written: {error}"
            ) from error
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise self._damaged(str(error)) from error

    def _damaged(self, cause: str) -> RigError:
        return RigError(
            f"the array's record {self.path} is damaged ({cause}): restore it from a backup, or "
            "move it away to begin one that knows nothing of today's dose or the barred electrodes"
        )


def find_unnamed(address: str, folder: Path | None, simulated: bool) -> Path | None:
    """The record of the device that last answered at an address."""
    last_seen = {}
    for path in all_records(folder, simulated):
        if path.name.startswith(_UNNAMED):
            with ArrayRecord(path) as record:
                for visit in record.visits():
                    if visit.address == address:
                        last_seen[path] = visit.time
    return max(last_seen, key=last_seen.__getitem__, default=None)


def _minute() -> int:
    return int(time.time() // 60)


def _local_time() -> str:
    return datetime.fromtimestamp(time.time()).astimezone().isoformat(" ", "seconds")
