"""Intan's RHX software with an RHS controller: its command, waveform and spike ports."""

import socket
import struct
import threading
import time
from dataclasses import replace
from typing import Any

import numpy as np

from sim_hardware.emulators.base import OnRequestPort, Port, Recorder
from sim_hardware.emulators.bench import ENDLESS_TICKS, RATE_HZ, Bench, Output, Stretch, current_ua

STEP_UA = 0.5

_UPLOAD_S, _CHANNEL_UPLOAD_S = 0.3, 0.005
#: Another thread opens a data port, some time after the command has been answered.
_LISTEN_S = 0.03
_PORT_CHANNELS = 32
_NEGATIVE, _COMPLIANCE = 1 << 8, 1 << 15
_BLOCK = 128
_BOOLEAN = ("False", "True")
#: Each parameter's choices, the default first; or its default, least and most.
_CHANNEL_PARAMETERS: dict[str, tuple[Any, ...]] = {
    "TCPDataOutputEnabled": _BOOLEAN,
    "TCPDataOutputEnabledSpike": _BOOLEAN,
    "TCPDataOutputEnabledStim": _BOOLEAN,
    "StimEnabled": _BOOLEAN,
    "EnableAmpSettle": ("True", "False"),
    "MaintainAmpSettle": _BOOLEAN,
    "EnableChargeRecovery": _BOOLEAN,
    "Shape": ("Biphasic", "BiphasicWithInterphaseDelay", "Triphasic"),
    "Polarity": ("NegativeFirst", "PositiveFirst"),
    "Source": ("DigitalIn01", *(f"KeyPressF{key}" for key in range(1, 9))),
    "TriggerEdgeOrLevel": ("Edge", "Level"),
    "TriggerHighOrLow": ("High", "Low"),
    "PulseOrTrain": ("SinglePulse", "PulseTrain"),
    "NumberOfStimPulses": (2, 0, 256),
    "FirstPhaseAmplitudeMicroAmps": (0, 0, 2550),
    "SecondPhaseAmplitudeMicroAmps": (0, 0, 2550),
    "FirstPhaseDurationMicroseconds": (100, 0, 5000),
    "SecondPhaseDurationMicroseconds": (100, 0, 5000),
    "InterphaseDelayMicroseconds": (100, 0, 5000),
    "PostTriggerDelayMicroseconds": (0, 0, 500_000),
    "PreStimAmpSettleMicroseconds": (0, 0, 500_000),
    "PostStimAmpSettleMicroseconds": (1000, 0, 500_000),
    "PostStimChargeRecovOnMicroseconds": (0, 0, 1_000_000),
    "PostStimChargeRecovOffMicroseconds": (0, 0, 1_000_000),
    "PulseTrainPeriodMicroseconds": (10_000, 0, 1_000_000),
    "RefractoryPeriodMicroseconds": (1000, 0, 1_000_000),
}
_NAMES = {name.lower(): name for name in _CHANNEL_PARAMETERS}
_DIGITAL_IN = "DIGITAL-IN-01"


