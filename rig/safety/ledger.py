"""What has been delivered, and whether one more stimulus would stay within the limits.

The daemon's gate, the device's guard, `check` and `--verify` each keep one of these.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from protocols.stimuli import DOSE_UNITS, Stimulus, length_ticks
from rig.safety.limits import Breach, Limits, exceeds
from rig.validation import explain
from rig.wire.capabilities import Capabilities

#: Begins the name of a dose limit that was reached by more than this session's own commands.
ARRAY_LIMIT = "array."
#: Doses are summed as integers, so that booking and releasing leave no rounding behind.
_DOSE_SCALE = 10**12
_STIMULUS: TypeAdapter[Stimulus] = TypeAdapter(Stimulus)


class Dose(NamedTuple):
    kind: str
    #: None where the device did not say. Such a dose counts against every site.
    site: str | None
    amount: float


@dataclass
class _Booking:
    site: str | None
    kind: str
    scaled_dose: int
    onset_tick: int
    length_ticks: int
    #: The ledger's `gained_ticks` when it was booked.
    gained_ticks: int

    @property
    def offset_tick(self) -> int:
        return self.onset_tick + self.length_ticks


class _Tally:
    def __init__(self) -> None:
        self.by_site: Counter[tuple[str, str | None]] = Counter()
        self.by_kind: Counter[str] = Counter()

    def add(self, kind: str, site: str | None, scaled_dose: int) -> None:
        self.by_site[kind, site] += scaled_dose
        self.by_kind[kind] += scaled_dose


class Ledger:
    """A stimulus is checked at its earliest possible onset and booked at its latest, so the
    limits hold wherever in between it falls. Bookings are made in time order, one at a time.

    Beside its own bookings it counts what the device `report`s and what other sessions `carry`
    over. They are kept apart, so that a session's own refusals can be verified from its file.
    """

    def __init__(
        self, limits: Limits, capabilities: Capabilities | None, ticks_per_second: float
    ) -> None:
        self.limits = limits
        self.barred = set(limits.barred)
        #: How far the device's clock has run ahead of true time. None of that is a gap.
        self.gained_ticks = 0
        self._in_force = [limits]
        self._capabilities = capabilities
        self._ticks_per_second = ticks_per_second
        self._bookings: list[_Booking] = []
        self._reports: list[_Booking] = []
        self._own, self._reported, self._carried = _Tally(), _Tally(), _Tally()

    def tighten(self, limits: Limits) -> None:
        """These hold from now on, and so do the earlier ones."""
        self.limits = limits
        self.barred.update(limits.barred)
        self._in_force.insert(0, limits)

    def carry(self, doses: Iterable[Dose]) -> None:
        """All that other sessions have put into the same array within the last day."""
        self._carried = _Tally()
        for kind, site, amount in doses:
            self._carried.add(kind, site, _scaled(amount))

    def vet(self, site: str, stimulus: Stimulus, earliest_tick: int) -> Stimulus | Breach:
        """The stimulus as the device would deliver it, or why it must not be delivered."""
        realised = self.vet_alone(site, stimulus)
        if isinstance(realised, Breach):
            return realised
        dose = Dose(realised.kind, site, realised.dose)
        return (
            self.timing_breach(realised, earliest_tick)
            or self._dose_breach(dose, [self._own])
            or self.overdraft(dose)
            or realised
        )

    def vet_alone(self, site: str, stimulus: Stimulus) -> Stimulus | Breach:
        """The part of `vet` that does not depend on what came before."""
        valid = revalidate(stimulus)
        if isinstance(valid, Breach):
            return valid
        if site in self.barred:
            return Breach("limits.barred", f"site {site} is barred")
        if self._capabilities is None:
            return Breach("stimulator", "this rig has no stimulator")
        try:
            realised = self._capabilities.realise(site, valid)
        except ValidationError as error:
            return Breach("stimulator", f"on the stimulator's steps, {explain(error)}")
        except ValueError as error:
            return Breach("stimulator", str(error))
        # The request too: rounding down to a step must not turn into clipping.
        return self.limits.breach(valid) or self.limits.breach(realised) or realised

    def timing_breach(self, stimulus: Stimulus, onset_tick: int) -> Breach | None:
        """By this session's own commands, on the device's clock."""
        since_tick = onset_tick - self.reach_ticks(stimulus.kind)
        recent = takewhile(lambda past: past.offset_tick > since_tick, reversed(self._bookings))
        spans = [(past.kind, past.onset_tick, past.offset_tick) for past in recent]
        return self._timing_breach(stimulus, onset_tick, spans)

    def crowding(
        self, stimulus: Stimulus, onset_tick: int, elsewhere: Iterable[tuple[str, int, int]] = ()
    ) -> Breach | None:
        """Like `timing_breach`, but with the reported trains and other sessions', and without what
        the clock gained. A protocol can know of none, so this is a reason to wait, not to refuse.
        """
        since_tick = onset_tick - self.reach_ticks(stimulus.kind)
        reported = [each for each in self._in_true_time(self._reports) if each[2] > since_tick]
        own = self._in_true_time(reversed(self._bookings))
        spans = [*takewhile(lambda each: each[2] > since_tick, own), *reported, *elsewhere]
        return self._timing_breach(stimulus, onset_tick, spans)

    def overdraft(self, dose: Dose) -> Breach | None:
        """Whether this much more would pass a limit, counting every source."""
        found = self._dose_breach(dose, [self._own, self._reported, self._carried])
        if found is None:
            return None
        key = found.limit.rpartition(".")[2]
        return Breach(ARRAY_LIMIT + key, f"with all else in the last 24 hours, {found.reason}")

    def book(self, site: str, stimulus: Stimulus, latest_tick: int) -> None:
        kind, dose = stimulus.kind, _scaled(stimulus.dose)
        length = length_ticks(stimulus, self._ticks_per_second)
        self._bookings.append(_Booking(site, kind, dose, latest_tick, length, self.gained_ticks))
        self._own.add(kind, site, dose)

    def settle(self, onset_tick: int) -> None:
        """The last booking's true onset is now known."""
        self._bookings[-1].onset_tick = onset_tick

    def release(self) -> None:
        """The last booking is known not to have been delivered."""
        booking = self._bookings.pop()
        self._own.add(booking.kind, booking.site, -booking.scaled_dose)

    def report(
        self, site: str | None, stimulus: Stimulus | None, onset_tick: int, offset_tick: int
    ) -> Dose | None:
        """Count a train that went out without a booking. If it is not described, it is taken
        to be the largest that the limits allow.
        """
        if self._capabilities is None:
            return None
        rate = self._ticks_per_second
        kind = stimulus.kind if stimulus else self._capabilities.kinds[0]
        lasted_ms = (offset_tick - onset_tick) * 1000 / rate
        amount, length_ms = self._in_force[-1].largest(kind, lasted_ms)
        if stimulus:
            amount, length_ms = stimulus.dose, max(stimulus.length_ms, lasted_ms)
        if site not in self._capabilities.sites:
            site = None
        length = math.ceil(round(length_ms * rate / 1000, 6))
        # Twice the reach, since a report may come well ahead of its train.
        since_tick = onset_tick - 2 * self.reach_ticks(kind)
        self._reports = [each for each in self._reports if each.offset_tick > since_tick]
        self._reports.append(_Booking(site, kind, 0, onset_tick, length, self.gained_ticks))
        self._reported.add(kind, site, _scaled(amount))
        return Dose(kind, site, amount)

    def forget_dose(self) -> None:
        self._own = _Tally()

    def shift(self, ticks: int) -> None:
        """Move the past onto a clock that has started again."""
        for booking in self._bookings:
            booking.onset_tick += ticks

    def session_doses(self) -> list[Dose]:
        by_site = self._own.by_site + self._reported.by_site
        return [Dose(kind, site, scaled / _DOSE_SCALE) for (kind, site), scaled in by_site.items()]

    def dose(self) -> list[dict[str, Any]]:
        return list(map(self.dose_of, self._capabilities.kinds if self._capabilities else ()))

    def dose_of(self, kind: str) -> dict[str, Any]:
        """The dose of the session and of its most dosed site, and under `today` the same with
        what other sessions carry over.
        """
        site_limit, session_limit = self.limits.of_kind(kind)[1].max_doses.values()
        total, site, site_dose = _largest(kind, [self._own, self._reported])
        today = _largest(kind, [self._own, self._reported, self._carried])
        return {
            "kind": kind,
            "unit": DOSE_UNITS[kind],
            "session": total,
            "session_limit": session_limit,
            "site": site,
            "site_dose": site_dose,
            "site_limit": site_limit,
            "today": {
                "dose": today[0],
                "left": max(session_limit - today[0], 0.0),
                "site": today[1],
                "site_dose": today[2],
                "site_left": max(site_limit - today[2], 0.0),
            },
        }

    def reach_ticks(self, kind: str) -> float:
        """How long before an onset a train can have ended, and still matter."""
        reaches_s = (max(at.duty_window_s, at.of_kind(kind)[1].min_gap_s) for at in self._in_force)
        return max(reaches_s) * self._ticks_per_second

    def _in_true_time(self, bookings: Iterable[_Booking]) -> Iterator[tuple[str, int, int]]:
        for each in bookings:
            gain = self.gained_ticks - each.gained_ticks
            yield each.kind, each.onset_tick + gain, each.offset_tick + gain

    def _timing_breach(
        self, stimulus: Stimulus, onset_tick: int, spans: list[tuple[str, int, int]]
    ) -> Breach | None:
        rate = self._ticks_per_second
        offset_tick = onset_tick + length_ticks(stimulus, rate)
        for in_force in self._in_force:
            section, limits = in_force.of_kind(stimulus.kind)
            window_ticks = in_force.duty_window_s * rate
            opens_tick = offset_tick - window_ticks
            on_ticks = min(offset_tick - onset_tick, window_ticks)
            for kind, start_tick, stop_tick in spans:
                gap_s = (onset_tick - stop_tick) / rate
                if gap_s < (limits.min_gap_s if kind == stimulus.kind else 0):
                    key = f"{section}.min_gap_s"
                    reason = f"a gap of {gap_s:.4g} s is below {key} = {limits.min_gap_s:g}"
                    return Breach(key, reason)
                if kind == stimulus.kind:
                    on_ticks += max(stop_tick - max(start_tick, opens_tick), 0)
            key, duty = f"{section}.max_duty_cycle", on_ticks / window_ticks
            if found := exceeds(key, "a duty cycle", duty, limits.max_duty_cycle, ""):
                return found
        return None

    def _dose_breach(self, dose: Dose, tallies: list[_Tally]) -> Breach | None:
        kind, site, amount = dose
        section, limits = self.limits.of_kind(kind)
        used = {
            f"site {site}'s dose": _at_site(kind, site, tallies),
            "a total dose": sum(tally.by_kind[kind] for tally in tallies),
        }
        for (what, scaled), (key, limit) in zip(
            used.items(), limits.max_doses.items(), strict=True
        ):
            total = (scaled + _scaled(amount)) / _DOSE_SCALE
            if found := exceeds(f"{section}.{key}", what, total, limit, f" {DOSE_UNITS[kind]}"):
                return found
        return None


