"""Taking turns with the other sessions on an array, whose device clocks are not ours."""

import time

from protocols.stimuli import Stimulus
from rig.daemon.keeper import Keeper
from rig.daemon.stream import Stream
from rig.safety.ledger import Ledger
from rig.store.turns import Turn

#: A frame is this much older than it seems, at most, and a claim takes about as long.
_DOUBT_S = 0.1


class Rota:
    """A train's time is claimed before it is admitted, and corrected once it is known. Of two
    sessions that claim at once, one finds the other's claim and has to look again.

    In lockstep, time is not the computer's, and there is nothing to share.
    """

    def __init__(self, stream: Stream, keeper: Keeper, ledger: Ledger) -> None:
        self._stream, self._keeper, self._ledger = stream, keeper, ledger
        self._is_shared = keeper.has_record and not stream.device.lockstep
        self._others: list[Turn] = []
        self._claimed: Turn | None = None
        self._claimed_tick = self._took_ticks = 0

    def elsewhere(self) -> list[tuple[str, int, int]]:
        """The other sessions' trains, as last seen, at their latest on our clock."""
        stream, zero = self._stream, self._time_of(0) - _DOUBT_S - self._stream.age_s
        return [
            (each.kind, stream.ticks(each.start - zero), stream.ticks(each.stop - zero))
            for each in self._others
        ]

    def has_claimed(self, latest_tick: int) -> bool:
        return not self._is_shared or bool(self._claimed and latest_tick <= self._claimed_tick)

    async def claim(self, stimulus: Stimulus, latest_tick: int) -> None:
        """It fails if `elsewhere` was out of date, which it then no longer is."""
        # Further ahead by as long as the last attempt took, or a slow share would never keep up.
        began_tick = self._stream.now_tick
        latest_tick += self._stream.ticks(_DOUBT_S) + 2 * self._took_ticks
        turn = self._turn(stimulus.kind, latest_tick, stimulus.length_ms / 1000)
        known, earlier = self._others, self._claimed
        found = await self._keeper.take_turns(lambda book: book.claim(turn, known, earlier))
        self._others, self._took_ticks = found or [], self._stream.now_tick - began_tick
        if set(self._others) <= set(known):  # as after a failure, which disarms
            self._claimed, self._claimed_tick = turn, latest_tick

    async def stand_back(self) -> None:
        """While a trial waits: give up its claim, and see whether the others' have shrunk."""
        self.settle(None)
        if self._others:
            session = self._keeper.session
            self._others = await self._keeper.take_turns(lambda book: book.others(session)) or []

    def settle(self, onset_tick: int | None) -> None:
        """The latest that the claimed train began, or None if it did not go out."""
        claimed, self._claimed = self._claimed, None
        if claimed:
            length_s = claimed.stop - claimed.start
            truly = None if onset_tick is None else self._turn(claimed.kind, onset_tick, length_s)
            self._keeper.take_turns(lambda book: book.correct(claimed, truly))

    def _turn(self, kind: str, onset_tick: int, length_s: float) -> Turn:
        start = self._time_of(onset_tick)
        reach_s = self._ledger.reach_ticks(kind) / self._stream.device.ticks_per_second
        stop = start + length_s
        return Turn(self._keeper.session, kind, start, stop, time.time(), stop + reach_s + 1)

    def _time_of(self, tick: int) -> float:
        """Never too early, since the newest frame is in the past."""
        return time.time() + (tick - self._stream.now_tick) / self._stream.device.ticks_per_second
