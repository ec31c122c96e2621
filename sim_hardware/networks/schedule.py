"""The clock of a simulated preparation, and the stimuli that it has been promised."""

import math
from typing import NamedTuple

# A dose of 1 is 15 µA in 200 µs phases at 200 Hz, or 3 mW of light.
REFERENCE_TRAIN = 15.0 * 200.0 * 200.0
REFERENCE_LIGHT_MW = 3.0


class Stimulus(NamedTuple):
    site_index: int
    start_step: int
    stop_step: int
    dose: float


class Scheduled:
    """Counts steps on a 30 kHz clock from 0. If not `responsive`, it forgets every stimulus."""

    ticks_per_second = 30_000
    step_ticks: int
    sites: tuple[str, ...]

    def __init__(self, responsive: bool) -> None:
        self._responsive = responsive
        self._step = 0
        self._stimuli: list[Stimulus] = []

    @property
    def now_tick(self) -> int:
        return self._step * self.step_ticks

    def cancel(self) -> None:
        """End all scheduled and running stimulation now."""
        self._stimuli.clear()

    def _step_at(self, until_tick: int) -> int:
        if until_tick < self.now_tick or until_tick % self.step_ticks:
            raise ValueError(
                f"cannot advance to tick {until_tick}: "
                f"give a multiple of {self.step_ticks}, no earlier than {self.now_tick}"
            )
        return until_tick // self.step_ticks

    def _reach(self, step: int) -> None:
        self._step = step
        self._stimuli = [each for each in self._stimuli if each.stop_step > step]

    def _schedule(self, site_index: int, onset_tick: int, duration_ticks: int, dose: float) -> None:
        check_sizes(duration_ticks=duration_ticks, dose=dose)
        if not 0 <= site_index < len(self.sites):
            raise ValueError(f"no site has index {site_index}: use 0 to {len(self.sites) - 1}")
        if onset_tick < self.now_tick:
            raise ValueError(f"onset tick {onset_tick} has passed: use {self.now_tick} or later")
        # Both round up: an effect never precedes its onset, and no brief pulse is lost.
        start, steps = (-(-ticks // self.step_ticks) for ticks in (onset_tick, duration_ticks))
        if self._responsive:
            self._stimuli.append(Stimulus(site_index, start, start + steps, dose))


def train_dose(amplitude_ua: float, phase_width_us: float, frequency_hz: float) -> float:
    """A train's effect grows with the charge that it moves per second."""
    check_sizes(amplitude_ua=amplitude_ua, phase_width_us=phase_width_us, frequency_hz=frequency_hz)
    return amplitude_ua * phase_width_us * frequency_hz / REFERENCE_TRAIN


def light_dose(power_mw: float) -> float:
    check_sizes(power_mw=power_mw)
    return power_mw / REFERENCE_LIGHT_MW


def check_sizes(**sizes: float) -> None:
    for name, size in sizes.items():
        if not 0 <= size < math.inf:
            raise ValueError(f"{name} is {size}: give a finite number, 0 or more")
