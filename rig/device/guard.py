"""The stimulator's own interlocks, which hold whatever the daemon does."""

from rig.safety.ledger import Ledger
from rig.safety.limits import Breach, Limits
from rig.wire import Ack, Command, Description, Train

#: A command for further ahead than this is a mistake of units or of clocks.
MAX_LEAD_S = 5.0


class Guard:
    """The dose lasts as long as a session does, through restarts of its daemon. The gap and
    duty cycle carry over from one session to the next.
    """

    def __init__(self, limits: Limits, description: Description) -> None:
        self.armed = False
        self.active: Command | None = None
        self._description = description
        self._ledger = Ledger(limits, description.stimulator, description.ticks_per_second)
        self._greeted: str | None = None
        self._session: str | None = None
        self._last_id = -1

    def begin(self, session: str) -> None:
        """Nothing is forgotten until it commands: `doctor` may call between a crash and resume."""
        self._greeted = session

    def restart_clock(self, description: Description, old_now_tick: int) -> None:
        self._ledger.shift(description.now_tick - old_now_tick)
        self._description = description

    def shift(self, ticks: int) -> None:
        self._ledger.shift(ticks)

    def is_repeat(self, command: Command) -> bool:
        return self._greeted == self._session and command.id <= self._last_id

    def vet_load(self, trains: list[Train]) -> list[Train] | str:
        """The trains as they must be uploaded, or why they are rejected."""
        stimulator = self._description.stimulator
        if self.active:
            return "a train is under way"
        if not stimulator or len(trains) > (stimulator.max_loaded or 0):
            return f"the stimulator cannot hold {len(trains)} trains"
        realised = []
        for train in trains:
            vetted = self._ledger.vet_alone(train.site, train.stimulus)
            if isinstance(vetted, Breach):
                return vetted.reason
            realised.append(Train(site=train.site, stimulus=vetted))
        return realised

    def admit(self, command: Command, now_tick: int) -> Command | str:
        """The command as it must be delivered, now booked, or why it is rejected."""
        if self.is_repeat(command):
            return f"command {command.id} is a repeat"
        if self._greeted != self._session:
            self._session = self._greeted
            self._ledger.forget_dose()
        self._last_id = command.id
        if not self.armed:
            return "the stimulator is not armed"
        if command.stream != self._description.stream:
            return "the command is for a clock that has since restarted"
        if self.active:
            return "the previous train is not over"
        onset_tick = max(command.onset_tick, now_tick)
        rate = self._description.ticks_per_second
        if onset_tick > command.deadline_tick:
            return f"the command came {(onset_tick - command.deadline_tick) / rate:.3f} s too late"
        if command.deadline_tick - now_tick > MAX_LEAD_S * rate:
            return f"the deadline is more than {MAX_LEAD_S:g} s ahead"
        vetted = self._ledger.vet(command.site, command.stimulus, onset_tick)
        if isinstance(vetted, Breach):
            return vetted.reason
        self._ledger.book(command.site, vetted, command.deadline_tick)
        self.active = command.model_copy(update={"stimulus": vetted, "onset_tick": onset_tick})
        return self.active

    def settle(self, ack: Ack) -> None:
        if self.active is None:
            return
        self.active = None
        if ack.status == "rejected":
            self._ledger.release()
        elif ack.onset_tick is not None:
            self._ledger.settle(ack.onset_tick)
