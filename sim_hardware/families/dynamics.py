"""Neurons that fire at random, at a rate that their inputs raise and lower (Hawkes 1971).

A weight is the number of spikes that one spike adds to, or takes from, its target. Excitatory
synapses are depleted by use (Tsodyks and Markram 1997), which ends a network burst.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

STEP_S = 0.002
MAX_RATE_HZ = 200.0
Floats = NDArray[np.float32]


class Network(NamedTuple):
    spontaneous_hz: Floats
    #: Each neuron's share of a hidden drive, whose standard deviation is 1.
    drive_load: Floats
    drive_s: float
    excitatory: NDArray[np.bool_]
    #: `[neuron, synapse]`
    targets: NDArray[np.uint16]
    weights: Floats
    excitation_s: float
    inhibition_s: float
    #: Excitation below this does nothing, which makes a response all or none.
    threshold_hz: float
    depletion: float
    recovery_s: float
    #: -1 for a neuron that no electrode hears.
    channel: NDArray[np.int32]


class State(NamedTuple):
    excitation_hz: Floats
    inhibition_hz: Floats
    #: What a neuron's rate must still add up to before it fires.
    countdown: Floats
    resources: Floats
    last_step: NDArray[np.int64]
    drive: NDArray[np.float64]


def initial_state(neurons: int, rng: np.random.Generator) -> State:
    return State(
        np.zeros(neurons, np.float32),
        np.zeros(neurons, np.float32),
        rng.exponential(size=neurons).astype(np.float32),
        np.ones(neurons, np.float32),
        np.zeros(neurons, np.int64),
        np.zeros(1),
    )


@njit(cache=True, fastmath=True)
def run(
    network: Network,
    state: State,
    evoked_hz: Floats,
    first_step: int,
    steps: int,
    rng: np.random.Generator,
) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
    """The time, in steps, and the channel of each spike that is heard."""
    excitation, inhibition, countdown, resources, last_step, drive = state
    spontaneous, load = network.spontaneous_hz, network.drive_load
    targets, weights, channel = network.targets, network.weights, network.channel
    keep_excitation = np.float32(np.exp(-STEP_S / network.excitation_s))
    keep_inhibition = np.float32(np.exp(-STEP_S / network.inhibition_s))
    keep_drive = np.exp(-STEP_S / network.drive_s)
    # The trace of input keeps the decaying sums clear of denormal numbers, which are slow.
    zero, trace = np.float32(0), np.float32(1e-9)
    step_s, most_hz = np.float32(STEP_S), np.float32(MAX_RATE_HZ)
    threshold_hz = np.float32(network.threshold_hz)
    times, channels = [0.0][:0], [np.int32(0)][:0]
    for step in range(first_step, first_step + steps):
        drive[0] = keep_drive * drive[0] + np.sqrt(1 - keep_drive**2) * rng.standard_normal()
        shared = np.float32(drive[0])
        for i in range(len(countdown)):
            excited = max(excitation[i] - threshold_hz, zero)
            rate = spontaneous[i] + load[i] * shared + excited - inhibition[i]
            countdown[i] -= step_s * min(max(rate, zero) + evoked_hz[i], most_hz)
            excitation[i] = excitation[i] * keep_excitation + trace
            inhibition[i] = inhibition[i] * keep_inhibition + trace
        for i in range(len(countdown)):
            if countdown[i] >= 0:
                continue
            countdown[i] = rng.standard_exponential()
            if channel[i] >= 0:
                times.append(step + rng.random())
                channels.append(channel[i])
            if network.excitatory[i]:
                rested_s = (step - last_step[i]) * STEP_S
                left = 1 - (1 - resources[i]) * np.exp(-rested_s / network.recovery_s)
                resources[i], last_step[i] = left * (1 - network.depletion), step
                size = np.float32(left * (1 - keep_excitation) / STEP_S)
                for synapse in range(targets.shape[1]):
                    excitation[targets[i, synapse]] += size * weights[i, synapse]
            else:
                size = np.float32((1 - keep_inhibition) / STEP_S)
                for synapse in range(targets.shape[1]):
                    inhibition[targets[i, synapse]] += size * weights[i, synapse]
    return np.array(times), np.array(channels)
