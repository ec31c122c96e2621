"""Sanworks' Pulse Pal 2, which drives a light source or an analogue stimulator with a voltage.

Only the opcodes whose layout is the same in every firmware are used, which leaves out
"program all" and "loop".
"""

import math
import struct
import time
from contextlib import suppress
from typing import Any

import serial

from protocols.stimuli import LightPulse, Stimulus
from rig.bridges.acquisition.base import Edge
from rig.bridges.settings import PULSE_PAL_TICK_US, PulsePalSettings
from rig.bridges.stimulators.base import Stimulator
from rig.errors import RigError

_HANDSHAKE, _PROGRAM, _TRIGGER, _ABORT = (bytes([213, opcode]) for opcode in (72, 74, 77, 80))
#: Each parameter's number and format.
_PARAMETERS = {
    "biphasic": (1, "B"),
    "first_volts": (2, "H"),
    "second_volts": (3, "H"),
    "first_ticks": (4, "I"),
    "interphase_ticks": (5, "I"),
    "second_ticks": (6, "I"),
    "gap_ticks": (7, "I"),
    "burst_ticks": (8, "I"),
    "burst_gap_ticks": (9, "I"),
    "train_ticks": (10, "I"),
    "delay_ticks": (11, "I"),
    "follows_input_1": (12, "B"),
    "follows_input_2": (13, "B"),
    "custom_train": (14, "B"),
    "custom_target": (15, "B"),
    "resting_volts": (17, "H"),
}
_ZERO_VOLTS = 32_768
_SYNC_VOLTS = 5.0
#: The firmware answers the handshake that follows a trigger before the first pulse is due.
_DELAY_TICKS = 20
_REPLY_S = 3.0
#: An output that plays nothing, whatever triggers it. Pulse Pal starts up with 5 V trains.
_IDLE = dict.fromkeys(_PARAMETERS, 0) | {
    "first_volts": _ZERO_VOLTS,
    "second_volts": _ZERO_VOLTS,
    "resting_volts": _ZERO_VOLTS,
    "first_ticks": 2,
    "second_ticks": 2,
    "gap_ticks": 2,
    "train_ticks": 2,
    "delay_ticks": _DELAY_TICKS,
}


class PulsePal(Stimulator):
    def __init__(self, settings: PulsePalSettings) -> None:
        self._settings = settings
        self._outputs = {each.site: each for each in settings.outputs}
        self._port: Any = None
        self._programmed: list[int] = []
        self._train_ticks = 0
        self._busy = False
        self._open()

    def prepare(self, site: str, stimulus: Stimulus) -> None:
        # A trigger during a train would be kept, and fire when that train ends.
        if self._port is None or self._busy:
            self._open()
        output = self._outputs[site]
        if isinstance(stimulus, LightPulse):
            program = _steady(output.volts_for(stimulus.power_mw), _ticks(stimulus.length_ms * 1e3))
        else:
            (first_ua, first_us), (second_ua, second_us) = stimulus.phases
            sign = -1 if stimulus.cathodic_first else 1
            period, widths = _ticks(1e6 / stimulus.frequency_hz), _ticks(stimulus.pulse_us)
            program = _IDLE | {
                "biphasic": 1,
                "first_volts": voltage_code(sign * output.volts_for(first_ua)),
                "second_volts": voltage_code(-sign * output.volts_for(second_ua)),
                "first_ticks": _ticks(first_us),
                "interphase_ticks": _ticks(stimulus.interphase_us),
                "second_ticks": _ticks(second_us),
                "gap_ticks": period - widths,
                # To the end of the last pulse, so that none is cut and no further one begins.
                "train_ticks": (stimulus.pulses - 1) * period + widths,
            }
        self._train_ticks = program["train_ticks"]
        programs = {output.output: program}
        if self._settings.sync_output:
            programs[self._settings.sync_output] = _steady(_SYNC_VOLTS, self._train_ticks)
        self._programmed = list(programs)
        self._program(programs)

    def fire(self) -> None:
        self._busy = True
        self._send(_TRIGGER + bytes([sum(1 << (output - 1) for output in self._programmed)]))

    def stop(self) -> None:
        if self._port is None:
            self._open()
        else:
            self._send(_ABORT)
            self._program(dict.fromkeys(self._programmed, _IDLE))
            self._busy = False

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(OSError):
                port.close()

    def doubt(self, edges: list[Edge], ticks_per_second: float) -> str | None:
        if not edges:
            return None
        expected_ms = self._train_ticks * PULSE_PAL_TICK_US / 1000
        lasted_ms = (edges[-1].tick - edges[0].tick) / ticks_per_second * 1000
        if len(edges) == 2 and abs(lasted_ms - expected_ms) <= 1 + expected_ms / 1000:
            return None
        return (
            f"the sync line changed {len(edges)} times over {lasted_ms:.1f} ms, "
            f"where one pulse of {expected_ms:.1f} ms was due"
        )

    def _open(self) -> None:
        self.close()
        settings = self._settings
        try:
            self._port = serial.serial_for_url(
                settings.port, 115_200, timeout=_REPLY_S, write_timeout=_REPLY_S, exclusive=True
            )
        except (OSError, ValueError) as error:
            raise RigError(
                f"cannot open Pulse Pal at {settings.port} ({error}): "
                "check the cable, and that no other program has the port"
            ) from error
        if (firmware := self._send(b"")) < 20:
            self.close()
            raise RigError(f"{settings.port} is a Pulse Pal 1 (firmware {firmware}): use a model 2")
        outputs = [each.output for each in settings.outputs]
        outputs += [settings.sync_output] if settings.sync_output else []
        # Idle first: the abort releases any trigger that another program left waiting.
        self._program(dict.fromkeys(outputs, _IDLE))
        self._send(_ABORT)
        time.sleep(2 * _DELAY_TICKS * PULSE_PAL_TICK_US / 1e6)
        self._busy = False

    def _program(self, programs: dict[int, dict[str, int]]) -> None:
        messages = [
            _PROGRAM + struct.pack(f"<BB{layout}", number, output, program[name])
            for output, program in programs.items()
            for name, (number, layout) in _PARAMETERS.items()
        ]
        self._send(b"".join(messages), confirmations=len(messages))

    def _send(self, messages: bytes, confirmations: int = 0) -> int:
        """Returns the firmware's version. The handshake proves that all before it was taken."""
        expected = b"\x01" * confirmations + b"K"
        try:
            # In one write: a message that stalls for half a second halts the firmware.
            self._port.write(messages + _HANDSHAKE)
            reply = self._port.read(len(expected) + 4)
        except OSError as error:
            self.close()
            raise RigError(f"lost Pulse Pal at {self._settings.port}: {error}") from error
        if reply[:-4] != expected:
            self.close()
            raise RigError(
                f"no Pulse Pal answers at {self._settings.port}: check the port, and if its "
                "screen shows a communication failure, unplug the outputs and click its joystick"
            )
        return int.from_bytes(reply[-4:], "little")


def voltage_code(volts: float) -> int:
    """Rounded towards 0 V, so that nothing exceeds what was booked and phases stay balanced."""
    steps = min(math.floor(round(abs(volts) * 3276.8, 6)), _ZERO_VOLTS - 1)
    return _ZERO_VOLTS + (steps if volts > 0 else -steps)


def _steady(volts: float, ticks: int) -> dict[str, int]:
    return _IDLE | {"first_volts": voltage_code(volts), "first_ticks": ticks, "train_ticks": ticks}


def _ticks(microseconds: float) -> int:
    return round(microseconds / PULSE_PAL_TICK_US)
