"""The lengths of time over which firing is judged, and the windows into which each is cut.

A channel *holds* a rate for some length if it reaches that rate in every window of the length.
Short windows tell one long discharge from two bursts; long ones bridge the pauses between volleys.
"""

from typing import NamedTuple

from rig.safety.watchdog import WatchdogSettings

#: The rows of `lengths`. These raise an alarm; `RUNAWAY` is for the array's mean alone.
STEADY, SUSTAINED, LONG, VOLLEYS, RUNAWAY = range(5)
#: These raise only a doubt: beyond the rest's own peak, the mean again, what would be `SUSTAINED`
#: if the tissue did not burst, and high for a short while.
PEAK, RECENT, LINGERING, ONE_WINDOW, TWO_WINDOWS, THREE_WINDOWS = range(5, 11)

_WINDOW_S = 0.4


class Length(NamedTuple):
    window_steps: int
    windows: int
    #: Its share of `discharge_margin_hz`.
    margin: float

    @classmethod
    def of(cls, length_s: float, window_s: float, step_s: float, margin: float = 1.0) -> "Length":
        steps = max(round(window_s / step_s), 1)
        return cls(steps, max(round(length_s / (steps * step_s)), 1), margin)

    @property
    def steps(self) -> int:
        return self.window_steps * self.windows


def lengths(settings: WatchdogSettings, step_s: float) -> list[Length]:
    runaway_s, discharge_s = settings.runaway_window_s, settings.discharge_s
    return [
        Length.of(discharge_s, _WINDOW_S / 2, step_s),
        Length.of(discharge_s, _WINDOW_S, step_s),
        Length.of(3 * discharge_s, _WINDOW_S, step_s, margin=0.75),
        Length.of(2 * discharge_s, 1.0, step_s),
        Length.of(3 * runaway_s, runaway_s, step_s),
        Length.of(_WINDOW_S, _WINDOW_S, step_s, margin=1.25),
        Length.of(runaway_s, runaway_s, step_s),
        Length.of(discharge_s, _WINDOW_S, step_s),
        *(Length.of(count * _WINDOW_S, _WINDOW_S, step_s, margin=0.75) for count in (1, 2, 3)),
    ]
