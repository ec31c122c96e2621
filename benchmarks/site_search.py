"""How many trains find a site with 90 % of the best effect: the search against an even sweep.

Both draw on the same cached trials, and are judged by a separate sweep. The first run
simulates those, which takes about two minutes an array.
"""

import argparse
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.site_search_arrays import (
    PREDICTORS,
    SHAM,
    SimulatedArray,
    Sweep,
    add_array_options,
    chosen_arrays,
)
from estimators.effects import Windows, stimulation_effect
from estimators.registry import Options, estimate
from estimators.search import Objective, SiteSearch, Standing, pattern_p, resting_prior
from protocols.find_site import SearchSettings

GOOD, RELIABLY = 0.9, 0.8
PLAN = SearchSettings()
#: What the default rig allows one electrode: 15 µC, at 72 nC a train.
TRAINS_AT_A_SITE = 208
SEARCH_TRAINS = (0, 25, 50, 100, 150, 200, 250, 300, 400)
SWEEP_TRIALS = (1, 2, 3, 5, 7, 10, 15, 20, 25, 35, 50)
VARIANTS = ("with rest", "no resting prior")


class Deck:
    """Deals each cluster's trials in a random order, and repeats none until all are dealt."""

    def __init__(self, sweep: Sweep, rng: np.random.Generator) -> None:
        self._sweep, self._rng = sweep, rng
        self._left: dict[int, list[int]] = {}

    def deal(self, cluster: int, count: int = 1) -> np.ndarray:
        left = self._left.setdefault(cluster, [])
        while len(left) < count:
            left += self._rng.permutation(self._sweep.rows(cluster)).tolist()
        dealt, left[:count] = left[:count], []
        return np.array(dealt)


@dataclass(frozen=True)
class Run:
    leaders: list[int]
    stopped_at: int
    final: Standing
    confirmed: bool


class Bench:
    """Searches draw on `sweep`, and may repeat its trials. So they are confirmed on `fresh`."""

    def __init__(
        self, array: SimulatedArray, objective: Objective, responsive: bool = True
    ) -> None:
        self.array, self.objective, self.responsive = array, objective, responsive
        if responsive:
            self.sweep, self.fresh = array.sweep("trials"), array.sweep("truth")
        else:
            idle = array.sweep("unresponsive")
            halves = np.array_split(np.arange(len(idle.cluster)), 2)
            self.sweep, self.fresh = (Sweep(idle.take(rows), idle.cluster[rows]) for rows in halves)
        rest, options = array.rest(), Options(surrogates=0)
        self.channels = np.arange(rest.n_channels)
        self.sites = np.setdiff1d(self.channels, objective.spared)
        self.prior = resting_prior(rest, self.channels >= 0, Windows(), options)
        self.predictions = {
            name: estimate(name, rest, options, positions_um=array.positions_um).matrix
            for name in PREDICTORS
        }

    def worth(self, ks: np.ndarray) -> np.ndarray:
        """Each site's objective, from `ks[efferent, site]` with NaN on the diagonal."""
        worth = np.nanmean(ks[self.objective.target_mask(self.channels)], axis=0)
        if spared := list(self.objective.spared):
            worth -= self.objective.spare_weight * np.nanmean(ks[spared], axis=0)
            worth[spared] = -np.inf
        return worth

    def search(self, variant: str, seed: int, at_least: int = 0) -> Run:
        """The preset's search and confirmation. It runs on to `at_least` trains for the curve."""
        deck = Deck(self.sweep, np.random.default_rng([self.array.seed, seed]))
        search, counts = self._begin(variant, seed), self.sweep.counts
        trains: Counter[int] = Counter()
        most = TRAINS_AT_A_SITE - PLAN.confirm_trials
        leaders, stop = [], None
        while standing := search.standing([site for site in trains if trains[site] >= most]):
            leaders.append(standing.leader)
            if stop is None and (
                trains.total() == PLAN.max_trains - PLAN.confirm_trials
                or standing.is_settled(PLAN.confidence)
            ):
                stop = trains.total(), standing, self._confirms(search, standing.leader, seed)
            if stop and trains.total() >= at_least:
                return Run(leaders, *stop)
            trains[standing.next_site] += 1
            (row,) = deck.deal(self.array.cluster_of_channel[standing.next_site])
            search.record(standing.next_site, counts.before[row], counts.after[row])
        raise AssertionError("the search ran out of sites")

    def even_sweep(self, trials: int, seed: int) -> int:
        deck = Deck(self.sweep, np.random.default_rng([self.array.seed, seed, trials]))
        dealt = (deck.deal(cluster, trials) for cluster in self.array.cluster_of_channel)
        ks = np.column_stack([stimulation_effect(self.sweep.take(r), swaps=0).ks for r in dealt])
        np.fill_diagonal(ks, np.nan)
        return int(self.worth(ks).argmax())

    def _begin(self, variant: str, seed: int) -> SiteSearch:
        prior = self.prior
        if variant == "no resting prior":  # the rest still gives the noise, and the layout stays
            prior = replace(prior, unlikeness=100 * (1 - np.eye(len(self.channels))))
        return SiteSearch(
            prior,
            self.predictions if variant == "with rest" else {},
            np.random.default_rng(seed).permutation(self.sites).tolist(),
            self.objective,
            positions_um=self.array.positions_um,
            tolerance=PLAN.tolerance,
            seed=seed,
        )

    def _confirms(self, search: SiteSearch, site: int, seed: int) -> bool:
        rng, n = np.random.default_rng([self.array.seed, seed, 0, 1]), PLAN.confirm_trials
        if self.responsive:
            clusters = self.array.cluster_of_channel[site], SHAM
            rows = [rng.choice(self.fresh.rows(cluster), n, replace=False) for cluster in clusters]
        else:  # a train is as good as a sham, so any stretch of trials serves
            first = rng.integers(len(self.fresh.cluster) - 2 * n)
            rows = np.split(first + rng.permutation(2 * n), 2)
        trials, shams = map(self.fresh.take, rows)
        return pattern_p(search.pattern(site), trials, shams) <= PLAN.alpha


