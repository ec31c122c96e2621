"""The `[acquisition]` and `[stimulator]` sections of a rig file.

A stimulator's steps and ranges follow from its section alone, so `check` needs no hardware.
"""

import math
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import AfterValidator, Field, field_validator, model_validator

from protocols.stimuli import BiphasicTrain, Stimulus, StimulusKind
from protocols.strict import ChannelId, NonNegative, Positive, Strict
from rig.wire.capabilities import Capabilities, Quantity, Range

T = TypeVar("T")
Host = Annotated[str, Field(pattern=r"^[A-Za-z0-9.-]{1,253}$")]
Port = Annotated[int, Field(ge=1, le=65_534)]
Milliseconds = Annotated[NonNegative, Field(le=1000)]
LoadSeconds = Annotated[NonNegative, Field(le=60)]
Channels = Annotated[list[ChannelId], Field(min_length=1, max_length=4096)]
ThresholdSd = Annotated[float, Field(ge=2, le=50)]
Output = Annotated[int, Field(ge=1, le=4)]
IntanChannel = Annotated[str, Field(pattern=r"^[A-D]-\d{3}$")]


def _wires_each_once(wiring: dict[str, T]) -> dict[str, T]:
    if len(set(wiring.values())) < len(wiring):
        raise ValueError("two sites share a channel")
    return wiring


def _one_of(choices: tuple[float, ...]) -> AfterValidator:
    def check(value: float) -> float:
        if value not in choices:
            raise ValueError(f"{value:g} is not one of {', '.join(map(str, choices))}")
        return value

    return AfterValidator(check)


def _is_a_port(port: str) -> str:
    # pyserial's other URLs can write files and import classes.
    if "://" in port and not port.startswith("socket://"):
        raise ValueError(f"{port!r} is no serial port, such as COM3 or /dev/ttyACM0")
    return port


#: Each site's channel or output on the stimulator.
Wiring = Annotated[dict[str, T], Field(min_length=1), AfterValidator(_wires_each_once)]
SerialPort = Annotated[str, Field(min_length=1), AfterValidator(_is_a_port)]

LOOPBACK = "127.0.0.1"
PULSE_PAL_TICK_US = 50.0
#: A guess at how long loading a stimulator takes, until `bench` has measured it.
LOAD_S = 3.0
#: A hundred steps of the converter, so that rounding down loses under 1 % of the voltage.
_PULSE_PAL_LEAST_VOLTS = 0.031
CERESTIM_CHANNELS, CERESTIM_MOST_UA, CERESTIM_MOST_HZ = 96, 215, 5000
_CERESTIM_LEAST_PAUSE_US = 53
_CERESTIM_COMPLIANCES_V = (4.7, 5.3, 5.9, 6.5, 7.1, 7.7, 8.3, 8.9, 9.5)
_STIMJIM_LEAST_US = 20
_INTAN_STEPS_UA = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10)


class _Acquisition(Strict):
    #: The channels to use. Unset: all of them.
    channels: Channels | None = None
    #: The digital input, counted from 0, that records the stimulator's sync output.
    sync_line: Annotated[int, Field(ge=0, le=15)] | None = None
    #: The line is low during a train, as behind an optocoupler.
    sync_inverted: bool = False
    #: At most this long passes before the promptest sample reaches the bridge.
    latency_ms: Milliseconds = 20.0

    def sync_level(self, words: Any) -> Any:
        """1 where a word of the digital port, or an array of them, shows a train."""
        if self.sync_line is None:
            return words * 0
        return (words >> self.sync_line & 1) ^ self.sync_inverted


