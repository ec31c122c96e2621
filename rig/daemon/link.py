"""The daemon's socket to its device."""

import asyncio
import os
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import zmq

from rig import wire
from rig.wire.messages import FromDaemon, FromDevice
from rig.wire.sockets import connect_daemon

MAX_MESSAGES_PER_S = 20_000
#: However much is waiting, the loop gets a turn this often, so that `stop` is never held up.
_TURN_S = 0.002
_NOBLOCK = int(zmq.NOBLOCK)
_yield_core: Callable[[], None] = getattr(os, "sched_yield", lambda: None)


class Link:
    """Reads straight from the socket's descriptor, which saves a future for each frame."""

    def __init__(
        self, address: str, keys: Path | None, on_message: Callable[[FromDevice], None]
    ) -> None:
        self.address = address
        self.dropped: Counter[str] = Counter()
        self.last_fault = ""
        self.limit_rate = True
        self._keys = keys
        self._on_message = on_message
        self._loop = asyncio.get_running_loop()
        self._second = self._in_this_second = 0
        self._next_turn: asyncio.Handle | None = None
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
        self._open()

    def send(self, message: FromDaemon) -> bool:
        """False if there is no connection, in which case the message is gone for good."""
        is_sent = self._send(wire.encode(message))
        self._read_soon()  # a send can swallow the descriptor's edge
        return is_sent

    def send_urgently(self, data: bytes) -> bool:
        """`send`, for an encoded message that should leave before anything else is done."""
        is_sent = self._send(data)
        # ZeroMQ's own thread does the writing. On a busy computer it would wait for this core.
        _yield_core()
        self._read_soon()
        return is_sent

    def reconnect(self) -> None:
        """ZeroMQ does not come back by itself after it has hung up on an oversized message."""
        self.close()
        self._open()

    def close(self) -> None:
        if self._next_turn:
            self._next_turn.cancel()
            self._next_turn = None
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def reject(self, kind: str, fault: str) -> None:
        self.dropped[kind] += 1
        self.last_fault = fault

    def _send(self, data: bytes) -> bool:
        try:
            self._socket.send(data, _NOBLOCK)
        except zmq.Again:
            return False
        return True

    def _open(self) -> None:
        self._socket = connect_daemon(self._context, self.address, self._keys)
        self._loop.add_reader(self._socket.fileno(), self._read)

    def _read_soon(self) -> None:
        if self._next_turn is None:
            self._next_turn = self._loop.call_soon(self._take_turn)

    def _take_turn(self) -> None:
        self._next_turn = None
        self._read()

    def _read(self) -> None:
        now = began = time.perf_counter()
        while now - began < _TURN_S:
            try:
                data = self._socket.recv(_NOBLOCK)
            except zmq.Again:
                return
            if int(now) != self._second:
                self._second, self._in_this_second = int(now), 0
            self._in_this_second += 1
            if self.limit_rate and self._in_this_second > MAX_MESSAGES_PER_S:
                self.reject("flooding", f"over {MAX_MESSAGES_PER_S:,} messages in a second")
            else:
                try:
                    self._on_message(wire.decode_from_device(data))
                except wire.MalformedMessage as error:
                    self.reject("malformed", str(error))
            now = time.perf_counter()
        self._read_soon()
