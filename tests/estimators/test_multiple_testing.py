import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimators.multiple_testing import q_values


def test_worked_example_keeps_its_shape_and_skips_untested_entries():
    p_value = [[0.01, np.nan, 0.04], [0.03, 0.8, np.nan]]
    expected = [[0.04, np.nan, 0.16 / 3], [0.16 / 3, 0.8, np.nan]]
    assert_allclose(q_values(p_value), expected)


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