class OpenEphysSettings(_Acquisition):
    system: Literal["open-ephys"]
    #: The computer that runs the GUI.
    host: Host = LOOPBACK
    #: As the ZMQ Interface shows it. It moves up by 2 if the port is taken.
    port: Port = 5556
    #: The id of the processor whose TTL events are the sync line. Unset: the only one to use it.
    sync_node: Annotated[int, Field(ge=0, le=65_535)] | None = None
    #: The Spike Detector's electrodes: how many, if they have its default names, or else each
    #: name's channel id, as in `{ "Tetrode 1" = "t1" }`. Unset: the bridge finds the spikes in the
    #: selected continuous channels, whose ids count from 1.
    electrodes: Annotated[int, Field(ge=1, le=4096)] | dict[str, ChannelId] | None = None
    #: The level at which the bridge detects a spike, in standard deviations of the noise.
    threshold_sd: ThresholdSd = 4.5
    #: Also send the field potential, at about 1 kHz.
    lfp: bool = False


class IntanSettings(_Acquisition):
    system: Literal["intan"]
    #: The computer that runs RHX.
    host: Host = LOOPBACK
    #: RHX's port for commands.
    port: Port = 5000
    #: Its port for waveforms.
    waveform_port: Port = 5001
    #: Its port for spikes.
    spike_port: Port = 5002
    #: Also send the field potential, at about 1 kHz.
    lfp: bool = False


class BlackrockSettings(_Acquisition):
    system: Literal["blackrock"]
    #: No default: pycbsdk contacts, and may reset, whichever is named.
    processor: Literal["legacy_nsp", "nsp", "hub1", "hub2", "hub3", "nplay"]


class SpikeGlxSettings(_Acquisition):
    system: Literal["spikeglx"]
    #: The address that SpikeGLX's command server shows.
    host: Host = LOOPBACK
    #: Its port.
    port: Port = 4142
    #: Which probe, counted from 0.
    probe: Annotated[int, Field(ge=0, le=99)] = 0
    #: The level at which the bridge detects a spike, in standard deviations of the noise.
    threshold_sd: ThresholdSd = 4.5
    #: Also send the field potential, from the LF band where the probe has one.
    lfp: bool = False


class LslSettings(_Acquisition):
    system: Literal["lsl"]
    #: The name of a stream of numbers at a regular rate.
    stream: Annotated[str, Field(min_length=1, max_length=200)]
    #: Set: each sample holds the spike counts of so long a bin. Unset: the samples are voltage.
    bin_ms: Annotated[float, Field(ge=0.1, le=100)] | None = None
    #: The level at which the bridge detects a spike, in standard deviations of the noise.
    threshold_sd: ThresholdSd = 4.5
    #: The channel that holds the digital port, of which `sync_line` is a bit.
    sync_channel: ChannelId | None = None
    #: A step in the time stamps of more than this, beyond one sample, is a loss.
    jitter_ms: Annotated[Positive, Field(le=1000)] = 20.0
    #: `machine` searches this computer only, and `network` uses liblsl's own configuration. A file
    #: named in `LSLAPICFG` overrides both.
    discovery: Literal["machine", "network"] = "machine"
    #: Publish each trial on the stream `fcf-rig trials` once it is over. A sample is stamped with
    #: the onset, and holds JSON with `id`, `status` (`delivered`, `unknown` or `sham`), `site`,
    #: `role`, `stimulus` and `duration_s`.
    markers: bool = True

    @model_validator(mode="after")
    def _sync_is_sampled(self) -> Self:
        if self.bin_ms and (self.sync_channel or self.sync_line is not None):
            raise ValueError("bins of counts are too coarse for a sync line: leave it out")
        if self.sync_line is not None and self.sync_channel is None:
            raise ValueError("sync_line needs sync_channel, the channel of the digital port")
        return self


class _Stimulator(Strict):
    #: How long the recording stays blanked after a train.
    recovery_ms: Milliseconds = 2.0
    #: At most this long passes between an accepted trigger and the first pulse.
    latency_ms: Milliseconds = 5.0
    #: Current is always blanked. Light is if it makes artefacts on this rig's electrodes.
    blank_light: bool = False

    def check_train(self, stimulus: Stimulus) -> None:
        """Raises ValueError for a train that is within each range, and yet cannot be given."""


