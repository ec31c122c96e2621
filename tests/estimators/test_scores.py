import numpy as np
import pytest
from scipy import stats

from estimators.effects import TrialCounts, stimulation_effect
from estimators.registry import Connectivity
from estimators.scores import compare_predictors, ranking_stability, score_site

N = 40
ALL = np.ones(N, dtype=bool)
NO_TEST = np.full(N, np.nan)


def trials_with(rng, gain, n=20):
    before, after = rng.poisson(0.3, (n, 28, N)), rng.poisson(0.3 * gain, (n, 28, N))
    return TrialCounts(before, after, np.ones(n, dtype=bool), 0.007)


def test_scores_equal_the_textbook_over_the_other_usable_channels():
    rng = np.random.default_rng(0)
    strength, distance = rng.random((2, N))
    trials = trials_with(rng, 1 + strength + distance)
    effect = stimulation_effect(trials)
    predicted, p_value = strength + distance, np.where(strength > 0.5, 0.01, 0.5)
    predicted[:2] = 1e6
    score = score_site(predicted, p_value, trials, effect, 0, distance, np.arange(N) != 1)

    x, y, z = predicted[2:], effect.ks[2:], distance[2:]
    (_, xy, xz), (_, _, yz), _ = np.corrcoef([x, y, z])
    assert (score.mean_ks, score.r, score.r_squared) == pytest.approx((y.mean(), xy, xy**2))
    assert score.r_partial == pytest.approx((xy - xz * yz) / np.sqrt((1 - xz**2) * (1 - yz**2)))
    assert score.ks_significant_flow == pytest.approx(y[strength[2:] > 0.5].mean())
    assert score.ks_other == pytest.approx(y[strength[2:] <= 0.5].mean())
    assert score.p_significant_flow < 0.01


def test_the_median_curve_removes_a_dependence_that_a_line_cannot():
    rng = np.random.default_rng(1)
    distance = np.repeat(np.arange(5.0), N // 5)
    curve = (distance - 2) ** 2
    trials = trials_with(rng, 1 + curve)
    predicted = curve + rng.normal(0, 0.1, N)
    score = score_site(predicted, NO_TEST, trials, stimulation_effect(trials), 0, distance, ALL)
    assert score.r_partial > 0.9
    assert abs(score.r_partial_median) < 0.4


def test_attainable_r_is_what_the_truth_attains():
    rng = np.random.default_rng(2)
    gain = rng.uniform(1.2, 1.7, N)
    runs = [trials_with(rng, gain) for _ in range(20)]
    scores = [
        score_site(gain, NO_TEST, run, stimulation_effect(run, swaps=0), 0, None, ALL)
        for run in runs
    ]
    attained = np.mean([score.r for score in scores])
    assert attained < 0.85
    assert np.mean([score.attainable_r for score in scores]) == pytest.approx(attained, abs=0.06)


@pytest.mark.parametrize("n_trials", [0, 1, 20])
def test_what_is_undefined_is_nan(n_trials):
    trials = trials_with(np.random.default_rng(3), 2, n_trials)
    score = score_site(np.ones(N), NO_TEST, trials, stimulation_effect(trials), 0, np.ones(N), ALL)
    assert np.isnan([score.r, score.r_partial, score.ks_other, score.p_significant_flow]).all()
    assert np.isnan(score.mean_ks) == (n_trials == 0)


def test_predictors_are_compared_on_the_well_tested_sites():
    rng = np.random.default_rng(4)
    truth, noise = rng.random((N, N)) * np.linspace(1, 12, N), rng.random((N, N))
    effects = {j: stimulation_effect(trials_with(rng, 1 + truth[:, j]), swaps=0) for j in range(12)}
    barely_tested = {20: stimulation_effect(trials_with(rng, 1, n=2), swaps=0)}
    predictors = {
        name: Connectivity(matrix, matrix * np.nan, matrix.mean(axis=0))
        for name, matrix in {"truth": truth, "noise": noise}.items()
    }
    good, bad = compare_predictors(predictors, effects | barely_tested, ALL).values()

    others = {j: np.delete(effect.ks, j) for j, effect in effects.items()}
    r = [stats.pearsonr(np.delete(truth[:, j], j), ks).statistic for j, ks in others.items()]
    rho = stats.spearmanr(truth.mean(axis=0)[:12], [ks.mean() for ks in others.values()])
    assert (good.r, good.rank_rho, good.sites) == pytest.approx((np.mean(r), rho.statistic, 12))
    assert good.r_interval == pytest.approx(stats.ttest_1samp(r, 0).confidence_interval())
    assert 0.5 < good.rank_rho_interval[0] < good.rank_rho <= good.rank_rho_interval[1]
    assert bad.r_interval[0] < 0 < bad.r_interval[1]
    assert bad.rank_rho_interval[0] < 0 < bad.rank_rho_interval[1]
    unequal = effects | {20: stimulation_effect(trials_with(rng, 1, n=41), swaps=0)}
    searched = compare_predictors(predictors, unequal, ALL)["truth"]
    assert searched.sites == 13 and np.isnan(searched.rank_rho)
    assert np.isnan(compare_predictors(predictors, {}, ALL)["truth"].r)


def test_stability_compares_the_order_of_the_sites_in_both():
    scores = np.array([1.0, 2, 3, np.nan, 5])
    assert ranking_stability(scores, np.array([1.0, 10, 11, 0, 99])) == pytest.approx(1)
    assert ranking_stability(scores, -scores) == pytest.approx(-1)
    assert np.isnan(ranking_stability(scores, np.full(5, np.nan)))
