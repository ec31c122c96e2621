"""Stands in for pycbsdk, whose real `Session` goes out on the network as soon as it is built."""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from sim_hardware.emulators.cerebus import (
    DIGITAL_INPUT,
    FRONT_END_CHANNELS,
    HEARTBEAT,
    PACKET,
    SAMPLES,
)

Callback = Callable[[Any, Any], None]
DeviceType = IntEnum("DeviceType", "LEGACY_NSP NSP HUB1 HUB2 HUB3 NPLAY CUSTOM", start=0)


class ChannelType(IntEnum):
    FRONTEND = 0
    DIGITAL_IN = 4


class SampleRate(IntEnum):
    SR_30kHz = 5
    SR_RAW = 6


class Session:
    """Callbacks come on another thread, see memory that is reused, and fail in silence."""

    def __init__(self, port: int, converts_ticks: bool, device_type: IntEnum) -> None:
        self._converts_ticks = converts_ticks
        try:
            self._socket = socket.create_connection(("127.0.0.1", port))
        except OSError as error:
            raise RuntimeError("Failed to create session") from error
        #: Nanoseconds.
        self.time = 0
        self.stats = SimpleNamespace(packets_dropped=0, shmem_overruns=0)
        self._callbacks: dict[ChannelType, Callback] = {}
        self._batch_callbacks: dict[SampleRate, Callback] = {}
        self._sampled_channels = 0
        self._thread = threading.Thread(target=self._receive, daemon=True)
        self._thread.start()

    def get_matching_channel_ids(self, channel_type: ChannelType) -> list[int]:
        if channel_type == ChannelType.FRONTEND:
            return list(range(1, FRONT_END_CHANNELS + 1))
        return [DIGITAL_INPUT]

    def on_event(self, channel_type: ChannelType) -> Callable[[Callback], Callback]:
        return lambda callback: self._callbacks.setdefault(channel_type, callback)

    def get_group_channels(self, group_id: int) -> list[int]:
        return list(range(1, self._sampled_channels + 1)) if group_id == SampleRate.SR_30kHz else []

    def on_group_batch(self, rate: SampleRate) -> Callable[[Callback], Callback]:
        return lambda callback: self._batch_callbacks.setdefault(rate, callback)

    def close(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._socket.close()

    def _receive(self) -> None:
        header, data = SimpleNamespace(), bytearray(4)
        with suppress(OSError), self._socket.makefile("rb") as stream:
            while len(packet := stream.read(PACKET.size)) == PACKET.size:
                ticks, header.chid, header.type, word = PACKET.unpack(packet)
                header.time = ticks * 100_000 // 3 if self._converts_ticks else ticks
                data[:] = word.to_bytes(4, "little")
                if header.chid == SAMPLES:
                    self._hand_over_samples(ticks, header.type, stream.read(word))
                    continue
                if header.chid == HEARTBEAT:
                    self.stats.packets_dropped = word
                self.time = header.time
                is_spike = header.chid <= FRONT_END_CHANNELS
                kind = ChannelType.FRONTEND if is_spike else ChannelType.DIGITAL_IN
                if header.chid != HEARTBEAT and kind in self._callbacks:
                    with suppress(Exception):
                        self._callbacks[kind](header, data)

    def _hand_over_samples(self, first_tick: int, n_channels: int, data: bytes) -> None:
        samples = np.frombuffer(data, "<i2").reshape(-1, n_channels)
        self._sampled_channels = samples.shape[1]
        nanoseconds = (first_tick + np.arange(len(samples), dtype=np.uint64)) * 100_000 // 3
        with suppress(Exception):
            self._batch_callbacks[SampleRate.SR_30kHz](samples, nanoseconds)


def fake_module(port: int, version: str = "10.3.0", *, converts_ticks: bool = True) -> ModuleType:
    """For `sys.modules["pycbsdk"]`: its sessions lead to the emulator on a loopback port.

    CereLink 9.12 passes ticks off as nanoseconds on protocols 4.0 and 4.1.
    """
    module = ModuleType("pycbsdk")
    vars(module).update(
        __version__=version,
        Session=partial(Session, port, converts_ticks),
        DeviceType=DeviceType,
        ChannelType=ChannelType,
        SampleRate=SampleRate,
    )
    return module
