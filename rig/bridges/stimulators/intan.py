"""Intan RHS microstimulation: up to eight uploaded trains, each fired by a function key."""

import math
import time

from protocols.stimuli import BiphasicTrain, Stimulus
from rig.bridges.acquisition.base import Batch, Edge
from rig.bridges.acquisition.feed import Feed
from rig.bridges.acquisition.intan import Intan
from rig.bridges.settings import IntanSettings, IntanStimulatorSettings
from rig.bridges.stimulators.base import Stimulator
from rig.errors import RigError

_UPLOAD_S = 40.0
#: Only stopping acquisition ends a train, and that is no quicker than this.
_LET_FINISH_S = 0.25
_OWN_WAVEFORM_S = 0.25
_OTHER_OUTPUTS = [
    *(f"DIGITAL-OUT-{number:02d}" for number in range(1, 17)),
    *(f"ANALOG-OUT-{number}" for number in range(1, 9)),
]


class IntanStimulator(Stimulator):
    """RHX acknowledges neither an upload nor a trigger: the stimulation waveform is the proof."""

    def __init__(self, settings: IntanStimulatorSettings, recording: Feed) -> None:
        self._settings = settings
        self._records_too = settings.rhx is None
        self._feed = recording
        if settings.rhx:
            own = IntanSettings(system="intan", **settings.rhx.model_dump())
            self._feed = Feed(Intan(own, spikes=False))
        assert isinstance(self._feed.acquisition, Intan)
        self._intan, self._rhx = self._feed.acquisition, self._feed.acquisition.rhx
        self._loaded: dict[str, tuple[int, BiphasicTrain]] = {}
        self._site = ""
        self._ends_at = 0.0
        try:
            self._check_controller()
        except RigError:
            self.close()
            raise

    def load(self, trains: list[tuple[str, Stimulus]]) -> None:
        rhx, self._loaded = self._rhx, {}
        self._check_controller()
        self._check_other_outputs()
        groups = {
            site: (key, train)
            for key, (site, train) in enumerate(trains, start=1)
            if isinstance(train, BiphasicTrain)
        }
        # A key fires every enabled channel that names it, whoever set that channel up.
        commands = [f"set {channel}.stimenabled false" for channel in rhx.amplifier_channels()]
        for site, group in groups.items():
            channel = self._channel(site)
            commands += [f"set {channel}.{name} {to}" for name, to in _parameters(*group).items()]
        if (mode := rhx.run_mode()) not in ("Run", "Record"):
            raise RigError(f"RHX is in {mode} mode: press Run or Record")
        with self._feed.paused():
            try:
                rhx.set_run_mode("Stop")  # an upload into a running controller is unsafe
                rhx.do("set tcpnumberdatablocksperwrite 1", *commands)
                for site, group in groups.items():
                    self._check_parameters(site, *group)
                self._upload()
                self._intan.watched = [self._channel(site) for site in groups]
                rhx.set_run_mode(mode)
            except RigError as error:
                raise RigError(f"{error}; RHX may have been left stopped") from error
        self._loaded = groups

    def prepare(self, site: str, stimulus: Stimulus) -> None:
        if site not in self._loaded or self._loaded[site][1] != stimulus:
            raise RigError(f"this train was not loaded for {site}")
        self._check_parameters(site, *self._loaded[site])
        if self._rhx.run_mode() == "Stop":
            raise RigError("RHX is stopped")
        if not self._records_too:
            self._feed.take()
        self._site = site

    def fire(self) -> None:
        key, train = self._loaded[self._site]
        self._ends_at = time.monotonic() + train.length_ms / 1000
        self._rhx.do(f"execute manualstimtriggerpulse f{key}")

    def stop(self) -> None:
        if self._ends_at - time.monotonic() > _LET_FINISH_S:
            self._rhx.set_run_mode("Stop")
        self._ends_at = 0.0

    def close(self) -> None:
        if not self._records_too:
            self._feed.close()

    def own_line(self, site: str) -> str | None:
        return site if self._records_too else None

    def doubt(self, edges: list[Edge], ticks_per_second: float) -> str | None:
        train = self._loaded[self._site][1]
        sign = -1 if train.cathodic_first else 1
        first, second = (round(ua / self._settings.step_ua) for ua, _ in train.phases)
        expected = [sign * first, -sign * second] * train.pulses
        phases = [edge.level for edge in edges if edge.level]
        if not self._records_too:
            phases = self._own_phases(len(expected))
        if phases == expected:
            return None
        peak_ua = max(map(abs, phases), default=0) * self._settings.step_ua
        return (
            f"the stimulation waveform shows {len(phases) // 2} pulses of up to {peak_ua:g} µA, "
            f"where {train.pulses} of {train.amplitude_ua:g} µA were due"
        )

    def _own_phases(self, expected: int) -> list[int]:
        channel, give_up_at = self._channel(self._site), time.monotonic() + _OWN_WAVEFORM_S
        phases: list[int] = []
        while len(phases) < expected and time.monotonic() < give_up_at:
            time.sleep(0.005)
            for batch in self._feed.take():
                if isinstance(batch, Batch):
                    phases += [level for _, line, level in batch.edges if level and line == channel]
        return phases

    def _channel(self, site: str) -> str:
        return self._settings.wiring[site] if self._settings.wiring else site

    def _check_controller(self) -> None:
        settings = self._settings
        if (kind := self._rhx.get("type")[0]) != "ControllerStimRecord":
            raise RigError(f"RHX runs a {kind}, which cannot stimulate: remove [stimulator]")
        step_ua, rate_hz = map(float, self._rhx.get("stimstepsizemicroamps", "sampleratehertz"))
        if (step_ua, rate_hz) != (settings.step_ua, settings.sample_rate_hz):
            raise RigError(
                f"RHX was started with steps of {step_ua:g} µA at {rate_hz:g} Hz, but the rig file "
                f"has step_ua = {settings.step_ua:g} and sample_rate_hz = {settings.sample_rate_hz}"
            )
        for channel in (settings.wiring or {}).values():
            if channel not in self._feed.channels:
                raise RigError(f"stimulator.wiring names {channel}, which RHX does not have")

    def _check_other_outputs(self) -> None:
        for output in _OTHER_OUTPUTS:
            reply, _ = self._rhx.ask([f"get {output}.stimenabled", f"get {output}.source"])
            if "True" in reply and "KeyPress" in reply:
                raise RigError(f"{output} would fire too: disable it in RHX, or change its trigger")

    def _check_parameters(self, site: str, key: int, train: BiphasicTrain) -> None:
        channel, wanted = self._channel(site), _parameters(key, train)
        found = self._rhx.get(*(f"{channel}.{name}" for name in wanted))
        for (name, value), text in zip(wanted.items(), found, strict=True):
            if not _agree(value, text):
                raise RigError(f"{channel}.{name} is {text} in RHX, where {value} was set")

    def _upload(self) -> None:
        give_up_at = time.monotonic() + _UPLOAD_S
        self._rhx.do("execute uploadstimparameters", timeout_s=_UPLOAD_S)
        while "True" in self._rhx.ask(["get uploadinprogress"], _UPLOAD_S)[0]:
            if time.monotonic() > give_up_at:
                raise RigError(f"the upload did not finish within {_UPLOAD_S:g} s")
            time.sleep(0.05)


