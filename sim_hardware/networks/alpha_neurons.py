"""Leaky integrate-and-fire neurons with alpha-shaped synaptic currents and Poisson drive.

The constants are those of Lepperød and Kording (2018). Each step applies the exact propagator of
the linear part, and each neuron has its own random stream, so a run does not depend on how it is
cut into calls.
"""

import math
from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.special import pdtr

STEP_MS = 0.1
MEMBRANE_MS = 20.0
SYNAPSE_MS = 1.0
CAPACITANCE_PF = 1.0
THRESHOLD_MV = 20.0
REFRACTORY_STEPS = 20
DELAY_STEPS = 15
NOISE_HOLD_STEPS = 10

#: More drive spikes than this in one step have a chance below 1e-8 at the paper's rates.
_MOST_ARRIVALS = 8
_SPIKE_BUFFER = 1 << 16
#: What a spike of weight 1 adds to the current's rise, so that the current peaks at 1 pA.
_KICK = math.e / SYNAPSE_MS
#: Acts on (rise of the synaptic current, synaptic current, injected current, potential).
_PROPAGATOR = expm(
    STEP_MS
    * np.array(
        [
            [-1 / SYNAPSE_MS, 0, 0, 0],
            [1, -1 / SYNAPSE_MS, 0, 0],
            [0, 0, 0, 0],
            [0, 1 / CAPACITANCE_PF, 1 / CAPACITANCE_PF, -1 / MEMBRANE_MS],
        ]
    )
).astype(np.float32)
_SYNAPSE_DECAY, _RISE_TO_CURRENT = _PROPAGATOR[0, 0], _PROPAGATOR[1, 0]
_FROM_RISE, _FROM_CURRENT, _FROM_INJECTED, _MEMBRANE_DECAY = _PROPAGATOR[3]

Singles = NDArray[np.float32]


@dataclass(frozen=True)
class Circuit:
    #: The peak current of each synapse, `[efferent, afferent]`.
    weights_pa: NDArray[np.float64]
    #: Each neuron's own Poisson input.
    drive_hz: float
    drive_pa: float
    #: The mean and deviation of a Gaussian current, drawn afresh each millisecond.
    noise_pa: tuple[float, float] = (0.0, 0.0)


class AlphaNeurons:
    """A running circuit, started at rest."""

    def __init__(self, circuit: Circuit, rng: np.random.Generator) -> None:
        size = len(circuit.weights_pa)
        self.step = 0
        self._circuit = circuit
        afferents, efferents = np.nonzero(circuit.weights_pa.T)
        self._synapses = (
            np.searchsorted(afferents, np.arange(size + 1)),
            efferents.astype(np.uint32),
            (_KICK * circuit.weights_pa[efferents, afferents]).astype(np.float32),
        )
        at_most = pdtr(np.arange(_MOST_ARRIVALS), circuit.drive_hz * STEP_MS / 1000)
        self._levels = tuple(np.minimum(at_most * 2**32, 2**32 - 1).astype(np.uint32))
        self._streams = rng.integers(1, 2**32, (2, size), dtype=np.uint32)
        self._state = np.zeros((5, size), np.float32)
        self._arriving = np.zeros((DELAY_STEPS, size), np.float32)
        self._spikes = np.empty((2, _SPIKE_BUFFER + size), np.int64)

    def run(self, stop_step: int, injected_pa: Singles) -> NDArray[np.int64]:
        """Hold a current until `stop_step`. Gives the steps and the neurons of the spikes."""
        found = [self._spikes[:, :0]]
        while self.step < stop_step:
            self.step, count = _run(
                (self.step, stop_step),
                injected_pa,
                self._state,
                self._arriving,
                self._synapses,
                self._streams,
                self._levels,
                np.float32(_KICK * self._circuit.drive_pa),
                self._circuit.noise_pa,
                self._spikes,
            )
            found.append(self._spikes[:, :count].copy())
        return np.concatenate(found, axis=1)


@njit(cache=True)
def _run(
    steps: tuple[int, int],
    injected: Singles,
    state: Singles,
    arriving: Singles,
    synapses: tuple[NDArray[np.intp], NDArray[np.uint32], Singles],
    streams: NDArray[np.uint32],
    levels: tuple[np.uint32, ...],
    drive_kick: np.float32,
    noise_pa: tuple[float, float],
    spikes: NDArray[np.int64],
) -> tuple[int, int]:
    """Stops early if `spikes` is full. The inner loops are apart so that each is vectorised."""
    rise, current, potential, steps_held, noise = state[0], state[1], state[2], state[3], state[4]
    first_synapse, efferents, kicks = synapses
    low, high, count = streams[0], streams[1], 0
    for step in range(steps[0], steps[1]):
        if count > _SPIKE_BUFFER:
            return step, count
        if noise_pa[1] and step % NOISE_HOLD_STEPS == 0:
            for i in range(len(noise)):
                radius = math.sqrt(-2 * math.log((_draw(low, high, i) + 0.5) / 2**32))
                angle = 2 * math.pi * _draw(low, high, i) / 2**32
                noise[i] = noise_pa[0] + noise_pa[1] * radius * math.cos(angle)
        due = arriving[step % DELAY_STEPS]
        for i in range(len(due)):
            chance, arrivals = _draw(low, high, i), np.float32(0)
            for level in range(_MOST_ARRIVALS):
                arrivals += np.float32(chance > levels[level])
            due[i] += arrivals * drive_kick
        for i in range(len(due)):
            moved = _MEMBRANE_DECAY * potential[i] + _FROM_INJECTED * (injected[i] + noise[i])
            potential[i] = moved + _FROM_RISE * rise[i] + _FROM_CURRENT * current[i]
        for i in range(len(due)):
            current[i] = _SYNAPSE_DECAY * current[i] + _RISE_TO_CURRENT * rise[i]
            rise[i] = _SYNAPSE_DECAY * rise[i] + due[i]
            due[i] = 0
        firing = np.int32(0)
        for i in range(len(due)):
            potential[i] = np.float32(0) if steps_held[i] > 0 else potential[i]
            steps_held[i] = max(steps_held[i] - np.float32(1), np.float32(0))
            firing = np.int32(firing + (potential[i] >= np.float32(THRESHOLD_MV)))
        for i in range(len(due)):
            if not firing:
                break
            if potential[i] >= np.float32(THRESHOLD_MV):
                potential[i], steps_held[i] = 0, REFRACTORY_STEPS
                spikes[0, count], spikes[1, count] = step, i
                count, firing = count + 1, np.int32(firing - 1)
                # This row of the ring is read again one delay from now.
                for synapse in range(first_synapse[i], first_synapse[i + 1]):
                    due[efferents[synapse]] += kicks[synapse]
    return steps[1], count


@njit(inline="always")
def _draw(low: NDArray[np.uint32], high: NDArray[np.uint32], i: int) -> np.uint32:
    """32 bits from stream `i`, by xoroshiro64* (Blackman and Vigna, 2021)."""
    first = low[i]
    mixed = np.uint32(first ^ high[i])
    turned = np.uint32(first << 26) | np.uint32(first >> 6)
    low[i] = turned ^ mixed ^ np.uint32(mixed << 9)
    high[i] = np.uint32(mixed << 13) | np.uint32(mixed >> 19)
    return np.uint32(first * np.uint32(0x9E3779BB))
