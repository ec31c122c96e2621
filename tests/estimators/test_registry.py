from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from estimators.registry import NotEnoughData, Options, estimate, minimum_rest_s
from tests.estimators.synthetic_spikes import driven_counts, slow_noise, spikes_from_counts

OPTIONS = Options(surrogates=19)
FROM_REST = [
    "fcf",
    "fcf-lagged",
    "joint-projection",
    "onset-projection",
    "projection",
    "correlation",
    "lagged-correlation",
    "granger",
    "var",
    "network",
]


def residual(target, *regressors):
    design = np.column_stack([np.ones(len(target)), *regressors])
    return target - design @ np.linalg.lstsq(design, target)[0]


@pytest.mark.parametrize("name", sorted(set(FROM_REST) - {"fcf", "correlation"}))
def test_rows_are_efferents_and_columns_afferents(name):
    counts = driven_counts(np.random.default_rng(0))
    matrix = estimate(name, spikes_from_counts(counts, 60), OPTIONS).matrix
    np.fill_diagonal(matrix, np.nan)
    assert np.unravel_index(np.nanargmax(matrix), matrix.shape) == (1, 0)


@pytest.mark.parametrize("name", FROM_REST)
def test_a_gap_is_neither_silence_nor_bridged(name):
    counts = driven_counts(np.random.default_rng(1), bins=1200)
    found = []
    for gap in (30, 300):
        spread = np.insert(counts, 600, np.full((gap, 6), 50), axis=0)
        spikes = spikes_from_counts(spread, 60).without([[600 * 60, (600 + gap) * 60]])
        found.append(estimate(name, spikes, OPTIONS).matrix)
    # The network's memory of slow drift fades further over the longer gap.
    slack = {"fcf": 0.05, "fcf-lagged": 0.05, "network": 1e-4}.get(name, 1e-9)
    np.testing.assert_allclose(*found, atol=slack)
    unit = found[1][1, 0] if name == "onset-projection" else 1  # it counts spikes to a burst
    assert np.nanmax(np.abs(found[1][2:, :2])) < 0.4 * unit


@pytest.mark.parametrize("name", FROM_REST)
def test_unusable_and_constant_channels_are_undefined(name):
    counts = driven_counts(np.random.default_rng(2), bins=600)
    counts[:, 5] = 0
    usable = np.arange(6) != 2
    found = estimate(name, spikes_from_counts(counts, 60), OPTIONS, usable=usable)
    alone = estimate(name, spikes_from_counts(counts[:, usable], 60), OPTIONS)
    np.testing.assert_array_equal(found.matrix[np.ix_(usable, usable)], alone.matrix)
    assert np.isnan([found.matrix[2], found.matrix[:, 2], found.matrix[:, 5]]).all()
    assert np.isnan(found.site_score).tolist() == [False, False, True, False, False, True]
    assert found.site_score[0] == pytest.approx(np.nanmean(found.matrix[1:, 0]))
    assert np.isfinite(found.p_value[1, 0]) == (name in ("fcf", "granger"))


@pytest.mark.parametrize("name", FROM_REST)
def test_the_stated_minimum_rest_is_enough_and_less_is_refused(name):
    bins = int(np.ceil(minimum_rest_s(OPTIONS) / 0.06))
    counts = driven_counts(np.random.default_rng(3), bins=10 * bins)
    enough = estimate(name, spikes_from_counts(counts[:bins], 60), OPTIONS)
    assert np.isfinite(enough.site_score).all()
    starts = np.arange(0, 600 * bins, 120)
    in_pieces = spikes_from_counts(counts, 60).without(np.c_[starts, starts + 60])
    too_short = spikes_from_counts(counts[: bins - 2], 60)
    for spikes in [too_short] if name == "correlation" else [too_short, in_pieces]:
        with pytest.raises(NotEnoughData, match="too little rest"):
            estimate(name, spikes, OPTIONS)


def test_correlations_equal_numpy():
    counts = driven_counts(np.random.default_rng(4))
    spikes = spikes_from_counts(counts, 60)
    later = sum(counts[lag : len(counts) - 4 + lag] for lag in range(1, 5))
    lagged = np.corrcoef(later.T, counts[:-4].T)[:6, 6:]
    same = np.corrcoef(counts.T)
    assert estimate("correlation", spikes, OPTIONS).matrix == pytest.approx(np.abs(same))
    assert estimate("lagged-correlation", spikes, OPTIONS).matrix == pytest.approx(np.abs(lagged))


UNDISCOUNTED = replace(OPTIONS, revision=1)


def test_projection_equals_least_squares_but_for_its_ridge():
    counts = driven_counts(np.random.default_rng(5), bins=6000, lag=3)
    stretches = np.lib.stride_tricks.sliding_window_view(counts, 13, axis=0)
    before, pulse, after = (part.sum(axis=2) for part in np.split(stretches, [5, 8], axis=2))
    pulse, after = residual(pulse, before), residual(after, before)
    slopes = np.abs(after.T @ pulse) / (pulse**2).sum(axis=0)
    spikes, surprise = spikes_from_counts(counts, 40), pulse.var(axis=0)
    discount = np.sqrt(np.minimum(1.5 * surprise / surprise.mean(), 1))
    assert discount.min() < 0.95
    assert estimate("projection", spikes, UNDISCOUNTED).matrix == pytest.approx(slopes, abs=0.005)
    found = estimate("projection", spikes, OPTIONS)
    assert found.matrix == pytest.approx(slopes * discount, abs=0.005)


