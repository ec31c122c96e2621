"""Writes a session from a thread of its own, strictly in order, so the loop never waits."""

import json
import sqlite3
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from rig.errors import RigError
from rig.store.chunks import Block, Chunk
from rig.store.disk import make_durable, publish
from rig.store.fields import runs_of
from rig.store.records import Epoch, Header, LogEntry, Step, TrialRecord
from rig.store.schema import FILE_NAME, SCHEMA, holds_session
from rig.wire import LfpStream

#: Frames wait in memory no longer than this, in stream time and on the wall clock.
CHUNK_S = 0.5


class SessionWriter:
    """Frames are flushed ahead of every decision, so a crash never leaves a decision whose
    evidence is missing. After one failed write nothing more is written, for the same reason.
    """

    def __init__(self, folder: Path) -> None:
        """Claim the folder. Then `create` a session in it, or `reopen` the one that is there."""
        self.path = folder / FILE_NAME
        self.failure: str | None = None
        self.on_failure: Callable[[str], None] = lambda reason: None
        self._lock = FileLock(folder / ".session.lock", thread_local=False)
        try:
            self._lock.acquire(timeout=0)
        except Timeout as error:
            raise RigError(f"another daemon is writing to {folder}") from error
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="store")
        self._connection: sqlite3.Connection | None = None
        self._blocks: list[Block] = []
        self._blocks_since = 0.0
        self._chunk_ticks = 0.0
        self._lfp: LfpStream | None = None
        self._queued_at: deque[float] = deque()

    def create(self, header: Header) -> None:
        if holds_session(self.path.parent):
            raise RigError(f"{self.path.parent} already holds a session")
        draft = self.path.with_name(".session.draft")
        try:
            draft.unlink(missing_ok=True)
            with closing(sqlite3.connect(draft)) as connection:
                make_durable(connection, power_cut=not header.device.lockstep)
                connection.executescript(f"PRAGMA journal_mode = MEMORY; BEGIN; {SCHEMA} COMMIT;")
                connection.execute(
                    "INSERT INTO meta VALUES ('header', ?)", [header.model_dump_json()]
                )
                connection.commit()
                connection.execute("PRAGMA journal_mode = WAL")
            publish(draft, self.path)
        except (OSError, sqlite3.Error) as error:
            raise RigError(f"cannot create {self.path}: {error}") from error
        self.reopen(header)

    def reopen(self, header: Header) -> None:
        self._lfp = header.device.lfp
        self._chunk_ticks = CHUNK_S * header.device.ticks_per_second
        self._connection = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False)
        make_durable(self._connection, power_cut=not header.device.lockstep)

    def add_block(self, block: Block) -> None:
        if not self._blocks:
            self._blocks_since = time.monotonic()
        self._blocks.append(block)
        if block.stop_tick - self._blocks[0].start_tick >= self._chunk_ticks:
            self.flush()

    def flush_if_due(self) -> None:
        if self._blocks and time.monotonic() - self._blocks_since >= CHUNK_S:
            self.flush()

    def flush(self) -> Future[bool]:
        """Resolves to True once everything handed over so far is on disk."""
        return self._after_frames()

    def add_step(self, step: Step) -> Future[bool]:
        return self._after_frames(("steps", astuple(step)))

    def put_trial(self, trial: TrialRecord) -> Future[bool]:
        stimulus = trial.stimulus.model_dump_json() if trial.stimulus else None
        row = trial.model_dump() | {"stimulus": stimulus}
        return self._after_frames(("trials", tuple(row.values())))

    def add_epoch(self, epoch: Epoch) -> Future[bool]:
        return self._after_frames(("epochs", astuple(epoch)))

    def add_log(self, entry: LogEntry) -> Future[bool]:
        return self._submit(lambda: self._insert("log", astuple(entry)))

    def put_meta(self, key: str, value: Any) -> Future[bool]:
        return self._after_frames(("meta", (key, json.dumps(value))))

    @property
    def backlog_s(self) -> float:
        """How long the oldest unfinished write has waited."""
        try:
            return time.monotonic() - self._queued_at[0]
        except IndexError:
            return 0.0

    def close(self) -> None:
        self.flush()
        self._thread.shutdown()
        if self._connection:
            self._connection.close()
        self._lock.release()
        with suppress(OSError):
            Path(self._lock.lock_file).unlink()

    def _after_frames(self, *rows: tuple[str, tuple[Any, ...]]) -> Future[bool]:
        """One transaction, and so one wait for the disk: the frames so far, then these rows."""
        blocks, self._blocks = self._blocks, []

        def write() -> None:
            assert self._connection
            frames: list[tuple[str, tuple[Any, ...]]] = []
            if blocks:
                runs = runs_of(blocks, self._lfp.ticks_per_sample) if self._lfp else ()
                frames = [("chunks", Chunk.of(blocks)), *(("lfp", run) for run in runs)]
            with self._connection:
                self._connection.execute("BEGIN")
                for table, row in [*frames, *rows]:
                    self._insert(table, row)

        return self._submit(write)

    def _insert(self, table: str, row: tuple[Any, ...]) -> None:
        assert self._connection
        verb = "INSERT OR REPLACE" if table in ("trials", "meta") else "INSERT"
        self._connection.execute(f"{verb} INTO {table} VALUES ({','.join('?' * len(row))})", row)

    def _submit(self, write: Callable[[], None]) -> Future[bool]:
        def attempt() -> bool:
            try:
                if self.failure is None:
                    write()
            except Exception as error:  # whatever it is, the record is no longer whole
                self.failure = f"the session cannot be written: {error}"
                self.on_failure(self.failure)
            finally:
                self._queued_at.popleft()
            return self.failure is None

        self._queued_at.append(time.monotonic())
        future = self._thread.submit(attempt)
        # The caller's future is a copy: cancelling a wait must not cancel the write.
        done: Future[bool] = Future()
        done.set_running_or_notify_cancel()
        future.add_done_callback(lambda finished: done.set_result(finished.result()))
        return done
