"""The clock and the stimulus schedule of a small model that steps a millisecond at a time."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

# A dose of 1 is 15 µA in 200 µs phases at 200 Hz, or 3 mW of light, as in the other tissue.
_REFERENCE_TRAIN = 15.0 * 200.0 * 200.0
_REFERENCE_LIGHT_MW = 3.0


class MillisecondModel(ABC):
    ticks_per_second = 30_000
    step_ticks = 30
    channels: tuple[str, ...]

    def __init__(self, responsive: bool) -> None:
        self._responsive = responsive
        self._step = 0
        #: Channel index, first step, stop step and drive.
        self._stimuli: list[tuple[int, int, int, float]] = []

    @property
    def now_tick(self) -> int:
        return self._step * self.step_ticks

    @abstractmethod
    def _run(self, first_step: int, drive: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which channels fire in each step, given the stimuli's `drive[step, channel]`, 0 to 1."""

    def advance(self, until_tick: int) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
        """Run to `until_tick`; return the tick and channel index of each spike, in time order."""
        stop, remainder = divmod(until_tick, self.step_ticks)
        if stop < self._step or remainder:
            raise ValueError(
                f"tick {until_tick} is not a multiple of {self.step_ticks} from {self.now_tick} on"
            )
        first, self._step = self._step, stop
        drive = np.zeros((stop - first, len(self.channels)))
        for index, begins, ends, level in self._stimuli:
            drive[max(begins - first, 0) : max(ends - first, 0), index] = level
        self._stimuli = [each for each in self._stimuli if each[2] > stop]
        steps, indices = np.nonzero(self._run(first, drive))
        return (first + steps) * self.step_ticks, indices.astype(np.int32)

    def stimulate(
        self,
        index: int,
        onset_tick: int,
        duration_ticks: int,
        *,
        amplitude_ua: float,
        phase_width_us: float,
        frequency_hz: float,
    ) -> None:
        charge_per_s = amplitude_ua * phase_width_us * frequency_hz
        self._schedule(index, onset_tick, duration_ticks, charge_per_s / _REFERENCE_TRAIN)

    def illuminate(
        self, index: int, onset_tick: int, duration_ticks: int, *, power_mw: float
    ) -> None:
        self._schedule(index, onset_tick, duration_ticks, power_mw / _REFERENCE_LIGHT_MW)

    def cancel(self) -> None:
        self._stimuli.clear()

    def _schedule(self, index: int, onset_tick: int, duration_ticks: int, dose: float) -> None:
        if onset_tick < self.now_tick:
            raise ValueError(f"onset tick {onset_tick} has passed: use {self.now_tick} or later")
        if self._responsive:
            begins = math.ceil(onset_tick / self.step_ticks)
            ends = begins + math.ceil(duration_ticks / self.step_ticks)
            self._stimuli.append((index, begins, ends, dose / (1 + dose)))
