"""What the protocol has found so far, kept for the operator's displays."""

from typing import Any

import numpy as np

from estimators.registry import Connectivity
from estimators.screening import Screening
from estimators.significance import ALPHA
from protocols.following import FollowRest
from protocols.jobs import Measurement, MeasureSite, Predictions, Ranking, RankSites, best_first
from protocols.requests import Answer, Conclude, Outlook, Phase, Prepare, Request, Stability, Trial


class View:
    def __init__(self, channels: list[str], start_tick: int) -> None:
        self.channels = channels
        self.phase = Phase(name="starting")
        self.phase_start_tick = start_tick
        self.trials_in_phase = 0
        self.site_score = np.full(len(channels), np.nan)
        self.excluded: dict[int, str] = {}
        self.screening: Screening | None = None
        #: The newest estimate, and how many there have been.
        self.connectivity: Connectivity | None = None
        self.refreshes = 0
        #: The predictor that made it, which during the rest may be a stand-in.
        self.estimator: str | None = None
        self.stability: float | None = None
        #: How the repeatability has grown in the latest rest.
        self.outlooks: list[Outlook] = []
        #: The newest uncorrected p-values, which may be older than `connectivity`.
        self.p_value: np.ndarray | None = None
        self.predictions: Predictions | None = None
        self.prepared: Prepare | None = None
        self.measurements: dict[str, Measurement] = {}
        self.conclusion: str | None = None
        #: The newest request of each kind, by its class's name, with its answer.
        self.latest: dict[str, tuple[Request[Any], Answer]] = {}

    def take(self, request: Request[Any], answer: Answer, now_tick: int) -> None:
        self.latest[type(request).__name__] = request, answer
        match request, answer:
            case Phase() as phase, _:
                if phase.name != self.phase.name:
                    self.phase_start_tick, self.trials_in_phase = now_tick, 0
                    self.outlooks = [] if phase.name == "rest" else self.outlooks
                self.phase = phase
            case Trial(), _:
                self.trials_in_phase += 1
            case Stability(value=value), _:
                self.stability = value
            case Outlook() as outlook, _:
                self.outlooks.append(outlook)
            case Prepare() as prepared, _:
                self.prepared = prepared
            case Conclude(text=text), _:
                self.conclusion = text
            case RankSites() | FollowRest() as job, Ranking() as ranking:
                self.estimator, self.screening = job.estimator, ranking.screening
                self._take_estimate(ranking.site_score, ranking.excluded, ranking.connectivity)
                if isinstance(job, FollowRest) and job.significance:
                    self.take_significance(ranking.connectivity)
            case _, Predictions() as predictions:
                self.predictions, chosen = predictions, predictions.chosen
                self._take_estimate(chosen.site_score, predictions.excluded, chosen)
                self.estimator = predictions.estimator
                self.p_value, self.screening = chosen.p_value, predictions.screening
            case MeasureSite(site_index=index), Measurement() as measurement:
                self.measurements[self.channels[index]] = measurement

    def take_significance(self, connectivity: Connectivity | None) -> None:
        if connectivity is not None and self.predictions is None:
            self.p_value = connectivity.p_value

    def progress(self, now_tick: int) -> float | None:
        """The fraction of the phase that is done, where its length is known."""
        if self.phase.trials:
            return min(self.trials_in_phase / self.phase.trials, 1.0)
        if self.phase.until_tick is None:
            return None
        length = max(self.phase.until_tick - self.phase_start_tick, 1)
        return min((now_tick - self.phase_start_tick) / length, 1.0)

    def top(self, count: int) -> list[dict[str, Any]]:
        """The best sites, each with the efferents that it reaches at p ≤ 0.05 if that is known."""
        rows = []
        for index in best_first(self.site_score)[:count]:
            p = np.empty(0) if self.p_value is None else np.delete(self.p_value[:, index], index)
            rows.append(
                {
                    "channel": self.channels[index],
                    "score": float(self.site_score[index]),
                    "efferents": int((p <= ALPHA).sum()) if np.isfinite(p).any() else None,
                }
            )
        return rows

    def _take_estimate(
        self, site_score: np.ndarray, excluded: dict[int, str], connectivity: Connectivity | None
    ) -> None:
        self.site_score, self.excluded, self.connectivity = site_score, excluded, connectivity
        self.refreshes += 1
