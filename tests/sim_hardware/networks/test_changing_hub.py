import numpy as np
import pytest

from sim_hardware.networks.changing_hub import ChangingHub

SECOND = ChangingHub.ticks_per_second


def test_spikes_do_not_depend_on_how_time_is_cut():
    whole, pieces = ChangingHub(3), ChangingHub(3)
    for model in (whole, pieces):
        model.illuminate(2, 4000, 3000, power_mw=3)
    parts = [pieces.advance(tick) for tick in (0, 30, 4500, 4530, SECOND)]
    assert np.array_equal(whole.advance(SECOND), np.concatenate(parts, axis=1))


def test_rates_are_those_of_the_authors_simulation(shared_data):
    from scipy.io import loadmat

    expected = loadmat(shared_data / "reference" / "agc_sim.mat")["resp"].sum(axis=0)
    assert np.bincount(ChangingHub(0).advance(120 * SECOND)[1]) == pytest.approx(expected, rel=0.05)


def test_the_hub_moves_unless_it_is_steady():
    moving, steady = ChangingHub(0), ChangingHub(0, change_s=None)
    assert [moving.weights(t)[1, [0, 4]].tolist() for t in (40, 60, 80)] == [
        [1, 0],
        [0.5, -0.5],
        [0, -1],
    ]
    assert np.array_equal(steady.weights(100), moving.weights(0))


@pytest.mark.parametrize(("responsive", "cancel"), [(True, False), (True, True), (False, False)])
def test_a_train_excites_its_neuron(responsive, cancel):
    model = ChangingHub(0, responsive=responsive)
    model.stimulate(3, 0, SECOND, amplitude_ua=15, phase_width_us=200, frequency_hz=200)
    if cancel:
        model.cancel()
    spikes = (model.advance(SECOND)[1] == 3).sum()
    assert (spikes > 120) == (responsive and not cancel)


def test_the_past_cannot_be_stimulated_or_run_again():
    model = ChangingHub(0)
    model.advance(300)
    with pytest.raises(ValueError, match="has passed"):
        model.illuminate(0, 0, 30, power_mw=1)
    with pytest.raises(ValueError, match="cannot advance"):
        model.advance(270)
