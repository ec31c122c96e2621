"""Computation away from the event loop, in a process that may die without ending the session."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, Literal, TypeVar

from estimators import registry
from estimators.registry import Estimator
from protocols.strict import ProtocolError
from rig.config.lab_code import describe_fault, load_code
from rig.device.process import children_deaf_to_ctrl_c
from rig.errors import RigError

T = TypeVar("T")
#: The one way that every system has.
START_METHOD: Literal["spawn"] = "spawn"


class WorkerDied(RigError):
    pass


class Worker:
    """Runs one call at a time. It starts when first called, and again after it has died."""

    def __init__(self, code: Path | None = None, niceness: int = 5) -> None:
        self._code, self._niceness = code, niceness
        self._turn = asyncio.Lock()
        # Always the same thread: each new one can leave a matrix's worth of heap behind.
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="worker")
        self._process: multiprocessing.process.BaseProcess | None = None

    async def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function` must be importable by name. Cancelling the call kills the process."""
        async with self._turn:
            if is_new := self._process is None:
                self._start()
            pipe, process = self._pipe, self._process
            assert process

            def exchange() -> tuple[str | None, T]:
                if is_new:
                    # On Windows, a death before it has taken its end of the pipe leaves that open.
                    if pipe not in wait([pipe, process.sentinel]):
                        raise EOFError
                    pipe.recv()
                pipe.send((function, arguments))
                reply: tuple[str | None, T] = pipe.recv()
                return reply

            try:
                failure, result = await asyncio.wrap_future(self._thread.submit(exchange))
            except (EOFError, OSError) as error:
                self.close()
                raise WorkerDied("an estimator's worker died") from error
            except asyncio.CancelledError:
                self.close()
                raise
        if failure is not None:
            raise RigError(failure)
        return result

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.join()
            self._process = None

    def _start(self) -> None:
        context = multiprocessing.get_context(START_METHOD)
        self._pipe, theirs = context.Pipe()
        arguments = (theirs, self._code, self._niceness, registry.added())
        self._process = context.Process(target=_serve, args=arguments, daemon=True)
        if os.name == "posix":
            resource_tracker.ensure_running()  # first, since starting it unblocks Ctrl-C
        with children_deaf_to_ctrl_c():
            self._process.start()
        theirs.close()


async def in_thread(function: Callable[[], T]) -> T:
    """Like `asyncio.to_thread`, but a call that hangs cannot keep the daemon from exiting."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)
        except BaseException as error:  # such as sys.exit in a lab's protocol
            future.set_exception(RigError(describe_fault(error)))

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(future)


def _serve(pipe: Connection, code: Path | None, niceness: int, estimators: list[Estimator]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(niceness)  # ingest and the gate come first
    registry.add(*estimators)
    if code:
        load_code(code)
    with suppress(EOFError, ConnectionError):  # the daemon has gone
        pipe.send("ready")
        while True:
            function, arguments = pipe.recv()
            reply: tuple[str | None, Any]
            try:
                reply = None, function(*arguments)
            except (RigError, ProtocolError) as error:
                reply = str(error), None
            except Exception as error:
                reply = f"an estimate failed: {describe_fault(error)}", None
            pipe.send(reply)
