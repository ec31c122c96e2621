"""Reads a session: finished, crashed or still being written."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from itertools import starmap
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from estimators import intervals
from estimators.fields import FieldPotential
from estimators.spikes import Spikes
from protocols.jobs import Predictions
from protocols.requests import Conclude, Span
from rig.errors import RigError
from rig.safety.ledger import Dose, Ledger
from rig.safety.limits import Limits
from rig.store.chunks import Chunk
from rig.store.disk import file_uri
from rig.store.fields import FieldRun, assemble
from rig.store.packing import unpack
from rig.store.records import Epoch, Header, LogEntry, Step, TrialRecord
from rig.store.schema import APPLICATION_ID, FILE_NAME, FORMAT

_ALWAYS = 2**62


def is_session(path: Path) -> bool:
    """Whether a path is a session's folder or its file."""
    return (path / FILE_NAME).is_file() or (path.suffix == ".sqlite" and path.is_file())


class SessionReader:
    """A consistent snapshot, as of the moment it was opened."""

    def __init__(self, path: Path, header: Header | None = None) -> None:
        """A `header` that was read from the same session before saves reading it again."""
        if not is_session(path):
            cause = f"holds no {FILE_NAME}" if path.exists() else "does not exist"
            raise RigError(f"{path} {cause}")
        self.path = path / FILE_NAME if path.is_dir() else path
        self._connection = self._connect()
        try:
            self.header = header or self._read_header()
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

    def observed(self, start_tick: int = -_ALWAYS, stop_tick: int = _ALWAYS) -> intervals.Intervals:
        """The observed time of the chunks that reach into a span, or of all."""
        spans = []
        query = "SELECT start_tick, observed FROM chunks WHERE stop_tick > ? ORDER BY stop_tick"
        for chunk_start_tick, observed in self._rows(query, start_tick):
            if chunk_start_tick >= stop_tick:
                break
            spans += json.loads(observed)
        return intervals.merge(spans)

    def spikes(self, spans: ArrayLike | None = None) -> Spikes:
        """The frames within some `[start, stop)` ticks, or all of them."""
        device = self.header.device
        wanted = intervals.merge([[device.now_tick, self.stop_tick]] if spans is None else spans)
        parts: list[Sequence[np.ndarray]] = [
            (np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0, np.int32))
        ]
        observed, read_until = [], -_ALWAYS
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

    def chunks(self, start_tick: int = -_ALWAYS, stop_tick: int = _ALWAYS) -> Iterator[Chunk]:
        """The chunks that reach into `[start_tick, stop_tick)`, each checked for damage."""
        query = "SELECT * FROM chunks WHERE stop_tick > ? ORDER BY stop_tick"
        for chunk in starmap(Chunk, self._rows(query, start_tick)):
            if chunk.start_tick >= stop_tick:
                return
            self._check(chunk, "frames", chunk.start_tick, chunk.stop_tick)
            yield chunk

    def lfp(self, span: Span) -> FieldPotential:
        if self.header.device.lfp is None:
            raise RigError(f"{self.header.device.name} sends no LFP")
        return assemble(self.lfp_runs(*span), span, self.observed(*span), self.header.device)

    def lfp_runs(self, start_tick: int = -_ALWAYS, stop_tick: int = _ALWAYS) -> Iterator[FieldRun]:
        query = "SELECT * FROM lfp WHERE last_tick >= ? ORDER BY last_tick"
        for run in starmap(FieldRun, self._rows(query, start_tick)):
            if run.first_tick >= stop_tick:
                return
            self._check(run, "LFP samples", run.first_tick, run.last_tick)
            yield run

    def lfp_stretches(self) -> list[tuple[int, int]]:
        """The first tick and the number of samples of each unbroken stretch of LFP."""
        stream = self.header.device.lfp
        stretches: list[tuple[int, int]] = []
        query = "SELECT first_tick, length(data) FROM lfp ORDER BY last_tick"
        for first_tick, size in self._rows(query) if stream else ():
            assert stream
            count, step = size // (4 * len(stream.channels)), stream.ticks_per_sample
            if (
                stretches
                and abs(first_tick - stretches[-1][0] - stretches[-1][1] * step) < step / 2
            ):
                stretches[-1] = stretches[-1][0], stretches[-1][1] + count
            else:
                stretches.append((first_tick, count))
        return stretches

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

    def tightenings(self) -> list[tuple[int, Limits]]:
        """The stricter limits that it was resumed with, each after the trial of some id."""
        return [(id, Limits.model_validate(each)) for id, each in self.meta("tightened") or []]

    def ledger(self) -> Ledger:
        """As it stood at the end."""
        ledger = self.header.ledger()
        for _, limits in self.tightenings():
            ledger.tighten(limits)
        ledger.carry(starmap(Dose, (self.meta("array") or {}).get("carried", [])))
        for trial in self.trials():
            trial.book(ledger)
        return ledger

    def epochs(self) -> list[Epoch]:
        return [Epoch(*row) for row in self._rows("SELECT * FROM epochs ORDER BY rowid")]

    def log(self) -> list[LogEntry]:
        return [LogEntry(*row) for row in self._rows("SELECT * FROM log ORDER BY id")]

    def _check(self, row: Chunk | FieldRun, what: str, start_tick: int, stop_tick: int) -> None:
        if not isinstance(row.data, bytes) or row.checksum != row.computed_checksum():
            rate = self.header.device.ticks_per_second
            raise RigError(
                f"the {what} from {start_tick / rate:.3f} to {stop_tick / rate:.3f} s differ "
                f"from those recorded: {self.path} was altered or damaged"
            )

    def _connect(self) -> sqlite3.Connection:
        uri = file_uri(self.path)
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
