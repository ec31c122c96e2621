"""The eight neurons of Sheikhattar et al. (2018), whose hub moves from neuron 1 to neuron 5."""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from sim_hardware.networks.stepped import ExcitableModel, saturating

NEURONS = 8
STEP_S = 0.001
#: The paper's neurons fire at 50 to 70 Hz.
PAPER_BASELINE_LOGIT = -2.59694
PAPER_CHANGE_S = (40.0, 80.0)

#: What a spike adds to its targets' logit at lags of 1 to 100 ms, for a link of weight 1.
_KERNEL = np.repeat([1.0, 0, 0, 2, 0, 0, 0, 0, 0, 1], 10) / math.sqrt(60)
_HUB_SIGNS = (1, -1, 1, -1, 1, -1, 1)
#: (afferent, efferent), numbered from 1 as in the paper.
_FIXED_LINKS = {(3, 7): 1, (6, 2): 1, (8, 6): -1}

_SATURATED_LOGIT = 6.0


class ChangingHub(ExcitableModel):
    """Logistic point processes, one to a channel. A stimulus excites its own neuron only.

    The hub moves at an even pace over `change_s`; with None it stays at neuron 1.
    """

    channels = sites = tuple(str(number) for number in range(1, NEURONS + 1))
    positions_um = None

    def __init__(
        self,
        seed: int,
        *,
        responsive: bool = True,
        change_s: tuple[float, float] | None = PAPER_CHANGE_S,
        baseline_logit: float = PAPER_BASELINE_LOGIT,
    ) -> None:
        super().__init__(responsive)
        self._rng = np.random.default_rng(seed)
        self._change_s, self._baseline = change_s, baseline_logit
        #: What past spikes will contribute, `[step % lags, afferent]`.
        self._pending = np.zeros((len(_KERNEL), NEURONS))

    def weights(self, time_s: float) -> NDArray[np.float64]:
        """The ground truth, `[efferent, afferent]`."""
        moved = self._moved(np.array(time_s))
        return (1 - moved) * _wiring(hub=1) + moved * _wiring(hub=5)

    def _run(self, first_step: int, dose: NDArray[np.float64]) -> NDArray[np.bool_]:
        # A neuron fires with the logistic of its drive if the drive exceeds logistic noise.
        margin = self._baseline - self._rng.logistic(size=dose.shape)
        margin += _SATURATED_LOGIT * saturating(dose)
        moved = self._moved((first_step + np.arange(len(dose))) * STEP_S)
        wiring = _wiring(hub=1), _wiring(hub=5)
        return _fire(margin, moved, *wiring, _KERNEL, self._pending, first_step)

    def _moved(self, time_s: NDArray[np.floating]) -> NDArray[np.float64]:
        if self._change_s is None:
            return np.zeros_like(time_s, dtype=np.float64)
        return np.interp(time_s, self._change_s, (0.0, 1.0))


def _wiring(hub: int) -> NDArray[np.float64]:
    weights = -np.eye(NEURONS)
    weights[np.arange(NEURONS) != hub - 1, hub - 1] = _HUB_SIGNS
    for (afferent, efferent), sign in _FIXED_LINKS.items():
        weights[efferent - 1, afferent - 1] = sign
    return weights


@njit(cache=True)
def _fire(
    margin: NDArray[np.float64],
    moved: NDArray[np.float64],
    before: NDArray[np.float64],
    after: NDArray[np.float64],
    kernel: NDArray[np.float64],
    pending: NDArray[np.float64],
    first_step: int,
) -> NDArray[np.bool_]:
    steps, neurons = margin.shape
    lags = len(kernel)
    fired = np.zeros((steps, neurons), np.bool_)
    for step in range(steps):
        slot = (first_step + step) % lags
        for efferent in range(neurons):
            drive = margin[step, efferent]
            for afferent in range(neurons):
                old, new = before[efferent, afferent], after[efferent, afferent]
                drive += (old + moved[step] * (new - old)) * pending[slot, afferent]
            fired[step, efferent] = drive > 0
        for afferent in range(neurons):
            pending[slot, afferent] = 0.0
            if fired[step, afferent]:
                for lag in range(lags):
                    pending[(slot + 1 + lag) % lags, afferent] += kernel[lag]
    return fired
