"""The processor time of `OnlineFlow` for a bin, beside the least that the vector units allow."""

import argparse
import time

import numpy as np
from numba import njit

from estimators import OnlineFlow
from estimators.flow.lanes import BAND, WIDTH, load_band, minimum, store, zeros
from estimators.online import warm_up
from estimators.online.flow import LIBRARY_BINS, STRETCH_BINS

DIMENSION, NEIGHBORS, RATE = 7, 30, 0.6


@njit
def _spin(rows: np.ndarray, turns: int) -> None:
    """Eight operations on a band in each turn, all in registers."""
    a, b, c, d = load_band(rows, 0), load_band(rows, 1), load_band(rows, 2), load_band(rows, 3)
    step, limit = load_band(rows, 4), load_band(rows, 5)
    for _ in range(turns):
        a, b = minimum(a + step, limit), minimum(b + step, limit)
        c, d = minimum(c + step, limit), minimum(d + step, limit)
    store(rows, 0, a + b + c + d)


def operations_per_s(turns: int = 5_000_000) -> float:
    """On 32 integers of 16 bits."""
    rows = zeros((6,), np.int16, BAND)
    _spin(rows, 1)
    began = time.process_time()
    _spin(rows, turns)
    return 8 * turns * (BAND // WIDTH) / (time.process_time() - began)


def least_operations(channels: int) -> float:
    """For a bin. A distance takes a product and a sum for each coordinate with spikes, a sum and
    a comparison. A neighbour takes a widening and a sum, and a pair six in single precision.
    Ties, which add neighbours, and choosing the nearest are counted as free.
    """
    search = LIBRARY_BINS * (2 * DIMENSION * (1 - np.exp(-RATE)) + 2)
    return float(channels * (search + channels * (2 * NEIGHBORS + 2 * 6)) / WIDTH)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, nargs="+", default=[96, 384, 1024, 2048, 4096])
    warm_up()
    for channels in parser.parse_args().channels:
        counts = np.random.default_rng(0).poisson(RATE, (LIBRARY_BINS + 768, channels))
        # With a short window, the bins that only fill the library need not be scored.
        flow = OnlineFlow(channels, window_bins=STRETCH_BINS)
        flow.skip_towards(len(counts))
        flow.feed(counts[flow.bins : -STRETCH_BINS])
        began = time.process_time()
        flow.feed(counts[-STRETCH_BINS:])
        bin_s = (time.process_time() - began) / STRETCH_BINS
        ratio = bin_s * operations_per_s() / least_operations(channels)
        print(f"{channels:5} channels: {1000 * bin_s:.2f} ms a bin, {ratio:.1f} times the least")


if __name__ == "__main__":
    main()
