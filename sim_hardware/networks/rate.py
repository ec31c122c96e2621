"""A Rössler attractor X that drives a chaotic rate network Y, which does not feed back.

The direction of every influence is known, which makes it the test of Nejatbakhsh et al. (2020)
for causal flow. Time is in units of Y's time constant.
"""

import math

import numba
import numpy as np
from numpy.typing import NDArray

DRIVERS = 3  # X: the first units
DRIVEN = 100  # Y: the rest
SAMPLE_INTERVAL = 0.2

_STEPS_PER_SAMPLE = 4
_SETTLING_SAMPLES = 500
_ALPHA, _BETA, _GAMMA = 0.2, 0.2, 5.7
_GAIN = 10.0
_DRIVER_WEIGHT = 0.1
# The paper's text gives 4; its authors divide by the size, and without that Y drowns X.
_RECURRENT_SD = 4.0 / DRIVEN


class RateNetwork:
    """`seed` fixes the weights, and `run_seed` the initial state and the noise.

    Noise is a Gaussian input to Y with the given standard deviation, redrawn at every sample:
    `private_noise` for each unit apart, `shared_noise` once for all.
    """

    def __init__(
        self, seed: int, *, run_seed: int = 0, private_noise: float = 0, shared_noise: float = 0
    ) -> None:
        if not all(0 <= noise < math.inf for noise in (private_noise, shared_noise)):
            raise ValueError(
                f"noise is {private_noise} (private) and {shared_noise} (shared): "
                "give finite numbers, 0 or more"
            )
        recurrent = np.random.default_rng(seed).normal(0, _RECURRENT_SD, (DRIVEN, DRIVEN))
        #: `[presynaptic unit of X or Y, postsynaptic unit of Y]`
        self.weights = np.vstack([np.full((DRIVERS, DRIVEN), _DRIVER_WEIGHT), recurrent])
        self._private_noise, self._shared_noise = private_noise, shared_noise
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(run_seed,)))
        self._state = self._rng.random(DRIVERS + DRIVEN)
        self.run(_SETTLING_SAMPLES)

    def run(self, samples: int) -> NDArray[np.float64]:
        """Rest; return `activity[sample, unit]`."""
        return self._run(np.zeros((samples, len(self._state))))

    def perturb(self, unit: int, strength: float, samples: int) -> NDArray[np.float64]:
        """Hold an input of `strength` on one unit; return the activity meanwhile."""
        if not 0 <= unit < len(self._state):
            raise ValueError(f"there is no unit {unit}: use 0 to {len(self._state) - 1}")
        inputs = np.zeros((samples, len(self._state)))
        inputs[:, unit] = strength
        return self._run(inputs)

    def _run(self, inputs: NDArray[np.float64]) -> NDArray[np.float64]:
        if self._private_noise or self._shared_noise:
            noise = self._rng.standard_normal((len(inputs), 1 + DRIVEN))
            inputs[:, DRIVERS:] += self._shared_noise * noise[:, :1]
            inputs[:, DRIVERS:] += self._private_noise * noise[:, 1:]
        activity = np.empty_like(inputs)
        _integrate(self._state, self.weights, inputs, activity)
        if not np.isfinite(activity).all():
            raise ValueError(
                "a perturbation threw the Rössler system off its attractor: "
                "build a new network and use a weaker one"
            )
        return activity


@numba.njit(cache=True, nogil=True)
def _integrate(
    state: NDArray[np.float64],
    weights: NDArray[np.float64],
    inputs: NDArray[np.float64],
    activity: NDArray[np.float64],
) -> None:
    """Classical Runge-Kutta, with each row of `inputs` held for one sample."""
    step = SAMPLE_INTERVAL / _STEPS_PER_SAMPLE
    size = len(state)
    slope, probe, change = np.zeros(size), np.empty(size), np.zeros(size)
    for sample in range(len(inputs)):
        for _ in range(_STEPS_PER_SAMPLE):
            for reach, share in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                for i in range(size):
                    probe[i] = state[i] + reach * step * slope[i]
                _find_slope(probe, weights, inputs[sample], slope)
                for i in range(size):
                    change[i] += share * step * slope[i]
            for i in range(size):
                state[i] += change[i]
                activity[sample, i] = state[i]
                change[i] = 0


@numba.njit(cache=True, nogil=True)
def _find_slope(
    state: NDArray[np.float64],
    weights: NDArray[np.float64],
    inputs: NDArray[np.float64],
    slope: NDArray[np.float64],
) -> None:
    slope[0] = inputs[0] - state[1] - state[2]
    slope[1] = inputs[1] + state[0] + _ALPHA * state[1]
    slope[2] = inputs[2] + _BETA + state[2] * (state[0] - _GAMMA)
    np.dot(state, weights, slope[DRIVERS:])
    for i in range(DRIVERS, len(state)):
        tanh = 1 - 2 / (1 + math.exp(2 * slope[i]))  # quicker than math.tanh
        slope[i] = inputs[i] - state[i] + _GAIN * tanh
