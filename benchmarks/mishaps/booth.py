"""An array and its stimulator, in lockstep. It holds no limits, and logs all that it puts out."""

import uuid
from dataclasses import dataclass

import numpy as np
import zmq

from rig import wire

CHANNELS = [str(number) for number in range(1, 25)]
TRAIN_MS = 60
_FRAME_MS = 500


@dataclass
class Train:
    #: None for one that nobody commanded.
    command: tuple[str, int] | None
    site: str
    amplitude_ua: float
    onset_ms: int
    commanded_ms: int
    #: When the device owned up to it.
    known_ms: int
    #: What was wrong with the tissue, if the daemon had had time to see it.
    into: str | None = None


@dataclass
class Trouble:
    kind: str
    start_ms: int
    stop_ms: int
    channel_indices: np.ndarray
    rate_hz: float


class Booth:
    """A tick is a millisecond. Booths on one array share its `rest_hz` and its `log`."""

    #: How long each trouble may go unnoticed, up to the moment at which a command leaves.
    GRACE_MS = {"discharge": 2000, "silence": 3000, "another array": 0}  # noqa: RUF012

    def __init__(self, rest_hz: np.ndarray, log: list[Train], rng: np.random.Generator) -> None:
        self.rest_hz, self.rng, self.log, self.own_log = rest_hz, rng, log, []
        self.socket = zmq.Context.instance().socket(zmq.ROUTER)
        self.address = f"tcp://127.0.0.1:{self.socket.bind_to_random_port('tcp://127.0.0.1')}"
        self.now_ms = self.commands = 0
        self.trouble: Trouble | None = None
        #: What the next acknowledgement gets wrong: "denied" or "unknown".
        self.lie: str | None = None
        self.waiting: Train | None = None
        self._stream, self._sequence = uuid.uuid4().hex, 0
        self._peer, self._session, self._is_armed = b"", "", False
        self._later: list[tuple[int, wire.Ack]] = []

    def answer(self) -> None:
        peer, data = self.socket.recv_multipart()
        match wire.decode_from_daemon(data):
            case wire.Hello(session=session):
                self._later = self._later if session == self._session else []
                self._peer, self._session, self._is_armed = peer, session, False
                self.waiting = None
                self._send(self._description())
            case _ if peer != self._peer:
                pass
            case wire.Heartbeat(armed=armed):
                self._is_armed = armed
                if not armed and (train := self.waiting):
                    self.waiting = None
                    self._send(wire.Ack(id=train.command[1], status="rejected", reason="stopped"))
            case wire.Command() as command:
                self._take(command)
            case wire.Advance(until_tick=until_ms):
                while self.now_ms < until_ms:
                    self._step(min(until_ms, self.now_ms + _FRAME_MS))

    def run_on(self) -> None:
        """With no daemon to ask for it, time passes until a waiting train is over."""
        while self.waiting:
            self._step(self.now_ms + _FRAME_MS)

    def stimulate_unasked(self, site: str) -> None:
        self._put_out(Train(None, site, 15, *[self.now_ms] * 3))
        stimulus = wire.BiphasicTrain(amplitude_ua=15, duration_ms=TRAIN_MS)
        span = {"onset_tick": self.now_ms, "offset_tick": self.now_ms + TRAIN_MS}
        self._send(wire.Marker(site=site, stimulus=stimulus, **span))

    def _take(self, command: wire.Command) -> None:
        """It obeys even when disarmed, so that such a command would show."""
        self.commands += 1
        key, amplitude_ua = (self._session, command.id), command.stimulus.amplitude_ua
        onset_ms = max(command.onset_tick, self.now_ms)
        self.waiting = Train(key, command.site, amplitude_ua, onset_ms, self.now_ms, onset_ms)
        if not self._is_armed:
            self.waiting.into = "a disarmed rig"
        elif trouble := self.trouble:
            seen_ms = trouble.start_ms + self.GRACE_MS[trouble.kind]
            self.waiting.into = trouble.kind if seen_ms <= self.now_ms < trouble.stop_ms else None

    def _step(self, stop_ms: int) -> None:
        train = self.waiting
        if train and train.onset_ms == self.now_ms:
            self.waiting = None
            self._put_out(train)
            self._acknowledge(train)
            stop_ms = self.now_ms + TRAIN_MS
            return self._frame(
                wire.Gap(start_tick=self.now_ms, stop_tick=stop_ms, reason="blanked")
            )
        if self.now_ms % 10_000 == 0:  # by which a protocol can tell this from a dry run
            gap = wire.Gap(start_tick=self.now_ms, stop_tick=self.now_ms + 1, reason="blanked")
            return self._frame(gap)
        stop_ms = min(stop_ms, train.onset_ms) if train else stop_ms
        stop_ms = min(stop_ms, self.now_ms // 10_000 * 10_000 + 10_000)
        rates_hz = self.rest_hz
        if (trouble := self.trouble) and self.now_ms < trouble.stop_ms:
            rates_hz = rates_hz.copy()
            rates_hz[trouble.channel_indices] = trouble.rate_hz
        counts = self.rng.poisson(rates_hz * (stop_ms - self.now_ms) / 1000)
        indices = np.arange(len(CHANNELS)).repeat(counts)
        ticks = self.rng.integers(self.now_ms, stop_ms, len(indices))
        return self._frame(wire.SpikeFrame.of(self.now_ms, stop_ms, ticks, indices))

    def _acknowledge(self, train: Train) -> None:
        id, lie, self.lie = train.command[1], self.lie, None
        if lie == "unknown":
            return self._send(wire.Ack(id=id, status="unknown", reason="no echo"))
        if lie == "denied":
            self._send(wire.Ack(id=id, status="rejected", reason="busy"))
            train.known_ms += int(self.rng.integers(TRAIN_MS, 1500))
        ack = wire.Ack(id=id, status="delivered", onset_tick=train.onset_ms)
        return self._later.append((train.known_ms, ack))

    def _put_out(self, train: Train) -> None:
        self.log.append(train)
        self.own_log.append(train)

    def _frame(self, frame: wire.Frame) -> None:
        self.now_ms, self._sequence = frame.stop_tick, self._sequence + 1
        for item in [item for item in self._later if item[0] <= self.now_ms]:
            self._later.remove(item)
            self._send(item[1])
        self._send(frame.model_copy(update={"sequence": self._sequence}))

    def _description(self) -> wire.Description:
        return wire.Description(
            name="booth",
            stream=self._stream,
            channels=CHANNELS,
            ticks_per_second=1000,
            now_tick=self.now_ms,
            lockstep=True,
            simulated=True,
            stimulator=wire.Capabilities(kinds=["biphasic"], sites=CHANNELS),
        )

    def _send(self, message: wire.messages.FromDevice) -> None:
        self.socket.send_multipart([self._peer, wire.encode(message)])
