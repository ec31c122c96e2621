from dataclasses import replace

import numpy as np
import pytest

from estimators.effects import TrialCounts, Windows
from estimators.registry import NotEnoughData, Options
from estimators.search import Objective, SiteSearch, pattern_p, resting_prior
from estimators.search.gaussian.process import EffectModel
from tests.estimators.synthetic_spikes import slow_noise, spikes_from_counts

GROUP = np.repeat(np.arange(4), 3)
SITES = list(range(12))


def activity(rng, bins, gain=1.0):
    """Four groups of three channels, each group with its own slow rate."""
    return rng.poisson(gain * 0.4 * np.exp(0.8 * slow_noise(rng, (bins, 4), 0.95)[:, GROUP]))


@pytest.fixture(scope="module")
def prior():
    rest = spikes_from_counts(activity(np.random.default_rng(0), 20_000), 7)
    return resting_prior(rest, GROUP >= 0, Windows(), Options())


def feed(search, site, trials, gain, seed=0):
    rng = np.random.default_rng(seed)
    for _ in range(trials):
        search.record(site, activity(rng, 28), activity(rng, 28, gain))


def test_the_objective_matches_draws_from_a_plain_gaussian_posterior():
    rng = np.random.default_rng(1)
    kernel, noise = (np.cov(rng.normal(size=(n, 12)) + rng.normal(size=12)) for n in (3, 4))
    model = EffectModel(np.zeros((0, 3, 4)), np.zeros(0), [kernel], noise)
    responses = rng.normal(size=(2, 4))
    model.add(0, responses[0])
    model.add(2, responses[1])

    prior = np.kron(model.fit.kernel, noise)
    seen = np.kron(np.eye(3)[[0, 2]], np.eye(4))
    gain = prior @ seen.T @ np.linalg.inv(seen @ prior @ seen.T + np.kron(np.eye(2), noise))
    effects = rng.multivariate_normal(
        gain @ responses.ravel(), prior - gain @ seen @ prior, 100_000
    )
    worth = rng.uniform(-0.3, 1, (3, 4))
    drawn = (np.abs(effects.reshape(-1, 3, 4)) * worth).sum(axis=2)
    mean, covariance = model.objective(worth)
    assert mean == pytest.approx(drawn.mean(axis=0), rel=0.02)
    assert covariance == pytest.approx(np.cov(drawn.T), abs=0.15 * drawn.var(axis=0).max())


def test_the_rest_shows_which_channels_are_alike(prior):
    same = GROUP[:, None] == GROUP
    assert prior.unlikeness[same].max() < 0.05 < 0.7 < prior.unlikeness[~same].min()


def test_a_busy_channel_is_split_near_its_median_and_a_short_rest_is_refused():
    counts = np.random.default_rng(2).poisson([0.05, 9.5], (3000, 2))
    usable, spikes = np.array([True, True]), spikes_from_counts(counts, 7)
    assert resting_prior(spikes, usable, Windows(), Options()).level.tolist() == [0, 9]
    for span in ([[0, 3000]], []):
        with pytest.raises(NotEnoughData, match="too little rest"):
            resting_prior(spikes.within(span), usable, Windows(), Options())


def test_trust_moves_to_the_predictor_that_is_right(prior):
    right, wrong = (GROUP[:, None] == (GROUP + step) % 4 for step in (1, 2))
    prior = replace(prior, direction=np.ones((12, 12), np.int8))
    search = SiteSearch(prior, {"wrong": wrong * 1.0, "right": right * 50.0}, SITES, Objective())
    assert search.trust() == pytest.approx({"wrong": 0.75, "right": 0.25})
    for site in SITES:
        feed(search, site, 5, 1 + 3 * right[:, site], seed=site)
    assert search.trust()["right"] > 0.8


def test_evidence_passes_to_a_similar_site_that_was_never_tested(prior):
    search = SiteSearch(prior, {}, SITES, Objective())
    for site in (0, 1, 3, 4, 6, 7, 9, 10):
        feed(search, site, 8, 4 if GROUP[site] == 2 else 1, seed=site)
        search.close(site)
    standing = search.standing()
    assert standing.leader == 8 and standing.confidence > 0.9
    assert not standing.is_settled(0.9)


def test_fresh_trials_confirm_only_the_expected_pattern(prior):
    search, rng = SiteSearch(prior, {}, SITES, Objective()), np.random.default_rng(4)
    feed(search, 0, 20, 1 + 2 * (GROUP == 1))
    pattern = search.pattern(0)

    def trials(gain, n=20):
        before, after = (activity(rng, 28 * n, g).reshape(n, 28, 12) for g in (1, gain))
        return TrialCounts(before, after, np.ones(n, dtype=bool), 0.007)

    assert 0 not in pattern.channels
    assert pattern_p(pattern, trials(1 + 2 * (GROUP == 1)), trials(1)) < 0.001
    assert pattern_p(pattern, trials(1 - 0.9 * (GROUP == 1)), trials(1)) > 0.5
    idle = []
    for seed in range(600):
        series, sham = trials(1, n=40), rng.permutation(40) < 20  # mixed, as in a session
        pair = replace(series, usable=~sham), replace(series, usable=sham)
        idle.append(pattern_p(pattern, *pair, swaps=99, seed=seed))
    assert np.mean(np.array(idle) <= 0.05) == pytest.approx(0.05, abs=0.02)


def test_an_artefact_on_the_stimulated_channel_changes_nothing(prior):
    standings = []
    for gain in (1, 1000):
        search = SiteSearch(prior, {}, SITES, Objective())
        rng = np.random.default_rng(3)
        for _ in range(20):
            search.record(4, activity(rng, 28), activity(rng, 28) + (gain - 1) * np.eye(12)[4])
        standings.append(search.standing())
    assert standings[0] == standings[1]


def test_spent_sites_can_win_but_closed_ones_cannot(prior):
    search = SiteSearch(prior, {}, [0, 3], Objective())
    feed(search, 0, 20, 4)
    standing = search.standing(spent=[0])
    assert (standing.leader, standing.next_site) == (0, 3)
    search.close(0)
    assert search.standing().leader == 3
    search.close(3)
    assert search.standing() is None
    with pytest.raises(ValueError, match="other than itself"):
        SiteSearch(prior, {}, [0], Objective(targets=[0]))
