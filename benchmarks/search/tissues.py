"""The find-site preset on families of tissue, beside the rest alone and searches with no model.

A site is good if the preparation's long sweep gives it 90 % of the best effect. Seeds below 3,000
were used to choose the method.
"""

import argparse
import json
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.search import baselines
from benchmarks.search.bench import Bench, Run
from benchmarks.search.preparations import ALL, Preparation

Record = dict[str, Any]
_BASELINE_RUNS, _EVEN_TRIALS = 10, 3


def examine(preparation: Preparation, runs: int, conditions: list[str]) -> Record:
    bench = Bench(preparation)
    found = {"preset": [bench.run(seed) for seed in range(runs)]}
    if "rounds" in conditions:
        found["rounds"] = [bench.run(0, room=8)]
    if "no-rest" in conditions:
        found["no-rest"] = [bench.run(seed, guided=False) for seed in range(runs)]
    if "earlier" in conditions and preparation.family != "utah":
        yesterday = bench.on_another_day().run(0).effects
        found["earlier"] = [bench.run(0, earlier=["yesterday"], taken=[yesterday])]
    if "stale" in conditions:
        today = found["preset"][0].effects
        shuffled = np.random.default_rng(0).permutation(today.sites).tolist()
        stale = today.model_copy(update={"sites": shuffled})
        found["stale"] = [bench.run(0, earlier=["yesterday"], taken=[stale])]

    sites = np.array(found["preset"][0].estimates.sites, int) - 1
    is_good = preparation.effects >= 0.9 * preparation.effects[sites].max()
    rng, predictions = np.random.default_rng(0), bench.predictions

    def baseline(search, *arguments) -> list[float]:
        ends = [search(preparation, sites, *arguments, rng) for _ in range(_BASELINE_RUNS)]
        return np.mean([(is_good[site], trains) for site, trains in ends], axis=0).tolist()

    return {
        "family": preparation.family,
        "seed": preparation.seed,
        "runs": {
            name: [_judged(run, preparation, is_good) for run in each]
            for name, each in found.items()
        },
        "best was searched": bool(
            preparation.effects[sites].max() >= 0.9 * preparation.effects.max()
        ),
        "rest alone": bool(is_good[predictions.ranking()[0]]),
        "elimination": [baseline(baselines.eliminate, *plan) for plan in baselines.SCHEDULES],
        "even sweep": baseline(baselines.even_sweep, _EVEN_TRIALS),
        "predictors": {
            name: _foretold(each.matrix, each.site_score, preparation, sites)
            for name, each in predictions.predictors.items()
        },
    }


def _judged(run: Run, preparation: Preparation, is_good: np.ndarray) -> Record:
    details, sites = run.details, np.array(run.estimates.sites, int) - 1
    truth, (_, low, high) = preparation.effects[sites], run.estimates.effects.T
    # The sweep's own chance KS is small only where it went on for long.
    known = preparation.sweep.trials[sites] >= 120
    holds = (low <= truth) & (truth <= high)
    leader = int(details["leader"] or 0) - 1
    return {
        "leader": leader,
        "good": bool(leader >= 0 and is_good[leader]),
        "share": float(preparation.effects[leader] / truth.max()) * (leader >= 0),
        "confidence": details["confidence"] or 0.0,
        "trains": run.trains,
        "confirming": details["trains"] - run.trains,
        "confirmed": details["winner"] is not None,
        "loads": run.loads,
        "covered": float(holds[known].mean()),
        "covered if tried": float(holds[known & (run.estimates.trials >= 4)].mean()),
    }


def _foretold(
    matrix: np.ndarray, score: np.ndarray, preparation: Preparation, sites: np.ndarray
) -> list[float]:
    """The mean r of the ten strongest sites' maps, and the ranking's Spearman."""
    ks, effects = preparation.sweep.ks(preparation.shape.bins), preparation.effects
    r = []
    for site in sites[np.argsort(-effects[sites])[:10]]:
        channels = (preparation.worth[site] > 0) & np.isfinite(matrix[:, site])
        r.append(np.corrcoef(matrix[channels, site], ks[site, channels])[0, 1])
    rho = stats.spearmanr(score[sites], effects[sites], nan_policy="omit").statistic
    return [float(np.nanmean(r)), float(rho)]


def trains_to_reach(good: float, curve: np.ndarray) -> float:
    """By interpolation in `[schedule, (good, trains)]`. The longest schedule if none reaches it."""
    shares, trains = np.maximum.accumulate(curve[:, 0]), curve[:, 1]
    first = int(np.searchsorted(shares, good - 1e-9))
    if first in (0, len(curve)):
        return float(trains[min(first, len(curve) - 1)])
    pair = slice(first - 1, first + 1)
    return float(np.exp(np.interp(good, shares[pair], np.log(trains[pair]))))


