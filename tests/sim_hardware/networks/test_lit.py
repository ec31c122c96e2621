import numpy as np
import pytest

from sim_hardware.models import TakesLight, build_model
from sim_hardware.networks.alpha_neurons import AlphaNeurons, Circuit
from sim_hardware.networks.lit import random_network, relative_intensity, three_neurons

MS = 30


def flashed(model, pulses, period_ms, power_mw=2.0):
    for pulse in range(1, pulses + 1):
        model.illuminate(0, pulse * period_ms * MS, 2 * MS, power_mw=power_mw)
    return model.advance((pulses + 1) * period_ms * MS)


def test_a_steady_current_gives_the_analytic_interval():
    neurons = AlphaNeurons(Circuit(np.zeros((1, 1)), 0, 0), np.random.default_rng(0))
    steps, _ = neurons.run(2000, np.float32([2.0]))
    assert np.diff(steps) / 10 == pytest.approx(2 + 20 * np.log(40 / (40 - 20)), abs=0.1)


@pytest.mark.parametrize(("peak_mv", "fires"), [(19.98, False), (20.02, True)])
def test_a_picoampere_gives_the_known_synaptic_potential(peak_mv, fires):
    weights_pa = np.array([[0, 0], [peak_mv / 2.2316, 0]])
    neurons = AlphaNeurons(Circuit(weights_pa, 0, 0), np.random.default_rng(0))
    assert neurons.run(1, np.float32([300, 0]))[1].tolist() == [0]
    assert neurons.run(300, np.float32([0, 0]))[1].tolist() == [1] * fires


@pytest.mark.parametrize(
    ("regime", "rates_hz"), [(1, (9.06, 7.17)), (2, (10.92, 9.66)), (3, (13.10, 11.75))]
)
def test_the_large_network_fires_at_the_papers_rates(regime, rates_hz):
    model = build_model(f"opto-network-{regime}", seed=1)
    flashed(model, 60, period_ms=123)
    rates = model.spike_counts / (model.now_tick / model.ticks_per_second)
    assert (rates[:1000].mean(), rates[1000:].mean()) == pytest.approx(rates_hz, rel=0.1)


def test_the_light_fades_with_depth_and_reaches_only_its_cone():
    assert relative_intensity(np.array([0, 0.1])) == pytest.approx([1, 0.2995], abs=1e-3)
    model = random_network(2, seed=0)
    assert isinstance(model, TakesLight) and model.channels[::99] == ("E1", "E850")
    assert model.light_pa[:800].min() > 1.5 and not model.light_pa[800:].any()
    assert model.circuit.weights_pa[:, :1000].min() == 0 == model.circuit.weights_pa[:, 1000:].max()


def test_the_light_drives_a_and_b_and_through_b_alone_c():
    def hit_rates(model, **light):
        ticks, units = flashed(model, 300, period_ms=50, **light)
        return np.bincount(units[ticks % (50 * MS) < 4 * MS], minlength=3) / 300

    a, b, c = hit_rates(three_neurons(0))
    assert min(a, b) > 0.9 and c < 0.15
    assert 0.2 < hit_rates(three_neurons(0), power_mw=0.4)[0] < 0.7
    assert hit_rates(three_neurons(0, responsive=False)).max() < 0.15
    assert np.argwhere(three_neurons(0).weights_pa).tolist() == [[2, 1]]


def test_a_run_does_not_depend_on_how_it_is_cut_and_cancelled_light_does_nothing():
    whole, cut = three_neurons(3), three_neurons(3)
    cut.illuminate(0, 100 * MS, 2 * MS, power_mw=2)
    cut.cancel()
    for model in (whole, cut):
        model.illuminate(0, 200 * MS + 1, 2 * MS, power_mw=2)
    parts = [cut.advance(tick) for tick in range(0, 21_001, 21)]
    np.testing.assert_equal(np.concatenate(parts, axis=1), np.array(whole.advance(21_000)))
    with pytest.raises(ValueError, match="has passed"):
        cut.illuminate(0, 0, 60, power_mw=2)
