import numpy as np

from sim_hardware.networks import spiking
from sim_hardware.networks.spiking import Circuit, SpikingNetwork


def small_circuit(size, weights, drive, adaptation=0.0):
    return Circuit(
        weights=np.broadcast_to(weights, (size, size)).astype(np.int16, order="C"),
        threshold_mv=np.ones(size, np.float32),
        drive_mv_per_s=np.broadcast_to(drive, size).astype(np.float32),
        adaptation_mv_per_s=np.full(size, adaptation, np.float32),
        cluster=np.zeros(size, np.int64),
        excitatory=np.ones(size, bool),
        links=np.zeros((1, 1), bool),
    )


def run(circuit, steps, recorded=True):
    network = SpikingNetwork(circuit, np.random.default_rng(0))
    return network.run(steps, circuit.drive_mv_per_s, np.full(len(circuit.cluster), recorded))


def plain_reference(circuit, potential, steps):
    synaptic, adapted = np.zeros((2, len(potential)))
    last_spike = np.full(len(potential), -np.inf)
    spikes = []
    for step in range(steps):
        slope = -potential / 0.020 + circuit.drive_mv_per_s + synaptic - adapted
        potential = np.where(step - last_spike <= 10, 0, potential + 0.0005 * slope)
        fired = potential >= circuit.threshold_mv
        last_spike[fired] = step
        arriving_mv = circuit.weights[fired].sum(axis=0) * spiking.WEIGHT_UNIT_MV
        synaptic += arriving_mv / 0.005 - 0.0005 * synaptic / 0.005
        adapted += fired * circuit.adaptation_mv_per_s - 0.0005 * adapted / 0.3
        spikes += [(step, neuron) for neuron in np.flatnonzero(fired)]
    return spikes


def test_spikes_equal_those_of_a_plain_reference():
    rng = np.random.default_rng(1)
    size = 101  # not a whole number of words or vectors
    weights = rng.integers(-6000, 6000, (size, size))
    circuit = small_circuit(size, weights, rng.uniform(60, 200, size), adaptation=2.0)
    start = SpikingNetwork(circuit, np.random.default_rng(0)).potential_mv.astype(float)
    steps, neurons = run(circuit, 200)
    assert np.bincount(steps).max() > 4  # both ways of delivering spikes are used
    assert list(zip(steps, neurons, strict=True)) == plain_reference(circuit, start, 200)


def test_a_lone_neuron_fires_at_the_textbook_interval():
    steps, _ = run(small_circuit(1, 0, drive=80.0), 2000)
    expected_s = 0.005 - 0.020 * np.log(1 - 1 / (80 * 0.020))
    np.testing.assert_allclose(np.diff(steps) * spiking.STEP_S, expected_s, atol=spiking.STEP_S)


def test_no_spike_is_lost_when_the_buffer_fills():
    steps, neurons = run(small_circuit(100, 0, drive=1e5), 11 * 2000)
    assert np.array_equal(steps, np.repeat(np.arange(2000) * 11, 100))
    assert np.array_equal(neurons, np.tile(np.arange(100), 2000))


def test_unrecorded_neurons_are_not_reported():
    assert len(run(small_circuit(5, 0, drive=200.0), 100, recorded=False)[0]) == 0
