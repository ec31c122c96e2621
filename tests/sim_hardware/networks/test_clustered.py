import numpy as np
import pytest

from sim_hardware.networks.clustered import wire_hub_network, wire_paper_network
from sim_hardware.networks.spiking import WEIGHT_UNIT_MV

CENTRES = np.array(list(np.ndindex(3, 4)), float)


@pytest.mark.parametrize(
    ("sender_excites", "target_excites", "in_degree", "weight", "within_factor"),
    [
        (True, True, 32, 0.24, 31.5),
        (True, False, 80, 0.454, 9.3),
        (False, True, 20, -1.265, 8.6),
        (False, False, 20, -3.07, 6.2),
    ],
)
def test_paper_pools_have_fixed_in_degree_and_the_stated_weights(
    sender_excites, target_excites, in_degree, weight, within_factor
):
    circuit = wire_paper_network(np.random.default_rng(0))
    assert circuit.weights.shape == (2000, 2000)
    senders = (circuit.cluster == 3) & (circuit.excitatory == sender_excites)
    for target, factor in [(3, within_factor), (7, 1.0)]:
        targets = (circuit.cluster == target) & (circuit.excitatory == target_excites)
        block = circuit.weights[np.ix_(senders, targets)] * WEIGHT_UNIT_MV * np.sqrt(2000)
        assert (np.count_nonzero(block, axis=0) == in_degree).all()
        np.testing.assert_allclose(block[block != 0], weight * factor, rtol=0.003)


@pytest.mark.parametrize("seed", range(3))
def test_links_say_which_clusters_excite_which(seed):
    circuit = wire_hub_network(CENTRES, np.random.default_rng(seed))
    pools = [circuit.excitatory_neurons(cluster) for cluster in range(12)]
    received = np.array([[circuit.weights[np.ix_(s, t)].max() for s in pools] for t in pools])
    np.fill_diagonal(received, 0)
    assert np.array_equal(received > 2 * np.median(received), circuit.links)
    assert sorted(circuit.links.sum(axis=0))[-4:] == [0, 1, 2, 4]
    assert circuit.links.sum(axis=1).max() == 1
    assert not (circuit.links.any(axis=0) & circuit.links.any(axis=1)).any()
