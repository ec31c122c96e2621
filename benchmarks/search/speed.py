"""The CPU time to take in a trial and choose the next site, among 1,024."""

import time
from collections.abc import Callable

import numpy as np

from estimators.search import Objective, RestingPrior, Search
from estimators.search.tissue import GUIDES, TissueSearch

SITES, BINS = 1024, 28
POSITIONS_UM = 100.0 * np.column_stack(np.divmod(np.arange(SITES), 32))
#: It is timed for a few trains after each of these many.
STAGES, TIMED = (30, 250, 500, 1100), 8


def slowest_s(catch_up: Callable[[np.ndarray], None], step: Callable[[], None]) -> float:
    order, times = np.resize(np.random.default_rng(0).permutation(SITES), max(STAGES)), []
    for some in np.split(order, STAGES[:-1]):
        catch_up(some)
        for _ in range(TIMED):
            began = time.process_time()
            step()
            times.append(time.process_time() - began)
    return max(times)


def any_outcome_s() -> float:
    rng, search = np.random.default_rng(1), Search(SITES, positions_um=POSITIONS_UM)
    means = rng.lognormal(size=SITES)

    def tell(sites) -> None:
        for site in sites:
            search.tell(site, means[site] * rng.lognormal(0, 0.3))

    return slowest_s(tell, lambda: tell([search.ask()]))


def tissue_s() -> float:
    rng, each = np.random.default_rng(1), np.ones(SITES)
    prior = RestingPrior(
        channels=np.arange(SITES),
        level=np.zeros(SITES, int),
        occupancy=0.1 * each,
        persistence=0 * each,
        noise_covariance=(np.eye(SITES) + 0.1) * 0.09 / BINS,
        direction=np.ones((SITES, SITES), np.int8),
        unlikeness=1 - np.eye(SITES),
    )
    predictions = {name: rng.random((SITES, SITES)) for name in GUIDES}
    search = TissueSearch(prior, predictions, range(SITES), Objective(), positions_um=POSITIONS_UM)
    effects, tried, shares = 0.02 * rng.lognormal(0, 0.6, SITES), [], []

    def trial(site: int) -> np.ndarray:
        tried.append(site)
        shares.append(rng.binomial(BINS, [[0.1], [0.1 + effects[site]]], (2, SITES)) / BINS)
        return shares[-1]

    def catch_up(sites: np.ndarray) -> None:
        for site in sites:
            trial(site)
        search.revise(np.array(tried), np.array(shares), BINS)

    def step() -> None:
        site = search.engine.choose(search.engine.open)
        search.record(site, *trial(site), BINS)

    return slowest_s(catch_up, step)


if __name__ == "__main__":
    print(f"slowest choice, any outcome: {any_outcome_s():.3f} s")
    print(f"slowest choice, with 1,024 channels to read: {tissue_s():.3f} s")
