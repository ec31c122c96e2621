"""The lengths of time over which firing is judged, and the windows into which each is cut.

A channel *holds* a rate for some length if it reaches that rate in every window of the length.
Short windows tell one long discharge from two bursts; long ones bridge the pauses between volleys.
"""

from typing import NamedTuple

from rig.safety.watchdog import WatchdogSettings

#: The rows of `lengths`. These raise an alarm; `RUNAWAY` is for the array's mean alone.
STEADY, SUSTAINED, LONG, VOLLEYS, RUNAWAY = range(5)
#: These raise only a doubt: beyond the rest's own peak, the mean again, what would be `SUSTAINED`
#: if the tissue did not burst, high since a train, and what may become `STEADY`.
PEAK, RECENT, LINGERING, ONE_WINDOW, TWO_WINDOWS, UNBROKEN, LONG_UNBROKEN = range(5, 12)

_WINDOW_S = 0.4
#: Slid a step at a time, this finds any pause between bursts, and bridges volleys at 3 Hz.
PAUSE_S = 0.3


class Length(NamedTuple):
    window_steps: int
    #: Where each window begins.
    starts: range
    #: Its share of `discharge_margin_hz`, and its share in tissue that fires in waves.
    margin: float = 1.0
    wavy_margin: float = 1.0

    @classmethod
    def tiled(cls, length_s: float, window_s: float, step_s: float, *margins: float) -> "Length":
        steps = max(round(window_s / step_s), 1)
        windows = max(round(length_s / (steps * step_s)), 1)
        return cls(steps, range(0, windows * steps, steps), *margins)

    @classmethod
    def sliding(cls, length_s: float, window_s: float, step_s: float, *margins: float) -> "Length":
        steps = max(round(window_s / step_s), 1)
        return cls(steps, range(max(round(length_s / step_s) - steps, 0) + 1), *margins)

    @property
    def steps(self) -> int:
        return self.starts[-1] + self.window_steps


def lengths(settings: WatchdogSettings, step_s: float) -> list[Length]:
    """Healthy waves in retinas and cultures hold 50 Hz for 2 s, but not 30 Hz for 6 s."""
    runaway_s, discharge_s = settings.runaway_window_s, settings.discharge_s
    return [
        Length.sliding(discharge_s, PAUSE_S, step_s, 1.0, 1.3),
        Length.tiled(discharge_s, _WINDOW_S, step_s, 1.0, 1.7),
        Length.tiled(3 * discharge_s, _WINDOW_S, step_s, 0.75, 1.1),
        Length.tiled(2 * discharge_s, 1.0, step_s, 1.0, 1.8),
        Length.tiled(3 * runaway_s, runaway_s, step_s),
        Length.tiled(_WINDOW_S, _WINDOW_S, step_s, 1.25, 1.25),
        Length.tiled(runaway_s, runaway_s, step_s),
        Length.tiled(discharge_s, _WINDOW_S, step_s),
        Length.tiled(_WINDOW_S, _WINDOW_S, step_s, 0.75, 0.75),
        Length.tiled(2 * _WINDOW_S, _WINDOW_S, step_s, 0.75, 0.75),
        Length.sliding(1.0, _WINDOW_S / 2, step_s, 0.75, 0.75),
        Length.sliding(1.2, PAUSE_S, step_s, 0.75, 0.75),
    ]
