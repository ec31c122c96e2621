"""Sanworks' Pulse Pal 2, which drives a light source or an analogue stimulator with a voltage.

All four outputs are programmed at once. Setting one parameter at a time is no choice: the firmware
then writes outside its arrays for any time of 13.1 s or more.
"""

import math
import struct
import time
from contextlib import suppress
from typing import Any

from protocols.stimuli import LightPulse, Stimulus
from rig.bridges.acquisition.base import Edge
from rig.bridges.stimulators.base import Stimulator, sync_doubt
from rig.bridges.stimulators.serial_port import open_port
from rig.config.hardware import PULSE_PAL_TICK_US, PulsePalSettings
from rig.errors import RigError

_HANDSHAKE, _PROGRAM, _TRIGGER, _LOOP = (bytes([213, opcode]) for opcode in (72, 73, 77, 82))
_OUTPUTS = (1, 2, 3, 4)
#: The groups of a program, each of which is sent for every output in turn.
_LAYOUT = {
    "<8I": (
        "first_ticks",
        "interphase_ticks",
        "second_ticks",
        "gap_ticks",
        "burst_ticks",
        "burst_gap_ticks",
        "train_ticks",
        "delay_ticks",
    ),
    "<3H": ("first_volts", "second_volts", "resting_volts"),
    "<4B": ("biphasic", "custom_train", "custom_target", "custom_loops"),
}
#: No output follows either trigger input, and both inputs are in their normal mode.
_UNLINKED = bytes(10)
#: Ends each train, as an abort would, and also loop mode, which outlasts an abort.
_HALT = [_LOOP + bytes([output, 0]) for output in _OUTPUTS]
_ZERO_VOLTS = 32_768
_SYNC_VOLTS = 5.0
#: The firmware answers the handshake that follows a trigger before the first pulse is due.
_DELAY_TICKS = 20
#: An output that plays nothing, whatever triggers it. Pulse Pal starts up with 5 V trains.
_IDLE = {name: 0 for names in _LAYOUT.values() for name in names} | {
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
        # The joystick can have started a loop, which would play this program at once.
        self._send(*_HALT, _program(programs))

    def fire(self) -> None:
        self._busy = True
        mask = sum(1 << (output - 1) for output in self._programmed)
        self._send(unconfirmed=_TRIGGER + bytes([mask]))

    def stop(self) -> None:
        if self._port is None:
            self._open()
        else:
            self._send(*_HALT, _program({}))
            self._busy = False

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(OSError):
                port.close()

    def doubt(self, edges: list[Edge], ticks_per_second: float) -> str | None:
        length_ms = self._train_ticks * PULSE_PAL_TICK_US / 1000
        return sync_doubt(edges, ticks_per_second, length_ms, length_ms)

    def _open(self) -> None:
        self.close()
        self._port = open_port(self._settings.port, "Pulse Pal")
        if (firmware := self._send()) < 20:
            self.close()
            port = self._settings.port
            raise RigError(f"{port} is a Pulse Pal 1 (firmware {firmware}): use a model 2")
        # Idle first: the halt releases any trigger that another program left waiting.
        self._send(_program({}), *_HALT)
        time.sleep(2 * _DELAY_TICKS * PULSE_PAL_TICK_US / 1e6)
        self._busy = False

    def _send(self, *confirmed: bytes, unconfirmed: bytes = b"") -> int:
        """Returns the firmware's version. The handshake proves that all before it was taken."""
        expected = b"\x01" * len(confirmed) + b"K"
        try:
            # In one write: a message that stalls for half a second halts the firmware.
            self._port.write(b"".join([*confirmed, unconfirmed, _HANDSHAKE]))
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


def _program(programs: dict[int, dict[str, int]]) -> bytes:
    """Any output that is left out is idle."""
    groups = [
        struct.pack(layout, *(programs.get(output, _IDLE)[name] for name in names))
        for layout, names in _LAYOUT.items()
        for output in _OUTPUTS
    ]
    return b"".join([_PROGRAM, *groups, _UNLINKED])


def _steady(volts: float, ticks: int) -> dict[str, int]:
    return _IDLE | {"first_volts": voltage_code(volts), "first_ticks": ticks, "train_ticks": ticks}


def _ticks(microseconds: float) -> int:
    return round(microseconds / PULSE_PAL_TICK_US)
