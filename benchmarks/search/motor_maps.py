"""`Search` on made-up motor maps, beside Gaussian-process optimisation and simpler methods.

The maps are drawn until they have the statistics of real ones on a Utah array: 1 to 4 good sites,
7 to 11 above half of the best, a median site at 0.1 to 0.2, and neighbours correlated at 0.4 to
0.7. A trial's spread is 15 to 40 % of the mean, and 0.05 of the best at a weak site.
"""

import argparse
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from estimators.search import Search
from sim_hardware.electrodes import UTAH_PITCH_UM, utah_positions_um

POSITIONS_UM = utah_positions_um()
PITCHES = cdist(POSITIONS_UM, POSITIONS_UM) / UTAH_PITCH_UM
MARKS = (16, 32, 96)
MOST_TRAINS = 600


@dataclass(frozen=True)
class MotorMap:
    means: np.ndarray
    spread: float

    def trial(self, site: int, rng: np.random.Generator) -> float:
        mean = self.means[site]
        variance = max(self.spread * mean, 0.05) ** 2
        return rng.gamma(mean**2 / variance, variance / mean)


def draw_map(seed: int) -> MotorMap:
    """Even seeds give a few hot spots on a low floor, and odd ones a rough landscape."""
    rng, pairs = np.random.default_rng(seed), np.nonzero(PITCHES == 1)
    while True:
        if seed % 2:
            field = np.exp(-((PITCHES / rng.uniform(1, 2.5)) ** 2)) @ rng.normal(size=96)
            means = np.exp(rng.uniform(0.5, 1.2) * field / field.std())
        else:
            spots = rng.choice(96, rng.integers(1, 4))
            bumps = np.exp(-((PITCHES[spots] / rng.uniform(1, 3, (len(spots), 1))) ** 2))
            means = rng.uniform(0.05, 0.15) + rng.uniform(0.4, 1, len(spots)) @ bumps
        means = means * rng.lognormal(0, rng.uniform(0.1, 0.5), 96)
        means = np.maximum(means / means.max(), 0.03)
        if (
            (means >= 0.9).sum() <= 4
            and 7 <= (means > 0.5).sum() <= 11
            and 0.1 <= np.median(means) <= 0.2
            and 0.4 <= np.corrcoef(means[pairs[0]], means[pairs[1]])[0, 1] <= 0.7
        ):
            return MotorMap(means, rng.uniform(0.15, 0.4))


class GaussianProcess:
    """Upper confidence bounds on responses over their running maximum, with a Matérn kernel.
    Its constants were the best of a small grid on these maps.
    """

    def __init__(self, seed: int, reach: float = 2.0, bound: float = 3.0, noise: float = 0.03):
        scaled = np.sqrt(5) * PITCHES / reach
        self._kernel = 0.1 * (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
        self._bound, self._noise = bound, noise
        self._trials, self._sums, self._largest = np.zeros(96), np.zeros(96), 1e-12
        self._lots = 1e-9 * np.random.default_rng(seed).random(96)

    def ask(self) -> int:
        mean, spread = self._posterior()
        return int((mean + self._bound * spread + self._lots).argmax())

    def tell(self, site: int, response: float) -> None:
        self._trials[site] += 1
        self._sums[site] += response
        self._largest = max(self._largest, response)

    @property
    def leader(self) -> int:
        return int(np.where(self._trials > 0, self._posterior()[0], -np.inf).argmax())

    def _posterior(self) -> tuple[np.ndarray, np.ndarray]:
        tried = np.flatnonzero(self._trials)
        across, trials = self._kernel[tried], self._trials[tried]
        gain = np.linalg.solve(across[:, tried] + np.diag(self._noise / trials), across)
        mean = self._sums[tried] / trials / self._largest @ gain
        return mean, np.sqrt(np.diag(self._kernel) - (gain * across).sum(axis=0))


class EvenSweep:
    def __init__(self, seed: int) -> None:
        self._order, self._responses = np.random.default_rng(seed).permutation(96), {}

    def ask(self) -> int:
        return self._order[len(self._responses)]

    def tell(self, site: int, response: float) -> None:
        self._responses[site] = response

    @property
    def leader(self) -> int:
        return max(self._responses, key=self._responses.get)


def shares_at_marks(method, motor_map: MotorMap, seed: int) -> list[float]:
    rng, shares = np.random.default_rng([seed, 1]), []
    for trains in range(1, max(MARKS) + 1):
        site = method.ask()
        method.tell(site, motor_map.trial(site, rng))
        if trains in MARKS:
            shares.append(motor_map.means[method.leader])
    return shares


def to_its_own_stop(motor_map: MotorMap, seed: int, at_once: int) -> tuple[int, bool, float]:
    rng, search = np.random.default_rng([seed, 1]), Search(96, positions_um=POSITIONS_UM, seed=seed)
    while search.confidence < 0.9 and search.trials.sum() < MOST_TRAINS:
        for site in search.ask_round(at_once):
            search.tell(site, motor_map.trial(site, rng))
    return search.trials.sum(), motor_map.means[search.leader] >= 0.9, search.confidence


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maps", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000, help="those below were for tuning")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.maps)
    maps = {seed: draw_map(seed) for seed in seeds}
    methods = {
        "Search": lambda seed: Search(96, positions_um=POSITIONS_UM, seed=seed),
        "Gaussian process": GaussianProcess,
        "Even sweep": EvenSweep,
    }
    print(f"share of the best response after {MARKS} trains, ± its standard error")
    for name, begin in methods.items():
        shares = np.array([shares_at_marks(begin(seed), maps[seed], seed) for seed in seeds])
        cells = (f"{c.mean():.3f} ± {c.std() / len(c) ** 0.5:.3f}" for c in shares.T)
        print(f"{name:18}" + "   ".join(cells), flush=True)
    for at_once in (1, 8):
        runs = [to_its_own_stop(maps[seed], seed, at_once) for seed in seeds[: len(seeds) // 2]]
        trains, good, confidence = np.mean(runs, axis=0)
        print(
            f"to a confidence of 0.9, {at_once} at a time: {trains:.0f} trains, "
            f"good in {good:.0%}, stated {confidence:.0%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
