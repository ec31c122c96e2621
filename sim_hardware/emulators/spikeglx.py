"""SpikeGLX's command server, with one Neuropixels 1.0 probe cut down to a few channels."""

import socket
import threading
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim_hardware.emulators.base import Port, Recorder
from sim_hardware.emulators.bench import RATE_HZ, Bench, Stretch

_HISTORY_S = 2.0
_IDLE_S = 10.0
_ERRORS_IN_A_ROW = 5
_FETCH_WAIT_S = 0.006
_SPIKE_BAND_UV, _FIELD_BAND_UV = 2.34375, 4.6875


class _Error(Exception):
    pass


class SpikeGlxEmulator(Recorder):
    """A sample holds the spike band, the field band and the sync word, in that order."""

    block_samples = 150

    def __init__(self, bench: Bench, first_sample: int = 0) -> None:
        super().__init__(bench, first_sample)
        self.commands: deque[bytes] = deque(maxlen=1000)
        self._history: deque[tuple[int, NDArray[np.int16]]] = deque(
            maxlen=round(_HISTORY_S * RATE_HZ / self.block_samples)
        )
        self._count = first_sample
        self._fresh = threading.Condition()
        self.port = Port(self._serve)

    def section(self) -> dict[str, Any]:
        return {"system": "spikeglx", "port": self.port.number}

    def channel_ids(self) -> list[str]:
        return [str(index) for index in range(self.bench.n_channels)]

    def close(self) -> None:
        super().close()
        self.port.close()

    def _emit(self, stretch: Stretch, first_sample: int, restarted: bool) -> None:
        voltage = self.bench.microvolts(stretch)
        bands: list[NDArray] = [
            voltage / _SPIKE_BAND_UV,
            voltage / _FIELD_BAND_UV,
            stretch.digital_words,
        ]
        with self._fresh:
            if restarted:
                self._history.clear()
            self._history.append((first_sample, np.column_stack(bands).round().astype("<i2")))
            self._count = first_sample + len(voltage)
            self._fresh.notify_all()
        self.port.is_open = not self.is_unplugged
        if self.is_unplugged:
            self.port.hang_up()

    def _serve(self, client: socket.socket) -> None:
        client.settimeout(_IDLE_S)
        errors = 0
        with client.makefile("rb") as lines:
            while errors < _ERRORS_IN_A_ROW and (line := lines.readline()):
                self.commands.append(line)
                try:
                    reply, errors = self._answer(*line.decode().split()) + b"OK\n", 0
                except _Error as error:
                    reply, errors = f"ERROR {error}\n".encode(), errors + 1
                client.sendall(reply)

    def _answer(self, verb: str = "", *words: str) -> bytes:
        verb, channels = verb.upper(), self.bench.n_channels
        if verb.startswith(("GETSTREAM", "FETCH")) and words[:2] != ("2", "0"):
            raise _Error(f"{verb}: Not running or stream not enabled.")
        match verb:
            case "NOOP":
                return b""
            case "ISRUNNING":
                return b"1\n"
            case "GETSTREAMSAMPLERATE":
                return b"%.6f\n" % RATE_HZ
            case "GETSTREAMSAMPLECOUNT":
                return b"%d\n" % self._count
            case "GETSTREAMACQCHANS":
                return b"%d %d 1\n" % (channels, channels)
            case "GETSTREAMI16TOVOLTS":
                microvolts = _SPIKE_BAND_UV if int(words[2]) < channels else _FIELD_BAND_UV
                return b"%g\n" % (microvolts / 1e6)
            case "FETCH":
                return self._fetch(int(words[2]), int(words[3]), words[4])
        raise _Error(f"CmdWorker: Unknown command [{verb}].")

    def _fetch(self, start: int, most: int, subset: str) -> bytes:
        columns = sorted({int(word) for word in subset.split("#") if word})
        if columns[0] < 0:
            columns = list(range(2 * self.bench.n_channels + 1))
        with self._fresh:
            self._fresh.wait_for(lambda: self._count > start, _FETCH_WAIT_S)
            if self._history and start < self._history[0][0]:
                raise _Error("FETCH: Too late.")
            parts = [
                samples[max(start - first, 0) : start + most - first]
                for first, samples in self._history
                if start - len(samples) < first < start + most
            ]
        data = np.vstack(parts)[:, columns] if parts else np.empty((0, len(columns)), "<i2")
        return b"BINARY_DATA %d %d uint64(%d)\n" % (len(columns), len(data), start) + data.tobytes()
