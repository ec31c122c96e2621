"""A synthetic array of any size, and a daemon in this process to connect to it."""

import multiprocessing
import os
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from rig import wire
from rig.config.protocol_file import Experiment
from rig.config.rig_file import RigSettings
from rig.daemon.daemon import Companion
from rig.daemon.session import Plan, Source, run_session
from rig.device import Device, DeviceServer, DeviceSetup

TICKS_PER_MS = 30


class PoissonArray(Device):
    """Independent channels in frames of 1 ms or more."""

    def __init__(
        self, channels: int, counts: bool, lockstep: bool, frame_ms: int = 1, rate_hz: float = 10
    ) -> None:
        self._frame_ms, self._rate_hz = frame_ms, rate_hz
        self._channels, self._counts, self._lockstep = channels, counts, lockstep
        self._rng = np.random.default_rng(0)
        self._tick, self._began = 0, time.monotonic()

    def describe(self) -> wire.Description:
        return wire.Description(
            name="Poisson array",
            stream=uuid.uuid4().hex,
            channels=[str(number) for number in range(self._channels)],
            ticks_per_second=1000 * TICKS_PER_MS,
            bin_ticks=self._frame_ms * TICKS_PER_MS if self._counts else 1,
            now_tick=self._tick,
            lockstep=self._lockstep,
            simulated=True,
        )

    def now_tick(self) -> int:
        return self._tick

    def read(self, until_tick: int | None) -> Iterator[wire.Frame]:
        if until_tick is None:
            until_tick = int((time.monotonic() - self._began) * 1000) * TICKS_PER_MS
        length = self._frame_ms * TICKS_PER_MS
        # A live source sends only frames that are over.
        due = (until_tick - self._tick + (length - 1) * self._lockstep) // length
        for _ in range(min(due, 100)):
            start_tick, self._tick = self._tick, self._tick + length
            count = self._rng.poisson(self._channels * self._frame_ms * self._rate_hz / 1000)
            indices = self._rng.integers(0, self._channels, count)
            if self._counts:
                counts = np.bincount(indices, minlength=self._channels)
                yield wire.CountFrame.of(start_tick, self._tick, counts)
            else:
                ticks = start_tick + self._rng.integers(0, length, count)
                yield wire.SpikeFrame.of(start_tick, self._tick, ticks, indices)


def _serve(build: Callable[[], Device], pipe: Connection) -> None:
    server = DeviceServer(build(), DeviceSetup())
    pipe.send(server.address)
    server.serve()


@contextmanager
def in_own_process(build: Callable[[], Device]) -> Iterator[str]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(build, theirs), daemon=True)
    process.start()
    try:
        yield ours.recv()
    finally:
        process.kill()


def run(
    experiment: Experiment,
    rig: RigSettings,
    address: str,
    folder: Path,
    companions: Sequence[Companion],
) -> None:
    os.environ["FCF_RIG_HOME"] = str(folder / "home")  # away from the records of real arrays
    source = Source(lambda: address)
    ending = run_session(Plan(experiment, rig, source, folder, companions=companions))
    if ending.status == "failed":
        raise SystemExit(ending.reason)
