"""Stimjim, the open current source, with its stimjimPulser firmware."""

import re
import time
from contextlib import suppress
from typing import Any

from protocols.stimuli import BiphasicTrain, Stimulus
from rig.bridges.acquisition.base import Edge
from rig.bridges.stimulators.base import ComplianceLimit, Stimulator, sync_doubt
from rig.bridges.stimulators.serial_port import REPLY_S, open_port
from rig.config.hardware import StimjimSettings
from rig.errors import RigError

_SLOT = 99
_POLL_S = 0.0005
_CURRENT, _GROUNDED = 1, 3
#: Ends any half line that another program left. "T5" would fire; "T5999" names no train.
_SPOIL = "999"
#: Both trigger inputs become sync outputs, both timers stop, and both outputs are grounded.
_HALT = ("R0,0,1", "R1,0,1", "T-1", "U-1", f"M0,{_GROUNDED}", f"M1,{_GROUNDED}")
_HALTED = rf"Set channel 1 to mode {_GROUNDED}"
_TABLE = rf"(?s)PulseTrain\[{_SLOT}\](.*?)-{{34}}"
_COMPLETE = re.compile(r"Train complete\. Delivered (\d+) pulses")
_MEASURED = re.compile(r"Stage \d\s*(-?\d+)uA,\s*(-?\d+)uA,")
#: How far the measured current may be from the asked: a share, and its converter's step.
_TOLERANCE, _RESOLUTION_UA = 0.15, 1.0


class Stimjim(Stimulator):
    """It measures the current at the end of each phase, which is the proof of a delivery."""

    def __init__(self, settings: StimjimSettings) -> None:
        self._settings = settings
        self._port: Any = None
        self._heard = self._report = ""
        self._open()

    def prepare(self, site: str, stimulus: Stimulus) -> None:
        assert isinstance(stimulus, BiphasicTrain)
        try:
            self._settings.check_train(stimulus)
        except ValueError as error:
            raise RigError(str(error)) from error
        self.stop()  # a timer that is running would play the new definition at once
        self._train, self._output = stimulus, self._settings.wiring[site]
        (first_ua, first_us), (second_ua, second_us) = stimulus.phases
        sign = -1 if stimulus.cathodic_first else 1
        phases = (
            (sign * first_ua, first_us),
            (0, stimulus.interphase_us),
            (-sign * second_ua, second_us),
        )
        # A stage of no length would last over an hour: the firmware subtracts its own delay.
        stages = [(*self._pair(round(ua), 0), round(us)) for ua, us in phases if us]
        period_us = round(1e6 / stimulus.frequency_hz)
        # Halfway between the last pulse and the next, since a pulse that begins is given whole.
        head = (
            *self._pair(_CURRENT, _GROUNDED),
            period_us,
            stimulus.pulses * period_us - period_us // 2,
        )
        line = ";".join(",".join(map(str, part)) for part in [(_SLOT, *head), *stages])
        table = self._ask(_TABLE, f"S{line}")[1]
        found = re.findall(r"(?:\]:|period:|duration:)\s+(\d+)", table)
        for us, *amplitudes in re.findall(r"(\d+) usec\s+(-?\d+)uA\s+(-?\d+)uA", table):
            found += [*amplitudes, us]
        if found != [str(number) for part in (head, *stages) for number in part]:
            raise RigError(
                f"Stimjim did not take the train S{line}: is its firmware stimjimPulser?"
            )
        self._stages = len(stages)

    def fire(self) -> None:
        self._report = ""
        self._ask(rf"Started T train with parameters of PulseTrain {_SLOT}", f"T{_SLOT}")

    def is_playing(self) -> bool:
        self._read()
        if len(_MEASURED.findall(self._heard)) < self._stages:
            return True
        self._report = self._heard
        return False

    def stop(self) -> None:
        if self._port is None:
            self._open()
        else:
            self._ask(_HALTED, *_HALT)

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(OSError):
                port.close()

    def doubt(self, edges: list[Edge], ticks_per_second: float) -> str | None:
        train, complete = self._train, _COMPLETE.search(self._report)
        if not complete or int(complete[1]) != train.pulses:
            return f"Stimjim reports {complete[1] if complete else 'no'} pulses of {train.pulses}"
        stages = [int(each[self._output]) for each in _MEASURED.findall(self._report)]
        # From one phase to the other, which cancels the converter's offset.
        measured_ua = (stages[-1] - stages[0]) / (2 if train.cathodic_first else -2)
        asked_ua = sum(microamps for microamps, _ in train.phases) / 2
        slack_ua = _TOLERANCE * asked_ua + _RESOLUTION_UA
        text = f"Stimjim measured {measured_ua:g} µA, where {asked_ua:g} µA were due"
        if measured_ua < asked_ua - slack_ua:
            raise ComplianceLimit(text)
        if measured_ua > asked_ua + slack_ua:
            return text
        busy_ms = train.pulses * 1000 / train.frequency_hz
        return sync_doubt(edges, ticks_per_second, busy_ms, busy_ms)

    def _pair(self, ours: int, other: int) -> tuple[int, int]:
        return (other, ours) if self._output else (ours, other)

    def _open(self) -> None:
        self._port = open_port(self._settings.port, "Stimjim", timeout_s=0)
        self._ask(_HALTED, _SPOIL, *_HALT)

    def _ask(self, reply: str, *lines: str) -> re.Match[str]:
        """Send the lines, and read up to the end of a reply. What follows it is kept."""
        self._heard, give_up_at = "", time.perf_counter() + REPLY_S
        try:
            self._port.write("".join(f"{line}\n" for line in lines).encode())
        except OSError as error:
            raise self._lost(error) from error
        while not (match := re.search(reply, self._heard)):
            if time.perf_counter() > give_up_at:
                self.close()
                raise RigError(f"no Stimjim answers at {self._settings.port}: check the port")
            if not self._read():
                time.sleep(_POLL_S)
        self._heard = self._heard[match.end() :]
        return match

    def _read(self) -> bool:
        """All that has come, if anything. Over a socket, `in_waiting` never exceeds 1."""
        try:
            data = self._port.read(4096)
        except OSError as error:
            raise self._lost(error) from error
        self._heard += data.decode(errors="replace")
        return bool(data)

    def _lost(self, error: OSError) -> RigError:
        self.close()
        return RigError(f"lost Stimjim at {self._settings.port}: {error}")
