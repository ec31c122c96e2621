"""The six Izhikevich neurons on which Akella et al. test directed information."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from sim_hardware.networks.stepped import ExcitableModel, saturating

#: (afferent, efferent) -> synaptic current in pA. Neurons are numbered from 1, as in the paper.
LINKS_PA = {(1, 6): 350, (2, 1): 350, (2, 3): 350, (5, 4): 350, (5, 6): 350, (4, 2): -180}

_NEURONS, _BURSTY, _CONSTANT = 6, 3, 4
_INPUT_PA, _PULSE_PA, _PULSE_MS = 150.0, 300.0, 150
#: The paper does not give its membrane noise. This is that of its authors' tutorial.
_NOISE_PA = 70.0
_SATURATED_STIMULUS_PA = 800.0
#: A spike's current flows in its targets from 5 to 10 ms later.
_FIRST_LAG, _LAST_LAG = 5, 10
_REST_MV = -60.0


class SixNeurons(ExcitableModel):
    """Regular-spiking neurons with a uniform random input, but for two: that of neuron 5 is
    constant, and neuron 4 also gets two strong pulses at random times in each second.
    """

    channels = sites = tuple(str(number) for number in range(1, _NEURONS + 1))
    positions_um = None

    def __init__(self, seed: int, *, responsive: bool = True) -> None:
        super().__init__(responsive)
        self._inputs, self._noise, self._pulses = np.random.default_rng(seed).spawn(3)
        self._voltage, self._recovery = np.full(_NEURONS, _REST_MV), np.zeros(_NEURONS)
        self._pending = np.zeros((_LAST_LAG + 1, _NEURONS))
        self._pulse_steps = np.zeros(2, dtype=np.int64)
        #: The ground truth, `[efferent, afferent]`.
        self.weights_pa = np.zeros((_NEURONS, _NEURONS))
        for (afferent, efferent), current_pa in LINKS_PA.items():
            self.weights_pa[efferent - 1, afferent - 1] = current_pa

    def _run(self, first_step: int, dose: NDArray[np.float64]) -> NDArray[np.bool_]:
        drive = saturating(dose)
        current = self._inputs.uniform(0, _INPUT_PA, drive.shape)
        current[:, _CONSTANT] = _INPUT_PA
        for second in range(first_step // 1000, -(-(first_step + len(drive)) // 1000)):
            if second * 1000 >= first_step:
                self._pulse_steps = second * 1000 + self._pulses.integers(1000 - _PULSE_MS, size=2)
            for start in self._pulse_steps - first_step:
                current[max(start, 0) : max(start + _PULSE_MS, 0), _BURSTY] = _PULSE_PA
        current += self._noise.normal(0, _NOISE_PA, drive.shape) + _SATURATED_STIMULUS_PA * drive
        return _integrate(
            current, self.weights_pa, self._voltage, self._recovery, self._pending, first_step
        )


@njit(cache=True)
def _integrate(
    current: NDArray[np.float64],
    weights: NDArray[np.float64],
    voltage: NDArray[np.float64],
    recovery: NDArray[np.float64],
    pending: NDArray[np.float64],
    first_step: int,
) -> NDArray[np.bool_]:
    """Euler steps of Izhikevich (2007), equations 8.5 and 8.6."""
    fired = np.zeros(current.shape, np.bool_)
    for step in range(len(current)):
        now = first_step + step
        for neuron in range(_NEURONS):
            v, u = voltage[neuron], recovery[neuron]
            total = current[step, neuron] + pending[now % len(pending), neuron]
            pending[now % len(pending), neuron] = 0.0
            v += (0.7 * (v - _REST_MV) * (v + 40.0) - u + total) / 100.0
            u += 0.03 * (-2.0 * (v - _REST_MV) - u)
            if v >= 35.0:
                v, u = -50.0, u + 100.0
                fired[step, neuron] = True
                for lag in range(_FIRST_LAG, _LAST_LAG + 1):
                    for efferent in range(_NEURONS):
                        pending[(now + lag) % len(pending), efferent] += weights[efferent, neuron]
            voltage[neuron], recovery[neuron] = v, u
    return fired
