"""The refractory instrument and its rivals against known networks (Lepperød and Kording, 2018)."""

import argparse
import time
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimators.instrument import Findings, Verdict
from estimators.spikes import Spikes
from protocols.instrument.jobs import PulseCounts, count_pulses
from protocols.instrument.settings import PulseSettings
from sim_hardware.networks import lit

PAPER_TRIALS = 30_000
PAPER_RATES_HZ = {1: (9.06, 7.17), 2: (10.92, 9.66), 3: (13.10, 11.75)}
PAPER_WINDOWS = PulseSettings(target_start_ms=2.5, target_stop_ms=6.5)
PAPER_FIGURES = """The paper, after 30,000 trials, calling its Wald estimate IV:
  false positives: wald 0.2 %, cch 13.3 %, logistic worse; false negatives: wald and cch alike
  r²: wald 0.55, cch 0.002; slopes of wald's error in regimes 1, 2, 3: -0.77, -0.48, -0.40"""
#: An estimate above this, of a pair with no synapse, is the paper's false positive.
THRESHOLD = 0.05
#: A synapse of about 1 mV or more.
STRONG_PA = 0.45
#: So many lit neurons are recorded, then so many unlit excitatory ones.
GROUP = 100
RECORDED = (*range(GROUP), *range(lit.LIT, lit.LIT + GROUP))
SHARES_OF_TRIALS = np.array([1 / 30, 1 / 10, 1 / 3, 1])


class Run(NamedTuple):
    ticks: np.ndarray
    channel_index: np.ndarray
    onsets: np.ndarray
    weights_pa: np.ndarray
    #: Of every neuron.
    rates_hz: np.ndarray
    times_real_time: float


def flash(
    model: lit.LitNetwork, trials: int, shortest_ms: float, longest_ms: float, seed: int
) -> Run:
    """The paper's intervals are exponential with a mean of the shortest, kept if in range."""
    rng = np.random.default_rng([seed, 1])
    in_range = -np.expm1(1 - longest_ms / shortest_ms)
    intervals_ms = shortest_ms * (1 - np.log1p(-in_range * rng.random(trials + 1)))
    ticks_per_ms = model.ticks_per_second // 1000
    *onsets, end_tick = np.cumsum(intervals_ms.round().astype(np.int64)) * ticks_per_ms
    model.advance(model.step_ticks)  # compiles
    began, parts = time.process_time(), []
    for onset, next_onset in pairwise([*onsets, end_tick]):
        model.illuminate(0, onset, 2 * ticks_per_ms, power_mw=lit.REFERENCE_POWER_MW)
        parts.append(model.advance(next_onset))
    length_s = end_tick / model.ticks_per_second
    speed = length_s / (time.process_time() - began)
    ticks, indices = map(np.concatenate, zip(*parts, strict=True))
    return Run(
        ticks, indices, np.array(onsets), model.weights_pa, model.spike_counts / length_s, speed
    )


def findings_after(run: Run, trials: np.ndarray, settings: PulseSettings) -> list[Findings]:
    rate, ones = lit.LitNetwork.ticks_per_second, np.ones(len(run.ticks), np.int32)
    observed = np.array([[0, run.ticks[-1] + 1]])
    spikes = Spikes(run.ticks, run.channel_index, ones, observed, len(run.weights_pa), rate)
    edges = np.r_[0, run.onsets[1:], spikes.stop_tick]
    total, stages = PulseCounts(), []
    for first, stop in pairwise([0, *trials]):
        span, onsets = (edges[first], edges[stop]), run.onsets[first:stop]
        total = total.plus(count_pulses(spikes, span, onsets, onsets[:0], settings))
        stages.append(total.findings(settings))
    return stages


def paper_scores(values: np.ndarray, weights_pa: np.ndarray) -> tuple[float, ...]:
    """As the authors' code has it: both shares are of all pairs, r² is over connected pairs with
    positive estimates, and the error is over positive estimates, with both scaled to 0 to 1.
    """
    positive, connected = values > 0, weights_pa > 0
    both = positive & connected
    scaled = [(v[positive] - v[positive].min()) / np.ptp(v[positive]) for v in (values, weights_pa)]
    return (
        np.mean((values > THRESHOLD) & ~connected),
        np.mean(~positive & connected),
        np.corrcoef(values[both], weights_pa[both])[0, 1] ** 2,
        np.mean((scaled[0] - scaled[1]) ** 2),
    )


def plain_scores(values: np.ndarray, weights_pa: np.ndarray) -> tuple[float, ...]:
    """Nothing is selected. The shares are of the unconnected pairs and of the strong synapses;
    the error is what is left about the best line from weight to estimate.
    """
    r_squared = np.corrcoef(values, weights_pa)[0, 1] ** 2
    return (
        np.mean(values[weights_pa == 0] > THRESHOLD),
        np.mean(values[weights_pa >= STRONG_PA] <= THRESHOLD),
        r_squared,
        values.var() * (1 - r_squared),
    )


