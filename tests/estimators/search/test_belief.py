"""The parts of the search, each against a slow, plain reference or a known answer."""

import numpy as np
import pytest
from scipy import special

from estimators.search import verdicts
from estimators.search.baseline import baselines
from estimators.search.caution import Caution
from estimators.search.engine import Engine
from estimators.search.memory import DEVIATES, Remembered
from estimators.search.peers import Account, Hint, Peers, Readings

MEANS = np.r_[1.0, 0.7, np.linspace(0.5, 0.1, 28)]


def tell(engine, sites, means=MEANS, noise=0.08, seed=0):
    rng = np.random.default_rng(seed)
    for site in sites:
        engine.evidence.add(site, rng.normal(means[site], noise))
    engine.changed()
    return engine


def test_the_chances_match_draws_from_the_belief():
    belief = tell(Engine(30), [*range(20), 0, 1, 1], noise=0.25).belief
    rng = np.random.default_rng(0)
    draws = np.column_stack([rng.choice(belief.responses, 40_000, p=row) for row in belief.mass])
    rise = draws - belief.zero
    good = (rise >= 0.9 * rise.max(axis=1, keepdims=True)).mean(axis=0)
    np.testing.assert_allclose(belief.chance_good, good, atol=0.015)
    np.testing.assert_allclose(belief.quantile(0.5), np.median(draws, axis=0), atol=0.02)


def test_peers_match_a_plain_gaussian_process_that_leaves_each_site_out():
    rng = np.random.default_rng(1)
    peers = Peers(7, rng.uniform(0, 1000, (7, 2)), None, [Hint(rng.random(7))], Caution())
    readings = Readings(np.array([0, 2, 3, 6]), rng.normal(1, 0.5, 4), rng.uniform(0.02, 0.2, 4))
    mean, variance = peers.expect(readings, [Account(1, 0.85, 0.5, 1.0)])
    prior = 0.25 * (0.85 * peers._kernels[1] + 0.15 * np.eye(7))
    prior += peers._loadings @ peers._loadings.T
    for site in range(7):
        others, values, noise = (each[readings.sites != site] for each in readings)
        gain = np.linalg.solve(prior[np.ix_(others, others)] + np.diag(noise), prior[others, site])
        assert mean[site] == pytest.approx(
            peers._mean[site] + gain @ (values - peers._mean[others])
        )
        assert variance[site] == pytest.approx(prior[site, site] - gain @ prior[others, site])


def test_the_baseline_follows_a_change_of_state_but_not_a_burst():
    rng, resting = np.random.default_rng(3), np.full(40, 0.3)
    before = rng.binomial(28, np.where(np.arange(60) < 40, 0.3, 0.1)[:, None], (60, 40)) / 28
    before[10] = 1.0
    found = baselines(before, resting).mean(axis=1)
    assert abs(found[10] - 0.3) < 0.05 and abs(found[55] - 0.1) < 0.05


@pytest.mark.parametrize("gain", [1, 3])
def test_a_sound_earlier_session_settles_what_a_false_one_does_not(gain):
    yesterday = Remembered.of(tell(Engine(30), [*range(30)] * 2).belief)
    wrong = Remembered(yesterday.quantiles[::-1], yesterday.trials)
    sites = [0, 0, 0, 1, 1, 5, 10, 15, 20, 28, 29]
    alone, sound, false = (
        tell(Engine(30, earlier=days), sites, gain * MEANS, gain * 0.08, 1).belief.confidence
        for days in ([], [yesterday], [wrong])
    )
    assert sound > 0.9 > 0.75 > alone
    assert false == pytest.approx(alone, abs=0.02)


def test_a_site_that_an_earlier_session_never_had_stays_in_doubt():
    quantiles = MEANS[:, None] + 0.03 * DEVIATES
    quantiles[20:] = np.nan
    earlier = Remembered(quantiles, np.where(np.arange(30) < 20, 5, 0))
    belief = tell(Engine(30, earlier=[earlier]), [0, 0, 1, 3, 6, 9, 12, 15]).belief
    assert belief.variance[20:].min() > 3 * belief.variance[:20].max()
    assert belief.quantile(special.ndtr(0))[17] == pytest.approx(MEANS[17], abs=0.06)


def test_it_can_stop_on_a_tie():
    means = np.array([1, 1, 1, 0.2, 0.1])
    engine = tell(Engine(5, tolerance=0), [*range(5)] * 60, means, noise=0.05, seed=4)
    assert verdicts.ending(engine, 0.99) == "the best sites are tied"
    engine = tell(Engine(5), [*range(5)] * 60, means, noise=0.05)
    assert {engine.belief.leader, *verdicts.tied_with_leader(engine)} == {0, 1, 2}


def test_while_nothing_responds_it_looks_at_every_site_and_then_says_so():
    rng, engine = np.random.default_rng(6), Engine(60)
    evidence, engine.zero = engine.evidence, 0.0
    while not verdicts.ending(engine, 0.9):
        site = engine.choose(engine.open)
        evidence.trials[site] += 1
        error = evidence.trials[site] ** -0.5
        evidence.mean[site], evidence.mean_variance[site] = rng.uniform(1, 2) * error, error**2
        engine.changed()
        assert evidence.trials.sum() <= 180
    assert verdicts.ending(engine, 0.9) == "nothing responds"


def test_a_guide_is_judged_by_the_trials():
    engine = tell(Engine(30), range(30))
    words = [verdicts.hint_worth(engine, "", guess).verdict for guess in (MEANS, -MEANS)]
    assert words == ["a good guide", "misleading"]
    rng = np.random.default_rng(5)
    by_chance = [verdicts.hint_worth(engine, "", rng.random(30)) for _ in range(400)]
    assert 0.01 < np.mean([each.low > 0 or each.high < 0 for each in by_chance]) < 0.08
