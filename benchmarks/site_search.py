"""How many trains find a site with 90 % of the best effect: the search against an even sweep.

Both draw on the same cached trials, and are judged by a separate sweep. The first run
simulates those, which takes about four minutes an array.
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
    add_array_options,
    chosen_arrays,
)
from estimators.effects import Windows, stimulation_effect
from estimators.registry import Options, estimate
from estimators.search import Objective, SiteSearch, Standing, pattern_p, resting_prior
from rig.config.protocol_file import experiment_from, protocol_fields

GOOD, RELIABLY = 0.9, 0.8
PLAN = experiment_from(protocol_fields("find-site"), "the preset").settings.search
#: What the default rig allows one electrode: 15 µC, at 72 nC a train.
TRAINS_AT_A_SITE = 208
SEARCH_TRAINS = (0, 25, 50, 75, 100, 150, 200, 300, 400)
SWEEP_TRIALS = (1, 2, 3, 4, 5, 7, 10, 15, 25, 50)
VARIANTS = ("with rest", "no resting prior")


@dataclass(frozen=True)
class Run:
    leaders: list[int]
    stopped_at: int
    final: Standing
    confirmed: bool


class Bench:
    """Searches draw on `sweep`, and are confirmed on `fresh`. No run uses a trial twice."""

    def __init__(
        self,
        array: SimulatedArray,
        objective: Objective,
        confidence: float,
        responsive: bool = True,
    ) -> None:
        self.array, self.objective, self.confidence = array, objective, confidence
        if responsive:
            self.sweep, self.fresh = array.sweep("trials"), array.sweep("truth")
        else:
            idle = array.sweep("unresponsive")
            half = len(idle) // 2
            self.sweep, self.fresh = idle.part(slice(half)), idle.part(slice(half, None))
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
        moments = iter(np.random.default_rng([self.array.seed, seed]).permutation(len(self.sweep)))
        search, sweep = self._begin(variant, seed), self.sweep
        trains: Counter[int] = Counter()
        most = TRAINS_AT_A_SITE - PLAN.confirm_trials
        leaders, stop = [], None
        while standing := search.standing([site for site in trains if trains[site] >= most]):
            leaders.append(standing.leader)
            if stop is None and (
                trains.total() == PLAN.max_trains - PLAN.confirm_trials
                or standing.is_settled(self.confidence)
            ):
                stop = trains.total(), standing, self._confirms(search, standing.leader, seed)
            if stop and trains.total() >= at_least:
                return Run(leaders, *stop)
            trains[standing.next_site] += 1
            cluster, moment = self.array.cluster_of_channel[standing.next_site], next(moments)
            search.record(standing.next_site, sweep.before[moment], sweep.after[cluster, moment])
        raise AssertionError("the search ran out of sites")

    def even_sweep(self, trials: int, seed: int) -> int:
        rng = np.random.default_rng([self.array.seed, seed, trials])
        ks = np.empty((len(self.channels), len(self.channels)))
        clusters = self.array.cluster_of_channel
        for cluster in np.unique(clusters):
            sites = np.flatnonzero(clusters == cluster)
            dealt = rng.choice(len(self.sweep), (len(sites), trials), replace=False)
            for site, moments in zip(sites, dealt, strict=True):
                ks[:, site] = stimulation_effect(self.sweep.take(cluster, moments), swaps=0).ks
        np.fill_diagonal(ks, np.nan)
        return int(self.worth(ks).argmax())

    def _begin(self, variant: str, seed: int) -> SiteSearch:
        prior = self.prior
        if variant == "no resting prior":
            # It keeps the layout and how the noise correlates. Even a channel's variance would
            # hint at its effect, so all get the mean one.
            spread = np.sqrt(np.diag(prior.noise_covariance))
            noise = prior.noise_covariance / np.outer(spread, spread) * np.mean(spread**2)
            unlike = 100 * (1 - np.eye(len(self.channels)))
            prior = replace(prior, noise_covariance=noise, unlikeness=unlike)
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
        rng = np.random.default_rng([self.array.seed, seed, 0, 1])
        moments = rng.choice(len(self.fresh), (2, PLAN.confirm_trials), replace=False)
        trials, shams = map(self.fresh.take, (self.array.cluster_of_channel[site], SHAM), moments)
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
    trains = [run.stopped_at for run in flat]
    settled = np.array([run.final.is_settled(benches[0].confidence) for run in flat])
    print(
        f"  as the preset: median {np.median(trains):.0f} trains, mean {np.mean(trains):.0f}, then "
        f"{PLAN.confirm_trials} to confirm; confirmed in {np.mean([r.confirmed for r in flat]):.0%}"
        f"\n  good in {good.mean():.0%} of runs; by array {good.sum(axis=1).tolist()} of {runs}"
        f"\n  arrays with a good site, by run: {good.sum(axis=0).tolist()} of {len(benches)}"
        f"\n  stopped by confidence in {settled.sum()} runs, {good.ravel()[settled].sum()} good",
        flush=True,
    )


def report_unresponsive(arrays: list[SimulatedArray], confidence: float, runs: int) -> None:
    benches = (Bench(array, Objective(), confidence, responsive=False) for array in arrays)
    done = [b.search("with rest", seed) for b in benches for seed in range(runs)]
    print(f"unresponsive arrays: a winner in {sum(r.confirmed for r in done)} of {len(done)} runs")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_array_options(parser)
    parser.add_argument(
        "--runs",
        type=int,
        default=10,
        help="on each array; twice that if unresponsive, 4 times for the sweep",
    )
    parser.add_argument("--objective", choices=["overall", "targets", "spare"], default="overall")
    parser.add_argument("--confidence", type=float, default=PLAN.confidence)
    methods = [*VARIANTS, "even sweep", "unresponsive"]
    parser.add_argument("--only", nargs="+", choices=methods, default=methods)
    arguments = parser.parse_args()
    arrays, runs, confidence = chosen_arrays(arguments), arguments.runs, arguments.confidence

    benches = [
        Bench(array, objective_for(array, arguments.objective), confidence) for array in arrays
    ]
    truth = [bench.worth(bench.array.ks(bench.fresh)) for bench in benches]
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
            [[share[bench.even_sweep(n, seed)] for n in SWEEP_TRIALS] for seed in range(4 * runs)]
            for bench, share in zip(benches, shares, strict=True)
        ]
        report_curve("even sweep", [n * len(shares[0]) for n in SWEEP_TRIALS], np.array(found))
    if "unresponsive" in arguments.only:
        report_unresponsive(arrays, confidence, 2 * runs)


if __name__ == "__main__":
    main()
