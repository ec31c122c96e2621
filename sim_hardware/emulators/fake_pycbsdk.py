"""Stands in for pycbsdk, whose real `Session` goes out on the network as soon as it is built.

Run as a process, it puts the fake in place and then runs the device's module that it is given.
"""

import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from functools import partial
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

from rig.device import Device, run_as_child
from sim_hardware.emulators.cerebus import DIGITAL_INPUT, FRONT_END_CHANNELS, HEARTBEAT, PACKET

Callback = Callable[[Any, Any], None]
DeviceType = IntEnum("DeviceType", "LEGACY_NSP NSP HUB1 HUB2 HUB3 NPLAY CUSTOM", start=0)


class ChannelType(IntEnum):
    FRONTEND = 0
    DIGITAL_IN = 4


class Session:
    """Callbacks come on another thread, see memory that is reused, and fail in silence."""

    def __init__(self, port: int, device_type: IntEnum) -> None:
        try:
            self._socket = socket.create_connection(("127.0.0.1", port))
        except OSError as error:
            raise RuntimeError("Failed to create session") from error
        #: Nanoseconds.
        self.time = 0
        self.stats = SimpleNamespace(packets_dropped=0, shmem_overruns=0)
        self._callbacks: dict[ChannelType, Callback] = {}
        self._thread = threading.Thread(target=self._receive, daemon=True)
        self._thread.start()

    def get_matching_channel_ids(self, channel_type: ChannelType) -> list[int]:
        if channel_type == ChannelType.FRONTEND:
            return list(range(1, FRONT_END_CHANNELS + 1))
        return [DIGITAL_INPUT]

    def on_event(self, channel_type: ChannelType) -> Callable[[Callback], Callback]:
        return lambda callback: self._callbacks.setdefault(channel_type, callback)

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
                header.time, data[:] = ticks * 100_000 // 3, word.to_bytes(4, "little")
                if header.chid == HEARTBEAT:
                    self.stats.packets_dropped = word
                self.time = header.time
                is_spike = header.chid <= FRONT_END_CHANNELS
                kind = ChannelType.FRONTEND if is_spike else ChannelType.DIGITAL_IN
                if header.chid != HEARTBEAT and kind in self._callbacks:
                    with suppress(Exception):
                        self._callbacks[kind](header, data)


def fake_module(port: int) -> ModuleType:
    """For `sys.modules["pycbsdk"]`: its sessions lead to the emulator on a loopback port."""
    module = ModuleType("pycbsdk")
    vars(module).update(
        Session=partial(Session, port), DeviceType=DeviceType, ChannelType=ChannelType
    )
    return module


def build(options: dict[str, Any]) -> Device:
    sys.modules["pycbsdk"] = fake_module(options["port"])
    device: Device = import_module(f"{options['module']}.__main__").build(options)
    return device


if __name__ == "__main__":
    run_as_child(build)
