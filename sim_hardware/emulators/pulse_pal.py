"""Pulse Pal 2's firmware, on a loopback port that pyserial opens as `socket://`."""

import itertools
import math
import socket
import threading
from collections.abc import Callable, Iterable
from typing import Any

from sim_hardware.emulators.base import Port
from sim_hardware.emulators.bench import ENDLESS_TICKS, RATE_HZ, Bench, Output

_FIRMWARE = 21
_STALL_S = 0.5
_CYCLE_US = 50
#: The bytes of each parameter's value.
_SIZES = {2: 2, 3: 2, 17: 2} | dict.fromkeys(range(4, 12), 4)
#: At power-up: 5 V pulses for a second, and every output follows trigger input 1.
_DEFAULTS = {1: 0, 2: 49_152, 3: 16_384, 4: 2, 5: 2, 6: 2, 7: 20, 10: 20_000, 11: 0, 12: 1, 13: 0}
#: The parameters of opcode 73. Each group comes for every output in turn.
_WHOLE_PROGRAM = (range(4, 12), (2, 3, 17), (1, 14, 15, 16), (12,), (13,))
_SYNC_OUTPUT = 4
#: What is plugged into the other outputs: a linear isolator, or an LED with a threshold.
_MICROAMPS_PER_VOLT = 10.0
_LED_THRESHOLD_VOLTS, _MILLIWATTS_PER_VOLT = 0.5, 2.0


