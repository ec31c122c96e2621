"""Assembles a session, runs it, and takes it apart again whatever happens."""

import asyncio
import platform
import signal
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import rig
from estimators.registry import warm_up
from rig import wire
from rig.config.protocol_file import Experiment
from rig.config.rig_file import RigSettings
from rig.control.server import ControlServer
from rig.daemon import history as histories
from rig.daemon.connection import Connection
from rig.daemon.daemon import Companion, Daemon, Ending
from rig.daemon.keeper import Keeper
from rig.daemon.rehearsal import check_bars, limits_for, rehearse
from rig.daemon.workers import Worker, in_thread
from rig.errors import RigError
from rig.recordings import read_layout
from rig.store import Header, SessionWriter
from rig.store.array_record import Standing
from rig.store.disk import require_local

T = TypeVar("T")
#: What is only for the operator's eyes gives way to what the protocol waits for.
SPARE_NICENESS = 15


@dataclass(frozen=True)
class Source:
    """Where frames come from."""

    #: May block, while a process starts.
    address: Callable[[], str]
    keys: Path | None = None
    connect_timeout_s: float = 30.0
    #: For a source that we started ourselves, and that nobody will start again.
    has_died: Callable[[], bool] | None = None


@dataclass(frozen=True)
class Plan:
    experiment: Experiment
    rig: RigSettings
    source: Source
    folder: Path
    resume: bool = False
    #: Takes effect only on a device that says it is simulated.
    auto_arm: bool = False
    unattended: bool = False
    #: Stream seconds to a wall second, for a lockstep source.
    speed: float | None = None
    companions: Sequence[Companion] = ()
    #: What the reader of a replayed recording had to say, kept for the report.
    notices: Sequence[str] = ()


def run_session(plan: Plan) -> Ending:
    """Raises RigError if no session could begin. Once one has, the ending says how it went."""
    sys.setswitchinterval(0.0005)  # so that no other thread keeps a frame waiting for 5 ms
    # Windows' default loop cannot watch a ZeroMQ socket.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(run_in_loop(plan))


async def run_in_loop(plan: Plan) -> Ending:
    require_local(plan.folder)
    async with AsyncExitStack() as stack:
        control = stack.enter_context(ControlServer(plan.rig.operator.control_port))
        worker, spare_worker = Worker(plan.experiment.code), Worker(niceness=SPARE_NICENESS)
        stack.callback(worker.close)
        stack.callback(spare_worker.close)
        history = None
        if plan.resume:
            writer = SessionWriter(plan.folder)
            stack.callback(writer.close)
            history = await in_thread(lambda: histories.recall(plan.folder, plan.experiment))
            history.adopt(plan.rig)
        # The kernels are warm before the first frame is asked for.
        warming = worker.call(warm_up, plan.experiment.settings.live_estimator)
        address, _ = await asyncio.gather(in_thread(plan.source.address), warming)
        session_id = history.header.session if history else uuid.uuid4().hex
        connection = Connection(address, plan.source.keys, session_id)
        stack.callback(connection.close)
        device = await connection.greet(plan.source.connect_timeout_s)
        laid_out = _laid_out(plan.rig, device)
        if history:
            history.recognise(laid_out)
        keeper = Keeper(session_id)
        stack.callback(keeper.close)
        await _while_heartbeating(connection, partial(_open_record, plan, keeper, device))

        if history:
            check_bars(plan.rig, device)
            warnings = _futile(plan)
            writer.reopen(history.header)
            writer.put_meta("tightened", [(id, x.model_dump()) for id, x in history.tightenings])
            writer.put_meta("rig", plan.rig.model_dump(mode="json"))
        else:
            # Refuse now, on this device's real channels and steps, what would be refused halfway.
            standing = keeper.briefing.standing
            dry_run = partial(rehearse, plan.experiment, laid_out, plan.rig, standing)
            warnings = (await _while_heartbeating(connection, dry_run)).warnings
            if not device.lockstep:  # begin with fresh frames, not those held meanwhile
                device = await connection.greet_again(plan.source.connect_timeout_s)
            header = _header(plan, session_id, device, standing)
            history = histories.begin(header, plan.experiment)
            plan.folder.mkdir(parents=True, exist_ok=True)
            writer = SessionWriter(plan.folder)
            stack.callback(writer.close)
            writer.create(header)
            writer.put_meta("notices", list(plan.notices))

        daemon = Daemon(history, connection, device, writer, keeper, plan.rig, worker, spare_worker)
        stack.callback(connection.hand_over, lambda message: None)
        daemon.stream.speed, daemon.trials.unattended = plan.speed, plan.unattended
        daemon.journal.log(f"{'resumed' if plan.resume else 'started'} on {device.name}")
        for text in keeper.briefing.notices:
            daemon.journal.log(text)
        for text in filter(None, [*warnings, keeper.failure]):
            daemon.journal.log(text, "warning")
        if plan.auto_arm and device.simulated and device.stimulator and not plan.resume:
            daemon.interlock.arm("default, since the rig is simulated")
        companions = [control.serve, _watch(plan.source), *plan.companions]
        with _signals_stop(daemon):
            ending = await daemon.run(plan.experiment.settings.estimator.surrogates, companions)
            await stack.aclose()  # under the same handlers: a second Ctrl-C cannot cut it short
        return Ending("failed", writer.failure) if writer.failure else ending


