"""Simulated arrays for the site benchmarks: a rest and long sweeps, cached on disk.

In the model a train acts on the cluster under its electrode, so one sweep of the clusters serves
all 96 electrodes. Nothing that is benchmarked is told which electrodes share a cluster.

A sweep lets the array rest, and each second tries every cluster on its own copy of that moment.
So no trial follows another, and none has to wait for the last one's effect to fade.
"""

import argparse
import tempfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from estimators.effects import TrialCounts, Windows, stimulation_effect, trial_counts
from estimators.spikes import Spikes
from sim_hardware.tissue import Tissue, build_tissue

TUNING_SEEDS = [*range(100, 110), *range(200, 210)]
REPORTING_SEEDS = range(300, 310)
REST_S = 600
TRAIN_S = 0.12
#: How many moments each kind of sweep tries.
MOMENTS = {"trials": 1000, "truth": 2000, "unresponsive": 2000}
#: The one that the find-site preset trusts most comes first.
PREDICTORS = (
    "onset-projection",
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
    """Counts `before[moment, bin, channel]` and `after[cluster, moment, bin, channel]`.
    The last "cluster" is `SHAM`.
    """

    before: np.ndarray
    after: np.ndarray

    def __len__(self) -> int:
        return len(self.before)

    def take(self, cluster: int, moments: np.ndarray) -> TrialCounts:
        before, after = (
            side[moments].astype(np.int32) for side in (self.before, self.after[cluster])
        )
        return TrialCounts(before, after, np.ones(len(moments), dtype=bool), Windows.bin_ms / 1000)

    def part(self, moments: slice) -> "Sweep":
        return Sweep(self.before[moments], self.after[:, moments])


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
        return Sweep(**self._cached(f"{kind}-{MOMENTS[kind]}", lambda: self._simulate(kind)))

    def ks(self, sweep: Sweep) -> np.ndarray:
        """`ks[efferent, site]` over a whole sweep, NaN on the diagonal."""
        moments = np.arange(len(sweep))
        by_cluster = [
            stimulation_effect(sweep.take(cluster, moments), swaps=0).ks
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
        tissue = build_tissue("utah", self.seed, run_seed=_RUN_SEEDS[kind])
        _, electrodes = np.unique(self.cluster_of_channel, return_index=True)
        before, after = [], []
        for _ in range(MOMENTS[kind]):
            rest = tissue.advance(tissue.now_tick + tissue.ticks_per_second)
            sham = _try(tissue, None, rest)
            is_idle = kind == "unresponsive"
            trials = [sham if is_idle else _try(tissue, int(each), rest) for each in electrodes]
            before.append(sham.before[0].astype(np.uint8))
            after.append(np.array([trial.after[0] for trial in (*trials, sham)], dtype=np.uint8))
        return {"before": np.stack(before), "after": np.stack(after, axis=1)}


def _try(tissue: Tissue, channel: int | None, last_second: tuple[np.ndarray, ...]) -> TrialCounts:
    """One trial now, on a copy of the tissue."""
    twin, onset, rate = tissue.fork(), tissue.now_tick, tissue.ticks_per_second
    if channel is not None:
        _stimulate(twin, channel, onset)
    offset = onset + round(TRAIN_S * rate)
    stop = offset + round((Windows.after_gap_ms + Windows.length_ms) * rate / 1000)
    ticks, channels = map(np.concatenate, zip(last_second, twin.advance(stop), strict=True))
    observed = np.array([[onset - rate, stop]])
    spikes = Spikes(ticks, channels, np.ones_like(channels), observed, len(twin.channels), rate)
    return trial_counts(spikes, [onset], [offset], Windows())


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
