"""What the console costs the daemon's event loop, and how fluid its page is, on a live stream."""

import argparse
import asyncio
import math
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from protocols.observe import Observe, ObserveSettings
from rig import methods, wire
from rig.config.protocol_file import Experiment
from rig.config.rig_file import rig_settings
from rig.console import Console
from rig.daemon.daemon import Daemon
from rig.daemon.session import Plan, Source, run_session
from rig.daemon.workers import in_thread
from rig.device import Device
from rig.device.process import launch, run_as_child
from testkit.browser import Page, chromium

TICKS_PER_SECOND = 30_000
FRAME_TICKS = 150
REST_S = 20
#: Set for the second run of this module, which is the source in a process of its own.
AS_DEVICE = "CONSOLE_LOAD_AS_DEVICE"
#: Counts updates, and the time from each one's arrival to the end of its drawing.
METER = """
const [seconds, done] = arguments, took = [], parse = JSON.parse, send = WebSocket.prototype.send;
let began;
JSON.parse = (...given) => ((began = performance.now()), parse(...given));
WebSocket.prototype.send = function (text) {
  if (began) took.push(performance.now() - began);
  send.call(this, text);
};
setTimeout(() => done(took), 1000 * seconds);
"""


class PoissonArray(Device):
    """A square array in real time, in 5 ms frames, with a train marked each second after rest."""

    def __init__(self, channels: int, rate_hz: float) -> None:
        self._channels, self._rate_hz = channels, rate_hz
        self._random, self._stream = np.random.default_rng(0), uuid.uuid4().hex
        self._tick, self._began = 0, time.monotonic()

    def describe(self) -> wire.Description:
        side = math.ceil(math.sqrt(self._channels))
        return wire.Description(
            name="a Poisson array",
            stream=self._stream,
            channels=[str(index) for index in range(self._channels)],
            positions_um=[[100.0 * (i % side), 100.0 * (i // side)] for i in range(self._channels)],
            ticks_per_second=TICKS_PER_SECOND,
            now_tick=self._tick,
        )

    def now_tick(self) -> int:
        return self._tick

    def read(self, until_tick: int | None) -> Iterator[wire.SpikeFrame | wire.Marker]:
        while self._tick + FRAME_TICKS <= (time.monotonic() - self._began) * TICKS_PER_SECOND:
            start, self._tick = self._tick, self._tick + FRAME_TICKS
            second, within = divmod(start, TICKS_PER_SECOND)
            if second > REST_S and not within:
                yield wire.Marker(onset_tick=start, offset_tick=start + 3000, site=str(second % 3))
            expected = self._channels * self._rate_hz * FRAME_TICKS / TICKS_PER_SECOND
            count = self._random.poisson(expected)
            ticks = self._random.integers(start, self._tick, count)
            indices = self._random.integers(self._channels, size=count)
            yield wire.SpikeFrame.of(start, self._tick, ticks, indices)


async def measure(daemon: Daemon, name: str, seconds: float) -> None:
    delays_s: list[float] = []

    def note(block: object) -> None:
        delays_s.append(daemon.stream.ingest.delay_s)

    daemon.stream.listeners.append(note)
    began_s = time.thread_time()
    await asyncio.sleep(seconds)
    busy = (time.thread_time() - began_s) / seconds
    daemon.stream.listeners.remove(note)
    median_ms, worst_ms = 1000 * np.percentile(delays_s, [50, 99])
    print(f"{name:16}{busy:10.1%}{median_ms:17.2f}{worst_ms:10.2f}")


async def compare(daemon: Daemon, page: Page, url: str, seconds: float) -> None:
    await in_thread(lambda: (page.open(url), page.await_text("#panel-predictors", "correlation")))
    await in_thread(lambda: page.await_text("#panel-histogram", "trial"))
    print(f"{'':16}{'loop busy':>10}{'frame delay, ms':>17}{'99 %':>10}")
    await measure(daemon, "one browser", seconds)
    took_ms = await in_thread(lambda: page.driver.execute_async_script(METER, seconds))
    await in_thread(lambda: page.script("WebSocket.prototype.send = () => {}"))
    await measure(daemon, "a stuck browser", seconds)
    await in_thread(lambda: page.open("about:blank"))
    await asyncio.sleep(1)
    await measure(daemon, "no browser", seconds)
    median_ms, worst_ms = np.percentile(took_ms, [50, 99])
    print(
        f"the page: {len(took_ms) / seconds:.1f} updates a second, each drawn in "
        f"{median_ms:.1f} ms (99 % within {worst_ms:.1f} ms)"
    )
    daemon.operate("stop")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=1024)
    parser.add_argument("--rate-hz", type=float, default=20.0)
    parser.add_argument("--seconds", type=float, default=8.0, help="for each measurement")
    options = parser.parse_args()

    rest = {"rest_start_tick": 0, "rest_stop_tick": REST_S * TICKS_PER_SECOND}
    settings = ObserveSettings.model_validate(
        {
            "rest": {"refresh_s": REST_S},
            "estimator": {"name": "correlation", "bin_ms": 10, "surrogates": 0, "compare": []},
            "recording": rest | {"stop_tick": 3600 * TICKS_PER_SECOND},
        }
    )
    rig = rig_settings({"device": {"address": "tcp://127.0.0.1:0"}}, "the benchmark")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        os.environ |= {"FCF_RIG_HOME": str(folder), "PYTHONPATH": str(Path(__file__).parents[1])}
        os.environ[AS_DEVICE] = "1"
        page, console = (
            stack.enter_context(chromium()),
            stack.enter_context(Console(0, methods.panels())),
        )
        size = {"channels": options.channels, "rate_hz": options.rate_hz}
        child = stack.enter_context(launch("benchmarks.console_load", rig.device_setup(), size))
        companions = [
            console.serve,
            lambda daemon: compare(daemon, page, console.url, options.seconds),
        ]
        source, experiment = Source(child.wait_for_address), Experiment(Observe, settings)
        ending = run_session(Plan(experiment, rig, source, folder / "out", companions=companions))
    if ending.status == "failed":
        raise SystemExit(ending.reason)


if __name__ == "__main__":
    if AS_DEVICE in os.environ:
        run_as_child(lambda size: PoissonArray(**size))
    else:
        main()
