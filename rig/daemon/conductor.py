"""Runs a protocol against the live rig: each request is carried out, stored, then answered."""

import asyncio
from dataclasses import replace
from functools import partial
from typing import Any

from protocols.jobs import RankSites
from protocols.requests import (
    Answer,
    Conclude,
    FieldJob,
    Job,
    Note,
    Outlook,
    Prepare,
    Request,
    Trial,
    Wait,
    Waited,
)
from rig.daemon.conversation import Conversation, run_in_worker, run_job
from rig.daemon.interlock import Interlock
from rig.daemon.journal import Journal
from rig.daemon.stream import Stream
from rig.daemon.trials import TrialRunner
from rig.daemon.view import View
from rig.daemon.workers import Worker, WorkerDied, in_thread
from rig.errors import RigError
from rig.store import TrialRecord
from rig.store.packing import pack

_SIGNIFICANCE_EVERY_S = 30.0
#: An answer this small is read in less time than a thread takes to start.
_SMALL_BYTES = 4096


class Conductor:
    def __init__(
        self,
        stream: Stream,
        interlock: Interlock,
        journal: Journal,
        trials: TrialRunner,
        view: View,
        worker: Worker,
    ) -> None:
        self._stream, self._interlock, self._journal = stream, interlock, journal
        self._trials, self._view, self._worker = trials, view, worker
        self._latest_ranking: RankSites | None = None

    async def run(self, conversation: Conversation, unanswered: TrialRecord | None) -> None:
        """`unanswered` is a trial that an earlier run began: it is never carried out again."""
        if self._view.prepared and conversation.request is not None:
            await self._trials.load(self._view.prepared)
        while (request := conversation.request) is not None:
            shown: dict[str, Any] = {}
            if unanswered and unanswered.step == conversation.number:
                packed = pack(unanswered.outcome().model_dump())
            elif isinstance(request, Job | FieldJob):
                packed, shown = await self._compute(request)
            else:
                packed = pack((await self._perform(request, conversation.number)).model_dump())
            step = conversation.step(self._stream.now_tick, packed)
            await self._journal.step(step)
            read = partial(conversation.stored_answer, step)
            answer = read() if len(packed) < _SMALL_BYTES else await in_thread(read)
            self._view.take(request, answer.model_copy(update=shown), step.tick)
            # In a thread: a slow protocol must not hold up frames, heartbeats or `stop`.
            await in_thread(partial(conversation.answer, step.tick, answer))

    async def refresh_significance(self, worker: Worker, surrogates: int) -> None:
        """For the operator's eyes during a live rest. It decides nothing and is not stored."""
        while surrogates and not self._stream.device.lockstep:
            await asyncio.sleep(_SIGNIFICANCE_EVERY_S)
            job, self._latest_ranking = self._latest_ranking, None
            if job is None or self._view.predictions is not None:
                continue
            job = job.model_copy(update={"options": replace(job.options, surrogates=surrogates)})
            try:
                _, shown = await worker.call(run_job, self._journal.writer.path, job)
            except RigError as error:
                self._journal.log(f"significance was not refreshed: {error}", "warning")
            else:
                self._view.take_significance(shown["connectivity"])

    async def _perform(self, request: Request[Any], step: int) -> Answer:
        stream = self._stream
        match request:
            case Wait():
                await stream.until(request.until_tick)
                return Waited(
                    ended=stream.ended and stream.now_tick < request.until_tick,
                    missing_ticks=stream.missing_ticks,
                    stimulated=stream.take_stimulated(),
                )
            case Trial():
                return await self._trials.run(request, step)
            case Prepare():
                await self._trials.load(request)
            case Note():
                self._journal.log(request.text, "warning" if request.warning else "info")
            case Conclude() | Outlook():
                self._journal.log(request.text)
        return Answer()

    async def _compute(self, job: Job[Any] | FieldJob[Any]) -> tuple[bytes, dict[str, Any]]:
        await self._stream.until(max((stop for _, stop in job.spans()), default=-(2**61)))
        await self._journal.flush()
        if isinstance(job, RankSites):
            self._latest_ranking = job
        try:
            return await self._worker.call(run_in_worker, self._journal.writer.path, job)
        except WorkerDied:
            self._journal.log("an estimator's worker died, and is started again", "warning")
            return await self._worker.call(run_in_worker, self._journal.writer.path, job)
