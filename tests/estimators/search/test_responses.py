"""The size of an effect: against plain matrices, and on trials with a known answer."""

import numpy as np
import pytest

from estimators.search import RestingPrior
from estimators.search.effect_fit import EffectFit
from estimators.search.prior import carry_over
from estimators.search.responses import EffectShapes

CHANNELS, BINS = 49, 28
POSITIONS_UM = 400.0 * np.column_stack(np.divmod(np.arange(CHANNELS), 7))
PITCHES = np.linalg.norm(POSITIONS_UM[:, None] - POSITIONS_UM, axis=2) / 400


def test_the_filter_and_its_errors_match_plain_matrices():
    rng = np.random.default_rng(0)
    shapes, shared = rng.normal(size=(12, 3)), rng.normal(size=(12, 2))
    detail, private, resting = rng.uniform(0.2, 1, (3, 12))
    change = 50 * rng.normal(size=12)
    fit = EffectFit(change, 1, shapes, detail, shared, private, resting, shapes[:, 0], 0.0)
    signal, noise = shapes @ shapes.T + np.diag(detail), shared @ shared.T + np.diag(private)
    wiener = signal @ np.linalg.inv(signal + noise)
    np.testing.assert_allclose(fit.effect, wiener @ change)
    at_rest = wiener @ (shared @ shared.T + np.diag(resting)) @ wiener.T
    np.testing.assert_allclose(fit._noise_let_through(), at_rest.diagonal())
    others = signal + noise - np.outer(shapes[:, 0], shapes[:, 0])
    np.testing.assert_allclose(fit.weighed(shapes), np.linalg.solve(others, shapes))
    size = fit.size(np.ones(12))
    assert size.value == pytest.approx(np.abs(wiener @ change).sum(), rel=1e-3)
    assert size.trial_variance == pytest.approx(size.weights @ noise @ size.weights)


def sparse(rng, rest):
    return 0.15 * (rng.random((CHANNELS, CHANNELS)) < 0.3)


def local(rng, rest):
    return 0.4 * np.exp(-PITCHES / 2)


def wide_pause(rng, rest):
    return -rest * (2 * np.exp(-PITCHES / 3)).clip(0, 1)


def either_sign(rng, rest):
    return 0.15 * rng.choice([-1, 1], (CHANNELS, CHANNELS))


@pytest.mark.parametrize(
    ("effects_of", "rest"), [(sparse, 0.004), (local, 0.2), (wide_pause, 0.2), (either_sign, 0.3)]
)
def test_one_trial_neither_hides_a_strong_site_nor_flatters_an_idle_one(effects_of, rest):
    rng, each = np.random.default_rng(1), np.ones(CHANNELS)
    effects = effects_of(rng, rest) * (np.arange(CHANNELS) % 2)[:, None]
    covariance = np.diag(each * rest * (1 - rest) / BINS)
    prior = RestingPrior(
        np.arange(CHANNELS), 0 * each, rest * each, 0 * each, covariance, None, None
    )
    shapes = EffectShapes(prior, np.arange(CHANNELS), [], POSITIONS_UM)
    worth = (1 - np.eye(CHANNELS)) / (CHANNELS - 1)

    def size(site, trials):
        changes = rng.binomial(BINS, rest + effects[site], (trials, CHANNELS)) / BINS - rest
        return shapes.fit(site, changes, BINS).size(worth[site])

    truth = (np.abs(effects) * worth).sum(axis=1)
    for site in (9, 17, 25):
        assert size(site, 40).value == pytest.approx(truth[site], rel=0.12)
    value, variance = np.array([size(site, 1)[:2] for site in range(26, CHANNELS)]).T
    assert np.mean(value[1::2] / truth[27::2]) == pytest.approx(1, abs=0.25)
    assert np.mean(value[::2]) < 0.3 * truth[27::2].mean()
    assert np.mean(np.abs(value - truth[26:]) < 3 * np.sqrt(variance)) > 0.9


def test_the_carry_over_matches_a_regression_for_each_channel():
    rng = np.random.default_rng(2)
    before = rng.normal(size=(500, 6)) + rng.normal(size=(500, 1))
    after = 0.3 * before + 0.5 * before.mean(axis=1, keepdims=True) + rng.normal(size=(500, 6))
    states = np.ones((6, 1))
    persistence, slopes = carry_over(before, after, states)
    for channel in range(6):
        design = np.column_stack([before[:, channel], before @ states])
        plain = np.linalg.lstsq(design, after[:, channel])[0]
        np.testing.assert_allclose([persistence[channel], *slopes[channel]], plain)
