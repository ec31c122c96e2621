"""Time and memory to read a CSV spike list, against `pandas.read_csv` on the same file."""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import Progress

from rig.recordings import read_recording

CHANNELS = 96
RATE_HZ = 10
SAMPLE_RATE_HZ = 30_000


def write_spikes(path: Path, count: int, by_channel: bool) -> None:
    random = np.random.default_rng(0)
    samples = np.sort(random.integers(count * SAMPLE_RATE_HZ // (CHANNELS * RATE_HZ), size=count))
    channels = random.integers(1, CHANNELS + 1, count)
    order = np.argsort(channels, kind="stable") if by_channel else np.arange(count)
    with path.open("w", encoding="ascii") as file:
        file.write("time_s,channel\n")
        for rows in np.array_split(order, 100):
            times_s = (samples[rows] / SAMPLE_RATE_HZ).tolist()
            file.writelines(map("{:.6f},{}\n".format, times_s, channels[rows].tolist()))


def read_with_progress_bar(path: Path) -> None:
    with Progress(transient=True, console=Console(stderr=True)) as bar:
        task = bar.add_task("Reading")
        read_recording(
            path, progress=lambda done, total: bar.update(task, completed=done, total=total)
        )


def seconds(read: Callable[[Path], object], path: Path) -> tuple[float, float]:
    """On the wall clock, and of all threads together: both readers use several."""
    wall, cpu = time.perf_counter(), time.process_time()
    read(path)
    return time.perf_counter() - wall, time.process_time() - cpu


def peak_bytes(path: Path) -> int:
    tracemalloc.start()
    read_recording(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spikes", type=int, nargs="+", default=[10**6, 3 * 10**6, 10**7])
    parser.add_argument("--repeats", type=int, default=3, help="the fastest run of each counts")
    parser.add_argument("--by-channel", action="store_true", help="rows by channel, not by time")
    arguments = parser.parse_args()
    print("    spikes  pandas s  fcf-rig s  ratio  CPU ratio  CPU ns a spike  peak bytes a spike")
    for count in arguments.spikes:
        with tempfile.TemporaryDirectory() as folder:
            write_spikes(path := Path(folder, "spikes.csv"), count, arguments.by_channel)
            runs = [
                (seconds(pd.read_csv, path), seconds(read_with_progress_bar, path))
                for _ in range(arguments.repeats)
            ]
            (theirs, their_cpu), (ours, our_cpu) = np.min(runs, axis=0)
            print(
                f"{count:10,}  {theirs:8.2f}  {ours:9.2f}  {ours / theirs:5.2f}  "
                f"{our_cpu / their_cpu:9.2f}  {our_cpu / count * 1e9:14.0f}  "
                f"{peak_bytes(path) / count:18.0f}"
            )


if __name__ == "__main__":
    main()