class IntanEmulator(Recorder):
    """Success is silent, replies run together, and nothing is in force until it is uploaded."""

    block_samples = 10 * _BLOCK

    def __init__(self, bench: Bench, first_sample: int = 0) -> None:
        super().__init__(bench, first_sample)
        self.run_mode = "Run"
        self.commands: list[str] = []
        #: As in RHX's demonstration mode, where an upload is ignored in silence.
        self.ignores_uploads = False
        defaults = {name: legal[0] for name, legal in _CHANNEL_PARAMETERS.items()}
        owners = [*self.channel_ids(), _DIGITAL_IN, "DIGITAL-OUT-01"]
        self.settings = {owner: dict(defaults) for owner in owners}
        self.uploaded: dict[str, dict[str, Any]] = {}
        self._upload_ends_at = 0.0
        #: After a client it stays shut, until the operator sets `is_open` again.
        self.command_port = Port(self._serve, once=True)
        self._data_ports = {kind: OnRequestPort() for kind in ("waveform", "spike")}
        #: What is left of the trains that a stop cut. It plays at the next start.
        self._unfinished: list[Output] = []

    def section(self) -> dict[str, Any]:
        ports = {f"{kind}_port": port.number for kind, port in self._data_ports.items()}
        return {"system": "intan", "port": self.command_port.number, **ports}

    def channel_ids(self) -> list[str]:
        places = (divmod(index, _PORT_CHANNELS) for index in range(self.bench.n_channels))
        return [f"{'ABCD'[port]}-{number:03d}" for port, number in places]

    def press(self, key: str) -> None:
        """A function key, such as "f1", from the keyboard or the command port."""
        trains = [
            _train(self.channel_ids().index(channel), values)
            for channel, values in self.uploaded.items()
            if values["StimEnabled"] == "True" and values["Source"].lower() == f"keypress{key}"
        ]
        if self.run_mode != "Stop":
            self.bench.put_out(trains)

    def set_run_mode(self, mode: str) -> str:
        if mode == "Stop":
            if self.run_mode == "Stop":
                return "Board must be running in order to stop"
            self._freeze_sequencers()
        elif self.run_mode != "Stop":
            return "Board must be stopped in order to start running"
        else:
            self.restart()
            self.bench.cut_outputs()
            self.bench.put_out(self._unfinished)
            self._unfinished = []
        self.run_mode = mode
        return ""

    def close(self) -> None:
        super().close()
        self.command_port.close()
        for port in self._data_ports.values():
            port.close()

    def _serve(self, client: socket.socket) -> None:
        while text := client.recv(4096).decode():  # each read is parsed alone
            commands = [each.strip() for each in text.split(";") if each.strip()]
            self.commands += commands
            replies = (self._obey(number, each) for number, each in enumerate(commands, start=1))
            client.sendall("".join(replies).encode())

    def _obey(self, number: int, command: str) -> str:
        match command.lower().split():
            case ["get", name]:
                return self._get(name)
            case ["set", "runmode", mode]:
                return self.set_run_mode(mode.title())
            case ["set", "tcpnumberdatablocksperwrite", blocks]:
                if self.run_mode != "Stop":
                    return "TCPNumberDataBlocksPerWrite cannot be set while controller is running."
                self.block_samples = int(blocks) * _BLOCK
                return ""
            case ["set", name, value]:
                return self._set(name, value)
            case ["execute", action, *arguments]:
                return self._execute(action, *arguments)
        return f"Error - Command {number}: Unrecognized command"

    def _get(self, name: str) -> str:
        general = {
            "RunMode": self.run_mode,
            "Type": "ControllerStimRecord",
            "SampleRateHertz": RATE_HZ,
            "StimStepSizeMicroAmps": STEP_UA,
            "UploadInProgress": time.perf_counter() < self._upload_ends_at,
        }
        for known, value in general.items():
            if name == known.lower():
                return f"Return: {known} {value}"
        owner, _, name = name.partition(".")
        if name == "numberamplifierchannels" and owner in ("a", "b", "c", "d"):
            count = sum(each.startswith(owner.upper()) for each in self.channel_ids())
            return f"Return: NumberAmplifierChannels {count}"
        if owner.upper() not in self.settings or name not in _NAMES:
            return "Unrecognized parameter"
        value = self.settings[owner.upper()][_NAMES[name]]
        return f"Return: {_NAMES[name]} {value if isinstance(value, str) else format(value, 'g')}"

    def _set(self, path: str, text: str) -> str:
        owner, _, name = path.partition(".")
        if owner.upper() not in self.settings or name not in _NAMES:
            return "Unrecognized parameter"
        name, legal = _NAMES[name], _CHANNEL_PARAMETERS[_NAMES[name]]
        if isinstance(legal[0], str):
            value = next((choice for choice in legal if choice.lower() == text), None)
            acceptable = "".join(f"{choice};" for choice in legal)
        else:
            value = float(text) if legal[1] <= float(text) <= legal[2] else None
            acceptable = f"[ {legal[1]} , {legal[2]} ]"
        if value is None:
            return f"Invalid value for {name} command. Acceptable: {acceptable}"
        self.settings[owner.upper()][name] = value
        return ""

    def _freeze_sequencers(self) -> None:
        """A stop does not reset them, nor does it tell a chip to end the phase that it is in."""
        now_tick = self.bench.now_tick()
        running = [each for each in self.bench.outputs if each.phases]
        running = [each for each in running if each.offset_tick > now_tick]
        stuck = []
        for train in running:
            if microamps := float(current_ua(train, np.array([now_tick]))[0]):
                phases = [(microamps, 1e6)]
                stuck.append(Output(0, ENDLESS_TICKS, train.channel_index, None, 0, phases, 1e6))
            rest = replace(train, onset_tick=0, offset_tick=train.offset_tick - now_tick)
            self._unfinished.append(rest)
        self.bench.cut_outputs(running)
        self.bench.put_out(stuck)

    def _execute(self, action: str, argument: str = "") -> str:
        for kind, port in self._data_ports.items():
            if action == f"connecttcp{kind}dataoutput":
                threading.Timer(_LISTEN_S, port.listen).start()
                return ""
            if action == f"disconnecttcp{kind}dataoutput":
                port.hang_up()
                return ""
        if action == "clearalldataoutputs":
            for values in self.settings.values():
                values.update({name: "False" for name in values if name.startswith("TCP")})
        elif action == "uploadstimparameters":
            return self._upload(argument.upper())
        elif action == "manualstimtriggerpulse":
            self.press(argument)
        else:
            return "Unrecognized action"
        return ""

    def _upload(self, channel: str) -> str:
        if time.perf_counter() < self._upload_ends_at:
            return "Error - Another upload cannot be started until the previous upload completes"
        if self.run_mode != "Stop":
            if not channel:
                return "UploadStimParameters cannot be executed while the board is running"
            self.is_unplugged = True  # one channel's has no such guard, and halts the controller
        if not self.ignores_uploads:
            names = [name for name in self.channel_ids() if channel in ("", name)]
            self.uploaded |= {name: dict(self.settings[name]) for name in names}
            self._upload_ends_at = time.perf_counter() + (
                _CHANNEL_UPLOAD_S if channel else _UPLOAD_S
            )
        return ""

    def _emit(self, stretch: Stretch, first_sample: int, restarted: bool) -> None:
        if self.is_unplugged:
            for port in self._data_ports.values():
                port.hang_up()
        elif self.run_mode != "Stop" and not self._restart_is_due:
            self._data_ports["waveform"].send(self._waveforms(stretch, first_sample))
            self._data_ports["spike"].send(self._spikes(stretch))

    def _waveforms(self, stretch: Stretch, first_sample: int) -> bytes:
        ticks = np.arange(stretch.start_tick, stretch.stop_tick)
        samples = (first_sample + np.arange(len(ticks))) % 2**32
        columns: list[np.ndarray] = [samples & 0xFFFF, samples >> 16]
        voltage = self.bench.microvolts(stretch)
        for index, channel in enumerate(self.channel_ids()):
            if self.settings[channel]["TCPDataOutputEnabled"] == "True":
                columns.append(np.round(voltage[:, index] / 0.195) + 32_768)
            if self.settings[channel]["TCPDataOutputEnabledStim"] == "True":
                own = [each for each in stretch.trains if each.channel_index == index]
                columns.append(_stimulation_words(own, self.settings[channel], ticks))
        if self.settings[_DIGITAL_IN]["TCPDataOutputEnabled"] == "True":
            columns.append(stretch.digital_words)
        blocks = np.split(np.column_stack(columns).astype("<u2"), len(ticks) // _BLOCK)
        return b"".join(bytes.fromhex("087af02e") + block.tobytes() for block in blocks)

    def _spikes(self, stretch: Stretch) -> bytes:
        spikes = zip(stretch.ticks.tolist(), stretch.channel_indices.tolist(), strict=True)
        events = [(*spike, 1) for spike in spikes] + [(*each, 1) for each in stretch.artefacts()]
        events.append((stretch.start_tick, 0, 128))  # "likely artifact"
        channels = self.channel_ids()
        return b"".join(
            bytes.fromhex("0f71e23a")
            + channels[index].encode()
            + struct.pack("<IB", (tick + self.counter_offset) % 2**32, id)
            for tick, index, id in sorted(events)
            if self.settings[channels[index]]["TCPDataOutputEnabledSpike"] == "True"
        )


def _stimulation_words(trains: list[Output], values: dict[str, Any], ticks: np.ndarray) -> Any:
    """The controller says only whether current is on, and its sign. RHX adds its own setting."""
    sizes = [values[f"{name}PhaseAmplitudeMicroAmps"] for name in ("First", "Second")]
    steps = [min(round(microamps / STEP_UA), 255) for microamps in sizes]
    negative, positive = steps if values["Polarity"] == "NegativeFirst" else steps[::-1]
    words = np.zeros(len(ticks), int)
    for train in trains:
        flag = _COMPLIANCE if train.reached_index is None else 0
        microamps = current_ua(train, ticks)
        words[microamps < 0] = flag | _NEGATIVE | negative
        words[microamps > 0] = flag | positive
    return words


def _train(index: int, values: dict[str, Any]) -> Output:
    """On the controller's steps and samples. A phase of over 255 steps is not applied."""

    def microseconds(name: str) -> float:
        return round(values[f"{name}Microseconds"] * RATE_HZ / 1e6) * 1e6 / RATE_HZ

    def microamps(name: str) -> float:
        steps = round(values[f"{name}PhaseAmplitudeMicroAmps"] / STEP_UA)
        return steps * STEP_UA if steps <= 255 else 0.0

    sign = -1 if values["Polarity"] == "NegativeFirst" else 1
    pause_us = microseconds("InterphaseDelay") if values["Shape"] != "Biphasic" else 0.0
    phases = [
        (sign * microamps("First"), microseconds("FirstPhaseDuration")),
        (0.0, pause_us),
        (-sign * microamps("Second"), microseconds("SecondPhaseDuration")),
    ]
    pulses = int(values["NumberOfStimPulses"]) if values["PulseOrTrain"] == "PulseTrain" else 1
    # The sequencer spends one more sample on going back to the start of the pulse.
    period_us = microseconds("PulseTrainPeriod") + 1e6 / RATE_HZ
    length_us = (pulses - 1) * period_us + sum(width_us for _, width_us in phases)
    onset_tick = round(microseconds("PostTriggerDelay") * RATE_HZ / 1e6)
    offset_tick = onset_tick + round(length_us * RATE_HZ / 1e6)
    return Output(onset_tick, offset_tick, index, phases=phases, period_us=period_us, pulses=pulses)