class RhxAddress(Strict):
    """Where RHX listens, for an RHS beside another acquisition system."""

    #: The computer that runs RHX.
    host: Host = LOOPBACK
    #: RHX's port for commands.
    port: Port = 5000
    #: Its port for waveforms.
    waveform_port: Port = 5001


class IntanStimulatorSettings(_Stimulator):
    system: Literal["intan"]
    #: The step of current, as chosen when RHX started. It is checked against RHX.
    step_ua: Annotated[float, _one_of(_INTAN_STEPS_UA)]
    #: As chosen when RHX started, and checked likewise.
    sample_rate_hz: Literal[20_000, 25_000, 30_000] = 30_000
    #: Nothing can end a train that has begun, so this is also the longest that `stop` may take.
    longest_train_ms: Annotated[Positive, Field(le=10_000)] = 1000.0
    #: How long the electrode is discharged after a train, to the voltage that is set in RHX.
    charge_recovery_ms: Annotated[NonNegative, Field(le=10)] = 0.0
    #: How long a reload takes, for `check`'s estimate alone. `bench` measures it.
    load_s: LoadSeconds = LOAD_S
    #: These two are for an RHS beside another acquisition system.
    rhx: RhxAddress | None = None
    #: Each site's channel, as in `{ 12 = "A-003" }`, beside another acquisition system.
    wiring: Wiring[IntanChannel] | None = None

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
                "duration_ms": [0, self.longest_train_ms],
            },
            max_loaded=8,
            max_loaded_per_site=1,
        )


class PulsePalOutput(Strict):
    #: The output's number.
    output: Output
    #: The channel nearest to what it drives.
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
    #: Its serial port, such as `COM3` or `/dev/ttyACM0`.
    port: SerialPort
    #: Whether the outputs drive a light source or a current isolator.
    kind: StimulusKind
    outputs: list[PulsePalOutput] = Field(min_length=1)
    #: Held at 5 V for the length of each train.
    sync_output: Output | None = None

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


class CereStimSettings(_Stimulator):
    """The micro-stimulator, of up to 215 µA."""

    system: Literal["cerestim"]
    #: Needed if more than one is plugged in.
    serial_number: Annotated[int, Field(ge=0)] | None = None
    #: Unset: each of a Blackrock processor's channels 1 to 96 is the CereStim's of that number.
    wiring: Wiring[Annotated[int, Field(ge=1, le=CERESTIM_CHANNELS)]] | None = None
    #: At most this long passes between an accepted trigger and the first pulse.
    latency_ms: Milliseconds = 10.0
    #: The highest voltage, from 4.7 to 9.5 in steps of 0.6. Unset: as its last user left it.
    compliance_v: Annotated[float, _one_of(_CERESTIM_COMPLIANCES_V)] | None = None

    def capabilities(self, channels: list[str]) -> Capabilities:
        reached = {str(number) for number in range(1, CERESTIM_CHANNELS + 1)}
        if not (sites := list(self.wiring or (each for each in channels if each in reached))):
            raise ValueError(
                "no channel is in the CereStim's banks, A to C: give stimulator.wiring"
            )
        return Capabilities(
            kinds=["biphasic"],
            sites=sites,
            current_step_ua=1,
            time_step_us=1,
            frequency_step_hz=1,
            ranges={
                "amplitude_ua": [1, CERESTIM_MOST_UA],
                "phase_width_us": [44, 65_535],
                "interphase_us": [_CERESTIM_LEAST_PAUSE_US, 65_535],
                # It claims 4 Hz, but cannot wait more than 65,535 µs between two pulses.
                "frequency_hz": [16, CERESTIM_MOST_HZ],
                "pulses": [1, 255],
            },
        )

    def check_train(self, stimulus: Stimulus) -> None:
        assert isinstance(stimulus, BiphasicTrain)
        _require_pause(stimulus, _CERESTIM_LEAST_PAUSE_US)
        if not math.isclose(*stimulus.phase_charges_nc):
            raise ValueError("a CereStim needs exactly the same charge in both phases")


