"""A daemon that can be killed and started again in a moment, with a rash operator at its side."""

import asyncio
import multiprocessing
from contextlib import suppress
from pathlib import Path

from benchmarks.mishaps.booth import TRAIN_MS
from protocols.base import Protocol, Steps
from protocols.requests import Trial, Wait
from protocols.settings import ProtocolSettings
from rig import wire
from rig.config.protocol_file import Experiment
from rig.config.rig_file import RigSettings
from rig.daemon import session, workers
from rig.daemon.daemon import Daemon
from rig.errors import RigError

SITES = [str(number) for number in range(1, 13)]
REST_MS = 21_000
REFUSED = 3


class Greedy(Protocol[ProtocolSettings]):
    """It behaves in the dry run, where no time goes missing, and then asks for too much."""

    def run(self) -> Steps[None]:
        waited = yield from self.ask(Wait(until_tick=self.now_tick + REST_MS))
        while waited.missing_ticks:
            amplitude_ua = float(self.rng.uniform(8, 17))
            stimulus = wire.BiphasicTrain(amplitude_ua=amplitude_ua, duration_ms=TRAIN_MS)
            onset_tick = self.now_tick + int(self.rng.integers(300, 1500))
            site = str(self.rng.choice(SITES))
            yield from self.ask(Trial(site=site, stimulus=stimulus, onset_tick=onset_tick))


def experiment(folder: Path) -> Experiment:
    return Experiment(Greedy, ProtocolSettings(seed=int(folder.name)))


def start(rig: RigSettings, folder: Path) -> multiprocessing.Process:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "benchmarks.mishaps.day"])
    process = context.Process(target=_run, args=(rig, folder), daemon=True)
    process.start()
    return process


def _run(rig: RigSettings, folder: Path) -> None:
    async def in_this_process(worker, function, *arguments):
        return None if function is session.warm_up else function(*arguments)

    workers.Worker.call = in_this_process  # a worker takes longer to start than a mishap lasts
    source, resume = (
        session.Source(lambda: rig.device.address),
        (folder / "session.sqlite").exists(),
    )
    plan = session.Plan(experiment(folder), rig, source, folder, resume, companions=[_operate])
    try:
        ending = session.run_session(plan)
    except RigError:
        raise SystemExit(REFUSED) from None
    raise SystemExit(ending.reason)


async def _operate(daemon: Daemon) -> None:
    """Arms at every chance, whatever the fault was. Nor does the stream slow down to wait."""

    def arm(*_: object) -> None:
        if not daemon.interlock.gate.armed:
            with suppress(RigError):
                daemon.operate("arm")

    until = daemon.stream.until
    daemon.stream.until = lambda *args, speed=None, **named: until(*args, **named)
    daemon.stream.listeners.append(arm)
    await asyncio.Event().wait()
