"""The search for any outcome that is one number."""

import math
import operator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.search.engine import MAX_SITES, Engine
from estimators.search.peers import Hint
from estimators.search.rounds import plan_round

#: The variance of larger responses would overflow.
_LARGEST = 1e100


class Search:
    """Finds the site with the largest mean response: `ask`, stimulate, `tell`, and again.

    `positions_um[site, axis]` lets neighbours inform each other. `prior` is a guess at each site's
    response, on any scale and NaN where there is none; it is trusted as far as trials bear it out.
    A site is good if it falls short of the best by at most `tolerance` of the best's rise above
    `baseline`, the response to no stimulation. If that is not given, a weak site's stands in.
    """

    def __init__(
        self,
        sites: int,
        *,
        positions_um: ArrayLike | None = None,
        prior: ArrayLike | None = None,
        tolerance: float = 0.1,
        baseline: float | None = None,
        seed: int = 0,
    ) -> None:
        if not isinstance(sites, int | np.integer) or not 1 <= sites <= MAX_SITES:
            raise ValueError(f"sites is {sites!r}: give how many there are, from 1 to {MAX_SITES}")
        if not 0 <= tolerance < 1:
            raise ValueError(f"tolerance is {tolerance}: give a share from 0 to below 1, as 0.1")
        if baseline is not None and not math.isfinite(baseline):
            raise ValueError(f"baseline is {baseline}: give a finite number, or leave it out")
        self._engine = Engine(
            sites,
            positions_um=None if positions_um is None else _positions(positions_um, sites),
            hints=[] if prior is None else [Hint(_prior(prior, sites))],
            tolerance=tolerance,
            seed=seed,
        )
        self._engine.zero = baseline
        self._pending: list[int] = []

    def ask(self) -> int:
        """The site to try next. Asked again before it is told, it plans around that trial."""
        self._pending.append(self._engine.choose(self._engine.open, self._pending))
        return self._pending[-1]

    def ask_round(self, sites: int) -> list[int]:
        """That many different sites, or all that are open, to be tried in any order."""
        if operator.index(sites) < 1:
            raise ValueError(f"a round needs at least one site, not {sites}")
        self._pending = plan_round(self._engine, self._engine.open, sites)
        return self._pending.copy()

    def tell(self, site: int, response: float) -> None:
        """One trial's result, at any site, asked for or not. Larger is better."""
        site, response = self._index(site), float(response)
        if not abs(response) < _LARGEST:
            raise ValueError(
                f"the response is {response}: give a finite number, and leave out a failed trial"
            )
        # A trial that was asked for earlier, and passed over, is no longer expected.
        done = self._pending.index(site) + 1 if site in self._pending else len(self._pending)
        del self._pending[:done]
        self._engine.evidence.add(site, response)
        self._engine.changed()

    def close(self, site: int) -> None:
        """Neither ask for this site nor choose it any more. What it showed still counts."""
        site = self._index(site)
        if self._engine.open[site] and self._engine.open.sum() == 1:
            raise ValueError(f"site {site} is the last one that is open")
        self._engine.open[site] = False
        self._engine.changed()

    @property
    def leader(self) -> int:
        """The best site so far. Before any trial, it is only the prior's favourite."""
        return self._engine.belief.leader

    @property
    def confidence(self) -> float:
        """The chance that the leader is good, counting the sites that were never tried."""
        return self._engine.belief.confidence

    @property
    def trials(self) -> NDArray[np.int64]:
        return self._engine.evidence.trials.copy()

    def estimates(self) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
        """Each site's mean response, and the low and high ends of its 95 % interval."""
        belief = self._engine.belief
        if not belief.trials.any():
            unknown = np.full(len(belief.trials), np.nan)
            return unknown, unknown.copy(), unknown.copy()
        return belief.quantile(0.5), belief.quantile(0.025), belief.quantile(0.975)

    def _index(self, site: int) -> int:
        sites = len(self._engine.open)
        if not isinstance(site, int | np.integer) or not 0 <= site < sites:
            raise ValueError(f"no site has the index {site!r}: use 0 to {sites - 1}")
        return int(site)


def _positions(given: ArrayLike, sites: int) -> NDArray[np.float64]:
    positions = np.array(given, dtype=float)
    if positions.ndim not in (1, 2) or len(positions) != sites:
        raise ValueError(
            f"positions_um has the shape {positions.shape}: give a row for each of {sites} sites"
        )
    if not np.isfinite(positions).all():
        raise ValueError("positions_um holds NaN or infinity: give every site's, or none")
    return positions.reshape(sites, -1)


def _prior(given: ArrayLike, sites: int) -> NDArray[np.float64]:
    prior = np.array(given, dtype=float)
    if prior.shape != (sites,) or np.isinf(prior).any():
        raise ValueError(f"prior needs a finite number, or NaN, for each of {sites} sites")
    return prior
