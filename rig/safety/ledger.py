"""What has been delivered, and whether one more stimulus would stay within the limits.

The daemon's gate, the device's guard, `check` and `--verify` each keep one of these.
"""

from collections import Counter
from dataclasses import dataclass

from pydantic import TypeAdapter, ValidationError

from protocols.stimuli import DOSE_UNITS, Stimulus, length_ticks
from rig.safety.limits import Breach, Limits, exceeds
from rig.validation import explain
from rig.wire.capabilities import Capabilities

#: Doses are summed as integers, so that booking and releasing leave no rounding behind.
_DOSE_SCALE = 10**12
_STIMULUS: TypeAdapter[Stimulus] = TypeAdapter(Stimulus)


@dataclass
class _Booking:
    site: str
    kind: str
    scaled_dose: int
    onset_tick: int
    length_ticks: int

    @property
    def offset_tick(self) -> int:
        return self.onset_tick + self.length_ticks


class Ledger:
    """A stimulus is checked at its earliest possible onset and booked at its latest, so the
    limits hold wherever in between it falls. Bookings are made in time order, one at a time.
    """

    def __init__(
        self, limits: Limits, capabilities: Capabilities | None, ticks_per_second: float
    ) -> None:
        self.limits = limits
        self.barred = set(limits.barred)
        self._capabilities = capabilities
        self._ticks_per_second = ticks_per_second
        self._bookings: list[_Booking] = []
        self._site_dose: Counter[tuple[str, str]] = Counter()
        self._session_dose: Counter[str] = Counter()

    def vet(self, site: str, stimulus: Stimulus, earliest_tick: int) -> Stimulus | Breach:
        """The stimulus as the device would deliver it, or why it must not be delivered."""
        realised = self.vet_alone(site, stimulus)
        if isinstance(realised, Breach):
            return realised
        return (
            self._timing_breach(realised, earliest_tick)
            or self._dose_breach(site, realised)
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

    def book(self, site: str, stimulus: Stimulus, latest_tick: int) -> None:
        length = length_ticks(stimulus, self._ticks_per_second)
        booking = _Booking(site, stimulus.kind, _scaled(stimulus), latest_tick, length)
        self._bookings.append(booking)
        self._add_dose(booking, +1)

    def settle(self, onset_tick: int) -> None:
        """The last booking's true onset is now known."""
        self._bookings[-1].onset_tick = onset_tick

    def release(self) -> None:
        """The last booking is known not to have been delivered."""
        self._add_dose(self._bookings.pop(), -1)

    def forget_dose(self) -> None:
        self._site_dose.clear()
        self._session_dose.clear()

    def shift(self, ticks: int) -> None:
        """Move the past onto a clock that has started again."""
        for booking in self._bookings:
            booking.onset_tick += ticks

    def dose(self) -> list[dict[str, object]]:
        """For each kind of stimulus: the dose used by the session and by its most dosed site."""
        rows = []
        for kind in self._capabilities.kinds if self._capabilities else ():
            site_limit, session_limit = self.limits.of_kind(kind)[1].max_doses.values()
            sites = {site: used for (of, site), used in self._site_dose.items() if of == kind}
            site = max(sites, key=sites.__getitem__, default=None)
            rows.append(
                {
                    "kind": kind,
                    "unit": DOSE_UNITS[kind],
                    "session": self._session_dose[kind] / _DOSE_SCALE,
                    "session_limit": session_limit,
                    "site": site,
                    "site_dose": sites[site] / _DOSE_SCALE if site else 0.0,
                    "site_limit": site_limit,
                }
            )
        return rows

    def _add_dose(self, booking: _Booking, sign: int) -> None:
        self._site_dose[booking.kind, booking.site] += sign * booking.scaled_dose
        self._session_dose[booking.kind] += sign * booking.scaled_dose

    def _timing_breach(self, stimulus: Stimulus, onset_tick: int) -> Breach | None:
        section, limits = self.limits.of_kind(stimulus.kind)
        rate = self._ticks_per_second
        window_ticks = self.limits.duty_window_s * rate
        length = length_ticks(stimulus, rate)
        opens_tick = onset_tick + length - window_ticks
        on_ticks = min(length, window_ticks)
        horizon_tick = min(opens_tick, onset_tick - limits.min_gap_s * rate)
        for past in reversed(self._bookings):
            if past.offset_tick <= horizon_tick and past.offset_tick <= onset_tick:
                break
            gap_s = (onset_tick - past.offset_tick) / rate
            same_kind = past.kind == stimulus.kind
            if gap_s < (limits.min_gap_s if same_kind else 0):
                key = f"{section}.min_gap_s"
                return Breach(key, f"a gap of {gap_s:.4g} s is below {key} = {limits.min_gap_s:g}")
            if same_kind:
                on_ticks += max(past.offset_tick - max(past.onset_tick, opens_tick), 0)
        duty = on_ticks / window_ticks
        return exceeds(f"{section}.max_duty_cycle", "a duty cycle", duty, limits.max_duty_cycle, "")

    def _dose_breach(self, site: str, stimulus: Stimulus) -> Breach | None:
        section, limits = self.limits.of_kind(stimulus.kind)
        used = {
            f"site {site}'s dose": self._site_dose[stimulus.kind, site],
            "a session dose": self._session_dose[stimulus.kind],
        }
        for (what, scaled), (key, limit) in zip(
            used.items(), limits.max_doses.items(), strict=True
        ):
            total = (scaled + _scaled(stimulus)) / _DOSE_SCALE
            unit = f" {DOSE_UNITS[stimulus.kind]}"
            if found := exceeds(f"{section}.{key}", what, total, limit, unit):
                return found
        return None


def revalidate(stimulus: Stimulus) -> Stimulus | Breach:
    """Check every field again: a protocol can build a model in ways that skip validation."""
    try:
        return _STIMULUS.validate_python(dict(vars(stimulus)))
    except ValidationError as error:
        return Breach("stimulus", explain(error))


def _scaled(stimulus: Stimulus) -> int:
    return max(round(stimulus.dose * _DOSE_SCALE), 1)
