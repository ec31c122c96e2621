"""Directed information against known networks, independent trains and the literal formula."""

import argparse
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np

from estimators import registry
from estimators.information import Design, Measure, directed_information, information_graph
from estimators.information.measure import Receiver
from estimators.significance import q_values
from estimators.spikes import Spikes
from protocols.bursts.settings import BurstSettings
from protocols.information.settings import InformationSettings
from protocols.settings import EstimatorSettings, ProtocolSettings
from rig.outputs import analyze, write_outputs
from rig.recordings import ReadOptions, read_recording
from sim_hardware.networks.six_neurons import SixNeurons
from testkit.literal_information import literal_information
from testkit.probe import probe_recording


def six_neurons(runs: int) -> None:
    """The paper's network for 100 s, beside pairwise Granger causality on the same bins."""
    print(f"{'seed':4} {'method':12} {'found':>5} {'accuracy':>8}  spurious")
    for seed in range(runs):
        model = SixNeurons(seed)
        clock_hz, truth = model.ticks_per_second, model.weights_pa != 0
        ticks, indices = model.advance(100 * clock_hz)
        observed = np.array([[0, model.now_tick]])
        spikes = Spikes(ticks, indices, np.ones_like(indices), observed, 6, clock_hz)
        counts, _ = spikes.binned(spikes.bin_ticks(10))
        graph = information_graph(counts.T.reshape(6, 100, -1), seed=seed)
        methods = {"DI": graph.direct, "DI, unpruned": graph.significant}
        for bin_ms in (10, 20):
            options = registry.Options(bin_ms=bin_ms, dimension=4)
            p_value = registry.estimate("granger", spikes, options).p_value
            methods[f"Granger {bin_ms}"] = q_values(p_value) <= 0.05
        for name, found in methods.items():
            spurious = " ".join(f"{x + 1}>{y + 1}" for y, x in np.argwhere(found & ~truth))
            accuracy = 1 - (found != truth).sum() / 30
            print(
                f"{seed:4} {name:12} {found[truth].sum():5} {accuracy:8.1%}  {spurious}", flush=True
            )