def _parameters(key: int, train: BiphasicTrain) -> dict[str, str | float]:
    (first_ua, first_us), (second_ua, second_us) = train.phases
    return {
        "Source": f"KeyPressF{key}",
        "TriggerEdgeOrLevel": "Edge",
        "TriggerHighOrLow": "High",
        "Shape": "BiphasicWithInterphaseDelay" if train.interphase_us else "Biphasic",
        "Polarity": "NegativeFirst" if train.cathodic_first else "PositiveFirst",
        "PulseOrTrain": "PulseTrain" if train.pulses > 1 else "SinglePulse",
        "NumberOfStimPulses": train.pulses,
        "PulseTrainPeriodMicroseconds": round(1e6 / train.frequency_hz, 2),
        "FirstPhaseAmplitudeMicroAmps": round(first_ua, 2),
        "SecondPhaseAmplitudeMicroAmps": round(second_ua, 2),
        "FirstPhaseDurationMicroseconds": round(first_us, 2),
        "SecondPhaseDurationMicroseconds": round(second_us, 2),
        "InterphaseDelayMicroseconds": round(train.interphase_us, 2),
        "PreStimAmpSettleMicroseconds": 0,
        "PostTriggerDelayMicroseconds": 0,
        "PostStimAmpSettleMicroseconds": 1000,
        "RefractoryPeriodMicroseconds": 1000,
        "StimEnabled": "True",
    }


def _agree(value: str | float, text: str) -> bool:
    if isinstance(value, str):
        return value.lower() == text.lower()
    try:
        return math.isclose(value, float(text), rel_tol=1e-5)  # RHX prints six figures
    except ValueError:
        return False
