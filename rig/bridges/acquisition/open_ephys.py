"""The Open Ephys GUI's ZMQ Interface plugin, version 0.3 or later."""

import json
import struct
import time
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

from rig.bridges.acquisition.base import (
    SILENCE_S,
    SYNC,
    Acquisition,
    Batch,
    Collector,
    Edge,
    Unusable,
    choose_channels,
    log,
)
from rig.bridges.acquisition.decimation import Decimator
from rig.bridges.acquisition.probe import Change
from rig.config.hardware import OpenEphysSettings
from rig.errors import RigError

_TTL = 3
#: The Spike Detector leaves the last 100 samples of each block for the next, at any rate.
_SPIKE_DELAY_TICKS = 128
_MOST_MESSAGE_BYTES = 2**24


class OpenEphys(Acquisition):
    """Each block is its events, then one message for each continuous channel. The continuous
    data are the only clock, so the plugin must send at least one channel.

    No heartbeat is sent: data flow without it, and it crashes a GUI that runs headless.
    """

    name = "Open Ephys"

    def __init__(self, settings: OpenEphysSettings) -> None:
        self._settings = settings
        self._data: zmq.Socket | None = None
        self._detector: Any = None
        self._sync_node = settings.sync_node
        self._unknown_electrodes: set[str] = set()
        electrodes = settings.electrodes or {}
        if isinstance(electrodes, int):
            electrodes = {f"Electrode {n}": str(n) for n in range(1, electrodes + 1)}
        self._electrodes = electrodes

    def connect(self) -> None:
        settings = self._settings
        self._subscribe()
        self._heard_at = time.perf_counter()
        self._message_number: int | None = None
        self._numbers, self.ticks_per_second = self._survey()
        continuous = [str(number + 1) for number in self._numbers]
        available = list(dict.fromkeys(self._electrodes.values())) or continuous
        self.channels = choose_channels(settings.channels, available, self.name)
        self._index = {channel: index for index, channel in enumerate(self.channels)}
        if not self._electrodes and self._detector is None:
            from rig.bridges.acquisition.detection import SpikeDetector

            rate_hz = self.ticks_per_second
            self._detector = SpikeDetector(len(self.channels), rate_hz, settings.threshold_sd)
        self._continuous = continuous if self._electrodes else self.channels
        if settings.lfp:
            self.decimator = Decimator(self._continuous, self.ticks_per_second)
        self._collector = Collector(self.name, self.decimator)
        self._heard_at = time.perf_counter()
        self._block: dict[str, bytes] = {}
        self._next_tick: int | None = None
        self._damaged = True

    def read(self) -> Batch | None:
        message = self._receive()
        if message is None:
            return None
        header, payload = message
        try:
            if header["type"] == "data":
                return self._take_samples(header["content"], payload)
            if header["type"] == "spike":
                self._take_spike(header["spike"])
            elif header["type"] == "event" and header["content"]["type"] == _TTL:
                self._take_ttl(header["content"], *struct.unpack_from("<BB", payload))
        except (KeyError, TypeError, ValueError, struct.error) as error:
            raise self._not_understood() from error
        return None

    def disconnect(self) -> None:
        if self._data:
            self._data.close()

    def _subscribe(self) -> None:
        socket: zmq.Socket = zmq.Context.instance().socket(zmq.SUB)
        self._data = socket
        socket.subscribe(b"")  # a hole in the numbering proves loss only if we take all
        socket.linger, socket.rcvtimeo, socket.maxmsgsize = 0, 100, _MOST_MESSAGE_BYTES
        socket.rcvhwm = 50_000  # the default holds under three blocks of 384 channels
        try:
            socket.connect(f"tcp://{self._settings.host}:{self._settings.port}")
        except zmq.ZMQError as error:
            raise RigError(f"cannot connect to {self._settings.host}: {error.strerror}") from error

    def _survey(self) -> tuple[list[int], float]:
        """The numbers of the continuous channels, from two blocks alike, and their rate."""
        blocks: list[list[int]] = [[]]
        give_up_at = time.perf_counter() + 2 * SILENCE_S
        while time.perf_counter() < give_up_at:
            message = self._receive()
            if message is None or message[0].get("type") != "data":
                continue
            try:
                content = message[0]["content"]
                number, rate_hz = int(content["channel_num"]), float(content["sample_rate"])
            except (KeyError, TypeError, ValueError) as error:
                raise self._not_understood() from error
            if blocks[-1] and number <= blocks[-1][-1]:
                if len(blocks) > 2 and blocks[-1] == blocks[-2] and rate_hz > 0:
                    return blocks[-1], rate_hz
                blocks.append([])
            blocks[-1].append(number)
        raise RigError(
            "Open Ephys sends no continuous data: select at least one channel in the ZMQ Interface"
        )

    def _receive(self) -> tuple[dict[str, Any], bytes] | None:
        assert self._data
        try:
            parts = self._data.recv_multipart()
        except zmq.Again:
            if time.perf_counter() - self._heard_at < SILENCE_S:
                return None
            raise RigError(
                f"nothing comes from Open Ephys at {self._settings.host}:{self._settings.port}: "
                "start acquisition, and check the port that the ZMQ Interface shows"
            ) from None
        self._heard_at = time.perf_counter()
        try:
            header = json.loads(parts[1])
            number = int(header["message_num"])
        except (IndexError, KeyError, TypeError, ValueError) as error:
            raise self._not_understood() from error
        if number - 1 != self._message_number:
            self._damaged = True
        self._message_number = number
        return header, b"".join(parts[2:3])

    def _take_ttl(self, content: dict[str, Any], line: int, state: int) -> None:
        """Each plugin numbers its own lines from 0."""
        settings, tick, node = self._settings, int(content["sample_num"]), content["source_node"]
        if self.probe:
            self.probe.changes.append(Change(tick, line, state, node))
        if line != settings.sync_line:
            return
        if self._sync_node in (None, node):
            self._sync_node = node
            self._collector.add_edge(Edge(tick, SYNC, state ^ settings.sync_inverted))
        elif settings.sync_node is None:
            raise Unusable(
                f"Open Ephys's processors {self._sync_node} and {node} both send events on the "
                "sync line: set acquisition.sync_node to that of the acquisition board"
            )

    def _take_spike(self, spike: dict[str, Any]) -> None:
        electrode = spike["electrode"]
        if (index := self._index.get(self._electrodes.get(electrode, ""))) is not None:
            self._collector.add_spikes(int(spike["sample_num"]), index)
        elif self._electrodes and electrode not in {*self._electrodes, *self._unknown_electrodes}:
            self._unknown_electrodes.add(electrode)
            log.warning(
                f"spikes of {electrode!r} are left out: it is not in acquisition.electrodes"
            )

    def _take_samples(self, content: dict[str, Any], payload: bytes) -> Batch | None:
        self._block[str(content["channel_num"] + 1)] = payload
        if content["channel_num"] < self._numbers[-1]:
            return None
        block, self._block = self._block, {}
        damaged, self._damaged = self._damaged, False
        if not damaged and len(block) != len(self._numbers):
            raise RigError("its selection of channels changed")
        start_tick = int(content["sample_num"])
        stop_tick = start_tick + int(content["num_samples"])
        if damaged:
            self._collector.skip_to(stop_tick)
        elif start_tick != self._next_tick:
            self._collector.skip_to(start_tick)
        self._next_tick = stop_tick
        if damaged or stop_tick == start_tick:
            return None
        if self.decimator:
            self.decimator.add(start_tick, self._microvolts(block))
        if self.probe:
            self.probe.voltage.append((start_tick, self._continuous, self._microvolts(block)))
        if self._electrodes:
            return self._collector.cut(stop_tick - _SPIKE_DELAY_TICKS, stop_tick, self._heard_at)
        if (spikes := self._detector.detect(start_tick, self._microvolts(block))) is None:
            self._collector.skip_to(stop_tick)
        else:
            self._collector.add_spikes(*spikes)
        return self._collector.cut(stop_tick, stop_tick, self._heard_at)

    def _microvolts(self, block: dict[str, bytes]) -> NDArray[np.float32]:
        return np.column_stack([np.frombuffer(block[each], "<f4") for each in self._continuous])

    def _not_understood(self) -> RigError:
        return RigError(
            f"what comes from {self._settings.host}:{self._settings.port} is not understood: "
            "it must be the data port of Open Ephys's ZMQ Interface, version 0.3 or later"
        )
