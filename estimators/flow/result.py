"""What a flow estimate returns."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray


class Reason(IntEnum):
    """Why an entry of the flow matrix is NaN. Where several apply, the lowest is given."""

    DEFINED = 0
    TOO_SHORT = 1
    CONSTANT_EFFERENT = 2
    CONSTANT_AFFERENT = 3
    CONSTANT_RECONSTRUCTION = 4

    @property
    def text(self) -> str:
        return _TEXTS[self]


_TEXTS = {
    Reason.DEFINED: "the flow is defined",
    Reason.TOO_SHORT: "there are too few unmasked bins for a library and a test set",
    Reason.CONSTANT_EFFERENT: "the efferent is silent or constant in the test set or the library",
    Reason.CONSTANT_AFFERENT: "the afferent is silent or constant in the test set",
    Reason.CONSTANT_RECONSTRUCTION: "the library gives every test bin the same reconstruction",
}


@dataclass(frozen=True)
class FlowResult:
    """Matrices indexed `[efferent, afferent]`: a large `flow[i, j]` says that j drives i.

    `p_value` is one-sided and uncorrected. `q_value` controls the false-discovery rate over the
    pairs of different channels. Both are NaN without surrogates. `reason` holds a `Reason` for
    each entry, and is non-zero exactly where `flow` is NaN.
    """

    flow: NDArray[np.float64]
    p_value: NDArray[np.float64]
    q_value: NDArray[np.float64]
    reason: NDArray[np.uint8]

    @property
    def reasons(self) -> dict[str, int]:
        """Each cause of NaN in words, with the number of entries it accounts for."""
        counts = np.bincount(self.reason.ravel(), minlength=len(Reason))
        return {reason.text: int(counts[reason]) for reason in Reason if reason and counts[reason]}
