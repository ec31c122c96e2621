"""The clock and the schedule of stimuli, for a small model that runs in steps of 5 ms."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

STEP_S = 0.005
_REFERENCE_LIGHT_MW = 3.0


class SteppedModel(ABC):
    ticks_per_second = 30_000
    step_ticks = round(STEP_S * ticks_per_second)
    sites: tuple[str, ...]

    def __init__(self, seed: int, responsive: bool) -> None:
        self._rng, self._responsive = np.random.default_rng(seed), responsive
        self._step = 0
        #: Each is a site's index, the first step, the step after the last, and a dose.
        self._lights: list[tuple[int, int, int, float]] = []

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
        for site, start, stop, size in self._lights:
            dose[max(start - first, 0) : max(stop - first, 0), site] += size
        self._lights = [each for each in self._lights if each[2] > self._step]
        rows, channels = np.nonzero(self._run(first, dose))
        return (first + rows) * self.step_ticks, channels.astype(np.int32)

    def illuminate(
        self, site_index: int, onset_tick: int, duration_ticks: int, /, *, power_mw: float
    ) -> None:
        if not 0 <= site_index < len(self.sites):
            raise ValueError(f"no site has index {site_index}: use 0 to {len(self.sites) - 1}")
        if not 0 <= power_mw < math.inf:
            raise ValueError(f"the power is {power_mw} mW: give a finite one, 0 or more")
        if onset_tick < self.now_tick:
            raise ValueError(f"onset tick {onset_tick} has passed: use {self.now_tick} or later")
        start, steps = (
            math.ceil(ticks / self.step_ticks) for ticks in (onset_tick, duration_ticks)
        )
        if self._responsive:
            self._lights.append((site_index, start, start + steps, power_mw / _REFERENCE_LIGHT_MW))

    def cancel(self) -> None:
        """End all scheduled and running light now."""
        self._lights.clear()

    @abstractmethod
    def _run(self, first_step: int, dose: NDArray[np.float64]) -> NDArray[np.bool_]:
        """`fired[step, channel]` under `dose[step, site]`, where 1 is 3 mW."""
