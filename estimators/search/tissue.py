"""The search whose outcome is the effect of a train on the other channels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.predictors.rest import Matrix
from estimators.search import baseline
from estimators.search.caution import Caution
from estimators.search.confirmation import Pattern
from estimators.search.effect_fit import Size
from estimators.search.engine import Engine
from estimators.search.evidence import Vector
from estimators.search.memory import Remembered
from estimators.search.objective import Objective
from estimators.search.peers import Hint
from estimators.search.prior import RestingPrior
from estimators.search.responses import EffectShapes

#: The predictors that guide a search beside the chosen one. The others are only judged.
GUIDES = ("network", "joint-projection", "onset-projection", "correlation")
_SHAPE_PREDICTORS = 2


class TissueSearch:
    """Its sites are numbered by their place in `sites`, which are channel indices."""

    _SHAPES: Any = EffectShapes
    _CAUTION = Caution()
    #: After so many trials, the site that was measured longest ago is measured again.
    _REFIT_EVERY = 1

    def __init__(
        self,
        prior: RestingPrior,
        predictions: Mapping[str, Matrix],
        sites: Sequence[int],
        objective: Objective,
        *,
        earlier: Sequence[Remembered] = (),
        positions_um: Matrix | None = None,
        tolerance: float = 0.1,
        seed: int = 0,
    ) -> None:
        """`predictions` are `[efferent, afferent]`; the first starts with most of the trust."""
        channels = prior.channels
        if not len(sites) or not np.isin(sites, channels).all():
            raise ValueError("a search needs at least one site, and all must be usable channels")
        self.sites, self._prior = list(sites), prior
        own = np.searchsorted(channels, sites)
        others = channels != np.array(sites)[:, None]
        self._worth = _shares(others & objective.target_mask(channels))
        self._cost = objective.spare_weight * _shares(others & np.isin(channels, objective.spared))
        if not self._worth.any():
            raise ValueError("no site has a usable target channel other than itself")
        predicted = {
            name: np.nan_to_num(matrix[channels][:, self.sites], posinf=0).clip(0).T
            for name, matrix in predictions.items()
        }
        #: What each predictor expects of each site, on its own scale.
        self.promise = {
            name: (rows * (self._worth - self._cost)).sum(axis=1)
            for name, rows in predicted.items()
        }
        guides = [
            name for name in dict.fromkeys([*list(predicted)[:1], *GUIDES]) if name in predicted
        ]
        self._shapes: EffectShapes = self._SHAPES(
            prior,
            own,
            [predicted[name] for name in guides[:_SHAPE_PREDICTORS]],
            None if positions_um is None else positions_um[channels],
        )
        self.engine = Engine(
            len(sites),
            positions_um=None if positions_um is None else positions_um[self.sites],
            unlikeness=prior.unlikeness[np.ix_(own, own)],
            hints=_hints([self.promise[name] for name in guides], earlier),
            earlier=earlier,
            tolerance=tolerance,
            seed=seed,
            caution=self._CAUTION,
        )
        self.engine.open[:], self.engine.zero = self._worth.any(axis=1), 0.0
        #: Each trial's site, and its occupancies `[trial, side, channel]`.
        self._tried, self._shares = np.empty(0, np.intp), np.empty((0, 2, len(channels)))
        self._bins = 1
        self._effects = np.zeros(others.shape)
        self._spilt = np.zeros(len(sites))
        self._fitted_at = np.full(len(sites), np.inf)

    def record(self, site: int, before: Vector, after: Vector, bins: int) -> None:
        """Learn from the occupancy of the prior's channels in a trial's two windows of `bins`.

        NaN marks a channel that could not be read. It counts as one that did not respond.
        """
        self._tried, self._bins = np.append(self._tried, site), bins
        self._shares = np.concatenate([self._shares, [[before, after]]])
        # The shapes and the baseline have been learnt further since the others were measured.
        stalest = int(self._fitted_at.argmin())
        is_due = len(self._tried) % self._REFIT_EVERY == self._REFIT_EVERY - 1
        is_stale = stalest != site and self._fitted_at[stalest] < np.inf
        self._measure([site, stalest] if is_due and is_stale else [site])

    def revise(self, sites: NDArray[np.intp], shares: np.ndarray, bins: int) -> None:
        """Replace every trial so far, as when they were counted again clear of an artefact."""
        changed = [
            site
            for site in np.union1d(self._tried, sites).tolist()
            if not np.array_equal(
                self._shares[self._tried == site], shares[sites == site], equal_nan=True
            )
        ]
        self._tried, self._shares, self._bins = sites, shares, bins
        self._shapes.forget(changed)
        self.engine.reconsider()
        self._measure(changed)

    def measure_again(self) -> None:
        """Every tried site, by all that has been learnt since it was first measured."""
        self._measure(np.unique(self._tried).tolist())

    def can_read(self, sites: ArrayLike, shares: np.ndarray) -> NDArray[np.bool_]:
        """For each trial, whether it could be read on at least half of its site's targets."""
        worth = self._worth[np.asarray(sites)]
        return np.asarray((worth * np.isfinite(shares[:, 1])).sum(axis=1) >= 0.5 - 1e-9)

    def close(self, site: int) -> None:
        """Neither test nor choose this site any more. What it showed still counts."""
        self.engine.open[site] = False
        self.engine.changed()

    def remembered(self) -> Remembered:
        """What a later search may start from."""
        return Remembered.of(self.engine.belief)

    def pattern(self, site: int) -> Pattern:
        """What tells a trial at this site from a sham, on its targets."""
        prior, targets = self._prior, self._worth[site] > 0
        weights = self._detector(site, targets)
        carried_over = prior.carried_over(np.eye(len(targets))[targets])[:, targets] @ weights
        return Pattern(prior.channels[targets], prior.level[targets], weights, -carried_over)

    def _detector(self, site: int, targets: NDArray[np.bool_]) -> Vector:
        return self._shapes.detector(self._effects[site], targets, self._bins)

    def _measure(self, sites: list[int]) -> None:
        engine = self.engine
        for site in sites:
            own = np.flatnonzero(self._tried == site)
            self._measure_site(site, baseline.changes(self._shares, own, self._prior))
        engine.changed()
        if self._cost.any() and engine.open.any():
            # The tolerance is a share of the effect on the targets, not of what the cost leaves.
            engine.zero = -self._spilt[engine.belief.leader]
            engine.changed()

    def _measure_site(self, site: int, changes: Matrix) -> None:
        evidence = self.engine.evidence
        if not len(changes):
            evidence.forget(site)
            self._effects[site], self._spilt[site], self._fitted_at[site] = 0, 0, np.inf
            return
        self._effects[site], size = self._fit(site, changes)
        evidence.trials[site], evidence.mean[site] = len(changes), size.value
        evidence.scatter[site] = len(changes) * (changes @ size.weights).var()
        evidence.trial_variance[site] = size.trial_variance
        evidence.mean_variance[site] = size.variance
        evidence.proportional_variance[site] = size.shape_doubt
        self._fitted_at[site] = len(self._tried)

    def _fit(self, site: int, changes: Matrix) -> tuple[Vector, Size]:
        """The site's effect on each channel, and what the objective makes of it."""
        fit = self._shapes.fit(site, changes, self._bins)
        size = fit.size(self._worth[site])
        if self._cost[site].any():
            spilt = fit.size(self._cost[site])
            self._spilt[site], size = spilt.value, size.less(spilt)
        return fit.effect, size


def _hints(promises: list[Vector], earlier: Sequence[Remembered]) -> list[Hint]:
    hints = [Hint(promise, 0.2, 0.2) for promise in promises[:1]]
    hints += [Hint(promise, 0.0, 0.08) for promise in promises[1:]]
    return hints + [Hint(day.effects, 0.3 / len(earlier), 0.3) for day in earlier]


def _shares(amounts: NDArray[np.bool_]) -> Matrix:
    return amounts / np.maximum(amounts.sum(axis=1, keepdims=True), 1)
