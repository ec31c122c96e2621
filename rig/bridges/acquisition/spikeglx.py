"""SpikeGLX's remote command server, which gives voltage and no spikes."""

import re
import time
from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray

from rig.bridges.acquisition.base import (
    SILENCE_S,
    SYNC,
    Acquisition,
    Batch,
    Collector,
    choose_channels,
    open_socket,
)
from rig.bridges.acquisition.decimation import Decimator
from rig.bridges.acquisition.detection import SpikeDetector
from rig.config.hardware import SpikeGlxSettings
from rig.errors import RigError
from rig.recordings.wideband import MIN_RATE_HZ

_IMEC = 2
_POLL_S = 0.004
_MOST_FETCH_S = 0.1
_MOST_LINE_BYTES = 4096
_BINARY = re.compile(r"BINARY_DATA (\d+) (\d+) uint64\((\d+)\)")


class _Refused(RigError):
    """SpikeGLX answered with an error."""


class SpikeGlx(Acquisition):
    name = "SpikeGLX"

    def __init__(self, settings: SpikeGlxSettings) -> None:
        self._settings = settings
        self._stream = f"{_IMEC} {settings.probe}"
        self._opened = ExitStack()
        self._detector: SpikeDetector | None = None
        self._next_tick = 0
        # Compiles now: SpikeGLX hangs up on a client that says nothing for 10 s.
        SpikeDetector(1, MIN_RATE_HZ, settings.threshold_sd)

    def connect(self) -> None:
        settings = self._settings
        advice = "enable Options > Command Server Settings"
        connection = open_socket(settings.host, settings.port, self.name, advice)
        self._socket = self._opened.enter_context(connection)
        self._replies = self._opened.enter_context(connection.makefile("rb"))
        if not self._numbers("ISRUNNING")[0]:
            raise RigError("SpikeGLX is not running: start a run")
        self.ticks_per_second = self._numbers(f"GETSTREAMSAMPLERATE {self._stream}")[0]
        spike_band, field_band, _ = map(int, self._numbers(f"GETSTREAMACQCHANS {self._stream}", 3))
        available = [str(number) for number in range(spike_band)]
        # In ascending order, as FETCH returns them whatever it is asked.
        self.channels = choose_channels(settings.channels, available, self.name)
        wants_word = settings.sync_line is not None or self.probe
        sync_word = [str(spike_band + field_band)] if wants_word else []
        # A probe with a separate field band has taken the slow waves out of its spike band.
        slow = [str(int(each) + (spike_band if field_band else 0)) for each in self.channels]
        field = slow if settings.lfp and field_band else []
        self._fetched = self.channels + field + sync_word
        if settings.lfp:
            self._lfp_columns = slice(len(field), len(field) + len(slow))
            volts = [self._numbers(f"GETSTREAMI16TOVOLTS {self._stream} {n}")[0] for n in slow]
            self._microvolts_per_step = 1e6 * np.array(volts)
            self.decimator = Decimator(self.channels, self.ticks_per_second)
        if self._detector is None:
            rate_hz = self.ticks_per_second
            self._detector = SpikeDetector(len(self.channels), rate_hz, settings.threshold_sd)
        self._collector = Collector(self.name, self.decimator)
        self._skip_to_present()
        self._heard_at = time.perf_counter()

    def read(self) -> Batch | None:
        assert self._detector
        time.sleep(max(self._heard_at + _POLL_S - time.perf_counter(), 0))
        try:
            start_tick, samples = self._fetch()
        except _Refused as error:
            if "Too late" not in str(error):
                raise
            self._skip_to_present()
            return None
        if not len(samples):
            # A run that restarted between two fetches leaves us asking for its future.
            if self._sample_count() < self._next_tick:
                self._skip_to_present()
            if time.perf_counter() - self._heard_at > SILENCE_S:
                raise RigError("its sample count stands still")
            return None
        self._heard_at = time.perf_counter()
        if start_tick != self._next_tick:
            self._collector.skip_to(start_tick)
        self._next_tick = stop_tick = start_tick + len(samples)
        stimulated = None
        if self._settings.sync_line is not None:
            levels = self._settings.sync_level(samples[:, -1])
            self._collector.add_levels(SYNC, start_tick, levels)
            stimulated = levels.astype(bool)
        if self.decimator:
            self.decimator.add(
                start_tick, samples[:, self._lfp_columns] * self._microvolts_per_step
            )
        voltage = samples[:, : len(self.channels)]
        if self.probe:
            self.probe.add_words(start_tick, samples[:, -1])
            self.probe.voltage.append((start_tick, self.channels, voltage))
        if (spikes := self._detector.detect(start_tick, voltage, stimulated)) is None:
            self._collector.skip_to(stop_tick)
        else:
            self._collector.add_spikes(*spikes)
        return self._collector.cut(stop_tick, stop_tick, self._heard_at)

    def disconnect(self) -> None:
        self._opened.close()

    def _skip_to_present(self) -> None:
        self._next_tick = self._sample_count()
        self._collector.skip_to(self._next_tick)

    def _sample_count(self) -> int:
        return int(self._numbers(f"GETSTREAMSAMPLECOUNT {self._stream}")[0])

    def _fetch(self) -> tuple[int, NDArray[np.int16]]:
        most = round(_MOST_FETCH_S * self.ticks_per_second)
        subset = "#".join(self._fetched)
        line = self._ask(f"FETCH {self._stream} {self._next_tick} {most} {subset}# 1")
        if not (head := _BINARY.fullmatch(line)):
            raise self._not_understood(line)
        width, length, start_tick = map(int, head.groups())
        if length > most or (length and width != len(self._fetched)):
            raise self._not_understood(line)
        data = self._replies.read(2 * width * length)
        self._expect_ok()
        return start_tick, np.frombuffer(data, "<i2").reshape(length, width)

    def _numbers(self, query: str, count: int = 1) -> list[float]:
        line = self._ask(query)
        if not re.fullmatch(r"\s+".join([r"\d+(\.\d+)?(e[-+]\d+)?"] * count), line):
            raise self._not_understood(line)
        self._expect_ok()
        return [float(word) for word in line.split()]

    def _ask(self, command: str) -> str:
        self._socket.sendall(f"{command}\n".encode())
        return self._line()

    def _expect_ok(self) -> None:
        if (line := self._line()) != "OK":
            raise self._not_understood(line)

    def _line(self) -> str:
        raw = self._replies.readline(_MOST_LINE_BYTES)
        if not raw:
            raise ConnectionError("it hung up")
        line = raw.decode(errors="replace").strip()
        if line.startswith("ERROR"):
            raise _Refused(f"SpikeGLX says: {line.removeprefix('ERROR').strip()}")
        return line

    def _not_understood(self, line: str) -> RigError:
        where = f"{self._settings.host}:{self._settings.port}"
        return RigError(f"{where} answered {line[:60]!r}: is that SpikeGLX's command server?")
