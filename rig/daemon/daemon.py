"""A running session, as the operator meets it: its status, its controls and its end."""

import asyncio
import math
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

from protocols.settings import EffectSettings
from protocols.strict import ProtocolError
from rig import wire
from rig.config.lab_code import describe_fault
from rig.config.rig_file import RigSettings
from rig.daemon.conductor import Conductor
from rig.daemon.connection import Connection
from rig.daemon.history import History
from rig.daemon.interlock import Interlock
from rig.daemon.journal import Journal
from rig.daemon.keeper import Keeper
from rig.daemon.loading import baseline_s
from rig.daemon.sentinel import Sentinel
from rig.daemon.stream import Stream
from rig.daemon.surprises import Surprises
from rig.daemon.trials import TrialRunner
from rig.daemon.workers import Worker
from rig.errors import RigError
from rig.store import SessionWriter

#: Something that runs beside the protocol until the session ends, such as a display.
Companion = Callable[["Daemon"], Coroutine[Any, Any, None]]
_OUTLOOKS_SHOWN = 60


@dataclass(frozen=True)
class Ending:
    status: Literal["complete", "stopped", "failed"]
    reason: str = ""


class Daemon:
    def __init__(
        self,
        history: History,
        connection: Connection,
        device: wire.Description,
        writer: SessionWriter,
        keeper: Keeper,
        rig: RigSettings,
        worker: Worker,
        spare_worker: Worker,
    ) -> None:
        """`device` is the description just received, which for a resumed session is a new one."""
        loop = asyncio.get_running_loop()
        self.header, self.view = history.header, history.view
        self.path = writer.path
        #: For displays. It yields the processor to the protocol's own worker.
        self.spare_worker = spare_worker
        self.ending: Ending | None = None
        self._history, self._keeper = history, keeper
        self._ended = asyncio.Event()

        ledger, watchdog = self.header.ledger(), rig.watchdog
        for _, limits in history.tightenings:
            ledger.tighten(limits)
        self.journal = Journal(writer, history.stop_tick)
        self.journal.recall(history.log, history.trials)
        self.stream = Stream(connection, device, self.journal, watchdog, history.stop_tick)
        self.sentinel = Sentinel(self.stream, self.journal, keeper, worker, watchdog, history)
        self.interlock = Interlock(
            self.stream, self.journal, keeper, self.sentinel, ledger, watchdog
        )
        parts = self.stream, self.interlock, self.journal, keeper
        surprises = Surprises(*parts, rig.other_source)
        effects = EffectSettings.model_validate(self.header.protocol["effects"])
        self.trials = TrialRunner(*parts, surprises, watchdog, baseline_s(effects))
        self._conductor = Conductor(
            self.stream, self.interlock, self.journal, self.trials, self.view, worker
        )
        writer.on_failure = lambda reason: _call_soon(loop, self.end, Ending("failed", reason))

        self.stream.missing_ticks = history.missing_ticks
        self.stream.stimulated = history.stimulated
        self.stream.ingest.epoch = history.epoch
        self.stream.ingest.join(device, history.last_known_tick)
        connection.hand_over(self.stream.receive)
        ledger.barred.update(history.barred)
        for trial in history.trials:
            trial.book(ledger, by_tick=self.stream.now_tick)
        keeper.begin(rig, device, self.path.parent)
        keeper.make_up(ledger.session_doses())
        self.interlock.take_standing(keeper.briefing.standing)

    def operate(self, action: str, site: str | None = None, by: str = "the operator") -> None:
        """Carry out an operator's order, or raise RigError with the reason why not."""
        if self.ending and action not in ("status", "stop"):
            raise RigError("the session has ended")
        match action:
            case "status":
                pass
            case "arm":
                self.interlock.arm(by)
            case "disarm":
                self.interlock.disarm(by)
            case "pause" | "resume":
                self.interlock.set_paused(action == "pause")
            case "bar":
                self.interlock.bar(site or "", f"by {by}")
            case "stop":
                self.end(Ending("stopped", f"stopped by {by}"))
            case _:
                raise RigError(f"there is no action called {action!r}")

    async def obey(self, action: str, site: str | None = None, by: str = "the operator") -> None:
        """`operate`, and return once the order would outlast a crash."""
        self.operate(action, site, by)
        if action == "bar":  # the only order that a resumed session remembers
            await asyncio.gather(self.journal.flush(), self._keeper.refresh())
            if failure := self._keeper.failure:
                raise RigError(f"site {site} is barred for this session only: {failure}")

    def end(self, ending: Ending) -> None:
        """Stop the outputs now, and the session at the loop's next turn. The first call counts."""
        if self.ending is None:
            self.ending = ending
            if ending.status == "failed" and self.interlock.gate.armed:
                self.interlock.trip(ending.reason)
            self.interlock.disarm("the end of the session")
            self._ended.set()

    async def run(self, surrogates: int, companions: Sequence[Companion]) -> Ending:
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(lambda _, context: self._fail(context.get("exception")))
        self.journal.writer.put_meta("ending", None)
        protocol = self._start(self._conduct())
        others = [
            self._start(self.interlock.watch()),
            self._start(self._keeper.watch()),
            self._start(self._conductor.refresh_significance(self.spare_worker, surrogates)),
            *(self._start(companion(self)) for companion in companions),
        ]
        try:
            await self._ended.wait()
        finally:
            self.end(Ending("stopped", "interrupted"))
            await _cancel([protocol])
            await self.trials.wind_up()
            self._record_ending()
            await _cancel(others)
            self.stream.listeners.clear()
        assert self.ending
        return self.ending

    def status(self) -> dict[str, Any]:
        """Plain values only: this is what `ctl status` prints and the displays show."""
        stream, gate, view = self.stream, self.interlock.gate, self.view
        rate = stream.device.ticks_per_second
        return {
            "session": str(self.path.parent),
            "device": stream.device.name,
            "simulated": stream.device.simulated,
            "can_stimulate": stream.device.stimulator is not None,
            "phase": view.phase.name,
            "progress": view.progress(stream.now_tick),
            "elapsed_s": (stream.now_tick - self.header.device.now_tick) / rate,
            "armed": gate.armed,
            "paused": gate.paused,
            "awaiting_operator": self.trials.awaiting_operator,
            "held": self.trials.held,
            "fault": self.interlock.fault,
            "hazard": self.interlock.hazard(),
            "ending": asdict(self.ending) if self.ending else None,
            "tissue": self.sentinel.status(),
            "array": self._keeper.status(),
            "dose": gate.ledger.dose(),
            "barred": sorted(gate.ledger.barred),
            "trials": dict(self.journal.trials_by_status),
            "stream": self._stream_health(),
            "refreshes": view.refreshes,
            "stability": view.stability,
            "repeatability": [each.model_dump() for each in view.outlooks[-_OUTLOOKS_SHOWN:]],
            "ranking": view.top(8),
            "sites": [
                {
                    "channel": site,
                    "trials": found.trials,
                    "mean_ks": _finite(found.mean_ks),
                    "r": _finite(found.r),
                }
                for site, found in view.measurements.items()
            ],
            "conclusion": view.conclusion,
        }

    def _stream_health(self) -> dict[str, Any]:
        stream = self.stream
        return {
            "frames": stream.ingest.frames,
            "lost_frames": stream.ingest.lost_frames,
            "late_frames": stream.ingest.late_frames,
            "dropped_messages": dict(stream.link.dropped),
            "masked_s": stream.missing_ticks / stream.device.ticks_per_second,
            "delay_s": stream.ingest.delay_s,
            "rate_hz": self.sentinel.rate_hz,
        }

    async def _conduct(self) -> None:
        await self._conductor.run(self._history.conversation, self._history.unanswered)
        self.end(Ending("complete"))

    def _record_ending(self) -> None:
        assert self.ending
        level: Literal["alarm", "info"] = "alarm" if self.ending.status == "failed" else "info"
        self.journal.log(self.ending.reason or "the protocol is complete", level)
        self.journal.writer.put_meta("stream", self._stream_health())
        self.journal.writer.put_meta("ending", asdict(self.ending))

    def _start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        task.add_done_callback(
            lambda done: self._fail(None if done.cancelled() else done.exception())
        )
        return task

    def _fail(self, error: BaseException | None) -> None:
        if isinstance(error, RigError | ProtocolError):
            self.end(Ending("failed", str(error)))
        elif error is not None:
            self.end(Ending("failed", f"internal error: {describe_fault(error)}"))


async def _cancel(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks, timeout=3)


def _call_soon(loop: asyncio.AbstractEventLoop, function: Callable[..., None], *args: Any) -> None:
    if not loop.is_closed():
        loop.call_soon_threadsafe(function, *args)


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
