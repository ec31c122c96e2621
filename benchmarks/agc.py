"""Adaptive Granger causality against known networks: detection, false alarms and agreement."""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy import io, special, stats

from estimators.agc import Tracking, maps, track
from estimators.agc.design import RegressionDesign, as_stimuli
from estimators.spikes import Spikes
from sim_hardware.networks.changing_hub import ChangingHub
from testkit.experiments import record
from testkit.hub import tally, true_signs

DURATION_S = 120
#: A static stretch has settled two memories after it began.
STRETCHES_S = {"0-40": (0, 40), "40-80": (40, 80), "80-120": (80, 120)}
SETTLED_S = {"settled 20-40": (20, 40), "settled 100-120": (100, 120)}


def spikes_of(counts: np.ndarray, bin_ticks: int = 1) -> Spikes:
    """From `counts[bin, channel]` on a 1 kHz clock."""
    bins, channels = np.nonzero(counts)
    return Spikes(
        bins * bin_ticks,
        channels.astype(np.int32),
        counts[bins, channels].astype(np.int32),
        np.array([[0, len(counts) * bin_ticks]]),
        counts.shape[1],
        1000.0,
        bin_ticks,
    )


def static_links(spikes: Spikes, start_s: int, length_s: int) -> np.ndarray:
    """A maximum-likelihood logistic fit to one window, with Wald tests and the same control."""
    design, n = RegressionDesign.of(spikes), spikes.n_channels
    start_tick = round(start_s * spikes.ticks_per_second)
    rows = design.rows(spikes, as_stimuli(()), start_tick, design.bins_in(length_s)).values
    covariates = rows[:, : design.history.stop]
    deviance, effect = np.empty((2, n, n))
    for efferent, fired in enumerate(rows[:, design.counts].T):
        weights = np.zeros(covariates.shape[1], np.float32)
        weights[0] = special.logit(fired.mean())
        for _ in range(4):
            rate = special.expit(covariates @ weights)
            scaled = covariates * np.sqrt(rate * (1 - rate))[:, None]
            covariance = np.linalg.inv((scaled.T @ scaled).astype(np.float64))
            weights += covariance @ (covariates.T @ (fired - rate))
        for afferent in range(n):
            own = slice(1 + afferent, None, n)
            wald = weights[own] @ np.linalg.solve(covariance[own, own], weights[own])
            deviance[efferent, afferent] = wald
            effect[efferent, afferent] = design.net_effect(weights[own])
    np.fill_diagonal(deviance, np.nan)
    return maps.signed_map(deviance, effect, np.abs(deviance), design.windows, 0.1)


def reference(arguments: argparse.Namespace) -> None:
    """The authors' own simulation, from --data."""
    spikes = spikes_of(io.loadmat(arguments.data / "reference" / "agc_sim.mat")["resp"])
    print("method   online  time  found  false   D 8>6   D 6>2   D 8>2")
    for method in ("literal", "fast"):
        for online in (False, True):
            tracking = track(spikes, method=method, online=online)
            for time_s in (40, 120):
                found, false = tally(tracking.links[time_s - 1], true_signs(time_s))
                chain = tracking.deviance[time_s - 1][[5, 1, 1], [7, 5, 7]]
                print(
                    f"{method:8} {online!s:6} {time_s:5} {10 * found:3.0f}/10 {46 * false:3.0f}/46",
                    *(f"{each:7.1f}" for each in chain),
                )


def detection(arguments: argparse.Namespace) -> None:
    """Fresh simulations of the paper's network, beside static fits in windows."""
    scores: dict[str, list[list[tuple[float, float, float]]]] = {}
    for seed in range(arguments.runs):
        spikes = record(ChangingHub(seed), DURATION_S)
        tracking = track(spikes, online=True)
        methods = {"adaptive": list(zip(tracking.time_s, tracking.links, strict=True))}
        for length_s in (10, 20):
            methods[f"static {length_s} s"] = [
                (start_s + length_s / 2, static_links(spikes, start_s, length_s))
                for start_s in range(0, DURATION_S, length_s)
            ]
        for name, course in methods.items():
            run = [(time_s, *tally(links, true_signs(time_s))) for time_s, links in course]
            scores.setdefault(name, []).append(run)
    print(f"{arguments.runs} runs: mean % (standard error)")
    for name, runs in scores.items():
        table = np.array(runs)
        for stretch, (start_s, stop_s) in (STRETCHES_S | SETTLED_S).items():
            within = (table[0, :, 0] > start_s) & (table[0, :, 0] <= stop_s)
            by_run = 100 * table[:, within, 1:].mean(axis=1)
            (found, false), (found_se, false_se) = by_run.mean(axis=0), stats.sem(by_run)
            print(
                f"{name:12} {stretch:16} detected {found:5.1f} ({found_se:.1f})"
                f"   false alarms {false:.2f} ({false_se:.2f})"
            )