def print_tables(records: list[Record]) -> None:
    by_family = defaultdict(list)
    for record in records:
        by_family[record["family"]].append(record)
    print("\nfamily, preparations | good, stated, trains | rest alone | elimination | even sweep")
    for family, some in by_family.items():
        runs = _runs(some, "preset")
        good, stated, trains = (_mean(runs, key) for key in ("good", "confidence", "trains"))
        curve = np.mean([each["elimination"] for each in some], axis=0)
        needed = trains_to_reach(min(good, stated), curve)
        even_good, even_trains = np.mean([each["even sweep"] for each in some], axis=0)
        print(
            f"{family:13}{len(some):3} | {sum(run['good'] for run in runs):3} of {len(runs)}, "
            f"{stated:.0%}, {trains:4.0f} | {_mean(some, 'rest alone'):4.0%} | "
            f"{needed:5.0f} (ratio {trains / needed:.2f}) | {even_good:4.0%} at {even_trains:.0f}"
        )
    for name in ("preset", "rounds", "earlier", "stale", "no-rest"):
        print(f"\n{name}: good, stated, trains (of the preset's), worst share, loads, ", end="")
        print("confirmed (on trains), strong sites' intervals that hold (with four trials)")
        for family, some in [*by_family.items(), ("all", records)]:
            if not (runs := _runs(some, name)):
                continue
            usual = _mean(_runs([r for r in some if name in r["runs"]], "preset"), "trains")
            print(
                f"{family:13}{sum(run['good'] for run in runs):4} of {len(runs):3}, "
                f"{_mean(runs, 'confidence'):.0%}, {_mean(runs, 'trains'):4.0f} "
                f"({_mean(runs, 'trains') / usual:.2f}), {min(run['share'] for run in runs):.2f}, "
                f"{_mean(runs, 'loads'):3.0f}, {_mean(runs, 'confirmed'):.0%} "
                f"({_mean(runs, 'confirming'):.0f}), {_mean(runs, 'covered'):.0%} "
                f"({_mean(runs, 'covered if tried'):.0%})"
            )
    unsearched = [each["family"] for each in records if not each["best was searched"]]
    print(f"\nevery good site was unusable at rest, so the next best counted: {unsearched}")
    names = list(records[0]["predictors"])
    print(f"\nmap's r, ranking's Spearman: {', '.join(names)}")
    for family, some in by_family.items():
        means = (np.mean([each["predictors"][name] for each in some], axis=0) for name in names)
        print(f"{family:13}" + " | ".join(f"{r:5.2f} {rho:5.2f}" for r, rho in means))


def _runs(records: list[Record], name: str) -> list[Record]:
    return [run for record in records for run in record["runs"].get(name, [])]


def _mean(records: list[Record], key: str) -> float:
    return float(np.nanmean([record[key] for record in records]))


def print_false_winners(preparations: list[Preparation], runs: int) -> None:
    """Short searches, which all end in a confirmation, and one of the preset's on each."""
    p_values, endings = [], []
    for preparation in preparations:
        bench = Bench(replace(preparation, responsive=False))
        for seed in range(runs):
            details = bench.run(seed, max_trains=20, confirm_trials=10).details
            p_values.append(details["effect"]["p_value"] if details["effect"] else 1.0)
        run = bench.run(runs)
        endings.append((run.details["stopped_because"], run.trains, run.details["winner"]))
        at = [f"{(np.array(p_values) <= alpha).sum()} at {alpha}" for alpha in (0.01, 0.05, 0.5)]
        print(f"{preparation.family} {endings[-1]}; of {len(p_values)} tests, {at}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", default=ALL, choices=ALL)
    parser.add_argument("--seeds", type=int, nargs=2, default=(3000, 3002), help="first and stop")
    parser.add_argument("--runs", type=int, default=2, help="on each preparation")
    conditions = ["rounds", "earlier", "stale", "no-rest"]
    parser.add_argument("--also", nargs="*", default=conditions[:2], choices=conditions)
    parser.add_argument("--unresponsive", action="store_true", help="count false winners instead")
    parser.add_argument("--log", type=Path, help="keep the results here, and go on from them")
    arguments = parser.parse_args()
    wanted = [Preparation(f, seed) for seed in range(*arguments.seeds) for f in arguments.families]
    if arguments.unresponsive:
        print_false_winners(wanted, arguments.runs)
        return
    log = arguments.log
    records = list(map(json.loads, log.read_text().splitlines())) if log and log.exists() else []
    done = {(record["family"], record["seed"]) for record in records}
    for each in wanted:
        if (each.family, each.seed) not in done:
            records.append(examine(replace(each), arguments.runs, arguments.also))
            if log:
                log.write_text("\n".join(map(json.dumps, records)))
    print_tables(records)


if __name__ == "__main__":
    main()
