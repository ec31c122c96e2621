import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from estimators.significance import (
    bonferroni,
    passed_in_order,
    permutation_p,
    q_values,
    rank_test,
    ranks,
)


def test_worked_example_keeps_its_shape_and_skips_untested_entries():
    p_value = [[0.01, np.nan, 0.04], [0.03, 0.8, np.nan]]
    expected = [[0.04, np.nan, 0.16 / 3], [0.16 / 3, 0.8, np.nan]]
    assert_allclose(q_values(p_value), expected)


@pytest.mark.parametrize("method", ["bh", "by"])
def test_q_values_and_ranks_are_scipys_to_the_bit(method):
    p_value = (np.random.default_rng(0).random((20, 30)) ** 3).round(3).T
    expected = stats.false_discovery_control(p_value, axis=None, method=method)
    assert (q_values(p_value, method).ravel() == expected).all()
    assert (ranks(p_value.ravel()) == stats.rankdata(p_value)).all()


def test_nothing_tested():
    assert np.isnan(q_values([np.nan, np.nan])).all()
    assert q_values([]).shape == (0,)


def test_the_share_of_false_discoveries_is_held():
    rng = np.random.default_rng(0)
    shares = []
    for _ in range(300):
        found = q_values(np.append(rng.random(80), rng.random(20) * 0.004)) <= 0.05
        shares.append(found[:80].sum() / found.sum())
    assert np.mean(shares) == pytest.approx(0.05 * 0.8, abs=0.01)


def test_a_p_value_above_one_is_refused():
    with pytest.raises(ValueError, match="between 0 and 1"):
        q_values([0.5, 1.5])


def test_the_rank_test_agrees_with_scipy_and_with_counting():
    x, y = np.array([1, 2, 2, 5, 7, np.nan]), np.array([3, 1, 4, 4, 9, 2])
    assert rank_test(x, y)[:2] == (5, pytest.approx(stats.spearmanr(x[:5], y[:5]).statistic))
    assert rank_test(np.arange(4.0), -np.arange(4.0))[2] == pytest.approx(2 / 24, abs=0.01)
    assert math.isnan(rank_test(np.arange(5.0), np.ones(5))[1])


def test_the_rank_test_has_its_false_positive_rate():
    pairs = np.random.default_rng(1).random((600, 2, 10))
    assert (
        0.02 < np.mean([rank_test(x, y, permutations=999).p_value <= 0.05 for x, y in pairs]) < 0.08
    )


def test_a_permutation_p_counts_the_observation_and_ties_against_it():
    by_chance = np.array([[0.3, 0.0], [0.2, 0.0], [0.9, 0.0]])
    assert permutation_p([0.1 + 0.2, 1.0], by_chance).tolist() == [3 / 4, 1 / 4]
    assert np.isnan(permutation_p([1.0, 1.0], by_chance[:0])).all()


def test_a_picked_test_pays_for_its_rivals():
    assert (bonferroni(0.01, 4), bonferroni(0.3, 4)) == (0.04, 1)
    assert math.isnan(bonferroni(math.nan, 4))


def test_tests_in_a_fixed_order_stop_at_the_first_failure():
    assert passed_in_order([0.01, 0.05, 0.2, 0.001]) == 2
    assert passed_in_order([math.nan, 0.001]) == 0
