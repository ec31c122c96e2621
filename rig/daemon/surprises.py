"""Stimulation that the gate did not book: another source's, and what a device first denied."""

import time

from protocols.requests import Span
from rig import wire
from rig.config.rig_file import OtherSourceSettings
from rig.daemon.interlock import Interlock
from rig.daemon.journal import Journal
from rig.daemon.keeper import Keeper
from rig.daemon.stream import Stream
from rig.store import TrialRecord
from rig.store.records import CORRECTION

#: The array's record gets every dose, but a line about it only this often.
_NOTE_EVERY_S = 60.0


class Surprises:
    def __init__(
        self,
        stream: Stream,
        interlock: Interlock,
        journal: Journal,
        keeper: Keeper,
        expected: OtherSourceSettings | None,
    ) -> None:
        self._stream, self._interlock, self._journal = stream, interlock, journal
        self._keeper, self._expected = keeper, expected
        self._noted_at = -_NOTE_EVERY_S
        stream.on_marker = self.take_marker

    def take_marker(self, marker: wire.Marker, span: Span) -> None:
        expected = self._expected
        if expected and not marker.sham:
            site, stimulus = marker.site or expected.site, marker.stimulus or expected.stimulus
            marker = marker.model_copy(update={"site": site, "stimulus": stimulus})
        self._count(self._journal.marker(marker, span))
        if marker.sham or self._stream.device.stimulator is None:
            return
        if expected:
            self._interlock.recall("another source stimulated")
            return
        where = f" at site {marker.site}" if marker.site else ""
        text = f"the device reports stimulation{where} that nobody commanded"
        if self._interlock.gate.armed or time.monotonic() - self._noted_at > _NOTE_EVERY_S:
            self._noted_at = time.monotonic()
            self._keeper.note("uncommanded", marker.site, text)
        self._interlock.trip(f"{text}; if that is meant, add [other_source] to the rig file")

    def take_ack(self, ack: wire.Ack) -> None:
        """An acknowledgement of anything but the command under way."""
        known = self._journal.commands.get(ack.id)
        tick = self._stream.now_tick
        tick = tick if ack.onset_tick is None else min(ack.onset_tick, tick)
        counted = known is not None and known.counts_as_delivered
        if known and not counted and ack.status != "rejected":
            said = f"it was {known.status}, and then the device said {ack.status}"
            changes = {"status": "unknown", "reason": CORRECTION + said, "breach": None}
            latest = {"latest_tick": max(known.latest_tick, tick)}
            self._journal.put_trial(corrected := known.model_copy(update=changes | latest))
            self._count(corrected)
        elif known is None and ack.status != "rejected":
            said = f"the device said {ack.status}, but this session never sent it"
            self._count_unbooked(ack, None, tick, said)
        elif known and known.status == "delivered" and ack.status != "delivered":
            said = f"it was delivered, and then the device said {ack.status}"
        elif known and known.status == "delivered" and _is_another(ack, known):
            said = "the device delivered it twice"
            self._count_unbooked(ack, known, tick, said)
        else:
            said = None
            self._stream.link.reject("unexpected", f"a late or stray ack of command {ack.id}")
        site = known.site if known else None
        if said:
            self._keeper.note("failed delivery", site, f"command {ack.id}: {said}")
            self._interlock.trip(f"command {ack.id} counts towards the dose: {said}")
        if site and ack.hit_compliance:
            self._interlock.bar(site, ack.reason, "alarm")

    def _count_unbooked(
        self, ack: wire.Ack, known: TrialRecord | None, tick: int, said: str
    ) -> None:
        record = TrialRecord(
            id=self._journal.next_trial_id(),
            site=known.site if known else None,
            role="recorded",
            stimulus=known.stimulus if known else None,
            earliest_tick=tick,
            latest_tick=tick,
            status="unknown",
            reason=f"command {ack.id}: {said}",
        )
        self._journal.put_trial(record)
        self._count(record)

    def _count(self, record: TrialRecord) -> None:
        stream = self._stream
        if span := record.exposure(stream.device.ticks_per_second):
            stream.stimulated.append(span)
            self._interlock.sentinel.stimulated(record.site, span)
        if dose := record.book(self._interlock.gate.ledger):
            self._keeper.add(dose)


def _is_another(ack: wire.Ack, known: TrialRecord) -> bool:
    """An onset that differs by less than the train's length is a better estimate of the same."""
    span = known.outcome().span
    assert span and ack.onset_tick is not None
    return abs(ack.onset_tick - span[0]) >= span[1] - span[0]
