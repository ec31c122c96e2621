"""Frame sent to triggered command received, beside a bare asyncio ZeroMQ echo.

One device sends both the same 1 ms frames of 96 channels, half a millisecond apart, while FCF
runs without pause in a worker. The daemon answers a marked frame with a vetted command; the echo
sends every marked frame back.
"""

import argparse
import asyncio
import multiprocessing
import tempfile
import time
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import zmq
import zmq.asyncio

from benchmarks.loop.common import TICKS_PER_MS, run
from estimators import causal_flow
from protocols.base import Protocol, Steps
from protocols.requests import Trial, Trigger
from protocols.settings import ProtocolSettings
from rig import wire
from rig.config.protocol_file import Experiment
from rig.config.rig_file import rig_settings
from rig.daemon.daemon import Daemon

PULSE = wire.LightPulse(power_mw=1, duration_ms=1)
MARK_EVERY_MS, MARK_SPIKES = 40, 12
#: Only marked frames are this long, so the echo need not even unpack them.
MARKED_BYTES = 150


class Triggered(Protocol[ProtocolSettings]):
    trials = 0

    def run(self) -> Steps[None]:
        trigger = Trigger(
            state="active",
            channel_indices=[0],
            window_ticks=TICKS_PER_MS,
            threshold=MARK_SPIKES,
            timeout_ticks=300_000,
        )
        for _ in range(self.trials):
            onset_tick = self.now_tick + 10 * TICKS_PER_MS
            yield from self.ask(
                Trial(site="0", stimulus=PULSE, onset_tick=onset_tick, trigger=trigger)
            )


def echo(address: str) -> None:
    async def serve() -> None:
        socket = zmq.asyncio.Context().socket(zmq.DEALER)
        socket.connect(address)
        await socket.send(b"hello")
        while True:
            if len(data := await socket.recv()) > MARKED_BYTES:
                await socket.send(data)

    asyncio.run(serve())


def device(pipe: Connection) -> None:
    sockets = [zmq.Context().socket(zmq.ROUTER) for _ in range(2)]
    pipe.send(
        [f"tcp://127.0.0.1:{each.bind_to_random_port('tcp://127.0.0.1')}" for each in sockets]
    )
    peers = [each.recv_multipart()[0] for each in sockets]
    description = wire.Description(
        name="latency",
        stream="latency",
        channels=[str(number) for number in range(96)],
        ticks_per_second=30_000,
        now_tick=0,
        stimulator=wire.Capabilities(kinds=["light"], sites=["0"]),
    )
    sockets[0].send_multipart([peers[0], wire.encode(description)])
    poller, rng = zmq.Poller(), np.random.default_rng(0)
    for each in sockets:
        poller.register(each, zmq.POLLIN)
    marked_at, latencies = [0.0, 0.0], ([], [])
    began = time.perf_counter()
    for number in range(10**9):
        ms, side = divmod(number, 2)
        # The two marks are 20 ms apart, so that neither answer waits for the other.
        is_marked = ms % MARK_EVERY_MS == side * MARK_EVERY_MS // 2
        indices = [*rng.integers(1, 96, 1), *[0] * (MARK_SPIKES * is_marked)]
        tick = ms * TICKS_PER_MS
        frame = wire.SpikeFrame.of(tick, tick + TICKS_PER_MS, [tick] * len(indices), indices)
        data = wire.encode(frame.model_copy(update={"sequence": ms}))
        if (early_s := began + number / 2000 - time.perf_counter()) > 0:
            time.sleep(early_s)  # even a sleep of zero gives the core away, and never catches up
        if is_marked:
            marked_at[side] = time.perf_counter()
        sockets[side].send_multipart([peers[side], data])
        awaited = is_marked  # an answer later than this wait is still timed, at a later poll
        while ready := dict(poller.poll(8 if awaited else 0)):
            received_at = time.perf_counter()
            source = 0 if sockets[0] in ready else 1
            reply = sockets[source].recv_multipart()[1]
            message = wire.decode_from_daemon(reply) if source == 0 else None
            if source == 1 or isinstance(message, wire.Command):
                latencies[source].append(received_at - marked_at[source])
                awaited = awaited and source != side
            if isinstance(message, wire.Command):
                ack = wire.Ack(id=message.id, status="delivered", onset_tick=message.onset_tick)
                sockets[0].send_multipart([peers[0], wire.encode(ack)])
            elif isinstance(message, wire.Hello):
                sockets[0].send_multipart([peers[0], wire.encode(description)])
            elif isinstance(message, wire.Goodbye):
                pipe.send(latencies)
                return


def estimate() -> None:
    causal_flow(np.random.default_rng(0).poisson(1.0, (10_000, 96)), surrogates=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1500)
    Triggered.trials = parser.parse_args().trials
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    context.Process(target=device, args=[theirs], daemon=True).start()
    theirs.close()  # or a device that has died would be waited for
    daemon_address, echo_address = ours.recv()
    context.Process(target=echo, args=[echo_address], daemon=True).start()
    estimates = 0

    async def keep_estimating(daemon: Daemon) -> None:
        nonlocal estimates
        while True:
            await daemon.spare_worker.call(estimate)
            estimates += 1
            if not daemon.interlock.hazard():
                daemon.operate("arm")

    light = {"min_gap_s": 0, "max_duty_cycle": 1}
    rig = rig_settings({"simulator": {}, "limits": {"light": light}}, "the benchmark")
    with tempfile.TemporaryDirectory() as folder:
        experiment = Experiment(Triggered, ProtocolSettings())
        run(experiment, rig, daemon_address, Path(folder), [keep_estimating])
    latencies = ours.recv()
    # The echo's first answers came before the estimator had started.
    latencies = latencies[0], latencies[1][-len(latencies[0]) :]
    ours_us, bare_us = (1e6 * np.percentile(each, [50, 99]) for each in latencies)
    print(
        f"{len(latencies[0])} commands, during {estimates} estimates of 96 channels × 10,000 bins"
    )
    for name, mine, bare in zip(("median", "99th percentile"), ours_us, bare_us, strict=True):
        print(f"{name:16} daemon {mine:6.0f} µs, echo {bare:6.0f} µs, ratio {mine / bare:.2f}")


if __name__ == "__main__":
    main()
