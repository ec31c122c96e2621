"""The event loop's view of the store: numbers the rows, and keeps the recent log at hand."""

import asyncio
from collections import Counter, deque
from concurrent.futures import Future
from datetime import UTC, datetime
from typing import Literal

from protocols.requests import Span
from rig import wire
from rig.errors import RigError
from rig.store import Epoch, LogEntry, SessionWriter, Step, TrialRecord
from rig.store.chunks import Block

Level = Literal["info", "warning", "alarm"]
#: How many commands back a late acknowledgement can still be matched.
_COMMANDS_KEPT = 1000


class Journal:
    def __init__(self, writer: SessionWriter, now_tick: int) -> None:
        self.writer = writer
        self.recent: deque[LogEntry] = deque(maxlen=200)
        self.recent_trials: deque[TrialRecord] = deque(maxlen=200)
        self.trials_by_status: Counter[str] = Counter()
        self.commands: dict[int, TrialRecord] = {}
        #: The id of the last line that an earlier run logged.
        self.recalled_id = 0
        self._now_tick = now_tick
        self._last_trial_id = 0

    def recall(self, log: list[LogEntry], trials: list[TrialRecord]) -> None:
        """Carry on from an earlier run of the session."""
        self.recent.extend(log)
        self.recalled_id = log[-1].id if log else 0
        for trial in trials:
            self._remember(trial)
        self._last_trial_id = max((trial.id for trial in trials), default=0)
        self.trials_by_status.update(trial.outcome().status for trial in trials)

    def next_trial_id(self) -> int:
        self._last_trial_id += 1
        return self._last_trial_id

    def log(self, text: str, level: Level = "info") -> None:
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        id = self.recent[-1].id + 1 if self.recent else 1
        self.recent.append(LogEntry(id, self._now_tick, time, level, text))
        self.writer.add_log(self.recent[-1])

    def block(self, block: Block) -> None:
        self._now_tick = block.stop_tick
        self.writer.add_block(block)

    def epoch(self, epoch: Epoch) -> None:
        self.writer.add_epoch(epoch)

    def marker(self, marker: wire.Marker, span: Span) -> TrialRecord:
        record = TrialRecord(
            id=self.next_trial_id(),
            site=None if marker.sham else marker.site,
            role="sham" if marker.sham else marker.role or "recorded",
            stimulus=marker.stimulus,
            triggered=marker.triggered,
            earliest_tick=span[0],
            latest_tick=span[0],
            status="sham" if marker.sham else "delivered",
            onset_tick=span[0],
            offset_tick=span[1],
        )
        self.put_trial(record)
        return record

    def put_trial(self, record: TrialRecord) -> Future[bool]:
        if (earlier := self.commands.get(record.id)) and earlier.status != "pending":
            self.trials_by_status -= Counter([earlier.status])
        self._remember(record)
        if record.status != "pending":
            self.recent_trials.append(record)
            self.trials_by_status[record.status] += 1
        return self.writer.put_trial(record)

    async def trial(self, record: TrialRecord) -> None:
        await self._on_disk(self.put_trial(record))

    async def step(self, step: Step) -> None:
        await self._on_disk(self.writer.add_step(step))

    async def flush(self) -> None:
        await self._on_disk(self.writer.flush())

    def _remember(self, record: TrialRecord) -> None:
        if record.step is not None and record.site is not None and record.stimulus:
            self.commands[record.id] = record
            if len(self.commands) > _COMMANDS_KEPT:
                del self.commands[next(iter(self.commands))]

    async def _on_disk(self, write: Future[bool]) -> None:
        if not await asyncio.wrap_future(write):
            raise RigError(self.writer.failure)