def agreement(arguments: argparse.Namespace) -> None:
    """The fast form beside the literal one, at the paper's rates and at cortical ones."""
    for baseline_logit, memory_s in ((-2.59694, 10), (-4.6, 30)):
        pairs: list[tuple[Tracking, Tracking]] = []
        cost_s = np.zeros(2)
        for seed in range(arguments.runs):
            spikes = record(ChangingHub(seed, baseline_logit=baseline_logit), DURATION_S)
            began_s = time.process_time()
            literal = track(spikes, memory_s=memory_s, method="literal", penalty=0.45)
            between_s = time.process_time()
            pairs.append((literal, track(spikes, memory_s=memory_s)))
            cost_s += between_s - began_s, time.process_time() - between_s
        settled = np.s_[:, :, 2 * memory_s :, ~np.eye(8, dtype=bool)]
        deviance = np.array([[each.deviance for each in pair] for pair in pairs])[settled]
        signs = np.sign([[each.links for each in pair] for pair in pairs])[settled]
        literal_d, fast_d = deviance[:, 0].ravel(), deviance[:, 1].ravel()
        print(
            f"{spikes.totals().mean() / DURATION_S:.0f} Hz, memory {memory_s} s: "
            f"r {np.corrcoef(literal_d, fast_d)[0, 1]:.3f}, "
            f"median difference {np.median(np.abs(literal_d - fast_d)):.2f}, "
            f"mean deviance {literal_d.mean():.1f} literal and {fast_d.mean():.1f} fast, "
            f"same signed decision {100 * (signs[:, 0] == signs[:, 1]).mean():.1f} %, "
            f"{cost_s[0] / cost_s[1]:.0f} times as fast"
        )


def null(arguments: argparse.Namespace) -> None:
    """False positives between independent channels at cortical rates."""
    cases = [("fast", 96, rate, memory, False) for rate in (5, 10) for memory in (10, 30)]
    cases += [("fast", 96, 7.5, 30, True), ("fast", 8, 5, 10, False), ("literal", 8, 5, 10, False)]
    print("method   channels    Hz  memory  bursts  p<0.05  p<0.001   maps with a link   links")
    for method, channels, rate_hz, memory_s, bursts in cases:
        p_values, links = [], []
        for seed in range(arguments.runs):
            rng = np.random.default_rng(seed)
            chance = np.full((1, channels), rate_hz / 1000)
            if bursts:  # a fifth of the time, for 200 ms at once, at 16 times the rate between
                on = rng.random((12 * memory_s * 5, channels)) < 0.2
                chance = (chance * np.where(on, 4.0, 0.25)).astype(np.float32).repeat(200, axis=0)
            fired = rng.random((12 * memory_s * 1000, channels), np.float32) < chance
            tracking = track(
                spikes_of(fired), memory_s=memory_s, step_s=memory_s, method=method, penalty=0.45
            )
            tested = np.isfinite(tracking.deviance[2:])
            p_values.append(tracking.p_value[2:][tested])
            links += list((np.abs(tracking.links[2:]) > 0).sum(axis=(1, 2)))
        p = np.concatenate(p_values)
        print(
            f"{method:8} {channels:8} {rate_hz:5} {memory_s:7} {bursts!s:>7} "
            f"{100 * (p < 0.05).mean():6.2f}% {100 * (p < 0.001).mean():7.3f}% "
            f"{np.count_nonzero(links):11}/{len(links):<6} {100 * sum(links) / len(p):.4f}%",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for run, runs in ((reference, None), (detection, 20), (agreement, 2), (null, 2)):
        command = commands.add_parser(run.__name__, help=run.__doc__)
        command.set_defaults(run=run)
        if runs:
            command.add_argument("--runs", type=int, default=runs, help=f"default {runs}")
        else:
            command.add_argument("--data", type=Path, required=True, metavar="DIR")
    arguments = parser.parse_args()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
