import numpy as np
from scipy.spatial.distance import pdist

from sim_hardware.electrodes import implant, tile, utah_positions_um
from sim_hardware.networks.clustered import wire_paper_network


def test_utah_channels_lie_on_the_blackrock_grid():
    positions_um = utah_positions_um()
    assert positions_um.shape == (96, 2)
    assert pdist(positions_um).min() == 400
    for channel, column, row in [(1, 2, 9), (65, 0, 8), (81, 1, 0), (95, 9, 1), (96, 8, 0)]:
        assert positions_um[channel - 1].tolist() == [400 * column, 400 * row]


def test_patches_are_equal_and_compact():
    positions_um = utah_positions_um()
    patch = tile(positions_um, rows=3, columns=4)
    assert np.bincount(patch).tolist() == [8] * 12
    assert max(np.ptp(positions_um[patch == each], axis=0).max() for each in range(12)) <= 1200


def test_each_electrode_hears_its_own_excitatory_neurons():
    rng = np.random.default_rng(0)
    circuit = wire_paper_network(rng)
    cluster_of_channel = rng.integers(10, size=60)
    neurons = implant(circuit, cluster_of_channel, None, rng).neurons
    assert len(np.unique(neurons)) == 180
    assert circuit.excitatory[neurons].all()
    assert (circuit.cluster[neurons] == cluster_of_channel[:, None]).all()
