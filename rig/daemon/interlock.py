"""Arming and disarming: the operator's word, the watchdogs, and the device's heartbeat."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable

from protocols.stimuli import length_ticks
from rig import wire
from rig.daemon.journal import Journal, Level
from rig.daemon.keeper import Keeper
from rig.daemon.sentinel import Sentinel
from rig.daemon.stream import Stream
from rig.errors import RigError
from rig.safety.gate import Gate, Permit
from rig.safety.ledger import Ledger
from rig.safety.watchdog import WatchdogSettings
from rig.store.array_record import Standing
from rig.store.chunks import Block

_WATCH_S = 0.05
_COMPLAIN_EVERY_S = 5.0
_STORE_BACKLOG_S = 2.0
#: Any later, and a recall might cut a train short.
_RECALL_S = 0.05


class Interlock:
    def __init__(
        self,
        stream: Stream,
        journal: Journal,
        keeper: Keeper,
        sentinel: Sentinel,
        ledger: Ledger,
        watchdog: WatchdogSettings,
    ) -> None:
        self.gate = Gate(ledger, self._transmit)
        self.sentinel = sentinel
        #: Why the rig is disarmed, if a fault did it.
        self.fault: str | None = None
        self._stream, self._journal, self._keeper = stream, journal, keeper
        self._standing: Standing | None = None
        self._prepared: dict[int, Callable[[int, int], bool]] = {}
        self._logged_stale = False
        self._complained_at = 0.0
        self._complained_of: Counter[str] = Counter()
        keeper.on_standing = self.take_standing
        sentinel.on_alarm, sentinel.on_doubt = self._take_alarm, self._take_doubt
        stream.on_fault = self.trip
        stream.on_block = self._take_block
        self._heartbeat_timeout_s = watchdog.heartbeat_timeout_s
        self._watched_at = time.monotonic()

    def hazard(self) -> str | None:
        """A condition under which the rig must not be armed."""
        writer = self._journal.writer
        if writer.backlog_s > _STORE_BACKLOG_S and not self._stream.device.lockstep:
            return f"the disk is {writer.backlog_s:.1f} s behind"
        stalled_s = time.monotonic() - self._watched_at
        if stalled_s > self._heartbeat_timeout_s and not self._stream.device.lockstep:
            return f"the daemon itself stood still for {stalled_s:.1f} s"
        return (
            writer.failure or self._keeper.failure or self._stream.staleness or self.sentinel.alarm
        )

    def arm(self, by: str) -> None:
        if self._stream.device.stimulator is None:
            raise RigError("cannot arm: this source has no stimulator")
        if hazard := self.hazard():
            raise RigError(f"cannot arm: {hazard}")
        if not self.gate.armed:
            self.gate.arm()
            self.fault = None
            self._announce(f"armed by {by}")

    def disarm(self, by: str) -> None:
        if self.gate.armed:
            self.gate.disarm()
            self._announce(f"disarmed by {by}")

    def trip(self, reason: str) -> None:
        """A fault: disarm at once, and say why."""
        was_armed = self.gate.armed
        self.gate.disarm()
        self._beat()
        if was_armed:
            self.fault = reason
            self._journal.log(f"disarmed: {reason}", "alarm")
        elif time.monotonic() - self._complained_at > 1:
            self._complained_at = time.monotonic()
            self._journal.log(reason, "warning")
        self._stream.poke()

    def set_paused(self, paused: bool) -> None:
        if paused != self.gate.paused:
            self.gate.pause() if paused else self.gate.resume()
            self._stream.paused = paused
            self._announce("paused" if paused else "resumed")

    def bar(self, site: str, why: str, level: Level = "info") -> None:
        stimulator = self._stream.device.stimulator
        if stimulator is None or site not in stimulator.sites:
            raise RigError(f"the stimulator has no site {site!r}")
        self._keeper.note("barred", site, why)
        self._bar(site, f"site {site} is barred: {why}", level)

    def release(self, permit: Permit) -> None:
        """It is on disk, and may now be sent."""
        command = permit.id, permit.site, permit.stimulus
        self._prepared = {permit.id: self._stream.prepare_command(*command)}
        permit.recorded = True

    def recall(self, why: str) -> None:
        """Take back the command under way, if there is one. The rig stays armed."""
        permit = self.gate.permit
        if permit and not permit.revoked:
            self.gate.revoke()
            self._stream.link.send(wire.Heartbeat(armed=False))
            self._announce(f"command {permit.id} is recalled: {why}")

    def take_standing(self, standing: Standing) -> None:
        """What other sessions, earlier or still running, have done to the array."""
        ledger, stimulator = self.gate.ledger, self._stream.device.stimulator
        if standing == self._standing or not (stimulator and (array := self._keeper.status())):
            return
        self._standing = standing
        ledger.carry(standing.doses)
        self._journal.writer.put_meta("array", array | {"carried": standing.doses})
        for site, why in standing.barred.items():
            if site in stimulator.sites and site not in ledger.barred:
                self._bar(site, f"the array's record bars site {site} {why}", "info")

    async def watch(self) -> None:
        while True:
            if self.gate.armed and (hazard := self.hazard()):
                self.trip(hazard)
            self._watched_at = time.monotonic()
            self._beat()
            self._stream.keep_in_touch()
            self._journal.writer.flush_if_due()
            self._log_stream_health()
            await asyncio.sleep(_WATCH_S)

    def _transmit(self, permit: Permit, onset_tick: int, deadline_tick: int) -> bool:
        if hazard := self.hazard():
            self.trip(hazard)
            return False
        if not self._prepared.pop(permit.id)(onset_tick, deadline_tick):
            return False
        length = length_ticks(permit.stimulus, self._stream.device.ticks_per_second)
        self.sentinel.stimulated(permit.site, (onset_tick, onset_tick + length))
        return True

    def _take_block(self, block: Block) -> None:
        self.sentinel.take(block)
        # Here as well as in `watch`, since a backlog of old frames can drain between its turns.
        if self.gate.armed and (staleness := self._stream.staleness):
            self.trip(staleness)

    def _take_alarm(self, text: str) -> None:
        if self.gate.armed:
            self.trip(text)
        else:
            self._journal.log(text, "warning")

    def _take_doubt(self, text: str) -> None:
        """A command leaves ahead of its train, so there may still be time to take it back."""
        stream, permit = self._stream, self.gate.permit
        if permit and permit.sent and not stream.device.lockstep:
            ahead_s = (permit.earliest_tick - stream.now_tick) / stream.device.ticks_per_second
            if ahead_s > _RECALL_S + stream.ingest.delay_s:
                self.recall(text)

    def _bar(self, site: str, text: str, level: Level) -> None:
        if self.gate.permit and self.gate.permit.site == site:
            self.recall("its site is barred")
        self.gate.bar(site)
        self._journal.writer.put_meta("barred", sorted(self.gate.ledger.barred))
        self._announce(text, level)

    def _announce(self, text: str, level: Level = "info") -> None:
        self._beat()
        self._journal.log(text, level)
        self._stream.poke()

    def _beat(self) -> None:
        self._stream.link.send(wire.Heartbeat(armed=self.gate.open))

    def _log_stream_health(self) -> None:
        staleness = self._stream.staleness
        if bool(staleness) != self._logged_stale:
            self._logged_stale = bool(staleness)
            if staleness is None:
                self._journal.log("frames are arriving on time again")
            elif self.fault is None:
                self._journal.log(staleness, "warning")
        link = self._stream.link
        dropped = link.dropped - self._complained_of
        if dropped and time.monotonic() - self._complained_at > _COMPLAIN_EVERY_S:
            self._complained_at, self._complained_of = time.monotonic(), link.dropped.copy()
            text = f"dropped {dropped.total():,} messages; the last: {link.last_fault}"
            self._journal.log(text, "warning")
