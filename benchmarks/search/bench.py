"""Runs the find-site protocol on a preparation in this process, with no daemon and no store."""

import copy
import tomllib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.search.preparations import REST_S, SECOND, Preparation
from estimators import intervals
from estimators.search.tissue import GUIDES
from estimators.spikes import Spikes
from protocols import requests
from protocols.jobs import MeasureSite, Predict, Predictions
from protocols.requests import Answer, Conclude, Event, Job, Outcome, Prepare, Trial, Wait, Waited
from protocols.search.find_site import FindSite, FindSiteSettings
from protocols.search.jobs import ShowEstimates, StudyRest
from protocols.search.settings import EarlierEffects
from rig.config.protocol_file import preset_text

_STEP = 60


@dataclass(frozen=True)
class Run:
    #: As in `summary.json`.
    details: dict[str, Any]
    #: Without the confirmation's.
    trains: int
    loads: int
    estimates: ShowEstimates | None
    #: What a later search would take from this one.
    effects: EarlierEffects


class Bench:
    """All runs share one rest, which is recorded and studied once. Their trials are live."""

    def __init__(self, preparation: Preparation) -> None:
        self.preparation, self._rested = preparation, _Stream(preparation)
        self._rested.run_to(REST_S * SECOND)
        self._studied: dict[type, Answer] = {}

    @property
    def rest(self) -> Spikes:
        return self._rested.spikes([(0, REST_S * SECOND)])

    @property
    def predictions(self) -> Predictions:
        return self._studied[Predict]

    def on_another_day(self) -> "Bench":
        """Its electrodes couple differently, which the rest cannot show."""
        other = Bench(replace(self.preparation, day=1))
        other._studied = self._studied
        return other

    def run(self, seed: int, *, room: int | None = None, guided: bool = True, **search: Any) -> Run:
        fields = tomllib.loads(preset_text("find-site")) | {"seed": seed}
        fields["rest"]["refresh_s"] = REST_S
        fields["estimator"]["compare"] = list(GUIDES)
        fields["search"] |= search
        stream = self._rested.fork()
        tissue = stream.tissue
        rig = requests.Preparation(
            tissue.channels, tissue.positions_um, SECOND, tissue.channels, max_loaded=room
        )
        protocol = FindSite(FindSiteSettings.model_validate(fields), rig)
        steps, event, trains, loads, estimates = protocol.run(), None, 0, 0, None
        while not isinstance(request := steps.send(event), Conclude):
            answer = Answer()
            match request:
                case Wait():
                    stream.run_to(request.until_tick)
                    answer = Waited()
                case Trial():
                    trains += request.role == "search"
                    answer = stream.deliver(request)
                case Prepare():
                    loads += 1
                case ShowEstimates():
                    estimates = request
                case MeasureSite():
                    pass  # only the console looks at it
                case Predict() | StudyRest():
                    if type(request) not in self._studied:
                        self._studied[type(request)] = request.run(self.rest, rig)
                    answer = self._studied[type(request)]
                    if isinstance(answer, Predictions) and not guided:
                        answer = _blank(answer)
                case Job():
                    answer = request.run(stream.spikes(request.spans()), rig)
            event = Event(tissue.now_tick if event else 0, answer)
        names = [tissue.channels[site] for site in protocol._search.sites]
        effects = EarlierEffects.of(protocol._search.remembered(), names, "yesterday", "")
        return Run(request.details, trains, loads, estimates, effects)


def _blank(predictions: Predictions) -> Predictions:
    """Predictions that favour no site and no channel."""
    flat = replace(predictions.chosen, matrix=np.zeros_like(predictions.chosen.matrix))
    return predictions.model_copy(update={"predictors": {predictions.estimator: flat}})


class _Stream:
    """Like the simulated rig, it records nothing during a train."""

    def __init__(self, preparation: Preparation) -> None:
        self.tissue, self._dirt = preparation.tissue(run_seed=1), preparation.dirt()
        self._shape = preparation.shape
        self._parts: list[tuple[np.ndarray, np.ndarray]] = []
        self._starts: list[int] = []
        self._trains: list[tuple[int, int]] = []

    def fork(self) -> "_Stream":
        twin = copy.copy(self)
        twin.tissue, twin._dirt = self.tissue.fork(), copy.deepcopy(self._dirt)
        twin._parts, twin._starts, twin._trains = [], [], []
        return twin

    def run_to(self, tick: int) -> None:
        if (tick := -(-tick // _STEP) * _STEP) > self.tissue.now_tick:
            self._starts.append(self.tissue.now_tick)
            spikes = self.tissue.advance(tick)
            self._parts.append(self._dirt.spoil(*spikes, tick) if self._dirt else spikes)

    def deliver(self, trial: Trial) -> Outcome:
        onset = -(-max(trial.onset_tick, self.tissue.now_tick) // _STEP) * _STEP
        offset = onset + self._shape.train_ticks
        if trial.site is not None:
            late_ticks = self._dirt.late_ticks if self._dirt else 0
            site = self.tissue.channels.index(trial.site)
            self._shape.deliver(self.tissue, site, onset + late_ticks)
            self._trains.append((onset, offset))
            if self._dirt:
                self._dirt.add_train(onset, offset)
        status = "sham" if trial.site is None else "delivered"
        return Outcome(status=status, onset_tick=onset, offset_tick=offset)

    def spikes(self, spans: list[tuple[int, int]]) -> Spikes:
        wanted = intervals.merge(spans).clip(self._starts[0], self.tissue.now_tick)
        first = np.searchsorted(self._starts, wanted[0, 0], side="right") - 1
        ticks, channels = map(np.concatenate, zip(*self._parts[first:], strict=True))
        whole = np.array([[self._starts[first], self.tissue.now_tick]])
        n, trains = len(self.tissue.channels), np.array(self._trains, np.int64).reshape(-1, 2)
        spikes = Spikes(ticks, channels, np.ones_like(channels), whole, n, SECOND)
        return spikes.within(wanted).without(trains[trains[:, 1] > whole[0, 0]])
