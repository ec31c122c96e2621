"""The table of estimators, and the resting predictors behind one call."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators import flow, online
from estimators.agc.predictor import adaptive_granger
from estimators.predictors import cross_mapping, distance, granger, linear, network
from estimators.predictors.rest import (
    Matrix,
    NotEnoughData,
    Options,
    Prediction,
    Rest,
    only_channels,
)
from estimators.screening import Screening, twins
from estimators.spikes import Spikes

__all__ = [
    "ESTIMATORS",
    "Connectivity",
    "Estimator",
    "NotEnoughData",
    "Options",
    "Prediction",
    "Rest",
    "estimate",
    "minimum_rest_s",
]

Basis = Literal["rest", "pulses", "trials"]
Predictor = Callable[[Rest, Options], Prediction]


@dataclass(frozen=True)
class Estimator:
    name: str
    #: As in a sentence.
    label: str
    #: What it is computed from. Only one from rest is a prediction that trials can score.
    basis: Basis = "rest"
    #: None where it needs more than resting spikes: its method's analysis computes it then.
    run: Predictor | None = None
    #: Whether it is stored and scored beside the chosen one without being asked for.
    by_default: bool = False

    @property
    def live(self) -> bool:
        """Whether it can rank the sites while an experiment runs."""
        return self.run is not None


_BUILT_IN = (
    Estimator("fcf", "FCF", run=cross_mapping.causal_flow, by_default=True),
    Estimator("fcf-online", "online FCF", run=cross_mapping.online_flow),
    Estimator("fcf-lagged", "lagged FCF", run=cross_mapping.lagged_flow, by_default=True),
    Estimator("projection", "projection", run=linear.projection, by_default=True),
    Estimator("joint-projection", "joint projection", run=linear.joint_projection, by_default=True),
    Estimator("onset-projection", "onset projection", run=linear.onset_projection, by_default=True),
    Estimator("network", "network", run=network.network_response),
    Estimator("correlation", "correlation", run=linear.correlation, by_default=True),
    Estimator(
        "lagged-correlation", "lagged correlation", run=linear.lagged_correlation, by_default=True
    ),
    Estimator("granger", "Granger", run=granger.granger, by_default=True),
    Estimator("var", "VAR", run=linear.autoregression, by_default=True),
    Estimator("distance", "distance", run=distance.nearness, by_default=True),
    Estimator("agc", "adaptive Granger", run=adaptive_granger),
    Estimator("iv", "instrumental estimate", basis="pulses"),
    Estimator("cch", "transmission probability", basis="pulses"),
    Estimator("di", "directed information"),
)
TABLE = {each.name: each for each in _BUILT_IN}
#: Those that `estimate` can run.
ESTIMATORS: dict[str, Predictor] = {each.name: each.run for each in _BUILT_IN if each.run}


def add(*estimators: Estimator) -> None:
    for each in estimators:
        if TABLE.setdefault(each.name, each) != each:
            raise ValueError(f"there is already an estimator called {each.name!r}")
        if each.run:
            ESTIMATORS[each.name] = each.run


def added() -> list[Estimator]:
    """What another process must `add` to have this one's table."""
    return [each for each in TABLE.values() if each not in _BUILT_IN]


@dataclass(frozen=True)
class Connectivity:
    """`matrix` and `p_value` are `[efferent, afferent]`, NaN where undefined or untested.

    A site's score is the mean of its column over the other channels.
    """

    matrix: Matrix
    p_value: Matrix
    site_score: NDArray[np.float64]


def estimate(
    name: str,
    rest: Spikes,
    options: Options,
    *,
    usable: NDArray[np.bool_] | None = None,
    positions_um: Matrix | None = None,
    screening: Screening | None = None,
) -> Connectivity:
    """Run one predictor on the `usable` channels (by default, all).

    With a `screening`, its masks and exclusions hold too. Links between its twins are NaN, and
    twins count as one efferent in the scores.
    """
    if name not in ESTIMATORS:
        raise ValueError(f"no estimator is called {name!r}: choose from {', '.join(ESTIMATORS)}")
    n = rest.n_channels
    usable = np.ones(n, dtype=bool) if usable is None else np.asarray(usable)
    if usable.shape != (n,) or usable.dtype != bool:
        raise ValueError(f"usable must hold True or False for each of the {n} channels")
    if screening:
        rest, usable = screening.apply(rest), usable & screening.usable(n)
    require(usable, math.inf if name == "distance" else rest.observed_s, options)
    positions_um = None if positions_um is None else positions_um[usable]
    found = ESTIMATORS[name](Rest(only_channels(rest, usable), positions_um), options)
    found = found if options.surrogates else found._replace(p_value=None)
    return connectivity(found, usable, None if name == "distance" else screening)


def require(usable: NDArray[np.bool_], observed_s: float, options: Options) -> None:
    if observed_s < minimum_rest_s(options):
        raise NotEnoughData(
            f"too little rest: {observed_s:.1f} s was observed, "
            f"and at least {minimum_rest_s(options):.1f} s is needed"
        )
    if usable.sum() < 2:
        raise NotEnoughData(
            f"{usable.sum()} of {len(usable)} channels are usable, and 2 are needed"
        )


def connectivity(
    found: Prediction, usable: NDArray[np.bool_], screening: Screening | None
) -> Connectivity:
    """A prediction for the usable channels, laid out over all. It may take over its matrices."""
    n = len(usable)

    def laid_out(part: Matrix | None) -> Matrix:
        if part is not None and usable.all():
            return np.require(part, np.float64, ["C", "W"])
        whole = np.full((n, n), np.nan)
        if part is not None:
            whole[np.outer(usable, usable)] = part.ravel()
        return whole

    matrix, p_value, counts_for = laid_out(found.matrix), laid_out(found.p_value), np.ones(n)
    if screening:
        counts_for = twins.weights((screening.twins, screening.twin_shares), n)
        for pairs in (screening.twins, screening.twins[:, ::-1]):
            matrix[*pairs.T] = p_value[*pairs.T] = np.nan
    score = site_scores(matrix, counts_for)
    if found.rankable is not None:
        score[np.flatnonzero(usable)[~found.rankable]] = np.nan
    return Connectivity(matrix, p_value, score)


def warm_up(name: str) -> None:
    """Compile, or load from disk, the kernels that a rest ranked by this predictor will need."""
    flow.warm_up()
    if name == "fcf-online":
        online.warm_up()


def minimum_rest_s(options: Options) -> float:
    """The shortest unbroken rest that gives an estimate at all. A useful one takes minutes."""
    flow_bins = cross_mapping.minimum_vectors(options) + cross_mapping.vector_bins(options)
    trial_ms = options.before_ms + options.pulse_ms + options.after_ms
    return max(flow_bins * options.bin_ms, 10 * trial_ms) / 1000


def site_scores(matrix: Matrix, counts_for: ArrayLike = 1.0) -> NDArray[np.float64]:
    """The mean of each column over the other channels, each weighted by what it `counts_for`."""
    counted, weights = np.isfinite(matrix), np.broadcast_to(counts_for, len(matrix))
    np.fill_diagonal(counted, False)
    efferents = np.einsum("i,ij->j", weights, counted)
    total = np.einsum("i,ij->j", weights, np.where(counted, matrix, 0))
    return np.asarray(total / np.where(efferents, efferents, np.nan))
