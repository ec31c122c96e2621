"""The clock of a simulated preparation, and the stimuli that it has been promised."""

import math
from collections.abc import Iterator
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
    """Counts steps from tick 0, and takes light. If not `responsive`, it forgets every stimulus."""

    ticks_per_second = 30_000
    reference_light_mw = REFERENCE_LIGHT_MW
    #: How long a stimulus takes to have any effect.
    latency_steps = 0
    step_ticks: int
    sites: tuple[str, ...]

    def __init__(self, responsive: bool) -> None:
        self._responsive = responsive
        self._step = 0
        self._stimuli: list[Stimulus] = []

    @property
    def now_tick(self) -> int:
        return self._step * self.step_ticks

    def illuminate(
        self, site_index: int, onset_tick: int, duration_ticks: int, /, *, power_mw: float
    ) -> None:
        check_sizes(power_mw=power_mw)
        self._schedule(site_index, onset_tick, duration_ticks, power_mw / self.reference_light_mw)

    def cancel(self) -> None:
        """End all scheduled and running stimulation now."""
        self._stimuli.clear()

    def _stretches(self, until_tick: int) -> Iterator[tuple[int, int, list[Stimulus]]]:
        """Advance to `until_tick` in one or more stretches, within which no stimulus changes.

        Each is its first step, the step after its last, and the stimuli that run in it.
        """
        until_step = self._step_at(until_tick)
        edges = {edge for each in self._stimuli for edge in (each.start_step, each.stop_step)}
        for stop in [*sorted(edge for edge in edges if self._step < edge < until_step), until_step]:
            step = self._step
            yield step, stop, [s for s in self._stimuli if s.start_step <= step < s.stop_step]
            self._reach(stop)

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
        start += self.latency_steps
        if self._responsive:
            self._stimuli.append(Stimulus(site_index, start, start + steps, dose))


class Excitable(Scheduled):
    """Takes current as well, at each of its channels."""

    def stimulate(
        self,
        channel_index: int,
        onset_tick: int,
        duration_ticks: int,
        *,
        amplitude_ua: float,
        phase_width_us: float,
        frequency_hz: float,
    ) -> None:
        """Schedule a biphasic train. Its effect grows with the charge that it moves per second."""
        check_sizes(
            amplitude_ua=amplitude_ua, phase_width_us=phase_width_us, frequency_hz=frequency_hz
        )
        dose = amplitude_ua * phase_width_us * frequency_hz / REFERENCE_TRAIN
        self._schedule(channel_index, onset_tick, duration_ticks, dose)


def check_sizes(**sizes: float) -> None:
    for name, size in sizes.items():
        if not 0 <= size < math.inf:
            raise ValueError(f"{name} is {size}: give a finite number, 0 or more")
