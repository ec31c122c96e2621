"""The ranking's age, processor time, memory and frame loss over a rest, with the whole daemon.

In real time:                 --channels 1024 --minutes 11
A day, as fast as possible:   --channels 1024 --minutes 1430 --lockstep --frame-ms 100
"""

import argparse
import asyncio
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.loop.common import TICKS_PER_MS, PoissonArray, in_own_process, run
from rig.config.protocol_file import experiment_from
from rig.config.rig_file import rig_settings
from rig.daemon.daemon import Daemon

#: Memory is given at its peak in each of this many stretches, or for each half hour.
PARTS = 12
TICKS_PER_S = 1000 * TICKS_PER_MS
MEMORY = (
    "to {:5.0f} s: {:.0f} MB in all, {:.0f} with libraries counted once; "
    "daemon {:.0f}, source {:.0f}; {:.0f} CPU-s so far"
)


def family() -> list[psutil.Process]:
    """The daemon, the source and the workers."""
    children = sorted(psutil.Process().children(), key=lambda each: (each.create_time(), each.pid))
    spawned = [each for each in children if "resource_tracker" not in " ".join(each.cmdline())]
    return [psutil.Process(), *spawned]


def memory_mb(processes: list[psutil.Process]) -> np.ndarray:
    sizes = [each.memory_info() for each in processes]
    resident, shared = [each.rss for each in sizes], [getattr(each, "shared", 0) for each in sizes]
    return np.array([sum(resident), sum(resident) - sum(shared) + max(shared), *resident[:2]]) / 1e6


def cpu_s() -> np.ndarray:
    return np.array([sum(each.cpu_times()[:2]) for each in family()])


def ranked_tick(daemon: Daemon) -> int | None:
    """The end of the data behind the ranking on show."""
    latest = daemon.view.latest.get("FollowRest") or daemon.view.latest.get("RankSites")
    return latest[0].spans()[0][1] if latest else None


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--channels", type=int, default=1024)
    parser.add_argument("--minutes", type=float, default=11)
    parser.add_argument("--estimator", default="fcf-online", help='or such as "fcf"')
    parser.add_argument("--refresh-s", type=float)
    parser.add_argument("--frame-ms", type=int, default=1)
    parser.add_argument("--rate-hz", type=float, default=10, help="of each channel")
    parser.add_argument("--lockstep", action="store_true")
    parser.add_argument("--counts", action="store_true", help="send counts, not spike times")
    options = parser.parse_args()
    duration_s = 60 * options.minutes
    parts = max(PARTS, round(duration_s / 1800))
    ages_s: list[float] = []
    found: dict[str, Any] = {}

    async def watch(daemon: Daemon) -> None:
        sampled_at, part, peaks_mb, cpu_before_s = 0.0, 1, np.zeros(4), cpu_s()
        processes = family()  # listed seldom, or the daemon would be charged much for it
        while part <= parts:
            elapsed_s = daemon.stream.now_tick / TICKS_PER_S
            if elapsed_s > duration_s / 2 and (tick := ranked_tick(daemon)):
                ages_s.append(elapsed_s - tick / TICKS_PER_S + daemon.stream.ingest.delay_s)
            if time.monotonic() - sampled_at > 0.25:
                sampled_at = time.monotonic()
                peaks_mb = np.maximum(peaks_mb, memory_mb(processes))
            if elapsed_s >= part * duration_s / parts:
                print(MEMORY.format(elapsed_s, *peaks_mb, cpu_s().sum()), flush=True)
                part, peaks_mb, processes = part + 1, np.zeros(4), family()
            await asyncio.sleep(0.25 if options.lockstep else 0.05)
        used_s = cpu_s()
        used_s[: len(cpu_before_s)] -= cpu_before_s
        found.update(daemon.status()["stream"], size_mb=daemon.path.stat().st_size / 1e6)
        found.update(daemon_s=used_s[0], source_s=used_s[1], workers_s=used_s[2:].sum())
        daemon.operate("stop")

    rest = {"duration_s": duration_s + 600, "refresh_s": options.refresh_s}
    fields = {"protocol": "observe", "rest": rest, "estimator": {"name": options.estimator}}
    experiment = experiment_from(fields, "the benchmark")
    shape = options.channels, options.counts, options.lockstep, options.frame_ms, options.rate_hz
    began = time.monotonic()
    with (
        tempfile.TemporaryDirectory() as folder,
        in_own_process(partial(PoissonArray, *shape)) as address,
    ):
        run(experiment, rig_settings({"simulator": {}}, ""), address, Path(folder), [watch])

    if not found:
        raise SystemExit("the run was stopped before its end")
    print(f"{options.channels} channels, {duration_s:g} s in {time.monotonic() - began:.0f} s")
    print(f"{found['lost_frames']} of {found['frames']:,} frames lost, {found['masked_s']} s gap")
    print(f"session file {found['size_mb']:.0f} MB")
    text = "CPU-seconds: workers {workers_s:.1f}, daemon {daemon_s:.1f}, source {source_s:.1f}"
    print(text.format(**found))
    if not options.lockstep:
        median, most = np.quantile(ages_s, [0.5, 1])
        print(f"age of the ranking in the second half: median {median:.2f} s, most {most:.2f} s")


if __name__ == "__main__":
    main()
