"""Simulated arrays for the site benchmarks: a rest and long sweeps, cached on disk.

In the model a train acts on the cluster under its electrode, so one sweep of the clusters serves
all 96 electrodes. Nothing that is benchmarked is told which electrodes share a cluster.
"""

import argparse
import tempfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from estimators.effects import TrialCounts, Windows, trial_counts
from estimators.ks import Comparison
from estimators.spikes import Spikes
from sim_hardware.tissue import Tissue, build_tissue

TUNING_SEEDS = range(100, 106)
REPORTING_SEEDS = range(200, 210)
REST_S = 600
PERIOD_S = 3.0
TRAIN_S = 0.12
TRIALS_PER_CLUSTER = {"trials": 200, "truth": 200, "unresponsive": 40}
#: The one that the find-site preset trusts most comes first.
PREDICTORS = (
    "joint-projection",
    "projection",
    "fcf",
    "fcf-lagged",
    "correlation",
    "lagged-correlation",
    "granger",
    "var",
    "distance",
)
SHAM = -1
Arrays = dict[str, np.ndarray]
#: Each kind of run starts the same array from its own state.
_RUN_SEEDS = {"rest": 1, "trials": 2, "truth": 3, "unresponsive": 4}


@dataclass(frozen=True)
class Sweep:
    """Trials in time order, and the cluster that each one stimulated (or `SHAM`)."""

    counts: TrialCounts
    cluster: np.ndarray

    def take(self, rows: np.ndarray) -> TrialCounts:
        counts = self.counts
        before, after = (side[rows].astype(np.int32) for side in (counts.before, counts.after))
        return TrialCounts(before, after, counts.usable[rows], counts.bin_s)

    def rows(self, cluster: int) -> np.ndarray:
        return np.flatnonzero(self.cluster == cluster)


class SimulatedArray:
    def __init__(self, seed: int, cache: Path) -> None:
        self.seed = seed
        tissue = build_tissue("utah", seed)
        self.cluster_of_channel = tissue.cluster_of_channel
        self.positions_um = tissue.positions_um
        # Named by how the array behaves, so that a changed model is never served old trials.
        _stimulate(tissue, 0, 0)
        fingerprint = zlib.crc32(tissue.advance(tissue.ticks_per_second)[0].tobytes())
        self._folder = cache / f"utah-{seed}-{fingerprint:08x}"

    def rest(self) -> Spikes:
        stored = self._cached(f"rest-{REST_S}", self._simulate_rest)
        ticks, rate = np.cumsum(stored["intervals"]), Tissue.ticks_per_second
        channels, observed = stored["channels"], np.array([[0, REST_S * rate]])
        return Spikes(
            ticks, channels, np.ones_like(channels), observed, len(self.positions_um), rate
        )

    def sweep(self, kind: str) -> Sweep:
        """`trials` are for searches to draw on, and `truth` is kept apart from them."""
        stored = self._cached(f"{kind}-{TRIALS_PER_CLUSTER[kind]}", lambda: self._simulate(kind))
        usable = np.ones(len(stored["cluster"]), dtype=bool)
        counts = TrialCounts(stored["before"], stored["after"], usable, Windows.bin_ms / 1000)
        return Sweep(counts, stored["cluster"])

    def true_ks(self) -> np.ndarray:
        """A tuning array has no separate sweep, and is judged by all of its own trials."""
        return self.ks(self.sweep("trials" if self.seed in TUNING_SEEDS else "truth"))

    def ks(self, sweep: Sweep) -> np.ndarray:
        """`ks[efferent, site]` over a whole sweep, NaN on the diagonal.

        The order is random, so the windows before all trials make one precise baseline.
        """
        before, after = (
            side.astype(np.int16) for side in (sweep.counts.before, sweep.counts.after)
        )
        by_cluster = [
            Comparison(after[sweep.rows(cluster)], before, paired=False).ks()
            for cluster in range(self.cluster_of_channel.max() + 1)
        ]
        ks = np.column_stack(by_cluster)[:, self.cluster_of_channel]
        np.fill_diagonal(ks, np.nan)
        return ks

    def _cached(self, name: str, simulate: Callable[[], Arrays]) -> Arrays:
        path = self._folder / f"{name}.npz"
        if not path.exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(".partial.npz")
            np.savez_compressed(partial, **simulate())
            partial.replace(path)
        with np.load(path) as stored:
            return dict(stored)

    def _simulate_rest(self) -> Arrays:
        tissue = build_tissue("utah", self.seed, run_seed=_RUN_SEEDS["rest"])
        ticks, channels = tissue.advance(REST_S * tissue.ticks_per_second)
        return {"intervals": np.diff(ticks, prepend=0), "channels": channels}

    def _simulate(self, kind: str) -> Arrays:
        responsive = kind != "unresponsive"
        tissue = build_tissue("utah", self.seed, responsive=responsive, run_seed=_RUN_SEEDS[kind])
        rng = np.random.default_rng([self.seed, _RUN_SEEDS[kind]])
        conditions = np.arange(SHAM, self.cluster_of_channel.max() + 1)
        repeats = TRIALS_PER_CLUSTER[kind]
        order = rng.permuted(np.tile(conditions, (repeats, 1)), axis=1).ravel()
        period, train = (round(s * tissue.ticks_per_second) for s in (PERIOD_S, TRAIN_S))
        windows = []
        for cluster in order:
            onset = tissue.now_tick + period // 2
            if cluster != SHAM:
                _stimulate(tissue, int(np.argmax(self.cluster_of_channel == cluster)), onset)
            counts = trial_counts(_record(tissue, period), [onset], [onset + train], Windows())
            windows.append(np.array([counts.before[0], counts.after[0]], dtype=np.uint8))
        before, after = np.stack(windows, axis=1)
        return {"before": before, "after": after, "cluster": order}


def _record(tissue: Tissue, duration_ticks: int) -> Spikes:
    observed = tissue.now_tick + np.array([[0, duration_ticks]])
    ticks, channels = tissue.advance(int(observed[0, 1]))
    ones = np.ones_like(channels)
    return Spikes(ticks, channels, ones, observed, len(tissue.channels), tissue.ticks_per_second)


def add_array_options(parser: argparse.ArgumentParser) -> None:
    default = Path(tempfile.gettempdir()) / "fcf-rig-sweeps"
    parser.add_argument("--cache", type=Path, default=default, help="folder for simulated trials")
    parser.add_argument("--tuning", action="store_true", help="use the arrays meant for tuning")


def chosen_arrays(arguments: argparse.Namespace) -> list[SimulatedArray]:
    seeds = TUNING_SEEDS if arguments.tuning else REPORTING_SEEDS
    return [SimulatedArray(seed, arguments.cache) for seed in seeds]


def _stimulate(tissue: Tissue, channel: int, onset_tick: int) -> None:
    duration = round(TRAIN_S * tissue.ticks_per_second)
    tissue.stimulate(
        channel, onset_tick, duration, amplitude_ua=15, phase_width_us=200, frequency_hz=200
    )
