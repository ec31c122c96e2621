import numpy as np
import pytest
from scipy.signal import lfilter

from estimators.predictors import network
from estimators.registry import Options, estimate
from tests.estimators.synthetic_spikes import slow_noise, spikes_from_counts


def test_each_row_is_solved_as_its_own_ridge_regression():
    rng = np.random.default_rng(0)
    among, wanted = np.cov(rng.normal(size=(9, 50))), rng.normal(size=(3, 9))
    ridge = rng.uniform(0.01, 1, (3, 9))
    plain = [np.linalg.solve(among + np.diag(r), w) for r, w in zip(ridge, wanted, strict=True)]
    np.testing.assert_allclose(network._solve(among, ridge, wanted, 0 * wanted), plain, atol=1e-9)


@pytest.mark.parametrize("tile", [128, 8])
def test_a_hub_and_its_followers_stand_out_under_a_hidden_drive(monkeypatch, tile):
    monkeypatch.setattr(network, "_TILE", tile)
    rng, bins = np.random.default_rng(1), 20_000
    counts = rng.poisson(0.2 * np.exp(0.4 * slow_noise(rng, (bins, 1), 0.9)), (bins, 24))
    counts[:, 12:18] += rng.poisson(lfilter([0, 0.08], [1, -0.9], counts[:, 0])[:, None], (bins, 6))
    found = estimate("network", spikes_from_counts(counts, 10), Options())
    assert found.site_score.argmax() == 0
    assert set(np.argsort(-found.matrix[1:, 0])[:6] + 1) == set(range(12, 18))
