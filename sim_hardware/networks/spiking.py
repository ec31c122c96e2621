"""Leaky integrate-and-fire neurons with exponential synapses, integrated in fixed steps.

The network has no noise: its irregularity is chaos. Every operation is a plain float32 one in a
fixed order, so a run does not depend on how it is cut into calls.
"""

from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import NDArray

STEP_S = 0.0005
MEMBRANE_S = 0.020
SYNAPSE_S = 0.005
REFRACTORY_STEPS = 10
# Weights are 16-bit multiples of this. Reading them is most of the work, and half the bytes of
# float32 keeps the matrix in cache.
WEIGHT_UNIT_MV = 2.5e-5

_LEAK = np.float32(1 - STEP_S / MEMBRANE_S)
_DECAY = np.float32(1 - STEP_S / SYNAPSE_S)
_MV_PER_CURRENT = np.float32(WEIGHT_UNIT_MV * STEP_S / SYNAPSE_S)
_SPIKE_BUFFER = 1 << 16


@dataclass(frozen=True)
class Circuit:
    """Everything about a network that does not change as it runs."""

    weights: NDArray[np.int16]  # [presynaptic, postsynaptic], in WEIGHT_UNIT_MV
    threshold_mv: NDArray[np.float32]
    drive_mv_per_s: NDArray[np.float32]
    cluster: NDArray[np.int64]
    excitatory: NDArray[np.bool_]

    def excitatory_neurons(self, cluster: int) -> NDArray[np.int64]:
        return np.flatnonzero(self.excitatory & (self.cluster == cluster))


class SpikingNetwork:
    """A running circuit, started from membrane potentials drawn with `rng`."""

    def __init__(self, circuit: Circuit, rng: np.random.Generator) -> None:
        self.circuit = circuit
        size = len(circuit.threshold_mv)
        self.potential_mv = circuit.threshold_mv * rng.random(size, dtype=np.float32)
        self._current = np.zeros(size, np.float32)
        self._steps_held = np.zeros(size, np.int32)
        self._spikes = np.empty((2, _SPIKE_BUFFER + size), np.int64)

    def run(
        self, steps: int, drive_mv_per_s: NDArray[np.float32], recorded: NDArray[np.bool_]
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Run under a constant drive; return the step (from 0) and neuron of recorded spikes."""
        drive_mv = drive_mv_per_s * np.float32(STEP_S)
        parts = [np.empty((2, 0), np.int64)]
        step = 0
        while step < steps:
            step, count = _integrate(
                step,
                steps,
                self.circuit.weights,
                self.circuit.threshold_mv,
                drive_mv,
                recorded,
                self.potential_mv,
                self._current,
                self._steps_held,
                self._spikes,
            )
            parts.append(self._spikes[:, :count].copy())
        spike_steps, neurons = np.concatenate(parts, axis=1)
        return spike_steps, neurons


@numba.njit(cache=True, nogil=True)
def _integrate(
    step: int,
    stop_step: int,
    weights: NDArray[np.int16],
    threshold_mv: NDArray[np.float32],
    drive_mv: NDArray[np.float32],
    recorded: NDArray[np.bool_],
    potential_mv: NDArray[np.float32],
    current: NDArray[np.float32],
    steps_held: NDArray[np.int32],
    spikes: NDArray[np.int64],
) -> tuple[int, int]:
    """Step until `stop_step` or a full buffer; return the step reached and the spikes written."""
    size = len(potential_mv)
    # Few neurons fire in a step, so their flags are scanned eight at a time, as 64-bit words.
    fired = np.zeros((size + 7) // 8 * 8, np.uint8)
    fired_words = fired.view(np.uint64)
    count = 0
    while step < stop_step and count + size <= spikes.shape[1]:
        for i in range(size):  # free of branches, so that it vectorises
            potential = potential_mv[i] * _LEAK + drive_mv[i] + current[i] * _MV_PER_CURRENT
            potential_mv[i] = np.float32(0) if steps_held[i] > 0 else potential
            fired[i] = potential_mv[i] >= threshold_mv[i]
            steps_held[i] = max(np.int32(steps_held[i] - 1), np.int32(0))
            current[i] *= _DECAY
        for word in range(len(fired_words)):
            if fired_words[word] == 0:
                continue
            for neuron in range(8 * word, 8 * word + 8):
                if not fired[neuron]:
                    continue
                potential_mv[neuron] = 0
                steps_held[neuron] = REFRACTORY_STEPS
                for i in range(size):
                    current[i] += np.float32(weights[neuron, i])
                if recorded[neuron]:
                    spikes[0, count] = step
                    spikes[1, count] = neuron
                    count += 1
        step += 1
    return step, count
