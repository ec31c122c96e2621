"""Listens to a device as a daemon would, but never arms it and has no way to send a command."""

import time
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np
import zmq
from numpy.typing import NDArray

from estimators import intervals
from estimators.spikes import Spikes
from rig import wire
from rig.errors import RigError
from rig.wire.messages import FromDevice
from rig.wire.sockets import connect_daemon

_HEARTBEAT_S = 0.1
_MOST_KEPT_SPIKES = 20_000_000


class NoAnswer(RigError):
    """Nothing listens at the address."""


@dataclass
class Heard:
    device: wire.Description
    seconds: float
    spikes: NDArray[np.int64]
    observed_ticks: int = 0
    lost_ticks: int = 0
    #: Restarts of the clock, and frames that went back in time.
    jumps: int = 0
    markers: int = 0
    #: For each frame with data: its first tick, its last, and when it came.
    arrivals: list[tuple[int, int, float]] = field(default_factory=list)
    #: For each of those frames, until the clock first jumps: ticks, channel indices and counts.
    events: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)

    def recording(self) -> Spikes:
        device, spans = self.device, [each[:2] for each in self.arrivals[: len(self.events)]]
        ticks, channels, counts = (np.concatenate(each) for each in zip(*self.events, strict=True))
        order = np.argsort(ticks, kind="stable")
        return Spikes(
            ticks[order],
            channels[order].astype(np.int32),
            counts[order].astype(np.int32),
            intervals.merge(spans),
            len(device.channels),
            device.ticks_per_second,
            device.bin_ticks,
        )


class Listener:
    def __init__(self, address: str, keys: Path | None, timeout_s: float) -> None:
        self._socket = connect_daemon(zmq.Context.instance(), address, keys)
        try:
            self._device = self._greet(address, timeout_s)
        except RigError:
            self._socket.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._send(wire.Goodbye())
        self._socket.close()

    def listen(self, seconds: float) -> Heard:
        device = self._device
        if device.lockstep:
            raise RigError(f"{device.name} runs in lockstep, so there is no timing to test")
        heard = Heard(device, seconds, np.zeros(len(device.channels), np.int64))
        began_at, beaten_at, next_tick = time.perf_counter(), 0.0, None
        while (now_s := time.perf_counter()) < began_at + seconds:
            if now_s - beaten_at > _HEARTBEAT_S:
                self._send(wire.Heartbeat(armed=False))
                beaten_at = now_s
            message = self._receive()
            if isinstance(message, wire.Marker):
                heard.markers += 1
            elif isinstance(message, wire.Frame):
                if next_tick is not None:
                    heard.jumps += message.start_tick < next_tick
                    heard.lost_ticks += max(message.start_tick - next_tick, 0)
                next_tick = message.stop_tick
                _count(heard, message, time.perf_counter())
            elif isinstance(message, wire.Description) and message.stream != device.stream:
                device, next_tick = message, None
                heard.jumps += 1
        return heard

    def _greet(self, address: str, timeout_s: float) -> wire.Description:
        hello, greeted = wire.Hello(session=uuid.uuid4().hex), False
        give_up_at = time.perf_counter() + timeout_s
        while time.perf_counter() < give_up_at:
            greeted = greeted or self._send(hello)
            if isinstance(message := self._receive(), wire.Description):
                return message
        raise NoAnswer(f"nothing answered at {address} in {timeout_s:g} s: start its bridge or sim")

    def _send(self, message: wire.Hello | wire.Heartbeat | wire.Goodbye) -> bool:
        try:
            self._socket.send(wire.encode(message), zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def _receive(self) -> FromDevice | None:
        if not self._socket.poll(20):
            return None
        try:
            message = wire.decode_from_device(self._socket.recv())
        except wire.MalformedMessage as error:
            raise RigError(f"the device is not understood: {error}") from error
        if isinstance(message, wire.Refusal):
            raise RigError(f"the device refuses: {message.reason}")
        return message


def _count(heard: Heard, frame: wire.Frame, arrived_s: float) -> None:
    length, n_channels = frame.stop_tick - frame.start_tick, len(heard.spikes)
    if isinstance(frame, wire.Gap):
        heard.lost_ticks += length if frame.reason == "lost" else 0
        return
    try:
        if isinstance(frame, wire.CountFrame):
            table = np.frombuffer(frame.counts, "<u2").reshape(-1, n_channels)
            bins, channels = np.nonzero(table)
            offsets, counts = bins * heard.device.bin_ticks, table[bins, channels]
        else:
            channels = np.frombuffer(frame.channels, "<u2")
            offsets, counts = np.frombuffer(frame.offsets, "<u4"), np.ones(len(channels), "<u2")
        heard.spikes += np.bincount(channels, counts, n_channels).astype(np.int64)
    except ValueError as error:
        raise RigError(f"a frame does not fit the device's {n_channels} channels") from error
    if not heard.jumps and heard.spikes.sum() <= _MOST_KEPT_SPIKES:
        heard.events.append((frame.start_tick + offsets.astype(np.int64), channels, counts))
    heard.observed_ticks += length
    heard.arrivals.append((frame.start_tick, frame.stop_tick, arrived_s))