async def _while_heartbeating(connection: Connection, work: Callable[[], T]) -> T:
    working = asyncio.ensure_future(in_thread(work))
    while not (await asyncio.wait([working], timeout=0.1))[0]:
        connection.link.send(wire.Heartbeat(armed=False))
    return working.result()


def _open_record(plan: Plan, keeper: Keeper, device: wire.Description) -> None:
    is_our_simulation = device.simulated and plan.source.has_died is not None
    if device.stimulator and not is_our_simulation:
        keeper.open(plan.rig, device)
    if keeper.failure and hasattr(plan.experiment.settings, "stimulus"):
        raise RigError(f"the rig could not be armed: {keeper.failure}")


def _futile(plan: Plan) -> list[str]:
    stimulus = getattr(plan.experiment.settings, "stimulus", None)
    breach = stimulus and plan.rig.limits.breach(stimulus)
    return [f"the protocol's stimulus will now be refused: {breach.reason}"] if breach else []


def _laid_out(rig: RigSettings, device: wire.Description) -> wire.Description:
    if not rig.layout:
        return device
    positions_um = read_layout(Path(rig.layout), tuple(device.channels))
    return device.model_copy(update={"positions_um": positions_um.tolist()})


def _header(plan: Plan, session_id: str, device: wire.Description, standing: Standing) -> Header:
    limits = limits_for(plan.rig, device, standing)
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "pyzmq")}
    return Header(
        session=session_id,
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        versions={"fcf-rig": rig.__version__, "python": platform.python_version(), **libraries},
        protocol=plan.experiment.settings.model_dump(mode="json"),
        code_sha256=plan.experiment.code_sha256,
        rig=plan.rig.model_copy(update={"limits": limits}).model_dump(mode="json"),
        device=_laid_out(plan.rig, device),
    )


def _watch(source: Source) -> Companion:
    async def watch(daemon: Daemon) -> None:
        while not (source.has_died and source.has_died()):  # noqa: ASYNC110
            await asyncio.sleep(0.2)
        raise RigError("the source's process has ended")

    return watch


@contextmanager
def _signals_stop(daemon: Daemon) -> Iterator[None]:
    loop = asyncio.get_running_loop()

    def stop(number: int, frame: object) -> None:
        by = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
        loop.call_soon_threadsafe(daemon.operate, "stop", None, by)

    names = [name for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    numbers = [getattr(signal, name) for name in names]
    # Under nohup, a closed terminal is meant not to end the session.
    wanted = [n for n in numbers if n == signal.SIGINT or signal.getsignal(n) != signal.SIG_IGN]
    previous: dict[int, Any] = {number: signal.signal(number, stop) for number in wanted}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
