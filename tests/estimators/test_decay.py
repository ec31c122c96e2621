import numpy as np
import pytest

from estimators.decay import rings, without_distance


def test_the_line_in_distance_is_fitted_to_the_known_values_alone():
    distance_um, values = np.random.default_rng(0).random((2, 20))
    line = np.polyval(np.polyfit(distance_um[2:], values[2:], 1), distance_um)
    distance_um[0] = values[1] = np.nan
    residual = without_distance(values, distance_um)
    assert np.isnan(residual[:2]).all() and residual[2:] == pytest.approx((values - line)[2:])


def test_nothing_is_left_of_a_straight_decay():
    distance_um = np.linspace(0, 1234.5, 9)
    assert not without_distance(0.7 - distance_um / 3000, distance_um).any()


def test_rings_hold_every_pair_of_placed_channels_once():
    found = rings(np.array([[0, 0], [100, 0], [1000, 0], [np.nan, np.nan]]), count=3)
    assert [(distance_um, mask.sum()) for distance_um, mask in found] == [(100, 2), (950, 4)]