def print_scores(title: str, score, stages: list[Findings], run: Run, pairs: np.ndarray) -> None:
    trials = [stage.pulses for stage in stages]
    print(f"  {title}\n    {'':9} false +  false -     r²  slope  error at {trials} trials")
    for name in stages[0].estimates:
        # An estimate that is not yet defined counts as no link.
        scores = [
            score(np.nan_to_num(stage.estimates[name].value[pairs]), run.weights_pa[pairs])
            for stage in stages
        ]
        errors = [each[-1] for each in scores]
        slope = np.polyfit(np.log(trials), np.log(errors), 1)[0]
        false_positives, false_negatives, r_squared, _ = scores[-1]
        print(
            f"    {name:9}{false_positives:8.1%} {false_negatives:8.1%} {r_squared:6.3f} "
            f"{slope:6.2f}  {'  '.join(f'{error:.5f}' for error in errors)}"
        )


def print_verdicts(found: Findings, weights_pa: np.ndarray, pairs: np.ndarray) -> None:
    for kind, chosen in (("unconnected", weights_pa == 0), ("strong", weights_pa >= STRONG_PA)):
        chosen = chosen & pairs
        shares = [f"{v.name.lower()} {np.mean(found.verdict[chosen] == v):.1%}" for v in Verdict]
        tested = f"iv p ≤ 0.05 {np.mean(found.iv.p_value[chosen] <= 0.05):.1%}"
        print(f"    {chosen.sum():,} {kind} pairs: {', '.join(shares)}; {tested}")


def block(efferents: range, afferents: range) -> np.ndarray:
    pairs = np.zeros((len(RECORDED),) * 2, bool)
    pairs[np.ix_(efferents, afferents)] = True
    return pairs & ~np.eye(len(pairs), dtype=bool)


def network_run(regime: int, arguments: argparse.Namespace) -> Run:
    name = f"regime-{regime}-seed-{arguments.seed}-trials-{arguments.trials}.npz"
    if arguments.keep and (arguments.keep / name).exists():
        return Run(**np.load(arguments.keep / name))
    model = lit.random_network(regime, arguments.seed, recorded=RECORDED)
    run = flash(model, arguments.trials, 100, 150, arguments.seed)
    if arguments.keep:
        arguments.keep.mkdir(parents=True, exist_ok=True)
        np.savez(arguments.keep / name, **run._asdict())
    return run


def network(arguments: argparse.Namespace) -> None:
    """Rates, speed and every estimator's errors on the 1,250 neurons."""
    print(PAPER_FIGURES)
    trials = (SHARES_OF_TRIALS * arguments.trials).round().astype(int)
    for regime in arguments.regimes:
        run = network_run(regime, arguments)
        rates = (each.mean() for each in np.split(run.rates_hz, [lit.EXCITATORY]))
        print(
            f"\nRegime {regime}: E and I fire at {' and '.join(f'{r:.2f}' for r in rates)} Hz "
            f"(paper: {PAPER_RATES_HZ[regime]}); {run.times_real_time:.0f} times real time"
        )
        stages = findings_after(run, trials, PAPER_WINDOWS)
        title = "As the paper scored: 50 lit sources, 50 lit targets, its windows"
        print_scores(title, paper_scores, stages, run, block(range(50, 100), range(50)))
        stages, sources = findings_after(run, trials, PulseSettings()), range(GROUP)
        hit_rate, weak = stages[-1].hit_rate[sources].mean(), stages[-1].weak[sources].sum()
        print(f"  The sources' hit rate is {hit_rate:.2f}, and {weak} have a weak instrument")
        for targets, indices in (
            ("all", range(2 * GROUP)),
            ("unlit", range(GROUP, 2 * GROUP)),
        ):
            title = f"Every pair of {GROUP} lit sources and {targets} targets, default windows"
            print_scores(title, plain_scores, stages, run, block(indices, sources))
            print_verdicts(stages[-1], run.weights_pa, block(indices, sources))


def three(arguments: argparse.Namespace) -> None:
    """The A, B, C network over many seeds."""
    runs = (
        flash(lit.three_neurons(seed), arguments.trials, 30, 60, seed)
        for seed in range(arguments.seeds)
    )
    found = [findings_after(run, [arguments.trials], PulseSettings())[0] for run in runs]
    for name, at in {"B → C": (2, 1), "A → C": (2, 0), "A → B": (1, 0), "B → A": (0, 1)}.items():
        values = {
            key: [each.estimates[key].value[at] for each in found] for key in found[0].estimates
        }
        verdicts = [Verdict(each.verdict[at]).name.lower() for each in found]
        print(
            name,
            *(f"{key} {np.mean(v):.3f} ± {np.std(v):.3f}" for key, v in values.items()),
            sep="  ",
        )
        print(
            "     ", *(f"{each} {verdicts.count(each)}" for each in sorted(set(verdicts))), sep="  "
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    large, small = (commands.add_parser(run.__name__, help=run.__doc__) for run in (network, three))
    large.set_defaults(run=network)
    large.add_argument("--trials", type=int, default=PAPER_TRIALS, help="default: the paper's")
    large.add_argument("--regimes", type=int, nargs="+", default=[1, 2, 3], choices=[1, 2, 3])
    large.add_argument("--seed", type=int, default=0)
    large.add_argument(
        "--keep", type=Path, metavar="DIR", help="save the runs here, and reuse them"
    )
    small.set_defaults(run=three)
    small.add_argument("--trials", type=int, default=12_000, help="default: about the preset's")
    small.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