def null(runs: int) -> None:
    """Independent 4 Hz and 20 Hz trains of 60 s: how often each direction is called at 5 %."""
    rng = np.random.default_rng(0)
    rate_hz = np.array([4.0, 20.0])[:, None, None]
    locked = 1 + 3 * np.exp(-0.5 * ((np.arange(100) - 20) / 4) ** 2)

    def clustered() -> np.ndarray:
        parents = rng.poisson(rate_hz / 300, (2, 1, 6000))
        return sum(np.roll(parents, lag, axis=2) for lag in range(3)).reshape(2, 60, 100)

    cases = {
        "Poisson": (lambda: rng.poisson(rate_hz / 100, (2, 60, 100)), Design()),
        "in bursts of three": (clustered, Design()),
        "trials, locked to a stimulus": (
            lambda: rng.poisson(locked * rate_hz / 100, (2, 60, 100)),
            Design(conditions=(0,) * 60),
        ),
    }
    for name, (draw, design) in cases.items():
        count = runs if name == "Poisson" else runs // 4
        graphs = [
            information_graph(draw(), None, design, prune=False, seed=i) for i in range(count)
        ]
        called = np.mean([each.p_value <= 0.05 for each in graphs], axis=0)
        dominant = np.mean([each.dominant.any() for each in graphs])
        print(
            f"{name:30} slow>fast {called[1, 0]:.1%}, fast>slow {called[0, 1]:.1%}, "
            f"a dominant direction {dominant:.1%} of {count}",
            flush=True,
        )
    published = Design(Measure(10, 60, simultaneous=True), "published", shuffles=0)
    graphs = [
        information_graph(rng.poisson(rate_hz / 500, (2, 150, 559)), None, published)
        for _ in range(max(runs // 200, 1))
    ]
    print(
        "The published rule (150 trials, 120 ms windows) finds a dominant direction in "
        f"{sum(each.dominant.any() for each in graphs)} of {len(graphs)}"
    )


def probe(runs: int) -> None:
    """The simulated probe for 120 s, from its raw LFP: one LFP channel and two units a layer."""
    settings = ProtocolSettings(
        estimator=EstimatorSettings(name="di"),
        bursts=BurstSettings(channels=["2", "6"]),
        di=InformationSettings(pairs=[[field, unit] for field in "26" for unit in "3478"]),
    )
    for bursts_lead in (True, False):
        for seed in range(runs):
            results = analyze(probe_recording(seed, 120, bursts_lead), settings, "")
            study = results.studies["information"]
            found = ", ".join(
                "{source} {source_kind} > {target} {target_kind} {links}/{pairs}".format(**row)
                for row in study.spike_field.group_rows(study.groups)
            )
            print(f"{'bursts' if bursts_lead else 'spikes'} lead, seed {seed}: {found}", flush=True)


def speed(runs: int) -> None:
    """One estimate on a trial of 1 s at the paper's settings, and on ten pooled at ours."""
    rng = np.random.default_rng(0)
    directed_information(*rng.poisson(0.1, (2, 300)))  # compiles
    cases = {
        "paper": (Measure(10, 60, simultaneous=True), 500, (2, 1, 559)),
        "default": (Measure(), 100, (2, 10, 100)),
    }
    for (name, (measure, bins_per_s, shape)), rate_hz in product(cases.items(), (5, 10, 20)):
        seconds, gap = np.zeros(3), 0.0
        for _ in range(runs):
            source, target = rng.poisson(rate_hz / bins_per_s, shape).astype(np.int32)
            marks = [time.process_time()]
            literal = literal_information(source, target, None, measure)
            marks.append(time.process_time())
            receiver = Receiver(target, None, measure)
            marks.append(time.process_time())
            gap = max(gap, abs(receiver.bits_from(source) - literal))
            seconds += np.diff([*marks, time.process_time()])
        print(
            f"{name:7} {rate_hz:2} Hz: literal {seconds[0] / runs:.2f} s; "
            f"{seconds[0] / seconds[1:].sum():.1f}"
            f" times faster alone, {seconds[0] / seconds[2]:.1f} for each further source or copy; "
            f"values differ by {gap:.0e} bits"
        )


def whole(runs: int) -> None:
    """From a CSV of 6 channels and 120 s to the report, as `analyze --estimator di` does it."""
    rng, settings = (
        np.random.default_rng(0),
        ProtocolSettings(estimator=EstimatorSettings(name="di")),
    )
    ticks, indices = SixNeurons(0).advance(120 * SixNeurons.ticks_per_second)
    cases = {"six neurons": (ticks / SixNeurons.ticks_per_second, indices)}
    # The dearest kind: busy, and so correlated that every link goes on to be pruned.
    shared = rng.uniform(0, 119.9, 120 * 40)
    times_s = shared + rng.exponential(0.02, (6, len(shared)))
    cases["40 Hz, common input"] = times_s.ravel(), np.repeat(np.arange(6), len(shared))
    for name, columns in list(cases.items()) * runs:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "spikes.csv")
            rows = np.column_stack(columns)[np.argsort(columns[0])]
            np.savetxt(path, rows, "%.5f,%d", header="time_s,channel", comments="")
            began = time.process_time()
            write_outputs(analyze(read_recording(path, ReadOptions()), settings, name), path.parent)
            print(f"{name}: {time.process_time() - began:.1f} CPU-seconds", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sizes = {six_neurons: 3, null: 200, probe: 2, speed: 2, whole: 1}
    commands = parser.add_subparsers(required=True)
    for run, runs in sizes.items():
        command = commands.add_parser(
            run.__name__.replace("_", "-"), help=run.__doc__.split(":")[0]
        )
        command.add_argument("--runs", type=int, default=runs, help=f"default {runs}")
        command.set_defaults(run=run)
    arguments = parser.parse_args()
    arguments.run(arguments.runs)


if __name__ == "__main__":
    main()
