"""A CereStim R96 and the rules of its library. `fake_cerestim` is the other end of its port.

The library is closed: the rules are those of its header and of the notes on each call.
"""

import json
import math
import socket
import time
from dataclasses import dataclass
from typing import Any

from sim_hardware.emulators.base import Port
from sim_hardware.emulators.bench import ENDLESS_TICKS, RATE_HZ, Bench, Output

SERIAL_NUMBER = 15_623
RESULTS = {
    "BSUCCESS": 0,
    "BINVALIDPARAMS": -8,
    "BDISCONNECTED": -9,
    "BCONNECTED": -10,
    "BSEQUENCEERROR": -102,
    "BINVALIDCHANNEL": -104,
    "BINVALIDCONFIG": -105,
    "BINVALIDVOLTAGE": -108,
    "BINVALIDAMPLITUDE": -109,
    "BINVALIDPULSES": -111,
    "BINVALIDINTERPULSE": -113,
    "BINVALIDINTERPHASE": -114,
    "BMODULEUNAVAILABLE": -118,
    "BCONFIGNOTACTIVE": -120,
    "BPHASENOTBALANCED": -122,
    "BPHASEGREATMAX": -123,
    "BAMPGREATMAX": -124,
    "BVOLTGREATMAX": -126,
    "BINVALIDFREQUENCY": -129,
    "BFREQUENCYGREATMAX": -130,
}
STOPPED, PAUSED, PLAYING, WRITING, AWAITING_TRIGGER = range(5)
_HARD_CHARGE_PC = 215 * 65_535
_CALLS_BEFORE_CONNECTING = {"scanForDevices", "setDevice", "connect"}
_CALLS_IN_ANY_STATE = {"readSequenceStatus", "disconnect", "isSafetyDisabled", "isDeviceLocked"}
#: The states in which a call is allowed. Any other needs the stimulator to be stopped.
_STATES = {
    "autoStimulus": {WRITING},
    "endOfSequence": {WRITING},
    "play": {STOPPED, PAUSED},
    "pause": {PLAYING},
    "stop": {PLAYING, PAUSED},
    "stopTriggerStimulus": {AWAITING_TRIGGER},
}


class _Refused(Exception):
    """Holds the name of a result."""


@dataclass(frozen=True)
class _Pattern:
    afcf: int
    pulses: int
    amp1: int
    amp2: int
    width1: int
    width2: int
    frequency: int
    interphase: int


