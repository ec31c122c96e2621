"""A program that sends voltage or spike counts through the real liblsl."""

import functools
import os
import secrets
import socket
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from sim_hardware.emulators.base import Recorder
from sim_hardware.emulators.bench import RATE_HZ, Bench, Stretch

_PORTS = 16
_SYNC_CHANNEL = "TRIG"
_CONFIGURATION = """\
[multicast]
ResolveScope = machine
MachineAddresses = {{127.0.0.1}}
ListenAddress = 127.0.0.1
Interfaces = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[ports]
IPv6 = disable
MulticastPort = {first}
BasePort = {second}
PortRange = {ports}
[log]
level = -3
"""


@functools.cache
def private_lsl() -> tuple[Any, TemporaryDirectory[str]]:
    """pylsl, with discovery confined to loopback, and ports and a session that no real stream uses.

    No setting keeps liblsl from binding an outlet's own two ports on every interface.
    """
    first, folder = _free_ports(), TemporaryDirectory()
    text = _CONFIGURATION.format(
        session=secrets.token_hex(8), first=first, second=first + 1, ports=_PORTS
    )
    (path := Path(folder.name, "lsl_api.cfg")).write_text(text, encoding="ascii")
    os.environ["LSLAPICFG"] = str(path)
    import pylsl

    return pylsl, folder


class LslEmulator(Recorder):
    """With `bin_ms` it sends counts. Without, voltage and a channel with the digital port."""

    block_samples = 300

    def __init__(self, bench: Bench, first_sample: int = 0, *, bin_ms: int | None = None) -> None:
        super().__init__(bench, first_sample)
        self._lsl, _ = private_lsl()
        self._bin_ms, self._name = bin_ms, f"array {secrets.token_hex(4)}"
        self._step = bin_ms * RATE_HZ // 1000 if bin_ms else 1
        self._outlet = self._open()
        self._began = self._lsl.local_clock() - bench.now_tick() / RATE_HZ

    def section(self) -> dict[str, Any]:
        carried = {"bin_ms": self._bin_ms} if self._bin_ms else {"sync_channel": _SYNC_CHANNEL}
        return {"system": "lsl", "stream": self._name} | carried

    def channel_ids(self) -> list[str]:
        return [f"e{index + 1}" for index in range(self.bench.n_channels)]

    def stamp(self, tick: int) -> float:
        return float(self._began + tick / RATE_HZ)

    def close(self) -> None:
        super().close()
        self._outlet = None

    def _open(self) -> Any:
        labels = self.channel_ids() + ([] if self._bin_ms else [_SYNC_CHANNEL])
        info = self._lsl.StreamInfo(
            self._name, "", len(labels), RATE_HZ / self._step, "float32", ""
        )
        info.set_channel_labels(labels)
        return self._lsl.StreamOutlet(info)

    def _emit(self, stretch: Stretch, first_sample: int, restarted: bool) -> None:
        if restarted:
            self._outlet = None
            self._outlet = self._open()
        if self._bin_ms:
            bins = (stretch.stop_tick - stretch.start_tick) // self._step
            samples = np.zeros((bins, self.bench.n_channels))
            spikes = zip(stretch.ticks.tolist(), stretch.channel_indices.tolist(), strict=True)
            for tick, index in [*spikes, *stretch.artefacts()]:
                samples[(tick - stretch.start_tick) // self._step, index] += 1
        else:
            samples = np.column_stack([self.bench.microvolts(stretch), stretch.digital_words])
        if not self.is_unplugged:
            last_tick = stretch.stop_tick - self._step
            self._outlet.push_chunk(samples.astype(np.float32), self.stamp(last_tick))


def _free_ports() -> int:
    """The first of a run, below those that the system hands out by itself."""
    while True:
        first = 20_000 + secrets.randbelow(10_000)
        with ExitStack() as stack:
            try:
                for port in range(first, first + _PORTS + 1):
                    for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                        stack.enter_context(socket.socket(type=kind)).bind(("127.0.0.1", port))
            except OSError:
                continue
        return first
