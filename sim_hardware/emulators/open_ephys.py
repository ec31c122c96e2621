"""The Open Ephys GUI with a ZMQ Interface, and optionally a Spike Detector before it."""

import json
import time
from typing import Any

import numpy as np
import zmq

from sim_hardware.emulators.base import Recorder
from sim_hardware.emulators.bench import RATE_HZ, Bench, Stretch

_PRE_PEAK, _POST_PEAK = 8, 32
#: The Spike Detector leaves this much of each block for the next.
_DETECTOR_LAG = 100
BOARD_NODE = 100
_ORIGIN = {"stream": "emulated", "source_node": BOARD_NODE}
#: With a Spike Detector, few continuous channels need be selected.
_CONTINUOUS_BESIDE_SPIKES = 2


class OpenEphysEmulator(Recorder):
    block_samples = 696

    def __init__(
        self,
        bench: Bench,
        first_sample: int = 0,
        *,
        detects_spikes: bool = True,
        stated_rate_hz: float = RATE_HZ,
    ) -> None:
        super().__init__(bench, first_sample)
        #: It runs headless, where a heartbeat makes the plugin call an editor that is not there.
        self.has_crashed = False
        #: The node and the line of each pulse that another plugin is about to add.
        self.foreign_pulses: list[tuple[int, int]] = []
        self._stated_rate_hz = stated_rate_hz
        self._detects_spikes = detects_spikes
        self._context = zmq.Context()
        self._data, self._replies = self._context.socket(zmq.PUB), self._context.socket(zmq.REP)
        self.port = self._bind_neighbours()
        self._message_number = self._word = 0
        self._unsent: list[tuple[int, int]] = []

    def section(self) -> dict[str, Any]:
        electrodes = {"electrodes": self.bench.n_channels} if self._detects_spikes else {}
        return {"system": "open-ephys", "port": self.port, **electrodes}

    def channel_ids(self) -> list[str]:
        return [str(index + 1) for index in range(self.bench.n_channels)]

    def close(self) -> None:
        super().close()
        self._context.destroy(linger=0)

    def _bind_neighbours(self) -> int:
        while True:
            self._data.bind("tcp://127.0.0.1:0")
            endpoint = self._data.getsockopt_string(zmq.LAST_ENDPOINT)
            port = int(endpoint.rpartition(":")[2])
            try:
                self._replies.bind(f"tcp://127.0.0.1:{port + 1}")
            except zmq.ZMQError:
                self._data.unbind(endpoint)
            else:
                return port

    def _emit(self, stretch: Stretch, first_sample: int, restarted: bool) -> None:
        if restarted:
            self._message_number, self._unsent = 0, []
        self.has_crashed |= bool(self._replies.poll(0))
        if self.has_crashed:
            return
        self._send_ttl(stretch, first_sample)
        voltage = self.bench.microvolts(stretch).astype("<f4")
        if self._detects_spikes:
            self._send_spikes(stretch)
            voltage = voltage[:, :_CONTINUOUS_BESIDE_SPIKES]
        for number, samples in enumerate(voltage.T):
            content = {
                "stream": "emulated",
                "channel_num": number,
                "channel_name": f"CH{number + 1}",
                "num_samples": len(samples),
                "sample_num": first_sample,
                "sample_rate": float(self._stated_rate_hz),
            }
            header = {"type": "data", "content": content, "data_size": 4 * len(samples)}
            self._send(b"DATA\0", header, samples.tobytes())

    def _send_ttl(self, stretch: Stretch, first_sample: int) -> None:
        for at in np.diff(stretch.digital_words, prepend=self._word).nonzero()[0].tolist():
            word = int(stretch.digital_words[at])
            for line in range(16):
                if (word ^ self._word) >> line & 1:
                    self._send_edge(BOARD_NODE, first_sample + at, line, word)
            self._word = word
        while self.foreign_pulses:
            node, line = self.foreign_pulses.pop()
            self._send_edge(node, first_sample, line, 1 << line)
            self._send_edge(node, first_sample + 30, line, 0)

    def _send_edge(self, node: int, sample: int, line: int, word: int) -> None:
        content = _ORIGIN | {"source_node": node, "type": 3, "sample_num": sample}
        payload = bytes([line, word >> line & 1]) + word.to_bytes(8, "little")
        self._send(b"EVENT\0", {"type": "event", "content": content, "data_size": 10}, payload)

    def _send_spikes(self, stretch: Stretch) -> None:
        fresh = zip(stretch.ticks.tolist(), stretch.channel_indices.tolist(), strict=True)
        spikes, self._unsent = [*self._unsent, *fresh, *stretch.artefacts()], []
        for tick, index in spikes:
            if tick + _DETECTOR_LAG > stretch.stop_tick:
                self._unsent.append((tick, index))
                continue
            spike = _ORIGIN | {
                "electrode": f"Electrode {index + 1}",
                "sample_num": tick + self.counter_offset,
                "num_channels": 1,
                "num_samples": _PRE_PEAK + _POST_PEAK,
                "sorted_id": 0,
                "threshold": [-50.0],
            }
            waveform = bytes(4 * (_PRE_PEAK + _POST_PEAK))
            self._send(b"EVENT\0", {"type": "spike", "spike": spike}, waveform)

    def _send(self, envelope: bytes, header: dict[str, Any], payload: bytes) -> None:
        self._message_number += 1
        # As past a high-water mark: some messages vanish, and only their numbers tell.
        if self.is_unplugged and (envelope != b"DATA\0" or self._message_number % 3 == 0):
            return
        stamps = {"message_num": self._message_number, "timestamp": int(time.time() * 1000)}
        self._data.send_multipart([envelope, json.dumps(stamps | header).encode(), payload])
