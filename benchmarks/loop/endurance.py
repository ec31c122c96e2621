"""Memory, frame loss and refresh time over a long rest of 1 ms frames.

Two hours, as fast as possible:  --channels 1024 --minutes 120 --refresh-s 300 --lockstep
In real time:                    --channels 1024 --minutes 11
"""

import argparse
import asyncio
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.loop.common import PoissonArray, in_own_process, run
from rig.config.protocol_file import experiment_from
from rig.config.rig_file import rig_settings
from rig.daemon.daemon import Daemon

#: Memory is given at its peak in each of this many stretches.
PARTS = 12


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--channels", type=int, default=1024)
    parser.add_argument("--minutes", type=float, default=11)
    parser.add_argument("--refresh-s", type=float, default=0.1)
    parser.add_argument("--lockstep", action="store_true")
    parser.add_argument("--counts", action="store_true", help="send counts, not spike times")
    options = parser.parse_args()
    duration_s = 60 * options.minutes
    refreshed: list[tuple[float, float]] = []
    health = {}

    async def watch(daemon: Daemon) -> None:
        process, sampled_at, part, peaks_mb = psutil.Process(), 0.0, 1, np.zeros(2)
        while part <= PARTS:
            elapsed_s = daemon.stream.now_tick / 30_000
            if daemon.view.refreshes > len(refreshed):
                refreshed.append((elapsed_s, time.monotonic()))
            if time.monotonic() - sampled_at > 0.5:
                sampled_at = time.monotonic()
                family = sum(each.memory_info().rss for each in process.children())
                peaks_mb = np.maximum(peaks_mb, [process.memory_info().rss / 1e6, family / 1e6])
            if elapsed_s >= part * duration_s / PARTS:
                text = "to {:5.0f} s: daemon {:.0f} MB, its children {:.0f} MB"
                print(text.format(elapsed_s, *peaks_mb), flush=True)
                part, peaks_mb = part + 1, np.zeros(2)
            await asyncio.sleep(0.02)
        health.update(daemon.status()["stream"], size_mb=daemon.path.stat().st_size / 1e6)
        daemon.operate("stop")

    rest = {"duration_s": duration_s + 600, "refresh_s": options.refresh_s}
    experiment = experiment_from({"protocol": "observe", "rest": rest}, "the benchmark")
    array = partial(PoissonArray, options.channels, options.counts, options.lockstep)
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder, in_own_process(array) as address:
        run(experiment, rig_settings({"simulator": {}}, ""), address, Path(folder), [watch])

    print(f"{options.channels} channels, {duration_s:g} s in {time.monotonic() - began:.0f} s")
    print(
        f"{health['lost_frames']} of {health['frames']:,} frames lost, {health['masked_s']} s gap"
    )
    print(f"session file {health['size_mb']:.0f} MB")
    if not options.lockstep:
        full = np.diff([at for elapsed_s, at in refreshed if elapsed_s >= min(600, duration_s / 2)])
        print(f"refresh, full window: median {np.median(full):.2f} s, longest {full.max():.2f} s")


if __name__ == "__main__":
    main()
