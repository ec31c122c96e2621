"""The simulated tissue: its speed, its resting states, and how its sites answer stimulation."""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from estimators.effects import TrialCounts, stimulation_effect
from sim_hardware.tissue import TISSUES, build_tissue
from testkit.experiments import cluster_states, first_channels, stimulate_sites

_TIME_A_BUILD = """
import time
from sim_hardware.tissue import build_tissue
start = time.process_time()
build_tissue({model!r}, 0)
print(time.process_time() - start)
"""


def speed(model: str, seeds: range) -> None:
    """CPU time to build, and simulated time over CPU time for calls of several lengths."""
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first build, compiling", "first build, kernel cached"):
            printed = subprocess.check_output(
                [sys.executable, "-c", _TIME_A_BUILD.format(model=model)],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
            )
            print(f"{label}: {float(printed):.2f} s")
    duration_s = 20
    for call_ms in (1, 10, 50, 1000):
        multiples = []
        for seed in seeds:
            tissue = build_tissue(model, seed)
            call_ticks = call_ms * tissue.ticks_per_second // 1000
            start = time.process_time()
            for _ in range(duration_s * 1000 // call_ms):
                tissue.advance(tissue.now_tick + call_ticks)
            multiples.append(duration_s / (time.process_time() - start))
        print(f"calls of {call_ms} ms: {np.median(multiples):.0f} times real time")


def states(model: str, seeds: range) -> None:
    """Whether every cluster of every array switches on and off, over two minutes of rest."""
    found = [cluster_states(build_tissue(model, seed), 120) for seed in seeds]
    print(f"{'over all clusters':18}{'least':>8}{'median':>8}{'most':>8}")
    for measure in vars(found[0]):
        values = np.concatenate([getattr(each, measure) for each in found])
        print(f"{measure:18}" + "".join(f"{q:8.2f}" for q in np.quantile(values, [0, 0.5, 1])))


def sites(model: str, seeds: range) -> None:
    """Mean KS after 40 reference trains in each cluster."""
    print("seed  own cluster  followers  the rest  best site / median  hubs among the best 3")
    for seed in seeds:
        tissue = build_tissue(model, seed)
        ks = np.array([_ks(each) for each in stimulate_sites(tissue, first_channels(tissue), 40)])
        own = tissue.cluster_of_channel == np.arange(len(ks))[:, None]
        follows = tissue.cluster_links[tissue.cluster_of_channel].T
        site_ks = ks.mean(axis=1)
        hubs = tissue.cluster_links.any(axis=0)[np.argsort(site_ks)[-3:]].sum()
        print(
            f"{seed:4}{ks[own].mean():13.3f}{ks[follows].mean() if follows.any() else np.nan:11.3f}"
            f"{ks[~own & ~follows].mean():10.3f}{site_ks.max() / np.median(site_ks):20.2f}{hubs:23}"
        )


def dose(model: str, seeds: range) -> None:
    """Mean KS against current, after 40 trains in the cluster with the most followers."""
    print("   µA  own cluster  all channels  the same, seed by seed")
    for amplitude_ua in (0, 3, 5, 8, 15, 30):
        measured = []
        for seed in seeds:
            tissue = build_tissue(model, seed)
            hub = tissue.cluster_links.sum(axis=0).argmax()
            site = first_channels(tissue)[hub]
            (trials,) = stimulate_sites(tissue, [site], 40, amplitude_ua=amplitude_ua, period_s=5)
            ks = _ks(trials)
            measured.append((ks[tissue.cluster_of_channel == hub].mean(), ks.mean()))
        own, overall = np.mean(measured, axis=0)
        by_seed = " ".join(f"{each:.3f}" for _, each in measured)
        print(f"{amplitude_ua:5}{own:13.3f}{overall:14.3f}  {by_seed}")


def _ks(trials: TrialCounts) -> np.ndarray:
    return stimulation_effect(trials, swaps=0).ks


def main() -> None:
    measures = {each.__name__: each for each in (speed, states, sites, dose)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("--model", choices=TISSUES, default="utah")
    parser.add_argument("--seeds", type=int, default=5, help="how many arrays (default: 5)")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error(f"--seeds is {arguments.seeds}: give 1 or more")
    measures[arguments.measure](arguments.model, range(arguments.seeds))


if __name__ == "__main__":
    main()
