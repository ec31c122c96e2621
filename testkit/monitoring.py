"""A monitored protocol on a simulated model, with no daemon in between."""

import time
import tomllib
from importlib import resources
from typing import Any

import numpy as np

from estimators.spikes import Spikes
from protocols.agc.jobs import CheckLinks
from protocols.jobs import Predict
from protocols.predict_and_test import PredictAndTest, PredictAndTestSettings
from protocols.requests import (
    Answer,
    Event,
    Job,
    Outcome,
    Preparation,
    Request,
    Trial,
    Wait,
    Waited,
)
from protocols.stimuli import length_ticks


def preset(name: str, **sections: Any) -> PredictAndTestSettings:
    """A preset, with some keys of some sections changed."""
    file = resources.files("protocols").joinpath("presets", f"{name}.toml")
    fields = tomllib.loads(file.read_text(encoding="utf-8"))
    for section, changes in sections.items():
        fields[section] = fields.get(section, {}) | changes
    return PredictAndTestSettings.model_validate(fields)


class Bench:
    """Runs a protocol on a simulated model with no daemon. Of its jobs, only the monitor's checks
    and the predictions are computed. From `swap_s` on, the first and last channels trade places.
    """

    def __init__(self, model: Any, settings: PredictAndTestSettings, swap_s: float = np.inf):
        self._model, self._swap_tick = model, swap_s * model.ticks_per_second
        self._preparation = Preparation(
            model.channels, model.positions_um, model.ticks_per_second, model.channels
        )
        self._ticks, self._channels = np.empty(0, np.int64), np.empty(0, np.int32)
        self._blanked: list[tuple[int, int]] = []
        #: The time in seconds, the request and its answer.
        self.steps: list[tuple[float, Request, Answer]] = []
        self.check_costs_s: list[float] = []
        steps = PredictAndTest(settings, self._preparation).run()
        request = next(steps)
        while True:
            answer = self._answer(request)
            self.steps.append((model.now_tick / model.ticks_per_second, request, answer))
            try:
                request = steps.send(Event(model.now_tick, answer))
            except StopIteration:
                return

    def drift(self) -> tuple[np.ndarray, np.ndarray]:
        """The time of each check after the rest, and the greatest drift in it."""
        judged = [
            (time_s, np.nanmax(answer.drift))
            for time_s, request, answer in self.steps
            if isinstance(request, CheckLinks) and request.rest
        ]
        return tuple(np.transpose(judged))

    def _answer(self, request: Request) -> Answer:
        match request:
            case Wait():
                self._advance(request.until_tick)
                return Waited()
            case Trial():
                return self._trial(request)
            case CheckLinks() | Predict():
                spikes = self._spikes().within(request.spans())
                began_s = time.process_time()
                answer = request.run(spikes, self._preparation)
                if isinstance(request, CheckLinks):
                    self.check_costs_s.append(time.process_time() - began_s)
                return answer
            case Job():
                return request.placeholder(self._preparation)
        return Answer()

    def _trial(self, trial: Trial) -> Outcome:
        model, stimulus = self._model, trial.stimulus
        self._advance(trial.onset_tick)
        onset, length = model.now_tick, length_ticks(stimulus, model.ticks_per_second)
        if trial.site is not None:
            place = model.channels.index(trial.site), onset, length
            if stimulus.kind == "light":
                model.illuminate(*place, power_mw=stimulus.power_mw)
            else:
                sizes = {"amplitude_ua", "phase_width_us", "frequency_hz"}
                model.stimulate(*place, **stimulus.model_dump(include=sizes))
                self._blanked.append((onset, onset + length))
        self._advance(onset + length)
        status = "sham" if trial.site is None else "delivered"
        return Outcome(status=status, onset_tick=onset, offset_tick=onset + length)

    def _advance(self, until_tick: int) -> None:
        step = self._model.step_ticks
        ticks, channels = self._model.advance(
            max(-(-until_tick // step) * step, self._model.now_tick)
        )
        last = len(self._model.channels) - 1
        swapped = (ticks >= self._swap_tick) & np.isin(channels, (0, last))
        self._ticks = np.r_[self._ticks, ticks]
        self._channels = np.r_[self._channels, np.where(swapped, last - channels, channels)]

    def _spikes(self) -> Spikes:
        model = self._model
        spikes = Spikes(
            self._ticks,
            self._channels,
            np.ones(len(self._ticks), np.int32),
            np.array([[0, model.now_tick]]),
            len(model.channels),
            model.ticks_per_second,
        )
        return spikes.without(self._blanked)
