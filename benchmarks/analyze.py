"""The time and memory of `fcf-rig analyze`, report included, each run in a process of its own."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from sim_hardware.tissue import build_tissue


def write_utah(path: Path) -> None:
    tissue = build_tissue("utah", 0)
    ticks, channel = tissue.advance(600 * tissue.ticks_per_second)
    np.savez(path, time_s=ticks / tissue.ticks_per_second, channel=channel)


def write_slow_channels(path: Path, days: float) -> None:
    """Eight independent channels of 0.25 Hz."""
    rng, seconds = np.random.default_rng(0), round(days * 86_400)
    time_s = np.sort(rng.uniform(0, seconds, 2 * seconds))
    np.savez(path, time_s=time_s, channel=rng.integers(0, 8, len(time_s), np.int8))


def analyze(name: str, source: Path, **environment: str) -> None:
    out = tempfile.mkdtemp(dir=source.parent)
    command = [sys.executable, "-m", "rig", "analyze", str(source), "--out", out]
    began, peak, cpu_s = time.perf_counter(), 0, 0.0
    process = psutil.Popen(command, env=os.environ | environment, stdout=subprocess.DEVNULL)
    while process.status() != psutil.STATUS_ZOMBIE:
        peak, cpu_s = max(peak, process.memory_info().rss), sum(process.cpu_times()[:2])
        time.sleep(0.02)
    if process.wait():
        raise SystemExit("the analysis failed")
    print(f"{name}: {time.perf_counter() - began:.1f} s, {cpu_s:.1f} CPU-s, {peak / 1e6:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, help="of 8 channels, in place of 10 minutes of 96")
    days = parser.parse_args().days
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "spikes.npz"
        if days:
            write_slow_channels(source, days)
            analyze(f"{days:g} days", source)
            return
        write_utah(source)
        for name in ("first run", "warm", "warm"):
            analyze(name, source, NUMBA_CACHE_DIR=str(Path(folder) / "kernels"))


if __name__ == "__main__":
    main()
