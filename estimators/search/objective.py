"""Which channels a site should affect, and which it should leave alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Objective:
    """Mean effect on `targets` (by default every channel), less `spare_weight` times the mean
    effect on the `spared` channels. A site's own channel never counts.
    """

    targets: Sequence[int] = ()
    spared: Sequence[int] = ()
    spare_weight: float = 1.0

    def target_mask(self, channels: NDArray[np.intp]) -> NDArray[np.bool_]:
        chosen = np.isin(channels, self.targets) if len(self.targets) else True
        return chosen & ~np.isin(channels, self.spared)
