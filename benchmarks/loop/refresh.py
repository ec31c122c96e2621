"""One live refresh on a full ten-minute window: from the request to the answer in the daemon."""

import argparse
import asyncio
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.loop.common import PoissonArray
from estimators.flow import warm_up
from estimators.registry import Options
from protocols.jobs import RankSites
from rig.config.rig_file import load_rig
from rig.daemon.conversation import run_job
from rig.daemon.workers import Worker
from rig.store import Header, SessionWriter
from rig.store.chunks import Block

CHUNK_TICKS, WINDOW_TICKS = 15_000, 600 * 30_000


def record(folder: Path, channels: int) -> Path:
    device = PoissonArray(channels, counts=False, lockstep=True).describe()
    rig = load_rig(None).model_dump()
    writer, rng = SessionWriter(folder), np.random.default_rng(0)
    writer.create(Header(session="", started="", versions={}, protocol={}, rig=rig, device=device))
    for tick in range(0, WINDOW_TICKS, CHUNK_TICKS):
        offsets, indices = rng.integers(0, [[CHUNK_TICKS], [channels]], (2, 5 * channels))
        writer.add_block(Block(tick, tick + CHUNK_TICKS, True, offsets, indices))
    writer.close()
    return writer.path


async def measure(sizes: list[int], repeats: int) -> None:
    worker = Worker()
    await worker.call(warm_up)
    span, options = (0, WINDOW_TICKS), Options(surrogates=0)
    job = RankSites(span=span, masked=[], estimator="fcf", options=options)
    for channels in sizes:
        with tempfile.TemporaryDirectory() as folder:
            path, seconds = record(Path(folder), channels), []
            for _ in range(repeats):
                began = time.perf_counter()
                await worker.call(run_job, path, job)
                seconds.append(time.perf_counter() - began)
        print(f"{channels:5} channels: median {np.median(seconds):.2f} s, most {max(seconds):.2f}")
    worker.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, nargs="+", default=[96, 384, 1024])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    asyncio.run(measure(arguments.channels, arguments.repeats))
