"""A batch from start to end: what is left to do, the work, and the joint report."""

import os
import shutil
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from filelock import FileLock, Timeout

import rig
from rig.analysis.offline import SettingsFlags
from rig.batch import cluster, folders, sources
from rig.batch.comparison import SessionComparison, finished_sessions
from rig.batch.measures import Measures
from rig.batch.page import joint_page
from rig.batch.sources import Source
from rig.batch.tasks import SourceJob
from rig.errors import RigError
from rig.file_names import by_name
from rig.recordings import ReadOptions
from rig.recordings.names import listing
from rig.report.files import write_page

#: Every block makes the surrogates of all afferents again, so smaller ones would waste time.
BLOCK_SIZE = 128
_USUAL_MOST_WORKERS = 8


@dataclass
class Batch:
    """`tell` is given a line for the user whenever there is news."""

    out: Path
    tell: Callable[[str], None]
    scheduler: str | None = None
    workers: int | None = None
    measures: Measures | None = None
    #: Folder name -> why it has no results.
    failures: dict[str, str] = field(default_factory=dict, init=False)
    _notices: list[str] = field(default_factory=list, init=False)

    def run(self, paths: Sequence[Path], options: ReadOptions, flags: SettingsFlags) -> None:
        flags.over(None)  # a mistyped setting is refused once, and not for every source
        self.out = self.out.resolve()
        folders.require_own(self.out)
        with _sole_use(self.out) as drafts:
            planned = self._plan(paths, options, flags)
            if left := self._unfinished(planned):
                self._analyse(left, drafts)
            self._compare(planned, drafts / "joint")

    def _plan(
        self, paths: Sequence[Path], options: ReadOptions, flags: SettingsFlags
    ) -> list[Source]:
        given = [sources.source_at(path, options, flags) for path in paths]
        own = {source.path: source for source in given}
        # `*.csv` catches the tables that lie beside the recordings.
        tables = {table for each in own.values() for table in each.tables}
        tables |= {sources.absolute(self.measures.path)} if self.measures else set()
        if caught := [path.name for path in own if path in tables]:
            self.tell(f"Taken as tables, not as recordings: {listing(caught)}")
        names = sources.folder_names([path for path in own if path not in tables], self.out)
        if not names:
            raise RigError("there is no recording among the sources")
        for table, count in Counter(own[path].options.stim for path in names).items():
            if table and count > 1:
                self._notices.append(
                    f"{count} sources share the stimulation times in {table.name}. To give each "
                    "its own, write --stim '{folder}/{stem}_stim.csv'."
                )
                self.tell(self._notices[-1])
        if self.measures:
            earlier = [each.name for each in finished_sessions(self.out)]
            self.measures.require_any([*names.values(), *earlier])
        return [replace(own[path], name=name) for path, name in names.items()]

    def _unfinished(self, planned: list[Source]) -> dict[str, tuple[Source, str]]:
        """Folder name -> the source, and its fingerprint from before any of it is read."""
        left = {}
        for source in planned:
            folder = self.out / source.name
            try:
                fingerprint, receipt = source.fingerprint(self.out), folders.finished(folder)
                if receipt and receipt.fingerprint == fingerprint:
                    self.tell(f"skipped  {source.name}: it is finished")
                    continue
                folders.require_own(folder)
                left[source.name] = source, fingerprint
            except (RigError, OSError) as error:
                self._fail(source, error)
        return left

    def _analyse(self, left: dict[str, tuple[Source, str]], drafts: Path) -> None:
        workers = self.workers or min(os.cpu_count() or 1, _USUAL_MOST_WORKERS, len(left))
        block_size = BLOCK_SIZE if self.scheduler or workers > 1 else None
        jobs = [
            SourceJob(source, drafts, block_size, rig.__version__) for source, _ in left.values()
        ]
        with (
            cluster.remote_client(self.scheduler)
            if self.scheduler
            else cluster.local_client(workers)
        ) as client:
            joined = len(client.nthreads())
            where = f"on {joined} worker(s)" if joined else "as soon as a worker joins"
            self.tell(f"Analysing {len(jobs)} source(s) {where}")
            for job, outcome in cluster.outcomes(client, jobs):
                self._receive(*left[job.source.name], outcome)

    def _receive(self, source: Source, fingerprint: str, outcome: Path | Exception) -> None:
        if isinstance(outcome, Exception):
            return self._fail(source, outcome)
        try:
            folders.publish(outcome, self.out / source.name, str(source.path), fingerprint)
        except (RigError, OSError) as error:
            return self._fail(source, error)
        self.tell(f"done     {source.name}: {source.path}")

    def _fail(self, source: Source, error: Exception) -> None:
        is_worded = isinstance(error, RigError | OSError | ValueError) and str(error)
        cause = " ".join((str(error) if is_worded else repr(error)).split())
        if str(source.path) not in cause:
            cause = f"{source.path}: {cause}"
        named = [source.path, source.options.stim, source.options.layout]
        self.failures[source.name] = by_name(cause, named)
        self.tell(f"FAILED   {source.name}: {cause}")

    def _compare(self, planned: list[Source], draft: Path) -> None:
        # What an earlier run left of a source that now fails is out of date.
        sessions = [each for each in finished_sessions(self.out) if each.name not in self.failures]
        named = {source.name for source in planned}
        if earlier := [each.name for each in sessions if each.name not in named]:
            self._notices.append(
                f"From earlier runs, whose settings may have differed: {listing(earlier)}."
            )
        comparison = SessionComparison(self.out.name, sessions, self.failures, self.measures)
        write_page(joint_page(comparison, self._notices), draft)
        folders.publish(draft, self.out)
        for notice in comparison.measure_notices:
            self.tell(notice)
        self.tell(f"Report: {self.out / 'report.html'}")


@contextmanager
def _sole_use(out: Path) -> Iterator[Path]:
    """Keeps any other batch out of the folder, and gives this one a place for drafts."""
    out.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(out / ".batch.lock").acquire(blocking=False)
    except Timeout:
        raise RigError(f"another batch is writing to {out}: wait for it to end") from None
    with lock:
        drafts = out / f".batch-drafts-{uuid.uuid4().hex[:8]}"
        drafts.mkdir()
        try:
            yield drafts
        finally:
            for folder in out.glob(".batch-drafts-????????"):  # also those of a run that was killed
                shutil.rmtree(folder, ignore_errors=True)
