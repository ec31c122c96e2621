"""How the time and memory of flow grow with channels and duration."""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from estimators.flow import causal_flow, warm_up
from testkit.counts import simulate_counts

SIZES = ((96, 10_000), (384, 10_000), (1024, 10_000), (96, 100_000))
LONG_CPU_S = 5


def widen(counts: NDArray, n_channels: int, n_bins: int) -> NDArray:
    """A larger array, from stretches of one long recording laid side by side."""
    copies = -(-n_channels // counts.shape[1])
    starts = np.linspace(0, len(counts) - n_bins, copies).astype(int)
    return np.hstack([counts[start : start + n_bins] for start in starts])[:, :n_channels]


def measure(run: Callable[[], object]) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak megabytes.

    The kernels allocate nothing, so tracing NumPy's allocations sees all there is. Tracing slows
    a short run, so those are timed again without it.
    """
    tracemalloc.start()
    times = [timed(run)]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    if times[0][1] < LONG_CPU_S:
        times += [timed(run), timed(run)]
    wall, cpu = np.min(times, axis=0)
    return wall, cpu, peak / 1e6


def timed(run: Callable[[], object]) -> tuple[float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    run()
    return time.perf_counter() - wall, time.process_time() - cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    start = time.perf_counter()
    warm_up()
    print(f"warm_up: {time.perf_counter() - start:.1f} s")
    recording = simulate_counts(max(n_bins for _, n_bins in SIZES), args.seed)
    print(f"{'channels':>8}{'bins':>9}{'surrogates':>12}{'wall s':>9}{'CPU s':>9}{'peak MB':>9}")
    for n_channels, n_bins in SIZES:
        counts = widen(recording, n_channels, n_bins)
        for surrogates in 0, 199:
            run = partial(causal_flow, counts, surrogates=surrogates, threads=args.threads)
            wall, cpu, megabytes = measure(run)
            row = f"{n_channels:8}{n_bins:9}{surrogates:12}{wall:9.2f}{cpu:9.2f}{megabytes:9.0f}"
            print(row, flush=True)


if __name__ == "__main__":
    main()
