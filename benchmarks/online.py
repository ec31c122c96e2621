"""Online flow: how well it repeats, whether it agrees with the paper's, and its error rates."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.flow_calibration import DRIFT_BINS, LIMIT
from estimators import OnlineFlow, OnlineResult, causal_flow, intervals
from estimators.following import Follower, RestSoFar, repeatability_after
from estimators.registry import Options, estimate
from estimators.scores import ranking_stability
from estimators.screening import Screening, screen
from estimators.significance import ALPHA
from estimators.spikes import Spikes
from rig.recordings import ReadOptions, read_recording
from sim_hardware.families import FAMILIES, build_family
from sim_hardware.tissue import build_tissue
from testkit.counts import read_plate
from testkit.unlinked import MIN_PLATE_SPIKES, drifting_channels

TISSUES = (*FAMILIES, "utah")
RECORDINGS = {
    "Cortical cultures": "cortex-plate/spikes.csv",
    "Retina": "retina/spikes.csv",
    "Axion plate": "formats/axion_spike_list.csv.gz",
    "Sorted units": "formats/CS056P07R-MEME1.nex",
}
#: The worth of a part of `fcf-online` was set on these, so its outlook is judged on others.
_FITTED_SEEDS = 3
UNTESTED = Options(surrogates=0)
#: Ten minutes.
REST_BINS = 10_000


def build(tissue: str, seed: int, run_seed: int) -> Any:
    return (build_tissue if tissue == "utah" else build_family)(tissue, seed, run_seed=run_seed)


def simulate(tissue: str, seed: int, run_seed: int, seconds: float) -> Spikes:
    model = build(tissue, seed, run_seed)
    stop_tick = round(seconds * model.ticks_per_second)
    ticks, channels = model.advance(stop_tick)
    events = ticks, channels, np.ones(len(ticks), np.int32), np.array([[0, stop_tick]])
    return Spikes(*events, len(model.channels), model.ticks_per_second)


def counts_of(spikes: Spikes) -> NDArray:
    return spikes.binned(spikes.bin_ticks(60))[0]


def online(counts: NDArray) -> OnlineResult:
    flow = OnlineFlow(counts.shape[1])
    flow.feed(counts)
    return flow.result()


def between(matrix: NDArray) -> NDArray:
    return matrix[~np.eye(len(matrix), dtype=bool)]


def pair_r(one: NDArray, other: NDArray) -> float:
    both = np.isfinite(between(one + other))
    return float(np.corrcoef(between(one)[both], between(other)[both])[0, 1])


def repeats(rests: list[Spikes]) -> list[float]:
    """Between two rests: ρ of the ranking by each estimator, then r of the matrix by each."""
    screened = [(rest, screen(rest)) for rest in rests]
    found = [
        [estimate(name, rest, UNTESTED, screening=screening) for rest, screening in screened]
        for name in ("fcf", "fcf-online", "correlation")
    ]
    rho = [ranking_stability(one.site_score, other.site_score) for one, other in found]
    return rho + [pair_r(one.matrix, other.matrix) for one, other in found]


def real_rests(path: Path) -> Iterator[list[Spikes]]:
    """Successive pairs of ten minutes, or the two halves."""
    spikes = read_recording(path, ReadOptions()).spikes
    length = min(round(600 * spikes.ticks_per_second), (spikes.stop_tick - spikes.start_tick) // 2)
    for start in range(spikes.start_tick, spikes.stop_tick - 2 * length + 1, 2 * length):
        yield [spikes.within((first, first + length)) for first in (start, start + length)]


def report_repeatability(args: argparse.Namespace) -> None:
    print(
        "Between independent rests: fcf, fcf-online, correlation. Ranking ρ; matrix r; least gain"
    )
    for name in args.tissues:
        pairs = ([simulate(name, seed, run, 600) for run in (0, 1)] for seed in range(args.seeds))
        print_repeats(name, pairs)
    for name, path in RECORDINGS.items() if args.data else ():
        print_repeats(name, real_rests(args.data / path))


def print_repeats(name: str, pairs: Iterator[list[Spikes]]) -> None:
    found = np.array([repeats(pair) for pair in pairs])
    gains = found[:, 1] - found[:, 0]
    figures = "".join(f"{value:7.2f}" for value in found.mean(axis=0))
    print(f"{name:<18}{figures}{gains.min():+8.2f}  ({len(found)} pairs)", flush=True)


def report_agreement(args: argparse.Namespace) -> None:
    print(f"r over pairs, in {args.hours:g} h. Online with fcf; fcf with fcf of another run;")
    print("online with fcf, were neither noisy; online with the mean of fcf over sliding rests")
    for tissue in args.tissues:
        runs = [long_counts(tissue, run, args.hours, args.every) for run in (0, 1)]
        paper, ours = [paper_flow(run) for run in runs], [online(run).flow for run in runs]
        # Spearman's (1904) correction, across runs so that the two share no noise.
        across = (pair_r(ours[0], paper[1]) + pair_r(ours[1], paper[0])) / 2
        noiseless = across / np.sqrt(pair_r(*paper) * pair_r(*ours))
        starts = range(0, len(runs[0]) - REST_BINS + 1, REST_BINS // 10)
        sliding = np.nanmean([paper_flow(runs[0][at : at + REST_BINS]) for at in starts], axis=0)
        found = pair_r(ours[0], paper[0]), pair_r(*paper), noiseless, pair_r(ours[0], sliding)
        print(f"{tissue:<18}" + "".join(f"{r:7.3f}" for r in found), flush=True)


def long_counts(tissue: str, run_seed: int, hours: float, every: int) -> NDArray:
    """Of every n-th channel. Hours of spikes would fill the memory."""
    model, pieces = build(tissue, 0, run_seed), []
    bin_ticks = round(0.06 * model.ticks_per_second)
    for first in range(0, round(6 * hours) * REST_BINS, REST_BINS):
        ticks, channels = model.advance((first + REST_BINS) * bin_ticks)
        counts = np.zeros((REST_BINS, len(model.channels)), np.int16)
        np.add.at(counts, (ticks // bin_ticks - first, channels), np.int16(1))
        pieces.append(counts[:, ::every].copy())
    return np.vstack(pieces)


def paper_flow(counts: NDArray) -> NDArray:
    return causal_flow(counts, surrogates=0, threads=1).flow


def report_outlook(args: argparse.Namespace) -> None:
    print(f"{args.estimator}: ρ told and found at 5 min, then forecast, told and found at 10 min")
    errors = []
    for tissue in args.tissues:
        rows = []
        for seed in range(_FITTED_SEEDS, _FITTED_SEEDS + args.seeds):
            runs = [follow(simulate(tissue, seed, run, 620), args.estimator) for run in (0, 1)]
            (told_5, forecast, told_10), scores = (
                np.mean([r[0] for r in runs], axis=0),
                [r[1] for r in runs],
            )
            found_5, found_10 = map(ranking_stability, *scores)
            rows.append([told_5, found_5, forecast, told_10, found_10])
            errors.append([told_5 - found_5, forecast - found_10, told_10 - found_10])
        print(f"{tissue:<18}" + "".join(f"{x:7.2f}" for x in np.mean(rows, axis=0)), flush=True)
    print("told at 5, forecast, told at 10, less found: mean", np.mean(errors, axis=0).round(3))
    print(
        "standard deviation",
        np.std(errors, axis=0).round(3),
        "most",
        np.max(errors, axis=0).round(3),
    )


def follow(rest: Spikes, name: str) -> tuple[list[float], list[NDArray]]:
    """What the operator is told after five parts and after ten, and the scores at those times."""
    follower, scores = Follower(name, UNTESTED, 620), []
    so_far = RestSoFar(rest.within, (0, 1), intervals.merge([]), Screening())
    follower.take(so_far)
    for count in (5, 10):
        follower.take(replace(so_far, span=(0, count * follower.part_ticks)))
        scores.append(follower.estimate().site_score)
    parts = [follower.part_score(index) for index in range(10)]
    asked = (parts[:5], 5), (parts[:5], 10), (parts, 10)
    return [repeatability_after(name, *each) for each in asked], scores


def report_errors(args: argparse.Namespace) -> None:
    print(
        f"Unrelated channels, {args.bins:,} bins: per cent at p <= {ALPHA} / within 2 errors of 0"
    )
    print(f"{'drift, bins':<18}" + "".join(f"{drift:>14}" for drift in DRIFT_BINS))
    worst, discoveries = 0.0, []

    def cell(results: list[OnlineResult], pairs: NDArray) -> str:
        nonlocal worst
        p, z = np.hstack([[r.p_value[pairs], (r.flow / r.standard_error)[pairs]] for r in results])
        tested = np.isfinite(p)
        worst = max(worst, share := (p[tested] <= ALPHA).mean())
        return f"{100 * share:8.1f} / {100 * (abs(z[tested]) < 2).mean():3.0f}"

    for rate in (0.01, 0.1, 1.0, 5.0):
        line = f"{rate:g} spikes a bin".ljust(18)
        for drift in DRIFT_BINS:
            rngs = (np.random.default_rng([seed, drift]) for seed in range(args.seeds))
            results = [online(drifting_channels(rng, args.bins, 32, rate, drift)) for rng in rngs]
            discoveries += [(result.q_value <= ALPHA).any() for result in results]
            line += cell(results, ~np.eye(32, dtype=bool))
        print(line, flush=True)
    print(f"Runs with any q <= {ALPHA}: {sum(discoveries)} of {len(discoveries)}")
    # Under a strong shared drive, all the pairs between two runs would make just one test.
    print("One channel from each of 20 runs of a tissue")
    for tissue in args.tissues:
        runs = (counts_of(simulate(tissue, 0, run, 0.06 * args.bins)) for run in range(20))
        result = online(np.column_stack([run[:, 2 * i] for i, run in enumerate(runs)]))
        print(f"{tissue:<18}{cell([result], ~np.eye(20, dtype=bool))}", flush=True)
    if args.data:
        counts, wells = read_plate(args.data)
        active = counts.sum(axis=0) > MIN_PLATE_SPIKES
        result, apart = online(counts[: args.bins, active]), wells[active, None] != wells[active]
        within = between(result.p_value)[between(~apart)] <= ALPHA
        print(f"{'Across wells':<18}{cell([result], apart)}; {within.mean():.0%} within wells")
    if worst > LIMIT:
        raise SystemExit(f"the worst false-positive rate, {worst:.1%}, is above {LIMIT:.0%}")


REPORTS = {
    "repeatability": report_repeatability,
    "agreement": report_agreement,
    "outlook": report_outlook,
    "errors": report_errors,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("report", choices=REPORTS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tissues", nargs="*", choices=TISSUES, default=TISSUES)
    parser.add_argument("--data", type=Path, help="the folder of real recordings")
    parser.add_argument("--bins", type=int, default=10_000, help="for errors")
    parser.add_argument("--hours", type=float, default=2, help="for agreement")
    parser.add_argument("--every", type=int, default=4, help="for agreement: every n-th channel")
    parser.add_argument("--estimator", default="fcf-online", help="for outlook")
    args = parser.parse_args()
    REPORTS[args.report](args)


if __name__ == "__main__":
    main()
