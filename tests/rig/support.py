"""A small device, and ways to run a daemon against it."""

import asyncio
import io
import multiprocessing
import os
import sys
import time
import uuid
from contextlib import asynccontextmanager, chdir, contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import cache
from unittest import mock

import numpy as np
import pytest

from protocols.base import Protocol
from protocols.requests import Prepare, Trial
from protocols.settings import ProtocolSettings
from rig import wire
from rig.cli import main
from rig.config.protocol_file import Experiment
from rig.config.rig_file import rig_settings
from rig.daemon import workers
from rig.daemon.session import Plan, Source, run_in_loop
from rig.device import Device
from rig.device.process import serve_in_thread

TRAIN = wire.BiphasicTrain(amplitude_ua=15, duration_ms=20)
LIMITS = {"current": {"electrode_area_um2": 2000, "min_gap_s": 0.05, "max_duty_cycle": 0.5}}
SHORT_PROTOCOL = """
protocol = "predict-and-test"
[rest]
duration_s = 40
[estimator]
surrogates = 19
compare = ["correlation"]
[stimulus]
kind = "biphasic"
amplitude_ua = 15
[trials]
top_sites = 3
control_sites = 1
per_site = 4
shams = 4
"""


class Bench(Device):
    """Four Poisson channels on a 1 kHz clock, and a stimulator that notes what it puts out.

    `tamper` stands between it and the wire: a frame in, any frames out.
    """

    def __init__(self, lockstep=False):
        self.lockstep, self.rate_hz, self.acknowledges = lockstep, 20.0, True
        self.delivered, self.stops, self.max_loaded = [], 0, None
        self.channels = ["a", "b", "c", "d"]
        self.tamper = lambda frame: [frame]
        self._rng = np.random.default_rng(0)
        self._command = self._ack = None
        self._begin()

    def restart(self):
        self._is_restarting = True  # the server's thread does it, between two reads

    def _begin(self):
        self._stream, self._tick, self._began = uuid.uuid4().hex, 0, time.monotonic()
        self._is_restarting = False

    def describe(self):
        return wire.Description(
            name="bench",
            stream=self._stream,
            channels=self.channels,
            ticks_per_second=1000,
            now_tick=self._tick,
            lockstep=self.lockstep,
            simulated=self.lockstep,
            stimulator=wire.Capabilities(
                kinds=["biphasic", "light"], sites=self.channels, max_loaded=self.max_loaded
            ),
        )

    def now_tick(self):
        return self._tick

    def read(self, until_tick):
        if self._is_restarting:
            self._begin()
            return [self.describe()]
        start = self._tick
        stop = until_tick if self.lockstep else int((time.monotonic() - self._began) * 1000)
        if stop < start + (1 if self.lockstep else 5):
            return []
        self._tick = stop
        command = self._command
        if command and stop > command.onset_tick and command not in self.delivered:
            self.delivered.append(command)
        if command and stop >= command.onset_tick + command.stimulus.length_ms:
            self._finish(status="delivered", onset_tick=command.onset_tick)
        count = self._rng.poisson(4 * self.rate_hz * (stop - start) / 1000)
        ticks, indices = self._rng.integers(start, stop, count), self._rng.integers(0, 4, count)
        return self.tamper(wire.SpikeFrame.of(start, stop, ticks, indices))

    def start(self, command):
        self._command = command

    def outcome(self):
        ack, self._ack = self._ack, None
        return ack if self.acknowledges else None

    def stop(self):
        self.stops += 1
        if self._command:
            self._finish(status="unknown" if self._command in self.delivered else "rejected")

    def _finish(self, **fate):
        self._ack, self._command = wire.Ack(id=self._command.id, **fate), None


def asking_for(*trains, period_ticks=150, trigger=None):
    """A protocol that asks for these `(site, stimulus)`, and for nothing in a dry run."""

    class Asking(Protocol):
        def run(self):
            yield from self.ask(Prepare(trains=[("a", TRAIN)]))
            for site, stimulus in trains if self.preparation is not self.rehearsed else ():
                onset_tick = self.now_tick + period_ticks
                yield from self.ask(
                    Trial(site=site, stimulus=stimulus, onset_tick=onset_tick, trigger=trigger)
                )

        def __init__(self, settings, preparation):
            super().__init__(settings, preparation)
            self.rehearsed = preparation if preparation.lockstep else None

    return Experiment(Asking, ProtocolSettings())


@contextmanager
def served(bench, **sections):
    rig = rig_settings(
        {"device": {"address": "tcp://127.0.0.1:0"}, "limits": LIMITS} | sections, ""
    )
    with serve_in_thread(bench, rig.device_setup()) as (address, _):
        yield rig, address


@cache
def fork_workers_warm():
    """From now on, workers are forked from one that has imported and loaded everything.

    That saves seconds in each session. Commands run by `command_line` still spawn theirs.
    """
    if sys.platform == "linux":
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["testkit.warm_worker"])
        first = context.Process()
        first.start()  # waits for the loading, which a daemon's event loop must not
        first.join()
        workers.START_METHOD = "forkserver"


@dataclass
class Running:
    daemon: object = None
    task: asyncio.Task = None


@asynccontextmanager
async def daemon_on(rig, address, experiment, folder, **options):
    fork_workers_warm()
    running = Running()

    async def note(daemon):
        running.daemon = daemon

    plan = Plan(experiment, rig, Source(lambda: address), folder, companions=[note], **options)
    running.task = asyncio.create_task(run_in_loop(plan))
    await eventually(lambda: running.daemon or running.task.done(), 240)  # a first start compiles
    if running.daemon is None:
        running.task.result()
    try:
        yield running
    finally:
        running.daemon.operate("stop")
        await running.task


async def eventually(condition, timeout_s=60):
    give_up_at = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < give_up_at, "the condition never came about"
        await asyncio.sleep(0.005)
    return value


def command_line(*arguments):
    return [sys.executable, "-m", "rig", *map(str, arguments)]


def fcf_rig(*arguments, ok=True, cwd="."):
    """Run the command in this process, which saves its start-up, and give what it printed.

    With `ok=False`, expect one line of refusal and give that.
    """
    if arguments[0] in ("run", "demo", "replay"):
        fork_workers_warm()
    output = io.TextIOWrapper(io.BytesIO(), "cp1252", newline="")  # as Windows opens a pipe
    with (
        chdir(cwd),
        redirect_stdout(output),
        mock.patch.dict(os.environ, PYTHONIOENCODING=""),
        mock.patch.object(sys, "argv", ["fcf-rig", *map(str, arguments)]),
        pytest.raises(SystemExit) as exit,
    ):
        main()
    status, printed = exit.value.code, output.detach().getvalue().decode("utf-8")
    if ok:
        assert not status, f"{printed}{status}"
        return printed
    assert isinstance(status, str), printed
    assert "\n" not in status and "internal error" not in status
    return status
