"""The computations that protocols ask for. Offline analysis runs the same ones."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from estimators import effects, registry
from estimators.following import Read
from estimators.registry import Connectivity, NotEnoughData, Options
from estimators.repeatability import Repeatability, parts_of, repeatability
from estimators.scores import score_site
from estimators.screening import (
    Artefact,
    Rules,
    Screening,
    measure_artefact,
    screen,
    without_mishaps,
)
from estimators.spikes import Spikes
from protocols.requests import Answer, Job, Preparation, Span
from protocols.screening import screening_notices
from protocols.strict import ProtocolError

_Estimates = dict[str, Callable[[], Connectivity]]
#: Within both, memory is no concern.
_FEW_CHANNELS, _SHORT_REST_S = 256, 3600


class Ranking(Answer):
    #: NaN for an excluded channel, and everywhere while the rest is too short.
    site_score: np.ndarray
    excluded: dict[int, str]
    #: What screening found, in words, by its kind.
    notices: dict[str, str] = Field(default_factory=dict)
    connectivity: Connectivity | None = Field(default=None, exclude=True)
    screening: Screening | None = Field(default=None, exclude=True)


class Predictions(Answer):
    """What the rest says of each site, by every predictor that its data allow."""

    estimator: str
    predictors: dict[str, Connectivity]
    #: Predictor -> why it could not be computed.
    skipped: dict[str, str]
    #: Channel index -> why it is left out.
    excluded: dict[int, str]
    rate_hz: np.ndarray
    rest_span: Span
    observed_s: float
    #: Both are None in a session that was stored before there was screening.
    screening: Screening | None = None
    repeatability: Repeatability | None = None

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
    rules: Rules = Field(default_factory=Rules)

    def spans(self) -> list[Span]:
        return [self.span]

    def run(self, spikes: Spikes, preparation: Preparation) -> Ranking:
        rest = spikes.without(self.masked)
        screening = screen(rest, self.rules)
        try:
            found = _estimate(self.estimator, rest, self.options, screening, preparation)
        except NotEnoughData:
            found = None
        return Ranking(
            site_score=found.site_score if found else np.full(rest.n_channels, np.nan),
            excluded=screening.excluded,
            notices=_notices(screening, preparation),
            connectivity=found,
            screening=screening,
        )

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
    rules: Rules = Field(default_factory=Rules)

    def spans(self) -> list[Span]:
        return [self.span]

    def compute(self, read: Read, preparation: Preparation, carried: dict[str, Any]) -> Predictions:
        carried.clear()  # the rest is over, and the live ranking's memory is needed
        return super().compute(read, preparation, carried)

    def run(self, spikes: Spikes, preparation: Preparation) -> Predictions:
        rest = spikes.without(self.masked)
        screening = screen(rest, self.rules)
        rest = screening.apply(rest)
        # Surrogates are the slow part, and only the chosen estimator's are reported.
        untested = replace(self.options, surrogates=0)
        compared: _Estimates = {
            name: partial(_estimate, name, rest, untested, screening, preparation)
            for name in self.compare
            if name != self.estimator
        }
        with _begun(compared, meanwhile=_may_run_two(rest)) as results:
            predictors, skipped = {self.estimator: self._chosen(rest, screening, preparation)}, {}
            quarters, halves = (self._part_scores(rest, n, screening, preparation) for n in (4, 2))
            for name, result in results.items():
                try:
                    predictors[name] = result()
                except NotEnoughData as error:
                    skipped[name] = str(error)
        rate_hz = rest.totals() / max(rest.observed_s, 1e-9)
        scores = predictors[self.estimator].site_score
        return Predictions(
            estimator=self.estimator,
            predictors=predictors,
            skipped=skipped,
            excluded=screening.excluded,
            rate_hz=rate_hz,
            rest_span=self.span,
            observed_s=rest.observed_s,
            screening=screening,
            repeatability=repeatability(scores, quarters or halves, rate_hz, halves),
        )

    def _chosen(self, rest: Spikes, screening: Screening, preparation: Preparation) -> Connectivity:
        try:
            return _estimate(self.estimator, rest, self.options, screening, preparation)
        except NotEnoughData as error:
            found = _notices(screening, preparation).values()
            text = "; ".join([f"{self.estimator} cannot be estimated: {error}", *found])
            raise ProtocolError(text) from error

    def _part_scores(
        self, rest: Spikes, count: int, screening: Screening, preparation: Preparation
    ) -> list[np.ndarray]:
        """The chosen estimator's scores from that many parts, or none if they are too short."""
        options = replace(self.options, surrogates=0)
        try:
            return [
                _estimate(self.estimator, part, options, screening, preparation).site_score
                for part in parts_of(rest, count)
            ]
        except NotEnoughData:
            return []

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
    #: What is known from all sites. None: no artefact is looked for.
    artefact: Artefact | None = None
    #: None: nothing is masked.
    rules: Rules | None = None

    def spans(self) -> list[Span]:
        return [
            (onset - self.reach_ticks, offset + self.reach_ticks)
            for onset, offset in self.trials + (self.shams or [])
        ]

    def run(self, spikes: Spikes, preparation: Preparation) -> Measurement:
        artefact = artefact_of(spikes, self.trials, self.usable, self.artefact)
        if self.rules:
            spikes = without_mishaps(spikes, self.trials, self.rules, artefact)
        trials = artefact.count(spikes, self.trials, self.windows)
        shams = None if self.shams is None else artefact.count(spikes, self.shams, self.windows)
        if shams is None:
            effect = effects.stimulation_effect(trials, swaps=0)
        else:
            effect = effects.effect_against_shams(trials, shams, swaps=0, seed=0)
        effect = effect.without(artefact.withheld(self.windows))
        no_test = np.full(spikes.n_channels, np.nan)
        score = score_site(
            self.predicted, no_test, trials, effect, self.site_index, None, self.usable, shams=shams
        )
        return Measurement(trials=effect.trials, ks=effect.ks, mean_ks=score.mean_ks, r=score.r)

    def placeholder(self, preparation: Preparation) -> Measurement:
        ks = np.zeros(len(preparation.channels))
        return Measurement(trials=len(self.trials), ks=ks, mean_ks=0.0, r=np.nan)


