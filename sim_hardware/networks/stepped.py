"""The clock and the schedule of stimuli that the small models share."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

# A dose of 1 is 15 µA in 200 µs phases at 200 Hz, or 3 mW of light.
REFERENCE_TRAIN = 15.0 * 200.0 * 200.0
REFERENCE_LIGHT_MW = 3.0


class SteppedModel(ABC):
    """Takes light at its sites."""

    ticks_per_second = 30_000
    step_ticks: int
    sites: tuple[str, ...]

    def __init__(self, responsive: bool) -> None:
        self._responsive = responsive
        self._step = 0
        #: Each is a site's index, the first step, the step after the last, and a dose.
        self._stimuli: list[tuple[int, int, int, float]] = []

    @property
    def now_tick(self) -> int:
        return self._step * self.step_ticks

    def advance(self, until_tick: int) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
        """Run to `until_tick`; return the tick and channel index of each spike, in time order."""
        if until_tick < self.now_tick or until_tick % self.step_ticks:
            raise ValueError(
                f"cannot advance to tick {until_tick}: "
                f"give a multiple of {self.step_ticks}, no earlier than {self.now_tick}"
            )
        first, self._step = self._step, until_tick // self.step_ticks
        dose = np.zeros((self._step - first, len(self.sites)))
        for site, start, stop, size in self._stimuli:
            dose[max(start - first, 0) : max(stop - first, 0), site] += size
        self._stimuli = [each for each in self._stimuli if each[2] > self._step]
        rows, channels = np.nonzero(self._run(first, dose))
        return (first + rows) * self.step_ticks, channels.astype(np.int32)

    def illuminate(
        self, site_index: int, onset_tick: int, duration_ticks: int, *, power_mw: float
    ) -> None:
        self._schedule(site_index, onset_tick, duration_ticks, power_mw / REFERENCE_LIGHT_MW)

    def cancel(self) -> None:
        """End all scheduled and running stimulation now."""
        self._stimuli.clear()

    @abstractmethod
    def _run(self, first_step: int, dose: NDArray[np.float64]) -> NDArray[np.bool_]:
        """`fired[step, channel]` under `dose[step, site]`."""

    def _schedule(self, site_index: int, onset_tick: int, duration_ticks: int, dose: float) -> None:
        if not 0 <= site_index < len(self.sites):
            raise ValueError(f"no site has index {site_index}: use 0 to {len(self.sites) - 1}")
        if not 0 <= dose < math.inf:
            raise ValueError(f"the dose is {dose}: give finite sizes, 0 or more")
        if onset_tick < self.now_tick:
            raise ValueError(f"onset tick {onset_tick} has passed: use {self.now_tick} or later")
        # Both round up: an effect never precedes its onset, and no brief pulse is lost.
        start, steps = (-(-ticks // self.step_ticks) for ticks in (onset_tick, duration_ticks))
        if self._responsive:
            self._stimuli.append((site_index, start, start + steps, dose))


class ExcitableModel(SteppedModel):
    """Runs in steps of 1 ms, and takes current as well as light."""

    step_ticks = 30

    def stimulate(
        self,
        site_index: int,
        onset_tick: int,
        duration_ticks: int,
        *,
        amplitude_ua: float,
        phase_width_us: float,
        frequency_hz: float,
    ) -> None:
        dose = amplitude_ua * phase_width_us * frequency_hz / REFERENCE_TRAIN
        self._schedule(site_index, onset_tick, duration_ticks, dose)


def saturating(dose: NDArray[np.float64]) -> NDArray[np.float64]:
    """A drive from 0 to 1, which is a half at the reference dose."""
    return dose / (1 + dose)