class CereStimEmulator:
    """Its channel n leads to the bench's n-th. All its state outlasts a connection."""

    def __init__(self, bench: Bench, sync_line: int | None) -> None:
        self.sync_line = sync_line
        self.calls: list[str] = []
        self.maxima = {"voltage": 15, "amplitude": 215, "phaseCharge": 50_000, "frequency": 5000}
        self.is_connected = self.is_safety_disabled = False
        self.has_modules = True
        #: From 7, for 4.7 V, to 15, for 9.5 V.
        self.compliance_level = 15
        self._bench, self._state, self._has_device = bench, STOPPED, False
        self._patterns: dict[int, _Pattern] = {}
        self._script: list[tuple[int, int]] = []
        self._playing: list[Output] = []
        self.port = Port(self._serve)

    def section(self, channel_ids: list[str]) -> dict[str, Any]:
        numbered = {channel: number for number, channel in enumerate(channel_ids, start=1)}
        is_straight = all(channel == str(number) for channel, number in numbered.items())
        return {"system": "cerestim"} | ({} if is_straight else {"wiring": numbered})

    @property
    def state(self) -> int:
        if self._state == PLAYING and self._playing[-1].offset_tick <= self._bench.now_tick():
            self._state = STOPPED
        return self._state

    def raise_trigger(self) -> None:
        if self.state == AWAITING_TRIGGER:
            self._put_out(*self._script[0])

    def call(self, name: str, *arguments: int) -> tuple[Any, dict[str, int]]:
        """What the call returns, and the fields of the structure that it fills."""
        self.calls.append(name)
        try:
            if name not in _CALLS_BEFORE_CONNECTING:
                _require(self.is_connected, "BDISCONNECTED")
                allowed = name in _CALLS_IN_ANY_STATE or self.state in _STATES.get(name, {STOPPED})
                _require(allowed, "BSEQUENCEERROR")
            result = self._obey(name, *arguments)
        except _Refused as refusal:
            return RESULTS[str(refusal)], {}
        return (0, result) if isinstance(result, dict) else (result or 0, {})

    def close(self) -> None:
        self.port.close()

    def _serve(self, client: socket.socket) -> None:
        with client.makefile("rb") as lines:
            for line in lines:
                client.sendall(json.dumps(self.call(*json.loads(line))).encode() + b"\n")

    def _obey(self, name: str, *arguments: int) -> Any:
        match name, arguments:
            case "scanForDevices", ():
                return [0, [SERIAL_NUMBER]]
            case "setDevice", (index,):
                _require(index == 0, "BINVALIDPARAMS")
                self._has_device = True
            case "connect", (_,):
                _require(self._has_device, "BINVALIDPARAMS")
                _require(not self.is_connected, "BCONNECTED")
                self.is_connected = True
            case "disconnect", ():
                self.is_connected = False
            case "isSafetyDisabled", ():
                return int(self.is_safety_disabled)
            case "isDeviceLocked", ():
                return 0
            case "getMaxHardCharge", ():
                return _HARD_CHARGE_PC
            case "readSequenceStatus", ():
                return {"status": self.state}
            case "stimulusMaxValues", (writes, *values):
                return self._maximum_values(writes, values)
            case "maxOutputVoltage", (1, level):
                _require(7 <= level <= 15, "BINVALIDVOLTAGE")
                _require(level <= self.maxima["voltage"], "BVOLTGREATMAX")
                self.compliance_level = level
            case "configureStimulusPattern", (number, *values):
                self._configure(number, _Pattern(*values))
            case _:
                self._sequence(name, *arguments)
        return None

    def _sequence(self, name: str, *arguments: int) -> None:
        match name, arguments:
            case "beginningOfSequence", ():
                self._script, self._state = [], WRITING
            case "autoStimulus", (channel, number):
                self._check_stimulus(channel, number)
                self._script.append((channel, number))
            case "endOfSequence" | "stopTriggerStimulus", ():
                self._state = STOPPED
            case "play", (times,):
                _require(bool(self._script), "BSEQUENCEERROR")
                self._put_out(*self._script[0], endless=times == 0)
                self._state = PLAYING
            case "stop" | "pause", ():
                self._bench.cut_outputs(self._playing)
                self._state = STOPPED if name == "stop" else PAUSED
            case "triggerStimulus", (_,):
                self._state = AWAITING_TRIGGER
            case "manualStimulus", (channel, number):  # it is no script, so `stop` cannot end it
                self._check_stimulus(channel, number)
                self._put_out(channel, number)
                time.sleep(self._patterns[number].pulses / self._patterns[number].frequency)
            case _:
                raise _Refused("BINVALIDPARAMS")

    def _maximum_values(self, writes: int, values: list[int]) -> dict[str, int]:
        if writes:
            voltage, amplitude, charge, frequency = values
            _require(7 <= voltage <= 15, "BINVALIDVOLTAGE")
            _require(1 <= amplitude <= 215, "BINVALIDAMPLITUDE")
            _require(charge <= _HARD_CHARGE_PC, "BPHASEGREATMAX")
            _require(4 <= frequency <= 5000, "BINVALIDFREQUENCY")
            self.maxima = dict(zip(self.maxima, values, strict=True))
        return self.maxima

    def _configure(self, number: int, pattern: _Pattern) -> None:
        amplitudes, charge = (pattern.amp1, pattern.amp2), pattern.amp1 * pattern.width1
        _require(1 <= number <= 15, "BINVALIDCONFIG")
        _require(1 <= pattern.pulses <= 255, "BINVALIDPULSES")
        _require(min(amplitudes) >= 1 and max(amplitudes) <= 215, "BINVALIDAMPLITUDE")
        _require(53 <= pattern.interphase <= 65_535, "BINVALIDINTERPHASE")
        _require(4 <= pattern.frequency <= 5000, "BINVALIDFREQUENCY")
        pause_us = 1e6 / pattern.frequency - pattern.width1 - pattern.interphase - pattern.width2
        _require(53 <= pause_us <= 65_535, "BINVALIDINTERPULSE")
        _require(charge == pattern.amp2 * pattern.width2, "BPHASENOTBALANCED")
        _require(max(amplitudes) <= self.maxima["amplitude"], "BAMPGREATMAX")
        _require(charge <= self.maxima["phaseCharge"], "BPHASEGREATMAX")
        _require(pattern.frequency <= self.maxima["frequency"], "BFREQUENCYGREATMAX")
        self._patterns[number] = pattern

    def _check_stimulus(self, channel: int, number: int) -> None:
        _require(1 <= channel <= 96, "BINVALIDCHANNEL")
        _require(number in self._patterns, "BCONFIGNOTACTIVE")
        _require(self.has_modules, "BMODULEUNAVAILABLE")

    def _put_out(self, channel: int, number: int, *, endless: bool = False) -> None:
        pattern = self._patterns[number]
        sign, period_us = -1 if pattern.afcf else 1, 1e6 / pattern.frequency
        phases = [
            (sign * pattern.amp1, pattern.width1),
            (0, pattern.interphase),
            (-sign * pattern.amp2, pattern.width2),
        ]
        length_us = (pattern.pulses - 1) * period_us + sum(width for _, width in phases)
        # The sync output stays high through the pause that follows the last pulse.
        ticks = [math.ceil(us * RATE_HZ / 1e6) for us in (length_us, pattern.pulses * period_us)]
        train_ticks, sync_ticks = [ENDLESS_TICKS] * 2 if endless else ticks
        index = channel - 1 if channel <= self._bench.n_channels else None
        self._playing = [
            Output(0, train_ticks, index, None, 0, phases, period_us, pattern.pulses),
            Output(0, sync_ticks, line=self.sync_line),
        ]
        self._bench.put_out(self._playing)


def _require(condition: bool, result: str) -> None:
    if not condition:
        raise _Refused(result)