class SeenArtefact(Answer):
    artefact: Artefact


class MeasureArtefact(Job[SeenArtefact]):
    """Measure the stimulus artefact that some trains share."""

    answer_type = SeenArtefact
    trials: list[Span]
    reach_ticks: int
    usable: np.ndarray

    def spans(self) -> list[Span]:
        reach = self.reach_ticks
        return [(onset - reach, offset + reach) for onset, offset in self.trials]

    def run(self, spikes: Spikes, preparation: Preparation) -> SeenArtefact:
        return SeenArtefact(artefact=measure_artefact(spikes, self.trials, self.usable))

    def placeholder(self, preparation: Preparation) -> SeenArtefact:
        return SeenArtefact(artefact=Artefact.none(len(preparation.channels)))


def artefact_of(
    spikes: Spikes, trials: list[Span], usable: np.ndarray, known: Artefact | None
) -> Artefact:
    """A site's own artefact, and at least the one `known` from all sites.

    Where `known` is None, none is looked for.
    """
    if known is None:
        return Artefact.none(spikes.n_channels)
    return known | measure_artefact(spikes, trials, usable)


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
    name: str, rest: Spikes, options: Options, screening: Screening, preparation: Preparation
) -> Connectivity:
    return registry.estimate(
        name, rest, options, positions_um=preparation.positions_um, screening=screening
    )


def _may_run_two(rest: Spikes) -> bool:
    """Whether two estimates may run at once. A lab's own need not be written for that."""
    span_s = (rest.stop_tick - rest.start_tick) / rest.ticks_per_second
    return rest.n_channels <= _FEW_CHANNELS and span_s <= _SHORT_REST_S and not registry.added()


@contextmanager
def _begun(estimates: _Estimates, meanwhile: bool) -> Iterator[_Estimates]:
    """The same calls, which another thread works through `meanwhile`, or else when asked."""
    if not meanwhile:
        yield estimates
        return
    pool = ThreadPoolExecutor(1, "compared")
    try:
        yield {name: pool.submit(each).result for name, each in estimates.items()}
    finally:
        pool.shutdown(cancel_futures=True)


def _notices(screening: Screening, preparation: Preparation) -> dict[str, str]:
    return screening_notices(screening, preparation.channels, preparation.ticks_per_second)
