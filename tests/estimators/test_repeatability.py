import numpy as np
import pytest
from scipy.stats import rankdata, spearmanr

from estimators.registry import Options, estimate
from estimators.repeatability import repeatability
from tests.estimators.synthetic_spikes import spikes_from_counts

SITES = 60


def judged(truth, noise, rng):
    parts = truth + 2 * noise * rng.normal(size=(4, SITES))
    return repeatability(parts.mean(axis=0), list(parts), truth), parts.mean(axis=0)


@pytest.mark.parametrize("noise", [0.2, 0.7, 1.5])
def test_what_it_states_comes_true(noise):
    rng, rows = np.random.default_rng(0), []
    for _ in range(40):
        truth = rng.normal(size=SITES)
        found, scores = judged(truth, noise, rng)
        ranks = rankdata(-truth)
        again = spearmanr(scores, truth + noise * rng.normal(size=SITES)).statistic
        held = (found.best_rank <= ranks) & (ranks <= found.worst_rank)
        rows.append((found.rho, again, held.mean(), truth.argmax() in found.leaders))
    stated, true, held, has_best = np.mean(rows, axis=0)
    assert true - 0.1 <= stated <= true + 0.03
    assert 0.86 <= held <= 0.98 and has_best >= 0.7


def test_one_site_stands_out_only_if_it_is_apart():
    rng = np.random.default_rng(1)
    assert judged(np.r_[5, np.zeros(SITES - 1)], 0.3, rng)[0].leaders == [0]
    assert all(len(judged(np.zeros(SITES), 1, rng)[0].leaders) > 1 for _ in range(50))


def test_agreement_that_fades_in_longer_parts_is_not_believed():
    rng = np.random.default_rng(3)
    floor, (first, second) = rng.normal(size=SITES), rng.normal(size=(2, SITES))
    quarters = list(floor + 0.3 * rng.normal(size=(4, SITES)))
    assert repeatability(floor, quarters, floor).rho > 0.9
    assert repeatability(floor, quarters, floor, [first, second]).rho < 0.5


def test_without_parts_nothing_is_claimed():
    found = repeatability(np.arange(5.0), [], -np.arange(5.0))
    assert np.isnan(found.rho) and found.leaders == [] and found.rate_rho == pytest.approx(-1)


@pytest.mark.parametrize("name", ["projection", "joint-projection"])
def test_projections_do_not_prefer_nearly_silent_channels(name):
    rates_hz = np.geomspace(0.05, 40, 30)
    spikes = spikes_from_counts(np.random.default_rng(2).poisson(rates_hz / 25, (8000, 30)), 40)
    old, new = (estimate(name, spikes, Options(revision=each)).site_score for each in (1, 2))
    silent, typical = slice(5), slice(15, 20)
    assert old[silent].mean() > 3 * old[typical].mean()
    assert new[silent].mean() < 1.3 * new[typical].mean()
