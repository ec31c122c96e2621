"""Reads a session: finished, crashed or still being written."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from estimators import intervals
from estimators.spikes import Spikes
from protocols.jobs import Predictions
from protocols.requests import Conclude
from rig.errors import RigError
from rig.store.chunks import Chunk
from rig.store.packing import unpack
from rig.store.records import Epoch, Header, LogEntry, Step, TrialRecord
from rig.store.schema import APPLICATION_ID, FILE_NAME, FORMAT


def is_session(path: Path) -> bool:
    """Whether a path is a session's folder or its file."""
    return (path / FILE_NAME).is_file() or (path.suffix == ".sqlite" and path.is_file())


class SessionReader:
    """A consistent snapshot, as of the moment it was opened."""

    def __init__(self, path: Path) -> None:
        if not is_session(path):
            cause = f"holds no {FILE_NAME}" if path.exists() else "does not exist"
            raise RigError(f"{path} {cause}")
        self.path = path / FILE_NAME if path.is_dir() else path
        self._connection = self._connect()
        try:
            self.header = self._read_header()
        except RigError:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def meta(self, key: str) -> Any:
        row = next(self._rows("SELECT value FROM meta WHERE key = ?", key), None)
        return json.loads(row[0]) if row else None

    @property
    def stop_tick(self) -> int:
        """Where the stored frames end."""
        (tick,) = next(self._rows("SELECT max(stop_tick) FROM chunks"))
        return self.header.device.now_tick if tick is None else int(tick)

    def observed(self) -> intervals.Intervals:
        rows = self._rows("SELECT observed FROM chunks")
        return intervals.merge([span for (spans,) in rows for span in json.loads(spans)])

    def spikes(self, spans: ArrayLike | None = None) -> Spikes:
        """The frames within some `[start, stop)` ticks, or all of them."""
        device = self.header.device
        wanted = intervals.merge([[device.now_tick, self.stop_tick]] if spans is None else spans)
        parts: list[Sequence[np.ndarray]] = [
            (np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0, np.int32))
        ]
        observed, read_until = [], -(2**62)
        for start_tick, stop_tick in wanted.tolist():
            if read_until >= stop_tick:
                continue
            for chunk in self.chunks(max(start_tick, read_until), stop_tick):
                parts.append(chunk.events())
                observed += json.loads(chunk.observed)
                read_until = chunk.stop_tick
        ticks, channel_index, count = (np.concatenate(part) for part in zip(*parts, strict=True))
        return Spikes(
            ticks=ticks,
            channel_index=channel_index,
            count=count,
            observed=intervals.merge(observed),
            n_channels=len(device.channels),
            ticks_per_second=device.ticks_per_second,
            resolution_ticks=device.bin_ticks,
        ).within(wanted)

    def chunks(self, start_tick: int = -(2**62), stop_tick: int = 2**62) -> Iterator[Chunk]:
        """The chunks that reach into `[start_tick, stop_tick)`, each checked for damage."""
        rate = self.header.device.ticks_per_second
        query = "SELECT * FROM chunks WHERE stop_tick > ? ORDER BY stop_tick"
        for row in self._rows(query, start_tick):
            chunk = Chunk(*row)
            if chunk.start_tick >= stop_tick:
                return
            if not isinstance(chunk.data, bytes) or chunk.checksum != chunk.computed_checksum():
                raise RigError(
                    f"the frames from {chunk.start_tick / rate:.3f} to "
                    f"{chunk.stop_tick / rate:.3f} s differ from those recorded: "
                    f"{self.path} was altered or damaged"
                )
            yield chunk

    def steps(self, kind: str | None = None) -> Iterator[Step]:
        where, parameters = ("WHERE kind = ?", [kind]) if kind else ("", [])
        rows = self._rows(f"SELECT * FROM steps {where} ORDER BY number", *parameters)
        return (Step(*row) for row in rows)

    def predictions(self) -> Predictions | None:
        """The first predictions made: those that preceded every trial."""
        step = next(self.steps("Predict"), None)
        return Predictions.model_validate(unpack(step.answer)) if step else None

    def conclusion(self) -> Conclude | None:
        steps = list(self.steps("Conclude"))
        return Conclude.model_validate(unpack(steps[-1].request)) if steps else None

    def trials(self) -> list[TrialRecord]:
        records = []
        for row in self._rows("SELECT * FROM trials ORDER BY id"):
            fields = dict(zip(TrialRecord.model_fields, row, strict=True))
            records.append(TrialRecord(**fields | {"stimulus": json.loads(row[4] or "null")}))
        return records

    def epochs(self) -> list[Epoch]:
        return [Epoch(*row) for row in self._rows("SELECT * FROM epochs ORDER BY rowid")]

    def log(self) -> list[LogEntry]:
        return [LogEntry(*row) for row in self._rows("SELECT * FROM log ORDER BY id")]

    def _connect(self) -> sqlite3.Connection:
        uri = self.path.resolve().as_uri()
        # Read-write lets SQLite recover a crashed session's log. An archive may allow neither.
        has_log = self.path.with_name(f"{self.path.name}-wal").exists()
        for mode in ["mode=rw"] if has_log else ["mode=rw", "immutable=1"]:
            connection = None
            try:
                connection = sqlite3.connect(
                    f"{uri}?{mode}", uri=True, isolation_level=None, check_same_thread=False
                )
                connection.executescript("PRAGMA query_only = ON; PRAGMA trusted_schema = OFF")
                connection.execute("BEGIN")
                connection.execute("SELECT count(*) FROM sqlite_schema")
            except sqlite3.Error as error:
                cause = error
                if connection:
                    connection.close()
            else:
                return connection
        raise RigError(f"{self.path} cannot be opened as a session: {cause}")

    def _read_header(self) -> Header:
        if next(self._rows("PRAGMA application_id"))[0] != APPLICATION_ID:
            raise RigError(f"{self.path} is not an fcf-rig session")
        (version,) = next(self._rows("PRAGMA user_version"))
        if version != FORMAT:
            raise RigError(
                f"{self.path} has format {version} and this release reads {FORMAT}: upgrade fcf-rig"
            )
        try:
            return Header.model_validate(self.meta("header"))
        except ValueError as error:
            raise RigError(f"{self.path} is damaged: its header cannot be read") from error

    def _rows(self, query: str, *parameters: object) -> Iterator[tuple[Any, ...]]:
        try:
            # Not `yield from`, which would close the cursor after the connection has gone.
            for row in self._connection.execute(query, parameters):  # noqa: UP028
                yield row
        except sqlite3.Error as error:
            raise RigError(f"{self.path} is damaged: {error}") from error
