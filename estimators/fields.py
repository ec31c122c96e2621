"""A stretch of local field potential on the same clock as the spikes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class FieldPotential:
    """`microvolts[sample, channel]`, NaN where missing.

    Sample k lies at `start_tick + k * ticks_per_sample`.
    """

    microvolts: NDArray[np.float32]
    start_tick: int
    ticks_per_sample: float
    ticks_per_second: float

    @property
    def rate_hz(self) -> float:
        return self.ticks_per_second / self.ticks_per_sample

    def ticks(self) -> NDArray[np.int64]:
        steps = np.arange(len(self.microvolts)) * self.ticks_per_sample
        return self.start_tick + np.round(steps).astype(np.int64)
