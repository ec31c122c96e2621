"""The computations that protocols ask for. Offline analysis runs the same ones."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from estimators import effects, registry
from estimators.quality import screen_channels
from estimators.registry import Connectivity, NotEnoughData, Options
from estimators.scores import score_site
from estimators.spikes import Spikes
from protocols.model import ProtocolError
from protocols.requests import Answer, Job, Preparation, Span


class Ranking(Answer):
    #: NaN for an excluded channel, and everywhere while the rest is too short.
    site_score: np.ndarray
    excluded: dict[int, str]
    connectivity: Connectivity | None = Field(default=None, exclude=True)


class Predictions(Answer):
    """What the rest says of each site, by every predictor that its data allow."""

    estimator: str
    predictors: dict[str, Connectivity]
    #: Predictor -> why it could not be computed.
    skipped: dict[str, str]
    #: Channel index -> "dead", "nearly silent" or "runaway".
    excluded: dict[int, str]
    rate_hz: np.ndarray
    rest_span: Span
    observed_s: float

    @property
    def chosen(self) -> Connectivity:
        return self.predictors[self.estimator]

    @property
    def usable(self) -> np.ndarray:
        return _usable(len(self.rate_hz), self.excluded)

    def ranking(self) -> list[int]:
        """Indices of the channels that have a score, best first."""
        return best_first(self.chosen.site_score)


class Measurement(Answer):
    """A site's effect so far, without significance."""

    trials: int
    ks: np.ndarray
    mean_ks: float
    r: float


class RankSites(Job[Ranking]):
    """Rank the sites from the rest so far."""

    answer_type = Ranking
    span: Span
    masked: list[Span]
    estimator: str
    options: Options

    def spans(self) -> list[Span]:
        return [self.span]

    def run(self, spikes: Spikes, preparation: Preparation) -> Ranking:
        rest = spikes.without(self.masked)
        excluded = screen_channels(rest)
        try:
            found = _estimate(self.estimator, rest, self.options, excluded, preparation)
        except NotEnoughData:
            return Ranking(site_score=np.full(rest.n_channels, np.nan), excluded=excluded)
        return Ranking(site_score=found.site_score, excluded=excluded, connectivity=found)

    def placeholder(self, preparation: Preparation) -> Ranking:
        return Ranking(site_score=np.full(len(preparation.channels), np.nan), excluded={})


class Predict(Job[Predictions]):
    """Compute the predictions that the trials will be scored against."""

    answer_type = Predictions
    span: Span
    masked: list[Span]
    estimator: str
    compare: list[str]
    options: Options

    def spans(self) -> list[Span]:
        return [self.span]

    def run(self, spikes: Spikes, preparation: Preparation) -> Predictions:
        rest = spikes.without(self.masked)
        excluded = screen_channels(rest)
        predictors, skipped = {}, {}
        for name in dict.fromkeys([self.estimator, *self.compare]):
            # Surrogates are the slow part, and only the chosen estimator's are reported.
            chosen = name == self.estimator
            options = self.options if chosen else replace(self.options, surrogates=0)
            try:
                predictors[name] = _estimate(name, rest, options, excluded, preparation)
            except NotEnoughData as error:
                if chosen:
                    raise ProtocolError(f"{name} cannot be estimated: {error}") from error
                skipped[name] = str(error)
        return Predictions(
            estimator=self.estimator,
            predictors=predictors,
            skipped=skipped,
            excluded=excluded,
            rate_hz=rest.totals() / max(rest.observed_s, 1e-9),
            rest_span=self.span,
            observed_s=rest.observed_s,
        )

    def placeholder(self, preparation: Preparation) -> Predictions:
        n = len(preparation.channels)
        matrix = np.random.default_rng(0).random((n, n))
        arbitrary = Connectivity(matrix, np.full((n, n), np.nan), matrix.mean(axis=0))
        return Predictions(
            estimator=self.estimator,
            predictors=dict.fromkeys([self.estimator, *self.compare], arbitrary),
            skipped={},
            excluded={},
            rate_hz=np.ones(n),
            rest_span=self.span,
            observed_s=(self.span[1] - self.span[0]) / preparation.ticks_per_second,
        )


class MeasureSite(Job[Measurement]):
    """Score a site's trials so far against its prediction.

    With `shams`, the effect is judged against them and not against the time before each onset.
    """

    answer_type = Measurement
    site_index: int
    trials: list[Span]
    shams: list[Span] | None
    windows: effects.Windows
    reach_ticks: int
    predicted: np.ndarray
    usable: np.ndarray

    def spans(self) -> list[Span]:
        return [
            (onset - self.reach_ticks, offset + self.reach_ticks)
            for onset, offset in self.trials + (self.shams or [])
        ]

    def run(self, spikes: Spikes, preparation: Preparation) -> Measurement:
        trials = count_trials(spikes, self.trials, self.windows)
        shams = None if self.shams is None else count_trials(spikes, self.shams, self.windows)
        if shams is None:
            effect = effects.stimulation_effect(trials, swaps=0)
        else:
            effect = effects.effect_against_shams(trials, shams, swaps=0, seed=0)
        no_test = np.full(spikes.n_channels, np.nan)
        score = score_site(
            self.predicted, no_test, trials, effect, self.site_index, None, self.usable, shams=shams
        )
        return Measurement(trials=effect.trials, ks=effect.ks, mean_ks=score.mean_ks, r=score.r)

    def placeholder(self, preparation: Preparation) -> Measurement:
        ks = np.zeros(len(preparation.channels))
        return Measurement(trials=len(self.trials), ks=ks, mean_ks=0.0, r=np.nan)


def best_first(site_score: np.ndarray) -> list[int]:
    order = np.argsort(-site_score, kind="stable")
    return list(order[np.isfinite(site_score[order])].tolist())


def count_trials(
    spikes: Spikes, trials: list[Span], windows: effects.Windows
) -> effects.TrialCounts:
    spans = np.array(trials, dtype=np.int64).reshape(-1, 2)
    return effects.trial_counts(spikes, spans[:, 0], spans[:, 1], windows)


def _usable(n_channels: int, excluded: dict[int, str]) -> np.ndarray:
    return ~np.isin(np.arange(n_channels), list(excluded))


def _estimate(
    name: str, rest: Spikes, options: Options, excluded: dict[int, str], preparation: Preparation
) -> Connectivity:
    usable = _usable(rest.n_channels, excluded)
    return registry.estimate(
        name, rest, options, usable=usable, positions_um=preparation.positions_um
    )
