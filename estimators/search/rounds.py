"""Sites in rounds, for a stimulator that holds only a few trains and is slow to reload."""

import numpy as np
from numpy.typing import NDArray

from estimators.search.engine import Engine

#: A round goes on while one of its sites is worth this share of the best trial anywhere.
_WORTH_STAYING = 0.4


def plan_round(engine: Engine, allowed: NDArray[np.bool_], size: int) -> list[int]:
    """Up to `size` different sites, each chosen as if those before it had been tried."""
    left, sites = allowed & engine.open, list[int]()
    while len(sites) < size and left.any():
        sites.append(engine.choose(left, sites))
        left[sites[-1]] = False
    return sites


def next_in_round(engine: Engine, allowed: NDArray[np.bool_], loaded: list[int]) -> int | None:
    """The loaded site to try next, or None once it is time for another round."""
    allowed = allowed & engine.open
    loaded = [site for site in loaded if allowed[site]]
    if not loaded:
        return None
    for site in loaded:
        if not engine.evidence.trials[site]:
            return site
    worth = engine.worth()
    best = loaded[int(worth[loaded].argmax())]
    return best if worth[best] >= _WORTH_STAYING * worth[allowed].max() else None