def test_granger_equals_two_nested_regressions():
    counts = driven_counts(np.random.default_rng(6), bins=3002, channels=3)
    found = estimate("granger", spikes_from_counts(counts, 60), replace(OPTIONS, dimension=2))
    constants = np.repeat(np.eye(30), 100, axis=0)
    for efferent, afferent in [(0, 1), (1, 0), (2, 0), (1, 2)]:
        own = counts[2:, efferent], counts[1:-1, efferent], counts[:-2, efferent], constants
        reduced = (residual(*own) ** 2).sum()
        full = (residual(*own, counts[1:-1, afferent]) ** 2).sum()
        plain_p = stats.f.sf(2967 * (reduced / full - 1), 1, 2967)
        assert found.matrix[efferent, afferent] == pytest.approx(np.log(reduced / full))
        assert found.p_value[efferent, afferent] >= plain_p - 1e-9
        if 2 in (efferent, afferent):  # independent, so the test needs little correction
            assert found.p_value[efferent, afferent] == pytest.approx(plain_p, abs=0.1)
    assert found.p_value[1, 0] < 1e-6


@pytest.mark.parametrize("memory", [0.0, 0.99, 0.9999])
def test_granger_false_positive_rate_on_independent_drifting_channels(memory):
    rng = np.random.default_rng(7)
    counts = rng.poisson(np.exp(0.5 * slow_noise(rng, (10_000, 50), memory)))
    p_value = estimate("granger", spikes_from_counts(counts, 60), OPTIONS).p_value
    assert 0.03 < np.mean(p_value[np.isfinite(p_value)] <= 0.05) < 0.07


def test_distance_needs_a_layout_and_no_rest():
    spikes = spikes_from_counts(np.ones((1, 4), dtype=int))
    positions = np.array([[0, 0], [400, 0], [800, 0], [np.nan, np.nan]])
    found = estimate("distance", spikes, OPTIONS, positions_um=positions)
    np.testing.assert_allclose(found.matrix[:, 0], [1, 1 / 2, 1 / 3, np.nan])
    assert np.nanargmax(found.site_score) == 1
    with pytest.raises(NotEnoughData, match="give a layout"):
        estimate("distance", spikes, OPTIONS)


def test_joint_projection_does_not_credit_a_site_with_what_its_driver_does():
    """Channel 0 drives 1 at once and 2 later, so 1 foretells 2 without causing it."""
    rng = np.random.default_rng(8)
    counts = rng.poisson(2, (8000, 3))
    counts[:, 1] = rng.binomial(counts[:, 0], 0.6) + rng.poisson(1, 8000)
    counts[5:, 2] += counts[:-5, 0]
    spikes = spikes_from_counts(counts, 40)
    plain = estimate("projection", spikes, OPTIONS).matrix
    joint = estimate("joint-projection", spikes, OPTIONS).matrix
    assert plain[2, 1] > 0.45 * plain[2, 0]
    assert joint[2, 1] < 0.3 * joint[2, 0]


def bursting_counts(rng, bins=12_000):
    """Bursts of channels 0 and 1 each add 6 spikes to their own follower. 1's are the larger."""
    counts = rng.poisson(0.05, (bins, 4))
    for site, size in enumerate([4, 12]):
        (starts,) = np.nonzero(rng.random(bins - 10) < 0.02)
        counts[starts, site] += size
        counts[starts + 4, site + 2] += 6
    return counts


def test_onset_projection_gives_the_effect_of_a_burst_whatever_its_size():
    spikes = spikes_from_counts(bursting_counts(np.random.default_rng(9)), 40)
    per_burst = estimate("onset-projection", spikes, OPTIONS).matrix
    per_spike = estimate("joint-projection", spikes, UNDISCOUNTED).matrix
    assert per_burst[2:, :2] == pytest.approx(6 * np.eye(2), abs=0.5)
    assert per_spike[2, 0] > 2.5 * per_spike[3, 1]


def test_onset_projection_equals_least_squares_but_for_its_ridge():
    counts = bursting_counts(np.random.default_rng(10))
    stretches = np.lib.stride_tricks.sliding_window_view(counts, 13, axis=0)
    is_active = stretches > np.array([2, 6, 3, 3])[:, None]
    before = stretches[:, :, :4].sum(axis=2), stretches[:, :, 4]
    onset = residual(is_active[:, :, 5] & ~is_active[:, :, 4], *before)
    slopes = np.abs(stretches[:, :, 8:].sum(axis=2).T @ onset) / (onset**2).sum(axis=0)
    found = estimate("onset-projection", spikes_from_counts(counts, 40), OPTIONS)
    assert found.matrix == pytest.approx(slopes, abs=0.005)