def objective_for(array: SimulatedArray, name: str) -> Objective:
    """The targets are the 16 electrodes nearest a random one; the 16 farthest are spared."""
    centre = np.random.default_rng(array.seed).choice(array.positions_um)
    order = np.linalg.norm(array.positions_um - centre, axis=1).argsort(kind="stable").tolist()
    return Objective(
        order[:16] if name != "overall" else (), order[-16:] if name == "spare" else ()
    )


def report_curve(name: str, trains: Sequence[int], shares: np.ndarray) -> None:
    """`shares[array, run, budget]` of the best site's effect."""
    rates = (shares >= GOOD).mean(axis=(0, 1))
    short = np.flatnonzero(rates < RELIABLY)
    held = short[-1] + 1 if len(short) else 0
    needed = f"{trains[held]}" if held < len(trains) else f"over {trains[-1]}"
    print(f"\n{name}: good in {RELIABLY:.0%} of runs from {needed} trains on")
    print("  trains       " + "".join(f"{count:6d}" for count in trains))
    print("  good runs    " + "".join(f"{rate:6.0%}" for rate in rates))
    print("  share of best" + "".join(f"{share:6.0%}" for share in shares.mean(axis=(0, 1))))


def report_search(variant: str, benches: list[Bench], shares: list[np.ndarray], runs: int) -> None:
    done = [
        [bench.search(variant, seed, SEARCH_TRAINS[-1]) for seed in range(runs)]
        for bench in benches
    ]
    leaders = [[np.take(run.leaders, SEARCH_TRAINS) for run in row] for row in done]
    report_curve(
        variant,
        SEARCH_TRAINS,
        np.array([s[np.array(at)] for s, at in zip(shares, leaders, strict=True)]),
    )
    good = np.array(
        [[s[run.final.leader] >= GOOD for run in row] for s, row in zip(shares, done, strict=True)]
    )
    flat = [run for row in done for run in row]
    settled = np.array([run.final.is_settled(PLAN.confidence) for run in flat])
    print(
        f"  as the preset: median {np.median([run.stopped_at for run in flat]):.0f} trains, then "
        f"{PLAN.confirm_trials} to confirm; confirmed in {np.mean([r.confirmed for r in flat]):.0%}"
        f"\n  good in {good.mean():.0%} of runs; by array {good.sum(axis=1).tolist()} of {runs}"
        f"\n  stopped by confidence in {settled.sum()} runs, {good.ravel()[settled].sum()} good",
        flush=True,
    )


def report_unresponsive(arrays: list[SimulatedArray], runs: int) -> None:
    benches = (Bench(array, Objective(), responsive=False) for array in arrays)
    done = [b.search("with rest", seed) for b in benches for seed in range(runs)]
    print(f"unresponsive arrays: a winner in {sum(r.confirmed for r in done)} of {len(done)} runs")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_array_options(parser)
    parser.add_argument(
        "--runs", type=int, default=5, help="runs on each array; twice that if unresponsive"
    )
    parser.add_argument("--objective", choices=["overall", "targets", "spare"], default="overall")
    methods = [*VARIANTS, "even sweep", "unresponsive"]
    parser.add_argument("--only", nargs="+", choices=methods, default=methods)
    arguments = parser.parse_args()
    arrays, runs = chosen_arrays(arguments), arguments.runs

    benches = [Bench(array, objective_for(array, arguments.objective)) for array in arrays]
    truth = [bench.worth(bench.array.true_ks()) for bench in benches]
    shares = [worth / worth.max() for worth in truth]
    print(f"a site drawn at random is good in {np.mean(np.array(shares) >= GOOD):.0%} of draws")
    # Both sweeps are noisy, so no method that draws on the one can always agree with the other.
    in_hindsight = [bench.worth(bench.array.ks(bench.sweep)).argmax() for bench in benches]
    ceiling = np.mean(
        [share[site] >= GOOD for share, site in zip(shares, in_hindsight, strict=True)]
    )
    print(f"the best site over all cached trials is good on {ceiling:.0%} of arrays")
    for variant in VARIANTS:
        if variant in arguments.only:
            report_search(variant, benches, shares, runs)
    if "even sweep" in arguments.only:
        found = [
            [[share[bench.even_sweep(n, seed)] for n in SWEEP_TRIALS] for seed in range(runs)]
            for bench, share in zip(benches, shares, strict=True)
        ]
        report_curve("even sweep", [n * len(shares[0]) for n in SWEEP_TRIALS], np.array(found))
    if "unresponsive" in arguments.only:
        report_unresponsive(arrays, 2 * runs)


if __name__ == "__main__":
    main()