class PulsePalEmulator:
    """Outputs 1 to 3 lead to the channels in `wired`, and output 4 to a digital line."""

    def __init__(self, bench: Bench, kind: str, wired: list[int], sync_line: int | None) -> None:
        self.received = bytearray()
        self.is_halted = False
        #: Whether the firmware has written outside its arrays.
        self.is_corrupt = False
        self.parameters = {output: dict(_DEFAULTS) for output in (1, 2, 3, 4)}
        #: Outputs whose trains never end. Neither an abort nor the defaults clear this.
        self.looping: set[int] = set()
        #: None: the cable has fallen out.
        self.sync_line = sync_line
        self._bench, self._kind, self._wired = bench, kind, wired
        self._playing: dict[int, Output] = {}
        self._latched: set[int] = set()
        self._lock = threading.RLock()
        self.port = Port(self._serve)

    def section(self, channel_ids: list[str]) -> dict[str, Any]:
        """The `[stimulator]` of a rig file that leads here."""
        calibration = [[0.0, 0.0], [10.0, 10 * _MICROAMPS_PER_VOLT]]
        if self._kind == "light":
            calibration = [[_LED_THRESHOLD_VOLTS, 0.0], [5.5, 5 * _MILLIWATTS_PER_VOLT]]
        return {
            "system": "pulse-pal",
            "port": f"socket://127.0.0.1:{self.port.number}",
            "kind": self._kind,
            "outputs": [
                {"output": output, "site": channel_ids[index], "calibration": calibration}
                for output, index in enumerate(self._wired, start=1)
            ],
        } | ({} if self.sync_line is None else {"sync_output": _SYNC_OUTPUT})

    def click_joystick(self) -> None:
        """Ends every train, or a halt, after which the defaults are back."""
        if self.is_halted:
            self.parameters = {output: dict(_DEFAULTS) for output in self.parameters}
            self.is_halted = False
        self._abort()

    def loop(self, output: int) -> None:
        """Start continuous play, as the joystick's menu does."""
        self.looping.add(output)
        self._trigger({output})

    def close(self) -> None:
        self.port.close()

    def _serve(self, client: socket.socket) -> None:
        unread, replies = bytearray(), bytearray()

        def read(size: int, timeout_s: float | None = _STALL_S) -> int:
            while len(unread) < size:
                client.sendall(replies)
                replies.clear()
                client.settimeout(timeout_s)
                if not (data := client.recv(4096)):
                    raise ConnectionError
                unread.extend(data)
                self.received += data
            value = int.from_bytes(unread[:size], "little")
            del unread[:size]
            return value

        while True:
            if read(1, None) == 213 and not self.is_halted:
                try:
                    replies += self._obey(read(1), read)
                except TimeoutError:
                    self.is_halted = True

    def _obey(self, opcode: int, read: Callable[[int], int]) -> bytes:
        if opcode == 72:
            return bytes([75]) + _FIRMWARE.to_bytes(4, "little")
        if opcode == 73:
            with self._lock:
                for numbers in _WHOLE_PROGRAM:
                    for output, number in itertools.product(self.parameters, numbers):
                        self.parameters[output][number] = read(_SIZES.get(number, 1))
                read(2)  # the trigger inputs' modes
                self._follow_parameters()
            return bytes([1])
        if opcode == 74:
            parameter, output = read(1), read(1)
            self.parameters[output][parameter] = value = read(_SIZES.get(parameter, 1))
            # Reading four bytes overwrites the output's index with the third of them.
            self.is_corrupt |= value >> 16 & 0xFF > 3
            self._follow_parameters()
            return bytes([1])
        if opcode == 82:
            output, is_on = read(1), read(1)
            if is_on:
                self.loop(output)
            else:
                self.looping.discard(output)
                self._abort([output])
            return bytes([1])
        if opcode == 77:
            mask = read(1)
            self._trigger({output for output in self.parameters if mask >> (output - 1) & 1})
        elif opcode in (80, 81):
            self._abort()
        return b""

    def _abort(self, outputs: Iterable[int] = (1, 2, 3, 4)) -> None:
        with self._lock:
            self._bench.cut_outputs([self._playing.pop(n) for n in outputs if n in self._playing])
            self._release_latched()

    def _follow_parameters(self) -> None:
        """An output that is looping plays whatever it is given, at once."""
        for output in self.looping & self._playing.keys():
            self._abort([output])
            self._trigger({output})

    def _release_latched(self) -> None:
        with self._lock:
            latched, self._latched = self._latched, set()
            self._trigger(latched)

    def _trigger(self, outputs: set[int]) -> None:
        with self._lock:
            now_tick, started = self._bench.now_tick(), {}
            for output in outputs:
                playing = self._playing.get(output)
                if playing and playing.offset_tick > now_tick:
                    self._latched.add(output)
                    wait_s = (playing.offset_tick - now_tick) / RATE_HZ + 0.001
                    timer = threading.Timer(wait_s, self._release_latched)
                    timer.daemon = True
                    timer.start()
                elif train := self._train(output):
                    train.offset_tick += ENDLESS_TICKS * (output in self.looping)
                    started[output] = train
                elif output in self.looping:  # at 0 V
                    self._playing[output] = Output(now_tick, now_tick + ENDLESS_TICKS)
            self._playing |= started
            self._bench.put_out(list(started.values()))

    def _train(self, output: int) -> Output | None:
        """What an output's parameters make of a trigger, if anything."""
        values = self.parameters[output]
        first_volts, second_volts = ((values[number] - 32_768) / 3276.8 for number in (2, 3))
        onset_tick = round(values[11] * _CYCLE_US * RATE_HZ / 1e6)
        train = Output(onset_tick, onset_tick + math.ceil(values[10] * _CYCLE_US * RATE_HZ / 1e6))
        if output == _SYNC_OUTPUT:
            train.line = self.sync_line
            return train if first_volts > 2 and self.sync_line is not None else None
        if not first_volts or output > len(self._wired):
            return None
        train.channel_index = self._wired[output - 1]
        if self._kind == "light":
            train.power_mw = max(first_volts - _LED_THRESHOLD_VOLTS, 0) * _MILLIWATTS_PER_VOLT
            return train
        stages = [(first_volts, values[4]), (0, values[5]), (second_volts, values[6])]
        stages = stages if values[1] else stages[:1]
        train.phases = [
            (volts * _MICROAMPS_PER_VOLT, cycles * _CYCLE_US) for volts, cycles in stages
        ]
        period = sum(cycles for _, cycles in stages) + values[7]
        train.period_us, train.pulses = period * _CYCLE_US, math.ceil(values[10] / period)
        return train
