"""Searches that use no model: an even sweep, and successive elimination.

They score a site by the mean KS between its before- and after-windows, as a report does. They draw
their trials from the preparation's long sweep, in which no site tires and no mishap happens.
"""

import math

import numpy as np

from benchmarks.search.preparations import Preparation

#: The share of sites that outlive each round, and the first round's trials at each site.
SCHEDULES = ((1 / 8, 1), (1 / 4, 1), (1 / 3, 1), *((1 / 2, n) for n in (1, 2, 3, 5, 8, 12)))


def eliminate(
    preparation: Preparation, sites: np.ndarray, kept: float, trials: int, rng: np.random.Generator
) -> tuple[int, int]:
    """The last site left, and the trains spent. Each round gives half as many trials again."""
    sweep, n = preparation.sweep, len(preparation.worth)
    change, had = np.zeros((n, *sweep.before.shape[1:])), np.zeros(n)
    alive, each = sites, float(trials)
    while len(alive) > 1:
        moments = rng.integers(sweep.trials[alive, None], size=(len(alive), round(each)))
        after = sweep.after[alive[:, None], moments].sum(axis=1, dtype=float)
        change[alive] += after - sweep.before[moments].sum(axis=1)
        had[alive] += round(each)
        score = (np.abs(change[alive]).max(axis=1) * preparation.worth[alive]).sum(axis=1)
        alive, each = alive[np.argsort(-score)[: max(math.ceil(kept * len(alive)), 1)]], 1.5 * each
    return int(alive[0]), int(had.sum())


def even_sweep(
    preparation: Preparation, sites: np.ndarray, trials: int, rng: np.random.Generator
) -> tuple[int, int]:
    return eliminate(preparation, sites, 0, trials, rng)
