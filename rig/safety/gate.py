"""The one way from a protocol's request to a stimulator."""

from collections.abc import Callable
from dataclasses import dataclass

from protocols.stimuli import Stimulus
from rig.safety.ledger import Ledger
from rig.safety.limits import Breach
from rig.wire import Ack


@dataclass
class Permit:
    """Leave to send one stimulus once, with an onset in `[earliest_tick, latest_tick]`."""

    id: int
    site: str
    stimulus: Stimulus
    earliest_tick: int
    latest_tick: int
    recorded: bool = False
    sent: bool = False
    revoked: bool = False


class Gate:
    """Arming and the limits, with no sockets or clocks of its own.

    A stimulus is admitted (checked and booked), recorded by the caller, sent, and settled.
    Admission comes ahead of sending so that a triggered train need not wait for the disk.
    """

    def __init__(self, ledger: Ledger, transmit: Callable[[Permit, int, int], bool]) -> None:
        self.ledger = ledger
        self.armed = False
        self.paused = False
        self.permit: Permit | None = None
        self._transmit = transmit

    @property
    def open(self) -> bool:
        return self.armed and not self.paused

    def arm(self) -> None:
        self.armed = True

    def disarm(self) -> None:
        self.armed = False
        self.revoke()

    def pause(self) -> None:
        self.paused = True
        self.revoke()

    def resume(self) -> None:
        self.paused = False

    def bar(self, site: str) -> None:
        self.ledger.barred.add(site)
        if self.permit and self.permit.site == site:
            self.revoke()

    def admit(
        self, id: int, site: str, stimulus: Stimulus, earliest_tick: int, latest_tick: int
    ) -> Permit | Breach:
        if not self.open:
            return Breach("operator", "the rig is paused" if self.armed else "the rig is disarmed")
        if self.permit:
            return Breach("operator", "the previous command is not settled")
        vetted = self.ledger.vet(site, stimulus, earliest_tick)
        if isinstance(vetted, Breach):
            return vetted
        self.ledger.book(site, vetted, latest_tick)
        self.permit = Permit(id, site, vetted, earliest_tick, latest_tick)
        return self.permit

    def send(self, onset_tick: int, deadline_tick: int) -> bool:
        """Send the admitted stimulus, if it is on disk and still allowed. True if it went."""
        permit = self.permit
        if permit is None or permit.sent or permit.revoked or not permit.recorded:
            return False
        if not permit.earliest_tick <= onset_tick <= deadline_tick <= permit.latest_tick:
            return False
        permit.sent = self._transmit(permit, onset_tick, deadline_tick)
        permit.revoked = not permit.sent
        if permit.sent:
            permit.earliest_tick, permit.latest_tick = onset_tick, deadline_tick
            self.ledger.settle(deadline_tick)
        return permit.sent

    def settle(self, ack: Ack | None) -> None:
        """Close the permit. A command that was sent counts unless the device denies it."""
        permit, self.permit = self.permit, None
        if permit is None:
            return
        if not permit.sent or (ack and ack.status == "rejected"):
            self.ledger.release()
        elif ack and ack.onset_tick is not None:
            self.ledger.settle(max(ack.onset_tick, permit.earliest_tick))

    def revoke(self) -> None:
        if self.permit:
            self.permit.revoked = True
