"""The session's clock: routes what the device sends, and lets the protocol wait for time."""

import asyncio
import time
from collections.abc import Callable

from protocols.requests import Span
from rig import wire
from rig.daemon.connection import Connection
from rig.daemon.ingest import Ingest
from rig.daemon.journal import Journal
from rig.errors import RigError
from rig.safety.watchdog import WatchdogSettings
from rig.store.chunks import Block
from rig.wire.codec import draft_command
from rig.wire.messages import FromDevice

MAX_MARKERS_PER_S = 200
_LOCKSTEP_STRIDE_S = 2.0
_LOCKSTEP_PATIENCE_S = 60.0
#: A delay that lasts this long is no backlog: the source's clock stood still for a while.
_LASTING_DELAY_S = 5.0
#: Long enough for a stimulator's upload.
_LONGEST_BLANK_S = 20.0


class Stream:
    def __init__(
        self,
        connection: Connection,
        device: wire.Description,
        journal: Journal,
        watchdog: WatchdogSettings,
        now_tick: int,
    ) -> None:
        self.device = device
        self.link = connection.link
        self.ingest = Ingest(
            device, now_tick, watchdog.clock_jump_s, self._take_block, journal.epoch, self._fault
        )
        #: Called with each block, in order, before it is stored. A trigger may be among them.
        self.listeners: list[Callable[[Block], None]] = []
        #: Called last, and with the block unmasked: the tissue is watched through a pause.
        self.on_block: Callable[[Block], None] = lambda block: None
        self.on_fault: Callable[[str], None] = lambda reason: None
        self.on_reply: Callable[[wire.Ack | wire.Loaded], None] = lambda reply: None
        self.on_marker: Callable[[wire.Marker, Span], None] = lambda marker, span: None
        self.missing_ticks = 0
        self.ended = self.paused = False
        #: Stream seconds to a wall second for a lockstep device. None: as fast as it goes.
        self.speed: float | None = None
        self._hello = connection.hello
        self._journal = journal
        self._watchdog = watchdog
        self.stream_id = device.stream
        self._early_markers: list[wire.Marker] = []
        self.stimulated: list[Span] = []
        self._markers_allowed = float(MAX_MARKERS_PER_S)
        self._failure: RigError | None = None
        self._waiter: tuple[Callable[[], bool], asyncio.Future[None]] | None = None
        self._heard_at = self._data_at = self._on_time_at = self._hailed_at = time.monotonic()
        self._observed_at = self._due_at = self._checked_at = self._reconnected_at = self._heard_at

    @property
    def now_tick(self) -> int:
        return self.ingest.now_tick

    def ticks(self, seconds: float) -> int:
        return round(seconds * self.device.ticks_per_second)

    def prepare_command(
        self, id: int, site: str, stimulus: wire.Stimulus
    ) -> Callable[[int, int], bool]:
        """Gives what sends it, with an onset and a deadline, and says whether it went."""
        timed = draft_command(id, self.stream_id, site, stimulus)

        def send(onset_tick: int, deadline_tick: int) -> bool:
            offset = self.ingest.offset_ticks
            return self.link.send_urgently(timed(onset_tick - offset, deadline_tick - offset))

        return send

    def take_stimulated(self) -> list[Span]:
        """The stimulation since the last call that no trial's outcome gives the time of."""
        spans, self.stimulated = self.stimulated, []
        return spans

    async def until(
        self,
        tick: int,
        or_else: Callable[[], bool] = lambda: False,
        stride_s: float = _LOCKSTEP_STRIDE_S,
        speed: float | None = None,
    ) -> None:
        """Wait for the stream to reach a tick or its end, or for another condition."""

        def is_over() -> bool:
            return self.now_tick >= tick or self.ended or or_else()

        if not self.device.lockstep:
            await self.when(is_over)
        while not is_over():
            await self.when(lambda: not self.paused or is_over())
            if not is_over():
                await self._advance(tick, stride_s, speed or self.speed)

    async def when(self, condition: Callable[[], bool], timeout_s: float | None = None) -> bool:
        """Wait for a condition, which is tested after each message and each `poke`."""
        if not (self._failure or condition()):
            self._waiter = condition, asyncio.get_running_loop().create_future()
            try:
                await asyncio.wait([self._waiter[1]], timeout=timeout_s)
            finally:
                self._waiter = None
        if self._failure:
            raise self._failure
        return condition()

    def poke(self) -> None:
        if self._waiter and not self._waiter[1].done() and (self._failure or self._waiter[0]()):
            self._waiter[1].set_result(None)

    def fail(self, reason: str) -> None:
        """End the session at the protocol's next wait."""
        self._failure = self._failure or RigError(reason)
        self._fault(reason)

    @property
    def staleness(self) -> str | None:
        if self.device.lockstep:
            return None
        silent_s = time.monotonic() - self._data_at
        if silent_s > self._watchdog.stale_s:
            return f"stale data: no frame for {silent_s:.1f} s"
        if self.ingest.delay_s > self._watchdog.stale_s:
            return f"stale data: frames are arriving {self.ingest.delay_s:.1f} s late"
        if self._heard_at - self._observed_at > _LONGEST_BLANK_S:
            return f"stale data: nothing but gaps for {self._heard_at - self._observed_at:.0f} s"
        return None

    @property
    def age_s(self) -> float:
        """How far `now_tick` is behind the device, beyond the usual delay."""
        return time.monotonic() - self._data_at + self.ingest.delay_s

    def keep_in_touch(self) -> None:
        """Called often. Hails a silent device, which may have restarted and forgotten us."""
        now = time.monotonic()
        allowance = self._markers_allowed + (now - self._checked_at) * MAX_MARKERS_PER_S
        self._markers_allowed, self._checked_at = min(allowance, MAX_MARKERS_PER_S), now
        if self.ingest.delay_s <= self._watchdog.stale_s:
            self._on_time_at = now
        elif now - self._on_time_at > _LASTING_DELAY_S:
            self.ingest.accept_delay()
        if self.device.lockstep or now - max(self._data_at, self._hailed_at) < 0.5:
            return
        if now - max(self._heard_at, self._reconnected_at) > 3:
            self._reconnected_at = now
            self.link.reconnect()
        elif self.link.send(self._hello):
            self._hailed_at = now

    def receive(self, message: FromDevice) -> None:
        self._heard_at = now = time.monotonic()
        match message:
            case wire.SpikeFrame() | wire.CountFrame() | wire.Gap() if not self._failure:
                is_loss = message.type == "gap" and message.reason == "lost"
                # Fresh before the listeners run, one of which may send a triggered command.
                before, self._data_at = self._data_at, now
                try:
                    accepted = self.ingest.take(message, now)
                except wire.MalformedMessage:
                    self._data_at = before
                    raise
                if is_loss or not accepted:
                    self._data_at = before
                while self._early_markers and not self.ingest.is_joining:
                    self._take_marker(self._early_markers.pop(0))
            case wire.Ack(onset_tick=int(onset_tick)):
                onset_tick += self.ingest.offset_ticks
                self.on_reply(message.model_copy(update={"onset_tick": onset_tick}))
            case wire.Ack() | wire.Loaded():
                self.on_reply(message)
            case wire.Marker() if not self._failure:  # after which it may be another device's
                self._take_marker(message)
            case wire.Description():
                self._take_description(message)
            case wire.Refusal(reason=reason):
                self.fail(f"the device reports: {reason}")
            case wire.End():
                self.ended = True
        self.poke()

    async def _advance(self, tick: int, stride_s: float, speed: float | None) -> None:
        stride_s = min(stride_s, speed / 20) if speed else stride_s
        start_tick = self.now_tick
        goal_tick = min(tick, start_tick + max(self.ticks(stride_s), 1))
        self.link.send(wire.Advance(until_tick=goal_tick - self.ingest.offset_ticks))
        if not await self.when(
            lambda: self.now_tick >= goal_tick or self.ended, _LOCKSTEP_PATIENCE_S
        ):
            raise RigError(f"the source has not advanced for {_LOCKSTEP_PATIENCE_S:g} s")
        if speed:
            lasted_s = (self.now_tick - start_tick) / self.device.ticks_per_second / speed
            self._due_at = max(self._due_at + lasted_s, time.monotonic() - 0.2)
            await asyncio.sleep(self._due_at - time.monotonic())
        if self._journal.writer.backlog_s > 0.2:
            await self._journal.flush()

    def _take_block(self, block: Block) -> None:
        if block.observed:
            self._observed_at = self._heard_at
        unmasked = block
        if self.paused and not self.device.lockstep:
            block = block._replace(observed=False)
        if not block.observed:
            self.missing_ticks += block.stop_tick - block.start_tick
        for listener in self.listeners:
            listener(block)
        self._journal.block(block)
        self.on_block(unmasked)

    def _take_marker(self, marker: wire.Marker) -> None:
        if self.ingest.is_joining and len(self._early_markers) < MAX_MARKERS_PER_S:
            self._early_markers.append(marker)  # its clock is placed by the first frame
            return
        if not self.device.lockstep:
            if self._markers_allowed < 1:
                self.link.reject("flooding", f"over {MAX_MARKERS_PER_S} markers in a second")
                self._fault("the device reports more stimulation than can be counted")
                return
            self._markers_allowed -= 1
        offset = self.ingest.offset_ticks
        self.on_marker(marker, (marker.onset_tick + offset, marker.offset_tick + offset))

    def _take_description(self, device: wire.Description) -> None:
        if device.stream == self.stream_id:
            return
        if change := difference(self.device, device):
            self.fail(f"the source restarted with {change}")
            return
        self.stream_id = device.stream
        self._fault("the source restarted")
        self.ingest.join(device, self.now_tick)

    def _fault(self, reason: str) -> None:
        self.on_fault(reason)
        self.poke()


def difference(first: wire.Description, second: wire.Description) -> str | None:
    """What makes two descriptions those of different devices, if anything does."""
    keys = (
        "name",
        "channels",
        "ticks_per_second",
        "bin_ticks",
        "lockstep",
        "simulated",
        "stimulator",
        "lfp",
        *(["positions_um"] if first.positions_um and second.positions_um else []),
    )
    # A later release may know a stimulator's ranges better, and its own guard holds them.
    ours, theirs = (each.model_dump(exclude={"stimulator": {"ranges"}}) for each in (first, second))
    key = next((key for key in keys if ours[key] != theirs[key]), None)
    if key == "name":
        return f"another name ({second.name!r}, not {first.name!r})"
    return "another layout" if key == "positions_um" else key and f"other {key}"
