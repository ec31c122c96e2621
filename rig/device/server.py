"""Serves one device to one daemon at a time."""

import time
from collections.abc import Callable
from pathlib import Path

import zmq

from protocols.strict import Positive, Strict
from rig import wire
from rig.device.base import Device
from rig.device.guard import Guard
from rig.errors import RigError
from rig.safety.limits import Limits
from rig.wire.messages import FromDaemon, FromDevice
from rig.wire.sockets import DeviceSocket

#: In lockstep no tissue waits on the heartbeat, and a busy computer should not end a run.
_LOCKSTEP_TIMEOUT_S = 30.0
#: Longer than any heartbeat timeout of a live rig.
_ABANDONED_S = 15.0
_MESSAGES_A_TURN = 100


class DeviceSetup(Strict):
    """The device's share of a rig file."""

    address: str = "tcp://127.0.0.1:0"
    keys: str | None = None
    limits: Limits = Limits()
    heartbeat_timeout_s: Positive = 1.0


class DeviceServer:
    """Serves a `Device` over the wire, and does all that the wire asks of a stimulator."""

    def __init__(self, device: Device, setup: DeviceSetup) -> None:
        self._device = device
        self._description = device.describe()
        self._guard = Guard(setup.limits, self._description)
        lockstep = self._description.lockstep
        self._timeout_s = _LOCKSTEP_TIMEOUT_S if lockstep else setup.heartbeat_timeout_s
        self._end = DeviceSocket(setup.address, Path(setup.keys) if setup.keys else None)
        self.address = self._end.address
        self._peer: bytes | None = None
        self._session: str | None = None
        self._heard_at = self._loaded_at = 0.0
        self._sequence = 0
        self._streamed_tick: int | None = None
        self._until_tick = self._last_now_tick = self._description.now_tick
        self._ended = self._is_loaded = False

    def serve(self, should_stop: Callable[[], bool] = lambda: False) -> None:
        """Run until told to stop. However that comes about, the outputs are left off."""
        try:
            while not should_stop():
                self._turn()
        except RigError as error:
            self._send(wire.Refusal(reason=str(error)[:2000]))
            raise
        finally:
            try:
                self._silence()
            finally:
                self._end.close()
                self._device.close()

    def _turn(self) -> None:
        lockstep = self._description.lockstep
        self._receive(timeout_ms=1 if not lockstep else 0 if self._may_advance() else 50)
        if self._guard.armed and not self._peer_is_alive():
            self._silence()
        # A load keeps heartbeats waiting.
        if time.monotonic() - max(self._heard_at, self._loaded_at) > _ABANDONED_S:
            self._release()
        if not lockstep or self._may_advance():
            items = list(self._device.read(self._until_tick if lockstep else None))
            # Ahead of the frame that ends its train, so that a lockstep daemon need not guess.
            self._report_outcome()
            for item in items:
                self._publish(item)
        self._last_now_tick = self._device.now_tick()
        self._report_outcome()

    def _may_advance(self) -> bool:
        return not self._ended and self._device.now_tick() < self._until_tick

    def _peer_is_alive(self) -> bool:
        return self._peer is not None and time.monotonic() - self._heard_at < self._timeout_s

    def _receive(self, timeout_ms: int) -> None:
        socket = self._end.socket
        for _ in range(_MESSAGES_A_TURN):
            if not socket.poll(timeout_ms):
                return
            timeout_ms = 0
            peer, *parts = socket.recv_multipart()
            try:
                message = wire.decode_from_daemon(parts[0] if len(parts) == 1 else b"")
            except wire.MalformedMessage as error:
                if peer != self._peer:
                    self._send(wire.Refusal(reason=f"malformed message: {error}"), peer)
                continue
            if isinstance(message, wire.Hello):
                self._greet(peer, message.session)
            elif peer == self._peer:
                self._obey(message)

    def _greet(self, peer: bytes, session: str) -> None:
        if session != self._session and self._peer_is_alive():
            self._send(wire.Refusal(reason="another session is using this device"), peer)
            return
        if peer != self._peer:
            self._silence()
            self._until_tick = self._device.now_tick()
        self._peer, self._session, self._heard_at = peer, session, time.monotonic()
        self._guard.begin(session)
        self._send(self._description.model_copy(update={"now_tick": self._device.now_tick()}))

    def _obey(self, message: FromDaemon) -> None:
        match message:
            case wire.Heartbeat(armed=armed):
                self._heard_at = time.monotonic()
                if self._guard.armed and not armed:
                    self._silence()
                self._guard.armed = armed
            case wire.Advance(until_tick=until_tick):
                self._until_tick = max(self._until_tick, until_tick)
            case wire.Command():
                self._command(message)
            case wire.Load(trains=trains):
                self._load(trains)
            case wire.TrialOver():
                self._device.announce(message)
            case wire.Goodbye():
                self._silence()
                self._peer = None
                self._release()

    def _command(self, command: wire.Command) -> None:
        if self._guard.is_repeat(command):
            # Not "rejected": that would promise that the original was not delivered either.
            reason = f"command {command.id} is a repeat, and was not delivered again"
            self._send(wire.Ack(id=command.id, status="unknown", reason=reason))
            return
        if not self._peer_is_alive():
            self._silence()
        admitted = self._guard.admit(command, self._device.now_tick())
        if isinstance(admitted, str):
            self._send(wire.Ack(id=command.id, status="rejected", reason=admitted))
        else:
            self._device.start(admitted)

    def _load(self, trains: list[wire.Train]) -> None:
        vetted = self._guard.vet_load(trains)
        try:
            if isinstance(vetted, str):
                raise RigError(vetted)
            self._is_loaded = True
            for item in self._device.load(vetted):
                self._publish(item)
        except RigError as error:
            self._send(wire.Loaded(error=str(error)[:2000]))
        else:
            self._send(wire.Loaded())
        self._loaded_at = time.monotonic()

    def _release(self) -> None:
        if self._is_loaded:
            self._is_loaded = False
            for description in self._device.release():
                self._publish(description)

    def _silence(self) -> None:
        self._guard.armed = False
        self._device.stop()
        self._report_outcome()

    def _report_outcome(self) -> None:
        if self._guard.active and (ack := self._device.outcome()):
            self._guard.settle(ack)
            self._send(ack)

    def _publish(self, item: wire.Frame | wire.Marker | wire.Description | wire.End) -> None:
        if isinstance(item, wire.Frame):
            if self._streamed_tick is not None and item.start_tick < self._streamed_tick:
                self._silence()  # the clock stepped back unannounced
                self._guard.shift(item.start_tick - self._streamed_tick)
            self._sequence, self._streamed_tick = self._sequence + 1, item.stop_tick
            item = item.model_copy(update={"sequence": self._sequence})
        elif isinstance(item, wire.Description):
            self._silence()
            self._guard.restart_clock(item, self._last_now_tick)
            self._description, self._streamed_tick = item, None
        elif isinstance(item, wire.End):
            self._ended = True
        self._send(item)

    def _send(self, message: FromDevice, peer: bytes | None = None) -> None:
        # A ROUTER drops what a slow daemon cannot take; the sequence numbers show the loss.
        if peer := peer or self._peer:
            self._end.socket.send_multipart([peer, wire.encode(message)], zmq.NOBLOCK)
