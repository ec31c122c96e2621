"""The `[acquisition]` and `[stimulator]` sections of a rig file.

A stimulator's steps and ranges follow from its section alone, so `check` needs no hardware.
"""

import math
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from protocols.model import ChannelId, NonNegative, Positive, Strict
from protocols.stimuli import StimulusKind
from rig.wire.capabilities import Capabilities, Quantity, Range

Host = Annotated[str, Field(pattern=r"^[A-Za-z0-9.-]{1,253}$")]
Port = Annotated[int, Field(ge=1, le=65_534)]
Milliseconds = Annotated[NonNegative, Field(le=1000)]
LoadSeconds = Annotated[NonNegative, Field(le=60)]
Channels = Annotated[list[ChannelId], Field(min_length=1, max_length=4096)]
ThresholdSd = Annotated[float, Field(ge=2, le=50)]
Output = Annotated[int, Field(ge=1, le=4)]
IntanChannel = Annotated[str, Field(pattern=r"^[A-D]-\d{3}$")]

LOOPBACK = "127.0.0.1"
PULSE_PAL_TICK_US = 50.0
#: A guess at how long loading a stimulator takes, until `bench` has measured it.
LOAD_S = 3.0
#: A hundred steps of the converter, so that rounding down loses under 1 % of the voltage.
_PULSE_PAL_LEAST_VOLTS = 0.031
_INTAN_STEPS_UA = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10)


class _Acquisition(Strict):
    #: Unset: all of them.
    channels: Channels | None = None
    #: The digital input, counted from 0, that records the stimulator's sync output.
    sync_line: Annotated[int, Field(ge=0, le=15)] | None = None
    #: At most this long passes before the promptest sample reaches the bridge.
    latency_ms: Milliseconds = 20.0


class OpenEphysSettings(_Acquisition):
    system: Literal["open-ephys"]
    host: Host = LOOPBACK
    port: Port = 5556
    #: The Spike Detector's electrodes: how many, or the channel of each name.
    #: Unset: the bridge finds the spikes in the continuous data.
    electrodes: Annotated[int, Field(ge=1, le=4096)] | dict[str, ChannelId] | None = None
    threshold_sd: ThresholdSd = 4.5
    lfp: bool = False


class IntanSettings(_Acquisition):
    system: Literal["intan"]
    host: Host = LOOPBACK
    port: Port = 5000
    waveform_port: Port = 5001
    spike_port: Port = 5002
    lfp: bool = False


class BlackrockSettings(_Acquisition):
    system: Literal["blackrock"]
    #: No default: pycbsdk contacts, and may reset, whichever is named.
    processor: Literal["legacy_nsp", "nsp", "hub1", "hub2", "hub3", "nplay"]


class SpikeGlxSettings(_Acquisition):
    system: Literal["spikeglx"]
    host: Host = LOOPBACK
    port: Port = 4142
    probe: Annotated[int, Field(ge=0, le=99)] = 0
    threshold_sd: ThresholdSd = 4.5
    lfp: bool = False


class _Stimulator(Strict):
    #: How long the recording stays blanked after a train.
    recovery_ms: Milliseconds = 2.0
    #: At most this long passes between an accepted trigger and the first pulse.
    latency_ms: Milliseconds = 5.0
    #: Current is always blanked. Light is if it makes artefacts on this rig's electrodes.
    blank_light: bool = False


class RhxAddress(Strict):
    host: Host = LOOPBACK
    port: Port = 5000
    waveform_port: Port = 5001


class IntanStimulatorSettings(_Stimulator):
    system: Literal["intan"]
    #: Both are chosen when RHX starts, and are checked against it.
    step_ua: Positive
    sample_rate_hz: Literal[20_000, 25_000, 30_000] = 30_000
    #: For `check`'s estimate alone.
    load_s: LoadSeconds = LOAD_S
    #: These two are for an RHS beside another acquisition system.
    rhx: RhxAddress | None = None
    wiring: Annotated[dict[str, IntanChannel], Field(min_length=1)] | None = None

    @field_validator("step_ua")
    @classmethod
    def _is_a_step(cls, step_ua: float) -> float:
        if step_ua not in _INTAN_STEPS_UA:
            raise ValueError(f"{step_ua:g} is not one of {', '.join(map(str, _INTAN_STEPS_UA))}")
        return step_ua

    @field_validator("wiring")
    @classmethod
    def _wires_each_once(cls, wiring: dict[str, str] | None) -> dict[str, str] | None:
        if wiring and len(set(wiring.values())) < len(wiring):
            raise ValueError("two sites share a channel")
        return wiring

    def capabilities(self, channels: list[str]) -> Capabilities:
        return Capabilities(
            kinds=["biphasic"],
            sites=list(self.wiring or channels),
            current_step_ua=self.step_ua,
            time_step_us=1e6 / self.sample_rate_hz,
            ranges={
                # Above 255 steps RHX drops the phase, and says nothing.
                "amplitude_ua": [self.step_ua, 255 * self.step_ua],
                "phase_width_us": [0, 5000],
                "interphase_us": [0, 5000],
                "frequency_hz": [1, self.sample_rate_hz],
                "pulses": [1, 256],
            },
            max_loaded=8,
            max_loaded_per_site=1,
        )


