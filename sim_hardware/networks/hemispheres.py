"""Two hemispheres that each hold a choice, and can restore it to one that light has silenced.

It is a rate model in the spirit of Li et al. (2016), and is fitted to no data.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from sim_hardware.networks.stepped import SteppedModel

STEP_S = 0.005
CHANNELS_EACH = 16
_TIME_CONSTANT_S = 0.1
#: Above 1, so that a hemisphere holds either choice for some seconds by itself.
_MEMORY_GAIN = 2.0
_NOISE = 0.3
_CUE = 2.0
#: The swing of the log rate with a hemisphere's own excitability, for each standard deviation.
_EXCITABILITY = 0.45
#: Light of 3 mW leaves e to the minus this of the activity.
_SILENCING = 4.0


class Hemispheres(SteppedModel):
    """Light on a channel silences its hemisphere. So do the sites "left", "right" and "both".

    `coupling`, from 0 to 1, is the weight of the other side beside a hemisphere's own.
    """

    channels = tuple(f"{side}{n}" for side in "LR" for n in range(1, CHANNELS_EACH + 1))
    step_ticks = round(STEP_S * SteppedModel.ticks_per_second)
    sites = (*channels, "left", "right", "both")
    side_of_channel = np.repeat([0, 1], CHANNELS_EACH)
    preferred_choice = np.tile([1, -1], CHANNELS_EACH)

    def __init__(self, seed: int, *, responsive: bool = True, coupling: float = 0.3) -> None:
        if not 0 <= coupling <= 1:
            raise ValueError(f"the coupling is {coupling}: give 0 to 1")
        super().__init__(responsive)
        self._rng = np.random.default_rng(seed)
        count = len(self.channels)
        row, column = np.divmod(np.arange(count) % CHANNELS_EACH, 4)
        self.positions_um = 400.0 * np.column_stack([column + 6 * self.side_of_channel, -row])
        self._rate_hz = self._rng.uniform(15, 30, count)
        self._tuning = self._rng.uniform(0.2, 0.5, count) * self.preferred_choice
        self._mixing = np.array([[1, coupling], [coupling, 1]]) / (1 + coupling)
        self._lit = np.vstack([np.eye(2)[self.side_of_channel], np.eye(2), np.ones(2)])
        #: `[choice or excitability, side]`.
        self._state = np.zeros((2, 2))
        self._cue = 0.0
        # Its own stream, so that the spikes do not depend on how time is cut into frames.
        self._spike_rng = np.random.default_rng([seed, 1])

    def cue(self, direction: int) -> None:
        """Push both sides towards the choice -1 or 1 from now on. 0 ends the cue."""
        self._cue = _CUE * direction

    def _run(self, first_step: int, dose: NDArray[np.float64]) -> NDArray[np.bool_]:
        spared = np.exp(-_SILENCING * dose @ self._lit)
        noise = self._rng.standard_normal((len(dose), 2, 2))
        states = _integrate(self._state, self._mixing, self._cue, spared, noise)
        choice, excitability = (states[:, kind, self.side_of_channel] for kind in (0, 1))
        swing = np.exp(self._tuning * choice + _EXCITABILITY * excitability)
        rate_hz = self._rate_hz * swing * spared[:, self.side_of_channel]
        return self._spike_rng.random(rate_hz.shape) < -np.expm1(-rate_hz * STEP_S)


@njit(cache=True)
def _integrate(
    state: NDArray[np.float64],
    mixing: NDArray[np.float64],
    cue: float,
    spared: NDArray[np.float64],
    noise: NDArray[np.float64],
) -> NDArray[np.float64]:
    rate = STEP_S / _TIME_CONSTANT_S
    kick = math.sqrt(2 * rate)
    states = np.empty(noise.shape)
    for step in range(len(noise)):
        sent = state[0, 0] * spared[step, 0], state[0, 1] * spared[step, 1]
        for side in range(2):
            left, right = mixing[side, 0], mixing[side, 1]
            drive = math.tanh(_MEMORY_GAIN * (left * sent[0] + right * sent[1]) + cue)
            state[0, side] += rate * (spared[step, side] * drive - state[0, side])
            state[0, side] += kick * _NOISE * noise[step, 0, side]
            shared = (left * noise[step, 1, 0] + right * noise[step, 1, 1]) / math.hypot(
                left, right
            )
            state[1, side] += kick * shared - rate * state[1, side]
        states[step] = state
    return states
