"""The three neurons of Jain, Lindsey and Zhu: A drives B, and C is on its own."""

import numpy as np
from numpy.typing import NDArray

from sim_hardware.networks.stepped import SteppedModel

#: A bin of 100 ms is this many chances to fire. Each depends on its like in the bin before.
SLOTS = 20
_SPONTANEOUS = _PERSISTENCE = 0.3


class ParentAndChild(SteppedModel):
    """The model without trials. Light makes its own neuron fire: at 3 mW, in half of the slots."""

    step_ticks = 150
    channels = sites = ("A", "B", "C")
    positions_um = None

    def __init__(self, seed: int, *, responsive: bool = True, strength: float = 0.3) -> None:
        super().__init__(responsive)
        self._rng = np.random.default_rng(seed)
        self._strength = strength
        self._fired = np.zeros((SLOTS, 3), bool)

    def _run(self, first_step: int, dose: NDArray[np.float64]) -> NDArray[np.bool_]:
        chance, fired = self._rng.random(dose.shape), np.empty(dose.shape, bool)
        for start in range(0, len(dose), SLOTS):
            rows = np.arange(start, min(start + SLOTS, len(dose)))
            slots = (first_step + rows) % SLOTS
            silence = _silence(self._fired[slots], self._strength) / (1 + dose[rows])
            fired[rows] = self._fired[slots] = chance[rows] >= silence
        return fired


def trial_counts(
    seed: int, trials: int = 100, bins: int = 15, strength: float = 0.3
) -> NDArray[np.int64]:
    """`counts[trial, bin, neuron]` as in the paper, where each trial starts from silence."""
    rng, fired = np.random.default_rng(seed), np.zeros((trials, SLOTS, 3), bool)
    counts = np.empty((trials, bins, 3), np.int64)
    for index in range(bins):
        fired = rng.random(fired.shape) >= _silence(fired, strength)
        counts[:, index] = fired.sum(axis=1)
    return counts


def _silence(before: NDArray[np.bool_], strength: float) -> NDArray[np.float64]:
    """The chance that none of the three causes fires a neuron. C has only the first."""
    silence = (1 - _SPONTANEOUS) * (1 - _PERSISTENCE * before * np.array([1, 1, 0]))
    silence[..., 1] *= 1 - strength * before[..., 0]
    return silence
