"""What the small models share: a dose at each site in each step."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from sim_hardware.networks.schedule import Excitable, Scheduled


class SteppedModel(Scheduled, ABC):
    """Takes light at its sites."""

    def advance(self, until_tick: int) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
        """Run to `until_tick`; return the tick and channel index of each spike, in time order."""
        first, last = self._step, self._step_at(until_tick)
        dose = np.zeros((last - first, len(self.sites)))
        for site, start, stop, size in self._stimuli:
            dose[max(start - first, 0) : max(stop - first, 0), site] += size
        self._reach(last)
        rows, channels = np.nonzero(self._run(first, dose))
        return (first + rows) * self.step_ticks, channels.astype(np.int32)

    @abstractmethod
    def _run(self, first_step: int, dose: NDArray[np.float64]) -> NDArray[np.bool_]:
        """`fired[step, channel]` under `dose[step, site]`."""


class ExcitableModel(SteppedModel, Excitable):
    """Runs in steps of 1 ms, and takes current as well as light."""

    step_ticks = Scheduled.ticks_per_second // 1000


def saturating(dose: NDArray[np.float64]) -> NDArray[np.float64]:
    """A drive from 0 to 1, which is a half at the reference dose."""
    return dose / (1 + dose)
