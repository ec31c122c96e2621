"""Leaky integrate-and-fire neurons with exponential synapses, integrated in fixed steps.

The network has no noise: its irregularity is chaos. Every operation is a plain float32 one in a
fixed order, so a run does not depend on how it is cut into calls.
"""

import copy
from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import NDArray

STEP_S = 0.0005
MEMBRANE_S = 0.020
SYNAPSE_S = 0.005
ADAPTATION_S = 0.3
REFRACTORY_STEPS = 10
# Weights are 16-bit multiples of this. Reading them is most of the work, and half the bytes of
# float32 keeps the matrix in cache.
WEIGHT_UNIT_MV = 2.5e-5

_STEP_S = np.float32(STEP_S)
_MEMBRANE_DECAY = np.float32(1 - STEP_S / MEMBRANE_S)
_SYNAPSE_DECAY = np.float32(1 - STEP_S / SYNAPSE_S)
_ADAPTATION_DECAY = np.float32(1 - STEP_S / ADAPTATION_S)
# A silent neuron's adaptation would decay into subnormal numbers, which are slow.
_LEAST_ADAPTATION = np.float32(1e-12)
_MV_PER_S_PER_WEIGHT = np.float32(WEIGHT_UNIT_MV / SYNAPSE_S)
_SPIKE_BUFFER = 1 << 16


@dataclass(frozen=True)
class Circuit:
    """Everything about a network that does not change as it runs."""

    weights: NDArray[np.int16]  # [presynaptic, postsynaptic], in WEIGHT_UNIT_MV
    threshold_mv: NDArray[np.float32]
    drive_mv_per_s: NDArray[np.float32]
    adaptation_mv_per_s: NDArray[np.float32]  # drive that a neuron loses with each of its spikes
    cluster: NDArray[np.int64]
    excitatory: NDArray[np.bool_]
    links: NDArray[np.bool_]  # [target cluster, source cluster]: excitation above the usual

    def excitatory_neurons(self, cluster: int) -> NDArray[np.int64]:
        return np.flatnonzero(self.excitatory & (self.cluster == cluster))


class SpikingNetwork:
    """A running circuit, started from membrane potentials drawn with `rng`."""

    def __init__(self, circuit: Circuit, rng: np.random.Generator) -> None:
        self.circuit = circuit
        size = len(circuit.threshold_mv)
        self.potential_mv = circuit.threshold_mv * rng.random(size, dtype=np.float32)
        self._synaptic = np.zeros(size, np.float32)
        self._adapted = np.zeros(size, np.float32)
        self._steps_held = np.zeros(size, np.uint8)
        self._spikes = np.empty((2, _SPIKE_BUFFER + size), np.int64)

    def fork(self) -> "SpikingNetwork":
        """A copy of the state, which shares the circuit."""
        return copy.deepcopy(self, {id(self.circuit): self.circuit})

    def run(
        self, steps: int, drive_mv_per_s: NDArray[np.float32], recorded: NDArray[np.bool_]
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Run under a constant drive; return the step (from 0) and neuron of recorded spikes."""
        circuit = self.circuit
        parts = [np.empty((2, 0), np.int64)]
        step = 0
        while step < steps:
            step, count = _integrate(
                step,
                steps,
                circuit.weights,
                circuit.threshold_mv,
                circuit.adaptation_mv_per_s,
                drive_mv_per_s,
                recorded,
                self.potential_mv,
                self._synaptic,
                self._adapted,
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
    adaptation: NDArray[np.float32],
    drive: NDArray[np.float32],
    recorded: NDArray[np.bool_],
    potential_mv: NDArray[np.float32],
    synaptic: NDArray[np.float32],
    adapted: NDArray[np.float32],
    steps_held: NDArray[np.uint8],
    spikes: NDArray[np.int64],
) -> tuple[int, int]:
    """Step until `stop_step` or a full buffer; return the step reached and the spikes written.

    All currents are in mV/s.
    """
    size = len(potential_mv)
    # Few neurons fire in a step, so their flags are scanned eight at a time, as 64-bit words.
    fired = np.zeros((size + 7) // 8 * 8, np.uint8)
    fired_words = fired.view(np.uint64)
    senders = np.empty(len(fired), np.int64)
    count = 0
    while step < stop_step and count + size <= spikes.shape[1]:
        for i in range(size):  # free of branches, so that it vectorises
            current = drive[i] + synaptic[i] - adapted[i]
            potential = potential_mv[i] * _MEMBRANE_DECAY + current * _STEP_S
            potential = np.float32(0) if steps_held[i] > 0 else potential
            potential_mv[i] = potential
            fired[i] = potential >= threshold_mv[i]
        for i in range(size):  # one loop over this many arrays would not vectorise
            steps_held[i] -= steps_held[i] > 0
            synaptic[i] *= _SYNAPSE_DECAY
            adapted[i] = max(adapted[i] * _ADAPTATION_DECAY, _LEAST_ADAPTATION)

        sender_count = 0
        for word in range(len(fired_words)):
            if fired_words[word]:
                for neuron in range(8 * word, 8 * word + 8):
                    senders[sender_count] = neuron
                    sender_count += fired[neuron]
        for neuron in senders[:sender_count]:
            potential_mv[neuron] = 0
            steps_held[neuron] = REFRACTORY_STEPS
            adapted[neuron] += adaptation[neuron]
            if recorded[neuron]:
                spikes[0, count] = step
                spikes[1, count] = neuron
                count += 1
        _deliver(weights, senders[:sender_count], synaptic)
        step += 1
    return step, count


@numba.njit(cache=True, nogil=True)
def _deliver(
    weights: NDArray[np.int16], senders: NDArray[np.int64], synaptic: NDArray[np.float32]
) -> None:
    """Add each sender's row of weights, four rows to a pass to spare loads and stores."""
    in_fours = len(senders) // 4 * 4
    for first in range(0, in_fours, 4):
        a, b = weights[senders[first]], weights[senders[first + 1]]
        c, d = weights[senders[first + 2]], weights[senders[first + 3]]
        for i in range(len(synaptic)):
            total = np.int32(a[i] + b[i] + c[i] + d[i])
            synaptic[i] += np.float32(total) * _MV_PER_S_PER_WEIGHT
    for sender in senders[in_fours:]:
        row = weights[sender]
        for i in range(len(synaptic)):
            synaptic[i] += np.float32(row[i]) * _MV_PER_S_PER_WEIGHT
