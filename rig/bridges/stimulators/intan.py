"""Intan RHS microstimulation: up to eight uploaded trains, each fired by a function key."""

import math
import time
from itertools import pairwise

from protocols.stimuli import BiphasicTrain, Stimulus
from rig.bridges.acquisition.base import Batch, Edge, log
from rig.bridges.acquisition.feed import Feed
from rig.bridges.acquisition.intan import Intan
from rig.bridges.stimulators.base import ComplianceLimit, Stimulator
from rig.config.hardware import IntanSettings, IntanStimulatorSettings
from rig.errors import RigError
from rig.recordings.names import listing

_KEYS = range(1, 9)
_UPLOAD_S = 40.0
#: For a trigger to take effect, and for the sequencer's refractory time.
_AFTER_TRAIN_S = 0.05
_OWN_WAVEFORM_S = 1.0
_SETTLE_US = 1000
_OTHER_OUTPUTS = [
    *(f"DIGITAL-OUT-{number:02d}" for number in range(1, 17)),
    *(f"ANALOG-OUT-{number}" for number in range(1, 9)),
]

#: Each site's key and train.
_Groups = dict[str, tuple[int, BiphasicTrain]]


class IntanStimulator(Stimulator):
    """RHX acknowledges neither an upload nor a trigger. The stimulation waveform proves timing,
    polarity and compliance; its amplitude is only RHX's own setting.
    """

    # Stopping the controller may leave a phase's current on, and the rest plays at the next start.
    can_abort = False

    def __init__(self, settings: IntanStimulatorSettings, recording: Feed) -> None:
        self._settings = settings
        self._records_too = settings.rhx is None
        self._feed = recording
        if settings.rhx:
            own = IntanSettings(system="intan", **settings.rhx.model_dump())
            self._feed = Feed(Intan(own, spikes=False))
        assert isinstance(self._feed.acquisition, Intan)
        self._intan, self._rhx = self._feed.acquisition, self._feed.acquisition.rhx
        self._loaded: _Groups = {}
        #: Whether the controller is known to hold what RHX shows, on every channel.
        self._is_in_step = False
        self._site = ""
        self._ends_at = 0.0
        try:
            self._check_controller()
            if enabled := self._enabled():
                log.warning(
                    f"stimulation is enabled on {listing(enabled)} in RHX: "
                    "a key or a cable can trigger it until the first trains are loaded"
                )
        except RigError:
            self.close()
            raise

    def load(self, trains: list[tuple[str, Stimulus]]) -> None:
        self._check_controller()
        self._check_other_outputs()
        if (mode := self._rhx.run_mode()) not in ("Run", "Record"):
            raise RigError(f"RHX is in {mode} mode: press Run or Record")
        keys = {site: self._loaded[site][0] for site, _ in trains if site in self._loaded}
        free = (key for key in _KEYS if key not in keys.values())
        self._replace(
            {
                site: (keys.get(site) or next(free), train)
                for site, train in trains
                if isinstance(train, BiphasicTrain)
            }
        )

    def unload(self) -> None:
        if self._intan.watched:
            self._replace({})

    def prepare(self, site: str, stimulus: Stimulus) -> None:
        if site not in self._loaded or self._loaded[site][1] != stimulus:
            raise RigError(f"this train was not loaded for {site}")
        if mismatch := self._mismatch(site, *self._loaded[site]):
            raise RigError(mismatch)
        if self._rhx.run_mode() == "Stop":
            raise RigError("RHX is stopped")
        if not self._records_too:
            self._feed.take()
            # No new stream tells of a stop here, during which someone may have used the dialogs.
            if strangers := set(self._enabled()) - set(self._intan.watched):
                raise RigError(f"{listing(sorted(strangers))} might fire too: disable it in RHX")
        self._site = site

    def fire(self) -> None:
        key, train = self._loaded[self._site]
        try:
            self._rhx.do(f"execute manualstimtriggerpulse f{key}")
        finally:
            self._ends_at = time.perf_counter() + train.length_ms / 1000 + _AFTER_TRAIN_S

    def stop(self) -> None:
        """The train has ended by itself."""

    def close(self) -> None:
        if not self._records_too:
            self._feed.close()

    def own_line(self, site: str) -> str | None:
        return site if self._records_too else None

    def doubt(self, edges: list[Edge], ticks_per_second: float) -> str | None:
        train = self._loaded[self._site][1]
        if not self._records_too:
            edges = self._own_edges(train)
        if any(edge.at_compliance for edge in edges):
            raise ComplianceLimit(f"the RHS could not drive {train.amplitude_ua:g} µA")
        phases = [(a.level < 0, a.tick, b.tick) for a, b in pairwise(edges) if a.level]
        if len(phases) != 2 * train.pulses:
            if self._rhx.run_mode() == "Stop":
                raise RigError(
                    "RHX was stopped during the train: a current may still be on, and the rest "
                    "will play at the next start. Unplug the electrodes, and restart the controller"
                )
            return f"the stimulation waveform shows {len(phases) // 2} pulses of {train.pulses}"
        if not _is_as_asked(phases, train, self._settings.sample_rate_hz):
            return "the stimulation waveform has another timing or polarity than was uploaded"
        return None

    def _replace(self, groups: _Groups) -> None:
        """Stop RHX, leave these trains as the only ones that can fire, and start it again."""
        rhx, mode = self._rhx, self._rhx.run_mode()
        channels = [self._channel(site) for site in groups]
        changed = {
            self._channel(site): self._parameters(*group)
            for site, group in groups.items()
            if self._loaded.get(site) != group or self._mismatch(site, *group)
        }
        # A key fires every enabled channel that names it, whoever set that channel up.
        changed |= {
            each: {"StimEnabled": "False"} for each in self._enabled() if each not in channels
        }
        was_in_step, self._is_in_step, self._loaded = self._is_in_step, False, {}
        self._intan.watched = channels or self._intan.watched
        time.sleep(max(self._ends_at - time.perf_counter(), 0))
        with self._feed.paused():
            try:
                if mode != "Stop":
                    rhx.set_run_mode("Stop")  # an upload into a running controller is unsafe
                rhx.do("set tcpnumberdatablocksperwrite 1")
                for channel, values in changed.items():
                    rhx.do(*(f"set {channel}.{name} {to}" for name, to in values.items()))
                for site, group in groups.items():
                    if mismatch := self._mismatch(site, *group):
                        raise RigError(mismatch)
                for channel in changed if was_in_step else [""]:
                    self._upload(channel)
                self._intan.watched = channels
                if mode != "Stop":
                    rhx.set_run_mode(mode)
            except RigError as error:
                raise RigError(f"{error}; RHX may have been left stopped") from error
        self._is_in_step, self._loaded = True, groups

    def _enabled(self) -> list[str]:
        channels = self._rhx.amplifier_channels()
        states = self._rhx.get(*(f"{channel}.stimenabled" for channel in channels))
        return [
            channel for channel, state in zip(channels, states, strict=True) if state != "False"
        ]

    def _own_edges(self, train: BiphasicTrain) -> list[Edge]:
        channel, give_up_at = self._channel(self._site), time.perf_counter() + _OWN_WAVEFORM_S
        ticks = (train.length_ms + 2) / 1000 * self._settings.sample_rate_hz
        edges: list[Edge] = []
        while time.perf_counter() < give_up_at:
            for batch in self._feed.take():
                if isinstance(batch, Batch):
                    edges += [edge for edge in batch.edges if edge.line == channel]
                    if edges and batch.stop_tick > edges[0].tick + ticks:
                        return edges
            time.sleep(0.005)
        return edges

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

    def _mismatch(self, site: str, key: int, train: BiphasicTrain) -> str | None:
        channel, wanted = self._channel(site), self._parameters(key, train)
        found = self._rhx.get(*(f"{channel}.{name}" for name in wanted))
        for (name, value), text in zip(wanted.items(), found, strict=True):
            if not _agree(value, text):
                return f"{channel}.{name} is {text} in RHX, where {value} was set"
        return None

    def _upload(self, channel: str) -> None:
        """With no channel named, it uploads them all."""
        give_up_at = time.perf_counter() + _UPLOAD_S
        self._rhx.do(f"execute uploadstimparameters {channel}".strip(), timeout_s=_UPLOAD_S)
        while "True" in self._rhx.ask(["get uploadinprogress"], _UPLOAD_S)[0]:
            if time.perf_counter() > give_up_at:
                raise RigError(f"the upload did not finish within {_UPLOAD_S:g} s")
            time.sleep(0.01)

    def _parameters(self, key: int, train: BiphasicTrain) -> dict[str, str | float]:
        """Every one that the sequencer reads, so that none is left as an earlier user had it."""
        (first_ua, first_us), (second_ua, second_us) = train.phases
        # The sequencer spends one more sample on going back to the start of a pulse.
        period_us = 1e6 / train.frequency_hz - 1e6 / self._settings.sample_rate_hz
        recovery_us = 1000 * self._settings.charge_recovery_ms
        return {
            "Source": f"KeyPressF{key}",
            "TriggerEdgeOrLevel": "Edge",
            "TriggerHighOrLow": "High",
            "Shape": "BiphasicWithInterphaseDelay" if train.interphase_us else "Biphasic",
            "Polarity": "NegativeFirst" if train.cathodic_first else "PositiveFirst",
            "PulseOrTrain": "PulseTrain" if train.pulses > 1 else "SinglePulse",
            "NumberOfStimPulses": train.pulses,
            "PulseTrainPeriodMicroseconds": round(period_us, 2),
            "FirstPhaseAmplitudeMicroAmps": round(first_ua, 2),
            "SecondPhaseAmplitudeMicroAmps": round(second_ua, 2),
            "FirstPhaseDurationMicroseconds": round(first_us, 2),
            "SecondPhaseDurationMicroseconds": round(second_us, 2),
            "InterphaseDelayMicroseconds": round(train.interphase_us, 2),
            "PostTriggerDelayMicroseconds": 0,
            "EnableAmpSettle": "True",
            "MaintainAmpSettle": "False",
            "PreStimAmpSettleMicroseconds": 0,
            "PostStimAmpSettleMicroseconds": _SETTLE_US,
            "EnableChargeRecovery": str(recovery_us > 0),
            "PostStimChargeRecovOnMicroseconds": 0,
            "PostStimChargeRecovOffMicroseconds": recovery_us,
            "RefractoryPeriodMicroseconds": max(_SETTLE_US, recovery_us),
            "StimEnabled": "True",
        }


def _is_as_asked(phases: list[tuple[bool, int, int]], train: BiphasicTrain, rate_hz: int) -> bool:
    """Each phase is whether it is negative, and its ticks. Each time may be a sample out."""
    (_, first_us), (_, second_us) = train.phases
    pause_us = 1e6 / train.frequency_hz - train.pulse_us
    due_us = [first_us, train.interphase_us, second_us, pause_us] * train.pulses
    ticks = [tick for _, *span in phases for tick in span]
    polarities = [train.cathodic_first, not train.cathodic_first] * train.pulses
    errors = (
        abs(stop - start - us * rate_hz / 1e6)
        for (start, stop), us in zip(pairwise(ticks), due_us, strict=False)
    )
    return [is_negative for is_negative, *_ in phases] == polarities and max(errors) < 1.5


def _agree(value: str | float, text: str) -> bool:
    if isinstance(value, str):
        return value.lower() == text.lower()
    try:
        return math.isclose(value, float(text), rel_tol=1e-5)  # RHX prints six figures
    except ValueError:
        return False
