"""The figures for modules in docs/evidence."""

import argparse
import time
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score

from estimators.modules import (
    ALGORITHMS,
    best_match,
    coding_recovery,
    correlation_graph,
    find_communities,
    granger_graph,
    match_communities,
    modularity_test,
)
from estimators.spikes import Spikes
from protocols.jobs import Predictions
from protocols.modules.settings import ModuleSettings
from protocols.settings import EstimatorSettings, ProtocolSettings
from rig.analysis.offline import predict
from rig.recordings import ReadOptions, Recording, read_recording
from sim_hardware.networks.hemispheres import Hemispheres
from sim_hardware.networks.parent_and_child import trial_counts
from sim_hardware.tissue import build_tissue
from testkit.experiments import record
from testkit.task import run_task

_SETTINGS = ProtocolSettings(estimator=EstimatorSettings(name="correlation", compare=[]))
_ACTIVE_SPIKES = 300


def three_neurons(arguments: argparse.Namespace) -> None:
    sessions = [trial_counts(seed) for seed in range(500)]
    r = np.mean([correlation_graph(each) for each in sessions], axis=0)
    print(f"|correlation| AB {r[0, 1]:.3f}, AC {r[0, 2]:.3f}")
    for trials in (3, 10, 30, 100):
        found = np.array([granger_graph(each[:trials], published=True).matrix for each in sessions])
        links = {"A>B": found[:, 1, 0], "B>A": found[:, 0, 1], "A>C": found[:, 2, 0]}
        print(trials, *(f"{name} {w.mean():.2f} ± {w.std():.2f} " for name, w in links.items()))


def arrays(arguments: argparse.Namespace) -> None:
    """Adjusted Rand index with the truth, on active electrodes."""
    if arguments.data:
        plate = read_recording(arguments.data / "cortex-plate" / "spikes.csv", ReadOptions())
        wells = np.array([channel.partition("_")[0] for channel in plate.channels])
        _compare("cortex-plate", plate.spikes, wells)
    for seed in range(arguments.seeds):
        tissue = build_tissue("utah", seed)
        _compare(f"utah {seed}", record(tissue, arguments.rest_s), tissue.cluster_of_channel)


def hemispheres(arguments: argparse.Namespace) -> None:
    print("coupling; the sides' modularity; communities; their ARI with side and preferred choice,")
    print("and with preferred choice; the left side's recovery from silencing it, and both")
    for coupling in (0.0, 0.1, 0.3, 0.6, 1.0):
        rows = [_hemispheres(coupling, seed) for seed in range(arguments.seeds)]
        print(coupling, np.mean(rows, axis=0).round(2), "±", np.std(rows, axis=0).round(2))


def calibration(arguments: argparse.Namespace) -> None:
    """The share of p ≤ 0.05 where there is nothing to find."""
    rng, labels = np.random.default_rng(0), np.arange(48) % 4
    p_values = []
    for seed in range(1000):
        chance = {"permutations": 59, "seed": seed}
        panel = [match_communities(labels, rng.integers(0, 4, 48), **chance) for _ in range(3)]
        partition = modularity_test(rng.random((48, 48)), labels, **chance)
        granger = granger_graph(trial_counts(seed, trials=20), **chance).p_value[2, 0]
        p_values.append([panel[0].p_value, best_match(panel)[1], partition.p_value, granger])
    print("match, best of 3, partition, granger:", (np.array(p_values) <= 0.05).mean(axis=0))


def speed(arguments: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    find_communities(np.ones((4, 4)))  # loads networkx
    for channels, count in [(96, 12), (1024, 2), (1024, 16), (1024, 128)]:
        truth = np.arange(channels) % count
        graph = np.abs(rng.normal(0.05 + 0.3 * (truth[:, None] == truth), 0.02))
        started_s = time.process_time()
        labels = find_communities(graph)
        spent_s, index = time.process_time() - started_s, adjusted_rand_score(truth, labels)
        print(f"{channels} channels, {count} modules: {spent_s:.2f} CPU-s, ARI {index:.2f}")


def _predictions(spikes: Spikes) -> Predictions:
    return predict(Recording(tuple(map(str, range(spikes.n_channels))), spikes), _SETTINGS)


def _compare(name: str, spikes: Spikes, truth: np.ndarray) -> None:
    predictions, active = _predictions(spikes), spikes.totals() > _ACTIVE_SPIKES
    scores = []
    for algorithm in ALGORITHMS:
        settings = ModuleSettings(algorithm=algorithm, count=len(set(truth)))
        labels = settings.at_rest(predictions, _SETTINGS.estimator.bin_ms, 0).labels
        scores.append(f"{algorithm} {adjusted_rand_score(truth[active], labels[active]):.2f}")
    print(f"{name} ({active.sum()} active):", ", ".join(scores), flush=True)


def _hemispheres(coupling: float, seed: int) -> list[float]:
    model = Hemispheres(seed, coupling=coupling)
    run, sides = run_task(model, rest_s=300, trials_each=100), model.side_of_channel
    predictions = _predictions(run.spikes.within(run.rest_ticks))
    rest = ModuleSettings().at_rest(predictions, _SETTINGS.estimator.bin_ms, seed)
    width = run.spikes.bin_ticks(ModuleSettings().choice_window_ms)
    starts = np.rint(run.time_s * model.ticks_per_second).astype(int) - width
    counts = np.array([run.spikes.binned(width, start, 1)[0][0, sides == 0] for start in starts])
    row = [modularity_test(rest.graph, sides).modularity, rest.labels.max() + 1]
    for truth in (4 * sides + model.preferred_choice, model.preferred_choice):
        row.append(adjusted_rand_score(truth, rest.labels))
    for site in ("left", "both"):
        hit = run.perturbation == site
        used = hit | (run.perturbation == "")
        row.append(coding_recovery(counts[used], run.choice[used], hit[used]).recovery)
    return row


def main() -> None:
    parts = {
        part.__name__.replace("_", "-"): part
        for part in (three_neurons, arrays, hemispheres, calibration, speed)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--data", type=Path, help="the folder that holds cortex-plate")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rest-s", type=float, default=600, help="of the simulated array")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
