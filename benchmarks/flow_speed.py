"""Time flow against SciPy and, if installed, FastCCM: same library, test set and neighbours."""

import argparse
import importlib.util
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import cKDTree

from estimators import OnlineFlow
from estimators.flow import causal_flow, lagged_flow
from estimators.registry import warm_up
from testkit.counts import read_plate, simulate_counts

N_BINS = 10_000
DIMENSION = 7
NEIGHBORS = 30


def split(counts: NDArray, dtype: type) -> tuple[NDArray, NDArray]:
    """Library and test vectors `[vector, channel, coordinate]`, newest coordinate last."""
    vectors: NDArray = sliding_window_view(counts.astype(dtype), DIMENSION, axis=0)
    first_test = len(vectors) - len(vectors) // 10
    return vectors[: first_test - DIMENSION + 1], vectors[first_test:]


def fisher_z(guess: NDArray, truth: NDArray) -> NDArray:
    guess, truth = guess - guess.mean(axis=0), truth - truth.mean(axis=0)
    products = partial(np.einsum, "t...,t...->...")
    with np.errstate(all="ignore"):
        scale = np.sqrt(products(guess, guess) * products(truth, truth))
        return np.arctanh(products(guess, truth) / scale)


def scipy_flow(counts: NDArray, threads: int) -> NDArray:
    """A k-d tree for each efferent and one sparse product for all afferents, all on threads."""
    library, test = split(counts, np.float64)
    targets, truth = library[:, :, -1].copy(), test[:, :, -1].copy()
    starts = np.arange(len(test) + 1) * NEIGHBORS

    def row(efferent: int) -> NDArray:
        _, nearest = cKDTree(library[:, efferent]).query(test[:, efferent], NEIGHBORS)
        weights = np.full(nearest.size, 1 / NEIGHBORS)
        mean = sparse.csr_array((weights, nearest.ravel(), starts), (len(test), len(library)))
        return fisher_z(mean @ targets, truth)

    with ThreadPoolExecutor(threads) as pool:
        return np.array(list(pool.map(row, range(counts.shape[1]))))


def fastccm_flow(counts: NDArray, threads: int) -> NDArray:
    """FastCCM's simplex method, which weighs its neighbours by distance."""
    import torch
    from fastccm import PairwiseCCM

    torch.set_num_threads(threads)
    library, test = (part.swapaxes(0, 1).copy() for part in split(counts, np.float32))
    guess = PairwiseCCM().predict_matrix(
        list(library),
        list(library[:, :, -1:].copy()),
        list(test),
        exclusion_window=None,
        nbrs_num=NEIGHBORS,
        seed=0,
    )  # [test vector, 1, afferent, efferent]
    return fisher_z(guess[:, 0], test[:, :, -1].T[:, :, None]).T


def online_flow(counts: NDArray) -> NDArray:
    """On one thread. It reconstructs ten times as many bins as the others."""
    flow = OnlineFlow(counts.shape[1])
    flow.feed(counts)
    return flow.result().flow


def compare(name: str, counts: NDArray, threads: int, repeats: int) -> None:
    methods: dict[str, Callable[[], NDArray]] = {
        "causal_flow": lambda: causal_flow(counts, surrogates=0, threads=threads).flow,
        "causal_flow, 199 twins": lambda: causal_flow(counts, threads=threads).flow,
        "lagged_flow": lambda: lagged_flow(counts, threads=threads).flow,
        "OnlineFlow, every bin": lambda: online_flow(counts),
        "SciPy cKDTree": lambda: scipy_flow(counts, threads),
    }
    if importlib.util.find_spec("fastccm"):
        fastccm_flow(counts[:1000, :2], threads)  # or its first run would pay for loading PyTorch
        methods["FastCCM"] = lambda: fastccm_flow(counts, threads)
    seconds: dict[str, list[tuple[float, float]]] = {method: [] for method in methods}
    flows = {}
    for _ in range(repeats):  # interleaved, so that a busy moment costs every method alike
        for method, run in methods.items():
            wall, cpu = time.perf_counter(), time.process_time()
            flows[method] = run()
            seconds[method].append((time.perf_counter() - wall, time.process_time() - cpu))

    print(f"\n{name}: {counts.shape[1]} channels x {len(counts):,} bins, {threads} threads")
    print(f"{'best run':<24}{'wall s':>8}{'/ ours':>8}{'CPU s':>8}{'/ ours':>8}{'r with ours':>13}")
    ours, (our_wall, our_cpu) = flows["causal_flow"], np.min(seconds["causal_flow"], axis=0)
    for method, times in seconds.items():
        pairs = np.isfinite(ours + flows[method]) & ~np.eye(len(ours), dtype=bool)
        agreement = np.corrcoef(ours[pairs], flows[method][pairs])[0, 1]
        wall, cpu = np.min(times, axis=0)
        timing = f"{wall:8.3f}{wall / our_wall:8.1f}{cpu:8.3f}{cpu / our_cpu:8.1f}"
        print(f"{method:<24}{timing}{agreement:13.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, help="a folder that holds cortex-plate/spikes.csv")
    args = parser.parse_args()

    warm_up("fcf-online")
    rng = np.random.default_rng(args.seed)
    recordings: dict[str, NDArray] = {"Simulated Utah array": simulate_counts(N_BINS, args.seed)}
    if args.data:
        recordings["Cortical cultures"] = read_plate(args.data)[0][:N_BINS]
    # The hardest counts: no vector repeats, and nothing clusters.
    recordings["Poisson, 8 a bin"] = rng.poisson(8, (N_BINS, 96))
    for name, counts in recordings.items():
        compare(name, counts, args.threads, args.repeats)


if __name__ == "__main__":
    main()