class PulsePalOutput(Strict):
    output: Output
    site: ChannelId
    #: Pairs of volts and the measured mW or µA, between which the bridge interpolates.
    calibration: list[Annotated[list[NonNegative], Field(min_length=2, max_length=2)]] = Field(
        min_length=2
    )

    @field_validator("calibration")
    @classmethod
    def _rises(cls, rows: list[list[float]]) -> list[list[float]]:
        if any(a[0] >= b[0] or a[1] >= b[1] for a, b in pairwise(rows)):
            raise ValueError("both the volts and the strength must rise from each pair to the next")
        if not _PULSE_PAL_LEAST_VOLTS < rows[-1][0] <= 10:
            raise ValueError(
                f"it ends at {rows[-1][0]:g} V, outside {_PULSE_PAL_LEAST_VOLTS:g} to 10 V: "
                "each pair is [volts, strength]"
            )
        return rows

    @property
    def strengths(self) -> tuple[float, float]:
        volts, strengths = zip(*self.calibration, strict=True)
        return float(np.interp(_PULSE_PAL_LEAST_VOLTS, volts, strengths)), strengths[-1]

    def volts_for(self, strength: float) -> float:
        volts, strengths = zip(*self.calibration, strict=True)
        return float(np.interp(strength, strengths, volts))


class PulsePalSettings(_Stimulator):
    system: Literal["pulse-pal"]
    port: Annotated[str, Field(min_length=1)]
    kind: StimulusKind
    outputs: list[PulsePalOutput] = Field(min_length=1)
    #: Held at 5 V for the length of each train.
    sync_output: Output | None = None

    @field_validator("port")
    @classmethod
    def _is_a_port(cls, port: str) -> str:
        # pyserial's other URLs can write files and import classes.
        if "://" in port and not port.startswith("socket://"):
            raise ValueError(f"{port!r} is no serial port, such as COM3 or /dev/ttyACM0")
        return port

    @model_validator(mode="after")
    def _outputs_agree(self) -> Self:
        numbers = [self.sync_output, *(each.output for each in self.outputs)]
        if len(set(numbers)) < len(numbers):
            raise ValueError("an output is used twice")
        if len({each.site for each in self.outputs}) < len(self.outputs):
            raise ValueError("two outputs share a site")
        least, most = self._strengths()
        if least > most:
            raise ValueError("the calibrations have no strength in common")
        return self

    def capabilities(self, channels: list[str]) -> Capabilities:
        strength: Quantity = "power_mw" if self.kind == "light" else "amplitude_ua"
        return Capabilities(
            kinds=[self.kind],
            sites=[each.site for each in self.outputs],
            time_step_us=PULSE_PAL_TICK_US,
            ranges={
                strength: self._strengths(),
                "phase_width_us": [100, 3.6e9],
                "duration_ms": [0.1, 3.6e6],
            },
        )

    def _strengths(self) -> list[float]:
        least, most = zip(*(each.strengths for each in self.outputs), strict=True)
        return [max(least), min(most)]


class CustomSettings(_Stimulator):
    """A lab's own class. The file that holds it is named on the command line, never here."""

    system: Literal["custom"]
    kind: StimulusKind
    #: Unset: every channel.
    sites: Channels | None = None
    current_step_ua: Positive | None = None
    time_step_us: Positive | None = None
    ranges: dict[Quantity, Range] = Field(default_factory=dict)
    max_loaded: Annotated[int, Field(ge=1)] | None = None
    load_s: LoadSeconds = LOAD_S
    #: Passed to the class as keyword arguments.
    options: dict[str, str | bool | int | float] = Field(default_factory=dict)

    def capabilities(self, channels: list[str]) -> Capabilities:
        stated = self.model_dump(
            include={"current_step_ua", "time_step_us", "ranges", "max_loaded"}
        )
        return Capabilities(kinds=[self.kind], sites=self.sites or channels, **stated)


AcquisitionSettings = OpenEphysSettings | IntanSettings | BlackrockSettings | SpikeGlxSettings
StimulatorSettings = IntanStimulatorSettings | PulsePalSettings | CustomSettings


def check_pairing(acquisition: AcquisitionSettings, stimulator: StimulatorSettings) -> None:
    """Raises ValueError if the two sections contradict each other."""
    if isinstance(stimulator, PulsePalSettings):
        if (stimulator.sync_output is None) != (acquisition.sync_line is None):
            raise ValueError(
                "give both stimulator.sync_output and acquisition.sync_line, or neither"
            )
    elif isinstance(stimulator, IntanStimulatorSettings):
        given = [stimulator.rhx is not None, stimulator.wiring is not None]
        if acquisition.system == "intan" and any(given):
            raise ValueError("RHX also records here: remove stimulator.rhx and stimulator.wiring")
        if acquisition.system != "intan" and not all(given):
            raise ValueError(
                f"an RHS beside {acquisition.system} needs stimulator.rhx and stimulator.wiring"
            )


def onset_is_recorded(acquisition: AcquisitionSettings, stimulator: StimulatorSettings) -> bool:
    return acquisition.sync_line is not None or acquisition.system == stimulator.system


def blanking_ms(
    acquisition: AcquisitionSettings, stimulator: StimulatorSettings, kind: StimulusKind
) -> tuple[float, float]:
    """How much is blanked before a train's stated onset, and after its end."""
    if kind == "light" and not stimulator.blank_light:
        return 0.0, 0.0
    if onset_is_recorded(acquisition, stimulator):
        return 0.0, stimulator.recovery_ms
    # With an allowance for what is measured only at the time: the trigger call, and jitter.
    uncertainty_ms = math.ceil((acquisition.latency_ms + stimulator.latency_ms) / 2) + 5
    return uncertainty_ms, uncertainty_ms + stimulator.recovery_ms
