"""Reads an acquisition system on a thread of its own, and reconnects when it is lost."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from rig import wire
from rig.bridges.acquisition.base import Acquisition, Batch, Unusable, log
from rig.config.lab_code import describe_fault
from rig.errors import RigError

_RETRY_S = 0.2
#: Beyond this, the oldest batches go, and show as a gap.
_MOST_BATCHES = 5000


class Pause:
    """Among the batches: acquisition was stopped on purpose, and its counter may start again."""


class Feed:
    def __init__(self, acquisition: Acquisition) -> None:
        self.acquisition = acquisition
        self._items: deque[Batch | Pause] = deque(maxlen=_MOST_BATCHES)
        self._failure: str | None = None
        self._halt = threading.Event()
        try:
            acquisition.connect()
        except BaseException as error:
            acquisition.close()
            if isinstance(error, OSError):
                raise RigError(f"{acquisition.name} broke off the connection: {error}") from error
            raise
        self.channels, self.ticks_per_second, self.lfp = self._shape()
        self._start(connected=True)

    def take(self) -> list[Batch | Pause]:
        """All that has come since the last call. Raises RigError if nothing more ever will."""
        if self._failure:
            raise RigError(self._failure)
        return [self._items.popleft() for _ in range(len(self._items))]

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._stop()
        self._items.append(Pause())
        try:
            yield
        finally:
            self._start(connected=False)

    def close(self) -> None:
        self._stop()
        self.acquisition.close()

    def _start(self, connected: bool) -> None:
        self._halt.clear()
        self._thread = threading.Thread(target=self._run, args=[connected], daemon=True)
        self._thread.start()

    def _stop(self) -> None:
        self._halt.set()
        self._thread.join()

    def _run(self, connected: bool) -> None:
        acquisition, trouble = self.acquisition, None
        while not (self._halt.is_set() or self._failure):
            try:
                if not connected:
                    acquisition.connect()
                    self._failure = self._change()
                while not (self._halt.is_set() or self._failure):
                    if batch := acquisition.read():
                        self._items.append(batch)
                        if trouble:
                            log.warning(f"{acquisition.name} is back")
                            trouble = None
            except Unusable as error:
                self._failure = str(error)
            except (OSError, RigError) as error:
                if trouble != str(error):
                    log.warning(f"lost {acquisition.name}, and trying again: {error}")
                trouble = str(error)
            except Exception as error:
                self._failure = f"{acquisition.name} cannot be read: {describe_fault(error)}"
            connected = False
            acquisition.disconnect()
            self._halt.wait(_RETRY_S)

    def _change(self) -> str | None:
        if self._shape() == (self.channels, self.ticks_per_second, self.lfp):
            return None
        return f"{self.acquisition.name} came back with other channels or another sample rate"

    def _shape(self) -> tuple[list[str], float, wire.LfpStream | None]:
        acquisition, decimator = self.acquisition, self.acquisition.decimator
        lfp = decimator.stream if decimator else None
        return acquisition.channels, acquisition.ticks_per_second, lfp
