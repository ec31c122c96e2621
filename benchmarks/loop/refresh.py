"""The cost of the live ranking alone: every job of a rest, computed from a session's file.

No daemon runs and nothing waits, so this gives processor time even on a busy computer.
"""

import argparse
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.loop.common import PoissonArray
from estimators.registry import warm_up
from protocols.jobs import Predict
from protocols.requests import Answer, Job, Wait, Waited
from rig.config.protocol_file import experiment_from
from rig.config.rig_file import load_rig
from rig.daemon.conversation import Conversation, run_job
from rig.store import Header, SessionReader, SessionWriter
from rig.store.chunks import Block
from rig.store.packing import pack

TICKS_PER_S, CHUNK_TICKS = 30_000, 15_000


def record(folder: Path, channels: int, seconds: float) -> Path:
    """Independent channels of 10 Hz."""
    device = PoissonArray(channels, counts=False, lockstep=False).describe()
    rig = load_rig(None).model_dump()
    writer, rng = SessionWriter(folder), np.random.default_rng(0)
    writer.create(Header(session="", started="", versions={}, protocol={}, rig=rig, device=device))
    for tick in range(0, round(seconds * TICKS_PER_S), CHUNK_TICKS):
        offsets, indices = rng.integers(0, [[CHUNK_TICKS], [channels]], (2, 5 * channels))
        writer.add_block(Block(tick, tick + CHUNK_TICKS, True, offsets, indices))
        writer.flush().result()
    writer.close()
    return writer.path


def rest(path: Path, fields: dict[str, Any]) -> tuple[dict[str, list[float]], int, float]:
    """The CPU-seconds of each job by its kind, the bytes that the steps take, and peak memory."""
    with SessionReader(path) as session:
        protocol = experiment_from(fields, "the benchmark").begin(session.header.preparation())
    conversation, now_tick, stored, peak = Conversation(protocol), 0, 0, 0
    seconds: dict[str, list[float]] = defaultdict(list)
    carried: dict[str, Any] = {}
    while not isinstance(request := conversation.request, Predict):
        if isinstance(request, Job):
            began = time.process_time()
            packed, _ = run_job(path, request, carried)
            seconds[type(request).__name__].append(time.process_time() - began)
            peak = max(peak, psutil.Process().memory_info().rss)
        elif isinstance(request, Wait):
            now_tick, packed = request.until_tick, pack(Waited().model_dump())
        else:
            packed = pack(Answer().model_dump())
        step = conversation.step(now_tick, packed)
        stored += len(step.request) + len(step.answer)
        conversation.answer(now_tick, conversation.stored_answer(step))
    return seconds, stored, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, nargs="+", default=[96, 384, 1024])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--refresh-s", type=float, nargs="+", default=[None])
    parser.add_argument("--estimator", default="fcf-online")
    parser.add_argument("--anew", action="store_true", help="set rest.online = false")
    options = parser.parse_args()
    warm_up(options.estimator)
    for channels in options.channels:
        with tempfile.TemporaryDirectory() as folder:
            path = record(Path(folder), channels, options.seconds)
            for refresh_s in options.refresh_s:
                settings = {"duration_s": options.seconds, "online": not options.anew}
                fields = {"protocol": "observe", "estimator": {"name": options.estimator}}
                fields["rest"] = settings | {"refresh_s": refresh_s}
                seconds, stored, peak = rest(path, fields)
                total = sum(map(sum, seconds.values()))
                print(
                    f"{channels} channels, refreshed every {refresh_s or 'default'} s: {total:.1f} "
                    f"CPU-seconds, {total / options.seconds:.1%} of a core; {peak / 1e6:.0f} MB "
                    f"of memory; steps take {stored / 1e6:.1f} MB"
                )
                for kind, each in seconds.items():
                    print(
                        f"  {len(each):5} × {kind}: {sum(each):.1f} s in all, median "
                        f"{1000 * np.median(each):.0f} ms, longest {1000 * max(each):.0f} ms",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