def dose_left(limits: Limits, kind: str, carried: Iterable[Dose]) -> dict[str, Any]:
    """`Ledger.dose_of`, for a session that has yet to begin."""
    ledger = Ledger(limits, None, 1)
    ledger.carry(carried)
    return ledger.dose_of(kind)


def revalidate(stimulus: Stimulus) -> Stimulus | Breach:
    """Check every field again: a protocol can build a model in ways that skip validation."""
    try:
        return _STIMULUS.validate_python(dict(vars(stimulus)))
    except ValidationError as error:
        return Breach("stimulus", explain(error))


def _scaled(amount: float) -> int:
    return max(round(amount * _DOSE_SCALE), 1) if amount > 0 else 0


def _at_site(kind: str, site: str | None, tallies: list[_Tally]) -> int:
    return sum(tally.by_site[kind, each] for tally in tallies for each in {site, None})


def _largest(kind: str, tallies: list[_Tally]) -> tuple[float, str | None, float]:
    """The total, the most dosed site and its dose."""
    sites = [site for tally in tallies for of, site in tally.by_site if of == kind and site]
    site = max(sites, key=lambda each: _at_site(kind, each, tallies), default=None)
    total = sum(tally.by_kind[kind] for tally in tallies)
    return total / _DOSE_SCALE, site, _at_site(kind, site, tallies) / _DOSE_SCALE
