import numpy as np
import pytest
from scipy.integrate import solve_ivp

from estimators.flow import causal_flow
from sim_hardware.networks.rate import DRIVERS, SAMPLE_INTERVAL, RateNetwork


def test_activity_follows_the_equations():
    network = RateNetwork(0)
    push = 2.0 * (np.arange(103) == 7)

    def slope(_, z):
        x = [-z[1] - z[2], z[0] + 0.2 * z[1], 0.2 + z[2] * (z[0] - 5.7)]
        y = -z[3:] + 10 * np.tanh(0.1 * z[:3].sum() + z[3:] @ network.weights[3:])
        return np.concatenate([x, y]) + push

    times = SAMPLE_INTERVAL * np.arange(1, 11)
    expected = solve_ivp(slope, (0, 2), network.run(1)[0], t_eval=times, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(network.perturb(7, 2.0, 10), expected.y.T, atol=0.01)


def test_flow_runs_from_the_drivers_to_the_driven():
    # Where X entrains Y, each predicts the other, so single networks can be close to a tie.
    lead = []
    for seed in range(5):
        activity = RateNetwork(seed).run(4500)[:, :10]
        flow = causal_flow(activity, dimension=10, neighbors=5, surrogates=0).flow
        lead.append(flow[DRIVERS:, :DRIVERS].mean() - flow[:DRIVERS, DRIVERS:].mean())
    assert np.median(lead) > 0.1


def test_perturbing_y_never_reaches_x_but_perturbing_x_reaches_y():
    untouched = RateNetwork(0).run(20)
    y_pushed, x_pushed = RateNetwork(0).perturb(5, 3.0, 20), RateNetwork(0).perturb(0, 3.0, 20)
    assert np.array_equal(y_pushed[:, :DRIVERS], untouched[:, :DRIVERS])
    assert (y_pushed[-1, DRIVERS:] != untouched[-1, DRIVERS:]).all()
    assert np.abs(x_pushed - untouched)[:, DRIVERS:].max() > 1


@pytest.mark.parametrize(("kind", "correlation"), [("private_noise", 0), ("shared_noise", 1)])
def test_noise_enters_y_alone_and_is_private_or_shared(kind, correlation):
    noisy = RateNetwork(0, **{kind: 300.0}).run(500)
    assert np.array_equal(noisy[:, :DRIVERS], RateNetwork(0).run(500)[:, :DRIVERS])
    between_units = np.corrcoef(np.diff(noisy[:, DRIVERS:], axis=0).T)[np.triu_indices(100, 1)]
    assert between_units.mean() == pytest.approx(correlation, abs=0.05)


def test_a_noisy_run_does_not_depend_on_how_it_is_cut():
    whole, cut = (RateNetwork(1, private_noise=1, shared_noise=1) for _ in range(2))
    assert np.array_equal(whole.run(30), np.vstack([cut.run(7), cut.run(0), cut.run(23)]))


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="noise is -1"):
        RateNetwork(0, private_noise=-1)
    with pytest.raises(ValueError, match="no unit 103"):
        RateNetwork(0).perturb(103, 1.0, 5)
    with pytest.raises(ValueError, match="off its attractor"):
        RateNetwork(0).perturb(0, 1e4, 50)
