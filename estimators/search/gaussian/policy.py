"""Which site to test next, which is best so far, and how sure that is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from estimators.predictors.rest import Matrix
from estimators.search.confirmation import Pattern
from estimators.search.gaussian.process import EffectModel, Vector
from estimators.search.objective import Objective
from estimators.search.prior import RestingPrior, occupancy

MAX_SITES = 256
#: Similar sites lend each other evidence, but a winner needs some of its own.
MIN_OWN_TRIALS = 10
_DRAWS = 1000
_REFIT_EVERY = 10
_BASELINE_TRIALS = 200
#: The share of a surprise that is a site's own, however like another it is.
_PRIVATE_SHARE = 0.01


@dataclass(frozen=True)
class Standing:
    """Sites are channel indices."""

    leader: int
    #: The posterior probability that the leader is within the tolerance of the best open site.
    confidence: float
    next_site: int
    leader_trials: int

    def is_settled(self, confidence: float) -> bool:
        return self.confidence >= confidence and self.leader_trials >= MIN_OWN_TRIALS


class SiteSearch:
    """Top-two Thompson sampling (Russo 2016), for a site that is nearly the best."""

    def __init__(
        self,
        prior: RestingPrior,
        predictions: dict[str, Matrix],
        sites: Sequence[int],
        objective: Objective,
        *,
        positions_um: Matrix | None = None,
        tolerance: float = 0.1,
        seed: int = 0,
    ) -> None:
        """`predictions` are `[efferent, afferent]`; the first starts with half of the trust."""
        channels = prior.channels
        if not 0 < len(sites) <= MAX_SITES or not np.isin(sites, channels).all():
            raise ValueError(f"a search needs 1 to {MAX_SITES} sites, all of them usable channels")
        self.sites = list(sites)
        self._own = own = np.searchsorted(channels, sites)
        others = channels != np.array(sites)[:, None]
        targets = others & objective.target_mask(channels)
        self._open = targets.any(axis=1)
        if not self._open.any():
            raise ValueError("no site has a usable target channel other than itself")
        self._target_worth = _shares(targets)
        self._cost = objective.spare_weight * _shares(others & np.isin(channels, objective.spared))
        self._prior, self._tolerance, self._names = prior, tolerance, list(predictions)
        self._baseline = prior.occupancy.copy()
        self._refit_at = _REFIT_EVERY
        self._stand_in = _stand_ins(prior.noise_covariance, own)
        self._rng = np.random.default_rng(seed)
        self._normals = self._rng.standard_normal((_DRAWS, len(sites)))

        signed = np.zeros((len(predictions), len(sites), len(channels)))
        for rows, matrix in zip(signed, predictions.values(), strict=True):
            size = np.nan_to_num(matrix[channels][:, self.sites], posinf=0).clip(0)
            rows[:] = (size * prior.direction[:, own]).T * others
            rows[~others] = (rows * self._stand_in).sum(axis=1)
        shares = _shares(np.ones(len(signed))) / 2
        shares[:1] += 0.5
        positions = None if positions_um is None else positions_um[self.sites]
        kernels = _kernels(prior.unlikeness[np.ix_(own, own)], positions)
        self._model = EffectModel(signed, shares, kernels, prior.noise_covariance)

    def record(self, site: int, before: np.ndarray, after: np.ndarray) -> None:
        """Learn from one usable trial's counts `[bin, channel]`."""
        prior, row = self._prior, self.sites.index(site)
        before, after = (occupancy(c[:, prior.channels], prior.level) for c in (before, after))
        response = after - self._baseline - prior.persistence * (before - self._baseline)
        self._baseline += (before - self._baseline) / _BASELINE_TRIALS
        response[self._own[row]] = response @ self._stand_in[row]
        self._model.add(row, response)
        if (trials := int(self._model.trials.sum())) >= self._refit_at:
            self._model.refit()
            self._refit_at = trials + max(_REFIT_EVERY, trials // 5)

    def close(self, site: int) -> None:
        """Neither test nor choose this site any more. What it showed still counts."""
        self._open[self.sites.index(site)] = False

    def trust(self) -> dict[str, float]:
        """Each predictor's share of the fitted weights. All are 0 if none fits the trials."""
        return dict(zip(self._names, _shares(self._model.fit.weights).tolist(), strict=True))

    def pattern(self, site: int) -> Pattern:
        """The effect that the site is expected to have on the targets."""
        prior, row = self._prior, self.sites.index(site)
        targets = self._target_worth[row] > 0
        effect = self._model.posterior()[0][row, targets]
        carried_over = effect * prior.persistence[targets]
        return Pattern(prior.channels[targets], prior.level[targets], effect, -carried_over)

    def standing(self, spent: Sequence[int] = ()) -> Standing | None:
        """None if no site is open. `spent` sites may win, and are tested only if all are spent."""
        rows = np.flatnonzero(self._open)
        if not len(rows):
            return None
        mean, covariance = self._model.objective(self._target_worth - self._cost)
        on_targets = self._model.objective(self._target_worth)[0] if self._cost.any() else mean
        mean, covariance = mean[rows], covariance[np.ix_(rows, rows)]
        covariance += 1e-9 * covariance.max() * np.eye(len(rows))
        draws = mean + self._normals[:, : len(rows)] @ np.linalg.cholesky(covariance).T
        margin = self._tolerance * on_targets[rows][mean.argmax()]
        good = draws >= draws.max(axis=1, keepdims=True) - margin
        chance = good.mean(axis=0)
        # Among sites that are equally likely to be good enough, prefer the larger effect.
        merit = chance + mean.argsort().argsort() / (len(rows) * _DRAWS)
        trials = self._model.trials[rows]
        leader = int((merit + 2 * (trials >= min(trials.max(), MIN_OWN_TRIALS))).argmax())
        sites = np.array(self.sites)[rows]
        testable = ~np.isin(sites, spent)
        chosen = self._choose(merit, draws[~good[:, merit.argmax()]], testable)
        return Standing(
            int(sites[leader]), float(chance[leader]), int(sites[chosen]), int(trials[leader])
        )

    def _choose(self, merit: Vector, upsets: Matrix, testable: NDArray[np.bool_]) -> int:
        """The favourite, or the best site in a draw in which the favourite is not good enough."""
        toss, pick = self._rng.random(2)
        values = upsets[int(pick * len(upsets))] if len(upsets) and toss < 0.5 else merit
        return int(np.where(testable, values, -np.inf).argmax())


def _shares(amounts: np.ndarray) -> np.ndarray:
    total = amounts.sum(axis=-1, keepdims=True)
    return amounts / np.where(total > 0, total, 1)


def _stand_ins(covariance: Matrix, own: NDArray[np.intp]) -> Matrix:
    """Weights that estimate each site's own channel from the others. The channel itself may
    hold artefacts, which must not be passed on to similar sites as an effect.
    """
    ridge = 0.1 * np.diag(covariance).mean() + 1e-12
    precision = np.linalg.inv(covariance + ridge * np.eye(len(covariance)))
    weights = -precision[own] / np.diag(precision)[own, None]
    weights[np.arange(len(own)), own] = 0
    return weights


def _kernels(unlikeness: Matrix, positions_um: Matrix | None) -> list[Matrix]:
    """Rival accounts of which sites act alike: by resting activity, by position, or none."""
    alike = [np.exp(-unlikeness / scale) for scale in (0.5, 0.1)]
    if positions_um is not None and np.isfinite(positions_um).all():
        distance = scipy.spatial.distance.cdist(positions_um, positions_um)
        pitch = np.median(np.where(distance > 0, distance, np.inf).min(axis=1))
        alike += [np.exp(-distance / (reach * pitch)) for reach in (2, 6)]
    alone = np.eye(len(unlikeness))
    shared = [(1 - _PRIVATE_SHARE) * kernel + _PRIVATE_SHARE * alone for kernel in alike]
    return [*shared, (alike[0] + alone) / 2, alone]