class StimjimSettings(_Stimulator):
    system: Literal["stimjim"]
    #: Its serial port, such as `COM4` or `/dev/ttyACM0`.
    port: SerialPort
    #: Each site's output, 0 or 1.
    wiring: Wiring[Annotated[int, Field(ge=0, le=1)]]

    def capabilities(self, channels: list[str]) -> Capabilities:
        return Capabilities(
            kinds=["biphasic"],
            sites=list(self.wiring),
            current_step_ua=1,
            time_step_us=1,
            ranges={
                # Near 3,333 µA its converter wraps round to the other sign.
                "amplitude_ua": [1, 3300],
                "phase_width_us": [_STIMJIM_LEAST_US, 100_000],
                # It reports a train up to one period after its end, and the bridge waits for that.
                "frequency_hz": [4, 10_000],
                "duration_ms": [0, 600_000],
            },
        )

    def check_train(self, stimulus: Stimulus) -> None:
        assert isinstance(stimulus, BiphasicTrain)
        # Only between pulses does it read its port, and so hear a stop.
        _require_pause(stimulus, 2 * _STIMJIM_LEAST_US)
        if 0 < stimulus.interphase_us < _STIMJIM_LEAST_US:
            raise ValueError(f"Stimjim needs an interphase_us of 0, or {_STIMJIM_LEAST_US} or more")


def _require_pause(train: BiphasicTrain, least_us: float) -> None:
    if (pause_us := 1e6 / train.frequency_hz - train.pulse_us) < least_us:
        raise ValueError(
            f"the pulses are {pause_us:.0f} µs apart, and the stimulator needs {least_us:g}"
        )


class CustomSettings(_Stimulator):
    """A lab's own class. The file that holds it is named on the command line, never here."""

    system: Literal["custom"]
    #: Whether it gives current or light.
    kind: StimulusKind
    #: The sites that it reaches. Unset: every channel.
    sites: Channels | None = None
    #: Currents reach the class rounded to this.
    current_step_ua: Positive | None = None
    #: Times reach the class rounded to this.
    time_step_us: Positive | None = None
    #: The `[least, most]` of any of these quantities.
    ranges: dict[Quantity, Range] = Field(default_factory=dict)
    #: How many trains it holds, if they must be uploaded beforehand.
    max_loaded: Annotated[int, Field(ge=1)] | None = None
    #: How long an upload takes.
    load_s: LoadSeconds = LOAD_S
    #: Passed to the class as keyword arguments.
    options: dict[str, str | bool | int | float] = Field(default_factory=dict)

    def capabilities(self, channels: list[str]) -> Capabilities:
        stated = self.model_dump(
            include={"current_step_ua", "time_step_us", "ranges", "max_loaded"}
        )
        return Capabilities(kinds=[self.kind], sites=self.sites or channels, **stated)


AcquisitionSettings = (
    OpenEphysSettings | IntanSettings | BlackrockSettings | SpikeGlxSettings | LslSettings
)
StimulatorSettings = (
    IntanStimulatorSettings | PulsePalSettings | CereStimSettings | StimjimSettings | CustomSettings
)


def check_pairing(acquisition: AcquisitionSettings, stimulator: StimulatorSettings) -> None:
    """Raises ValueError if the two sections contradict each other."""
    if isinstance(stimulator, PulsePalSettings):
        if (stimulator.sync_output is None) != (acquisition.sync_line is None):
            raise ValueError(
                "give both stimulator.sync_output and acquisition.sync_line, or neither"
            )
    elif isinstance(stimulator, CereStimSettings):
        if stimulator.wiring is None and acquisition.system != "blackrock":
            raise ValueError(f"a CereStim beside {acquisition.system} needs stimulator.wiring")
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
    if isinstance(acquisition, LslSettings):
        uncertainty_ms += math.ceil(acquisition.bin_ms or 0)  # only whole bins are blanked
    return uncertainty_ms, uncertainty_ms + stimulator.recovery_ms
