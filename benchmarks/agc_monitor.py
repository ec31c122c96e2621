"""The live monitor, inside the real protocol: its warnings, and its cost on 96 channels."""

import argparse
import time
import tomllib
from importlib import resources
from typing import Any

import numpy as np

from estimators.spikes import Spikes
from protocols.jobs import Predict
from protocols.monitor import CheckLinks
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
from sim_hardware.networks.changing_hub import ChangingHub
from sim_hardware.tissue import build_tissue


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


def hub(arguments: argparse.Namespace) -> None:
    """The changing-hub preset, only warning: on the hub that moves, and on one that stays."""
    settings = preset("changing-hub", monitor={"on_change": "warn"}, estimator={"compare": []})
    warned_s = []
    for seed in range(arguments.runs):
        time_s, drift = Bench(ChangingHub(seed), settings).drift()
        warned_s.append(time_s[drift >= 1].min(initial=np.inf))
    least, median, most = np.quantile(warned_s, [0, 0.5, 1], method="nearest")
    print(
        f"moving from 40 to 80 s: warned in {np.isfinite(warned_s).sum()} of {arguments.runs} "
        f"runs, at {median:.0f} s (from {least:.0f} to {most:.0f})",
        flush=True,
    )
    models = (ChangingHub(1000 + seed, change_s=None) for seed in range(arguments.runs))
    _print_false_warnings([Bench(model, settings).drift() for model in models])


def utah(arguments: argparse.Namespace) -> None:
    """The bursting array under trains: 300 s of rest, 600 s unchanged, then two channels swap."""
    settings = preset(
        "utah-microstim",
        rest={"duration_s": 300},
        estimator={"name": "correlation", "compare": []},
        trials={"per_site": 21, "shams": 21},
        monitor={"refresh_s": 10},
    )
    unchanged, delays_s = [], []
    for seed in range(100, 100 + arguments.runs):
        time_s, drift = Bench(build_tissue("utah", seed), settings, swap_s=900).drift()
        before = time_s <= 900
        unchanged.append((time_s[before], drift[before]))
        delays_s.append(time_s[~before & (drift >= 1)].min(initial=np.inf) - 900)
        print(
            f"seed {seed}: greatest drift {drift[before].max():.2f} unchanged and "
            f"{drift[~before].max():.2f} after the swap, warned after {delays_s[-1]:.0f} s",
            flush=True,
        )
    _print_false_warnings(unchanged)
    print(f"swap noticed in {np.isfinite(delays_s).sum()}, median {np.median(delays_s):.0f} s")


def speed(arguments: argparse.Namespace) -> None:
    """Processor time for a check each second on the 96-channel array, during trials."""
    settings = preset(
        "utah-microstim",
        rest={"duration_s": 120},
        estimator={"name": "correlation", "compare": []},
        trials={"per_site": 2, "shams": 0},
        monitor={},
    )
    costs_s = np.array(Bench(build_tissue("utah", 0), settings).check_costs_s[120:])
    print(
        f"{len(costs_s)} checks: {costs_s.mean():.3f} of a core; median "
        f"{1000 * np.median(costs_s):.0f} ms, and {1000 * costs_s[0]:.0f} ms for the first, "
        "which fits the rest"
    )


def _print_false_warnings(runs: list[tuple[np.ndarray, np.ndarray]]) -> None:
    greatest = np.array([drift.max() for _, drift in runs])
    hours = sum(np.ptp(time_s) for time_s, _ in runs) / 3600
    print(
        f"unchanged: warned in {(greatest >= 1).sum()} of {len(runs)} runs ({hours:.1f} h); "
        f"greatest drift {greatest.max():.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for run, runs in ((hub, 40), (utah, 3), (speed, None)):
        command = commands.add_parser(run.__name__, help=run.__doc__)
        command.set_defaults(run=run)
        if runs:
            command.add_argument("--runs", type=int, default=runs, help=f"default {runs}")
    arguments = parser.parse_args()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
