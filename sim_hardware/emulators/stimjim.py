"""Stimjim's stimjimPulser firmware, on a loopback port that pyserial opens as `socket://`."""

import math
import re
import socket
import threading
from dataclasses import dataclass, field
from typing import Any

from sim_hardware.emulators.base import Port
from sim_hardware.emulators.bench import ENDLESS_TICKS, RATE_HZ, Bench, Output

_SLOTS = 100
_CURRENT, _GROUNDED = 1, 3
_MODES = ("Voltage output", "Current output", "No output (high-Z)", "No output (grounded)")
_MICROAMPS_PER_DAC, _MICROAMPS_PER_ADC = 0.1017, 0.85
#: Its offset is measured on the voltage input, and so is wrong for the current.
_ADC_OFFSET_UA = 2.0
_COMPLIANCE_V = 13.7
_RULE = "-" * 34


@dataclass
class _Slot:
    modes: tuple[int, int] = (_GROUNDED, _GROUNDED)
    period_us: int = 10_000
    duration_us: int = 500_000
    #: The amplitude of each output, and the µs.
    stages: list[tuple[int, ...]] = field(default_factory=list)


class StimjimEmulator:
    """Its outputs lead to the channels in `wired`. The sync line follows either of them."""

    def __init__(self, bench: Bench, wired: list[int], sync_line: int | None) -> None:
        self.sync_line = sync_line
        self.load_ohms = 50_000.0
        #: The slot that each trigger input starts.
        self.triggers: dict[int, int] = {}
        self._bench, self._wired = bench, wired
        self._slots = [_Slot() for _ in range(_SLOTS)]
        #: Of the two timers, "T" and "U".
        self._playing: dict[str, tuple[list[Output], threading.Timer]] = {}
        self._dac_ua, self._steady = [0.0, 0.0], {0: list[Output](), 1: list[Output]()}
        #: Half a line stays here from one client to the next.
        self._line = b""
        self._lock = threading.RLock()
        self.port = Port(self._serve)

    def section(self, channel_ids: list[str]) -> dict[str, Any]:
        return {
            "system": "stimjim",
            "port": f"socket://127.0.0.1:{self.port.number}",
            "wiring": {channel_ids[index]: output for output, index in enumerate(self._wired)},
        }

    def raise_input(self, number: int) -> None:
        if number in self.triggers:
            self._start("TU"[number], self.triggers[number])

    def close(self) -> None:
        for timer in "TU":
            self._end(timer)
        self.port.close()

    def _serve(self, client: socket.socket) -> None:
        while data := client.recv(4096):
            with self._lock:
                *lines, self._line = (self._line + data).split(b"\n")
                for line in lines:
                    self._obey(line.decode().removesuffix("\r"))

    def _obey(self, line: str) -> None:
        verb, numbers = line[:1], [int(word) for word in re.findall(r"-?\d+", line)]
        first, second, third = [*numbers, 0, 0, 0][:3]
        if verb in ("S", "T", "U") and first >= _SLOTS:
            self._print("Invalid PulseTrain index.")
        elif verb == "S":
            self._define(first, numbers[1:])
        elif verb in ("T", "U") and first < 0:
            self._end(verb)
            self._print(f"Forcing {verb} train to stop")
        elif verb in ("T", "U"):
            self._start(verb, first)
        elif verb == "R" and second >= 0 and not third:
            self.triggers[first] = second
            self._print(f"Attaching interrupt to IN{first} to run PulseTrain[{second}]")
        elif verb == "R":
            self.triggers.pop(first, None)
            self._print(f"Detaching interrupt to IN{first}")
            self._print(
                f"Programming IN{first} as output that indicates activity on output {first}"
            )
        elif verb == "A":
            self._dac_ua[first] = second * _MICROAMPS_PER_DAC
            self._print(f"Set channel {first} to amplitude {second}")
        elif verb == "M":
            self._connect(first, second)
            self._print(f"Set channel {first} to mode {second}")

    def _connect(self, output: int, mode: int) -> None:
        self._bench.cut_outputs(self._steady[output])
        if mode == _CURRENT and self._dac_ua[output]:
            phases = [(self._dac_ua[output], 1e6)]
            steady = Output(0, ENDLESS_TICKS, self._wired[output], phases=phases, period_us=1e6)
            self._steady[output] = [steady]
            self._bench.put_out([steady])

    def _define(self, index: int, numbers: list[int]) -> None:
        if len(numbers) >= 4:
            stages = [tuple(numbers[at : at + 3]) for at in range(4, len(numbers) - 2, 3)]
            self._slots[index] = _Slot((numbers[0], numbers[1]), numbers[2], numbers[3], stages)
        slot = self._slots[index]
        units = ["uA" if mode else "mV" for mode in slot.modes]
        self._print(
            _RULE,
            f"Parameters for PulseTrain[{index}]",
            *(f"  mode[ch{n}]: {mode} ({_MODES[mode]})" for n, mode in enumerate(slot.modes)),
            f"  period:    {slot.period_us} usec ({slot.period_us / 1e6:.3f} sec, "
            f"{1e6 / slot.period_us:.3f} Hz)",
            f"  duration:  {slot.duration_us} usec ({slot.duration_us / 1e6:.3f} sec)",
            "",
            "  stage    duration     output0   output1",
            *(
                f"   {n:2d}  {us:7d} usec {first:8d}{units[0]} {second:8d}{units[1]}"
                for n, (first, second, us) in enumerate(slot.stages)
            ),
            _RULE,
            "",
        )

    def _start(self, timer: str, index: int) -> None:
        self._end(timer)
        slot = self._slots[index]
        # Each tick of the timer gives a whole pulse, until one finds that the time is up.
        pulses = math.ceil(slot.duration_us / slot.period_us)
        length_us = (pulses - 1) * slot.period_us + sum(stage[2] for stage in slot.stages)
        trains = {
            output: Output(
                0,
                math.ceil(length_us * RATE_HZ / 1e6),
                self._wired[output],
                phases=[(stage[output], stage[2]) for stage in slot.stages],
                period_us=slot.period_us,
                pulses=pulses,
            )
            for output, mode in enumerate(slot.modes)
            if mode == _CURRENT and slot.stages
        }
        busy_s = pulses * slot.period_us / 1e6
        sync = [Output(0, round(busy_s * RATE_HZ), line=self.sync_line)] if trains else []
        report = threading.Timer(busy_s + self._bench.late_s, self._report, [slot, pulses, trains])
        report.daemon = True
        self._playing[timer] = [*trains.values(), *sync], report
        self._bench.put_out(self._playing[timer][0])
        self._print("", f"Started {timer} train with parameters of PulseTrain {index}")
        report.start()

    def _end(self, timer: str) -> None:
        if timer in self._playing:
            outputs, report = self._playing.pop(timer)
            report.cancel()
            self._bench.cut_outputs(outputs)

    def _report(self, slot: _Slot, pulses: int, trains: dict[int, Output]) -> None:
        def measured(output: int, stage: tuple[int, ...]) -> str:
            if output not in trains:
                return f"{0:6d}{'uA' if slot.modes[output] else 'mV'},          "
            is_open = trains[output].reached_index is None
            most_ua = 0 if is_open else 1e6 * _COMPLIANCE_V / self.load_ohms
            microamps = max(min(stage[output], most_ua), -most_ua) + _ADC_OFFSET_UA
            return (
                f"{int(round(microamps / _MICROAMPS_PER_ADC) * _MICROAMPS_PER_ADC):6d}uA,          "
            )

        with self._lock:
            self._print(
                f"Train complete. Delivered {pulses} pulses.",
                "Current/Voltage by stage: ",
                "           Ch0                Ch1 ",
                *(f"Stage {n}{measured(0, s)}{measured(1, s)}" for n, s in enumerate(slot.stages)),
            )

    def _print(self, *lines: str) -> None:
        self.port.send("".join(f"{line}\r\n" for line in lines).encode())
