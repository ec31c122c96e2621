"""What the emulators have in common: threads, loopback ports and a sample counter."""

import select
import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sim_hardware.emulators.bench import RATE_HZ, Bench, Stretch

#: Hardware never falls behind. On a busy computer, blocks for this long may be made at once.
_MOST_TICKS = RATE_HZ // 4


class Port:
    """A loopback port that gives each client a thread. It hangs up at once unless `is_open`."""

    def __init__(self, serve: Callable[[socket.socket], None], *, once: bool = False) -> None:
        self.is_open = True
        self._serve, self._once = serve, once
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.number: int = self._listener.getsockname()[1]
        self._clients: list[socket.socket] = []
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._accept_until_closed, daemon=True)
        self._thread.start()

    def send(self, data: bytes) -> None:
        self._accept()  # a client that has just connected misses nothing
        for client in list(self._clients):
            with suppress(OSError):
                client.sendall(data)

    def hang_up(self) -> None:
        for client in list(self._clients):
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self._listener.close()
        self.hang_up()

    def _accept_until_closed(self) -> None:
        while not self._closed.is_set():
            if select.select([self._listener], [], [], 0.02)[0]:
                self._accept()

    def _accept(self) -> None:
        with self._lock:
            if not select.select([self._listener], [], [], 0)[0]:
                return
            client, _ = self._listener.accept()
            if not self.is_open:
                client.close()
                return
            self.is_open = not self._once
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._clients.append(client)
        threading.Thread(target=self._attend, args=[client], daemon=True).start()

    def _attend(self, client: socket.socket) -> None:
        with client:
            try:
                with suppress(OSError):
                    self._serve(client)
            finally:
                self._clients.remove(client)


class OnRequestPort:
    """A port that refuses every connection, but for one after each call of `listen`."""

    def __init__(self) -> None:
        self._reserved = self._bound(0)
        self.number: int = self._reserved.getsockname()[1]
        self._listener: socket.socket | None = None
        self._client: socket.socket | None = None
        self._lock = threading.Lock()

    def listen(self) -> None:
        with self._lock:
            if self._listener is None and self._reserved.fileno() >= 0:
                self._listener = self._bound(self.number)
                self._listener.listen()

    def send(self, data: bytes) -> None:
        with self._lock:
            if self._listener and select.select([self._listener], [], [], 0)[0]:
                with self._listener as listener:
                    self._client, self._listener = listener.accept()[0], None
                self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client = self._client
        if client:
            with suppress(OSError):
                client.sendall(data)

    def hang_up(self) -> None:
        with self._lock:
            for each in filter(None, (self._client, self._listener)):
                with each, suppress(OSError):
                    each.shutdown(socket.SHUT_RDWR)
            self._client = self._listener = None

    def close(self) -> None:
        self._reserved.close()
        self.hang_up()

    @staticmethod
    def _bound(number: int) -> socket.socket:
        bound = socket.socket()
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(("127.0.0.1", number))
        return bound


def until_hung_up(client: socket.socket) -> None:
    """Serves a port that only sends."""
    while client.recv(4096):
        pass


class Recorder(ABC):
    """An acquisition system. Its sample counter is the bench's tick plus `counter_offset`."""

    block_samples: int

    def __init__(self, bench: Bench, first_sample: int = 0) -> None:
        self.bench = bench
        self.counter_offset = first_sample
        #: While set, data are lost in this vendor's own way.
        self.is_unplugged = False
        self._restart_is_due = False
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._acquire, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def restart(self) -> None:
        """The operator stops acquisition and starts it again, from sample 0."""
        self._restart_is_due = True

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    @abstractmethod
    def section(self) -> dict[str, Any]:
        """The `[acquisition]` of a rig file that leads here."""

    @abstractmethod
    def channel_ids(self) -> list[str]: ...

    @abstractmethod
    def _emit(self, stretch: Stretch, first_sample: int, restarted: bool) -> None: ...

    def _acquire(self) -> None:
        while not self._closed.is_set():
            blocks = min(self.bench.backlog_ticks, _MOST_TICKS) // self.block_samples
            stretch = self.bench.take(max(blocks, 1) * self.block_samples)
            if restarted := self._restart_is_due:
                self.counter_offset, self._restart_is_due = -stretch.start_tick, False
            self._emit(stretch, stretch.start_tick + self.counter_offset, restarted)
