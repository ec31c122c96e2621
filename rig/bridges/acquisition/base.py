"""What a bridge needs of an acquisition system."""

import logging
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rig import wire
from rig.bridges.acquisition.decimation import Decimator
from rig.bridges.acquisition.probe import Probe
from rig.errors import RigError
from rig.recordings.names import listing

#: The line of an `Edge` on the digital input that the rig file names.
SYNC = "sync"
#: A system that sends nothing for this long is taken to have gone.
SILENCE_S = 2.0

_COMPLAIN_EVERY_S = 10.0
log = logging.getLogger("rig.bridges")


class Edge(NamedTuple):
    """A change on a line that shows stimulation. Level 0 is off."""

    tick: int
    line: str
    level: int
    #: Then it is no change, but the stimulator's word that it has run out of voltage.
    at_compliance: bool = False


class Unusable(RigError):
    """A fault of an acquisition system that connecting again cannot mend."""


@dataclass(frozen=True)
class Batch:
    """Every spike of `[start_tick, stop_tick)`. Time between two batches was lost."""

    start_tick: int
    stop_tick: int
    ticks: NDArray[np.int64]
    channel_indices: NDArray[np.int64]
    edges: list[Edge]
    #: The system had reached `newest_tick` by `arrived_s`, on `time.perf_counter`.
    newest_tick: int
    arrived_s: float
    #: The ticks of the LFP's samples, and `microvolts[sample, channel]`.
    lfp: tuple[NDArray[np.int64], NDArray[np.float32]] | None = None


class Acquisition(ABC):
    """Its methods may block, and raise RigError or OSError when the system is out of reach."""

    name: str
    #: These are known after `connect`.
    channels: list[str]
    ticks_per_second: float
    decimator: Decimator | None = None
    #: Above 1, it has only counts: their ticks, and those of its batches, are multiples of this.
    bin_ticks = 1
    announces_trials = False
    #: If one is set before `connect`, it is given the voltage and every digital line.
    probe: Probe | None = None

    @abstractmethod
    def connect(self) -> None: ...

    @abstractmethod
    def read(self) -> Batch | None:
        """The next batch, or None if a short wait brought none."""

    @abstractmethod
    def disconnect(self) -> None:
        """Let go of what `connect` took, even if it got only halfway."""

    def announce(self, trial: wire.TrialOver) -> None:  # noqa: B027
        """Tell the system's other clients, if `announces_trials`. Called on the bridge's thread."""

    def close(self) -> None:
        self.disconnect()


class Collector:
    """Gathers spikes, which come late and out of order, and cuts them into batches."""

    def __init__(self, name: str, decimator: Decimator | None = None) -> None:
        self.start_tick: int | None = None
        self._name, self._decimator = name, decimator
        self._spikes: list[NDArray[np.int64]] = []
        self._edges: list[Edge] = []
        self._levels: dict[str, int] = {}
        self._unbroken_since_tick = 0
        self._late_spikes = 0
        self._complained_at = -np.inf

    def add_spikes(self, ticks: ArrayLike, channel_indices: ArrayLike) -> None:
        self._spikes.append(np.array([ticks, channel_indices], dtype=np.int64).reshape(2, -1))

    def add_edge(self, edge: Edge) -> None:
        self._edges.append(edge)

    def add_levels(self, line: str, start_tick: int, levels: NDArray[np.integer]) -> None:
        """Find the edges of a sampled line. What it did while samples were lost is no edge."""
        changes = np.diff(levels, prepend=self._levels.get(line, levels[0])).nonzero()[0]
        self._edges += [Edge(start_tick + int(at), line, int(levels[at])) for at in changes]
        self._levels[line] = int(levels[-1])

    def skip_to(self, tick: int) -> None:
        """Begin the next batch here: what came before is lost, or was on another clock."""
        if self.start_tick is not None and tick < self.start_tick:
            self._spikes.clear()
            self._edges.clear()
        self.start_tick = self._unbroken_since_tick = tick
        self._levels.clear()

    def cut(self, stop_tick: int, newest_tick: int, arrived_s: float) -> Batch | None:
        start_tick = self.start_tick
        if start_tick is None or stop_tick <= start_tick:
            return None
        spikes = np.hstack([np.empty((2, 0), np.int64), *self._spikes])
        ticks = spikes[0]
        self._note_late(
            np.count_nonzero((ticks < start_tick) & (ticks >= self._unbroken_since_tick))
        )
        inside = spikes[:, (ticks >= start_tick) & (ticks < stop_tick)]
        self._spikes, self.start_tick = [spikes[:, ticks >= stop_tick]], stop_tick
        edges, self._edges = self._edges, []
        lfp = self._decimator.take_before(stop_tick) if self._decimator else None
        return Batch(
            start_tick, stop_tick, inside[0], inside[1], edges, newest_tick, arrived_s, lfp
        )

    def _note_late(self, spikes: int | np.integer) -> None:
        self._late_spikes += int(spikes)
        if spikes and time.perf_counter() - self._complained_at > _COMPLAIN_EVERY_S:
            self._complained_at = time.perf_counter()
            log.warning(f"{self._name} has sent {self._late_spikes:,} spikes too late to be used")


def choose_channels(wanted: Sequence[str] | None, available: Sequence[str], name: str) -> list[str]:
    """The wanted channels, in the system's own order."""
    if missing := [channel for channel in wanted or () if channel not in available]:
        raise RigError(
            f"{name} has no channel {listing(missing)}: its channels are {listing(available)}"
        )
    if not available:
        raise RigError(f"{name} has no channels: is a headstage connected?")
    return [channel for channel in available if wanted is None or channel in wanted]


def open_socket(host: str, port: int, name: str, advice: str, wait_s: float = 0) -> socket.socket:
    """`wait_s` is how long the port may take to start listening."""
    give_up_at = time.perf_counter() + wait_s
    while True:
        try:
            connection = socket.create_connection((host, port), timeout=SILENCE_S)
            break
        except OSError as error:
            if time.perf_counter() >= give_up_at:
                cause = error.strerror or error
                raise RigError(
                    f"cannot reach {name} at {host}:{port} ({cause}): {advice}"
                ) from error
            time.sleep(0.01)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection
