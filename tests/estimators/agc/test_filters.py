"""Each numerical piece against a slow, plain version."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from estimators.agc import maps, noncentrality
from estimators.agc.design import RegressionDesign, as_stimuli, sites_of
from estimators.agc.least_squares import Block, Moments
from estimators.agc.sparse_filter import (
    PENALTIES,
    Scaling,
    SparseFilters,
    cross_validated_penalty,
)
from tests.estimators.synthetic_spikes import spikes_from_counts


def plain_deviance(covariates, fired, penalty, forgetting):
    """One model, with the de-biasing matrix updated by Woodbury's identity as the authors do."""
    size, mean, memory = covariates.shape[1], fired.mean(), 20 / (1 - forgetting)
    threshold = penalty * np.sqrt(memory * np.log(size) * mean * (1 - mean))
    w = np.r_[special.logit(mean), np.zeros(size - 1)]
    u, v, hessian, inverse = 0.0, np.zeros(size), np.eye(size), np.eye(size) / 1000
    for x, n in zip(covariates.reshape(-1, 20, size), fired.reshape(-1, 20), strict=True):
        y = x @ w
        rate = special.expit(y)
        slope = rate * (1 - rate)
        u = forgetting * u + (rate * y - np.log1p(np.exp(y)) - slope * y**2 / 2).sum()
        v = forgetting * v + x.T @ (n - rate + slope * y)
        hessian = forgetting * hessian + x.T @ (slope[:, None] * x)
        gradient = v - hessian @ w
        w = w + gradient / memory
        w = np.sign(w) * np.maximum(np.abs(w) - threshold / memory, 0)
        inverse = inverse / forgetting
        inverse -= (
            inverse @ x.T @ np.linalg.solve(np.diag(1 / slope) + x @ inverse @ x.T, x @ inverse)
        )
    deviance = 2 * (u + v @ w - w @ hessian @ w / 2) + gradient @ inverse @ gradient
    return (1 + forgetting) * deviance


def test_batched_filters_match_one_plain_filter_for_each_model():
    rng = np.random.default_rng(0)
    covariates = np.column_stack([np.ones(4000), rng.normal(size=(4000, 5))])
    fired = (rng.random(4000) < special.expit(-2 + 0.6 * covariates[:, 1])).astype(float)
    free = np.array([[1, 1, 1, 1, 1, 1], [1, 0, 0, 1, 1, 1]], bool)
    filters = SparseFilters(free, np.full(2, fired.mean()), np.full(2, 0.45), 0, 20, 0.99)
    for start in range(0, 4000, 20):
        filters.update(covariates[start : start + 20], np.tile(fired[start : start + 20], (2, 1)))
    deviance, weights = filters.debiased()
    expected = [plain_deviance(covariates[:, kept], fired, 0.45, 0.99) for kept in free]
    assert deviance == pytest.approx(expected, rel=1e-6)
    assert 0 < filters.weights[0, 1] < weights[0, 1] == pytest.approx(0.6, abs=0.15)
    assert (filters.weights[0, 2:] == 0).any()


def test_the_filter_stays_stable_when_covariates_move_together():
    rng = np.random.default_rng(0)
    covariates = np.column_stack([np.ones(4000), rng.normal(size=(4000, 1)).repeat(30, axis=1)])
    fired = (rng.random((1, 4000)) < 0.4).astype(float)
    filters = SparseFilters(np.ones((1, 31), bool), np.array([0.4]), np.zeros(1), 0, 20, 0.98)
    for start in range(0, 4000, 20):
        filters.update(covariates[start : start + 20], fired[:, start : start + 20])
    assert abs(filters.weights[0, 1:].sum()) < 0.3


def test_cross_validation_shrinks_an_undriven_channel_more_than_a_driven_one():
    rng = np.random.default_rng(0)
    fired = rng.random((20_000, 2)) < 0.2
    drive = np.convolve(fired[:, 0], np.r_[0, np.ones(40)])[:20_000] - 8
    fired[:, 1] = rng.random(20_000) < special.expit(-2 + 0.5 * drive)
    spikes = spikes_from_counts(fired)
    design = RegressionDesign.of(spikes, (10, 20, 30, 40))
    rows = design.rows(spikes, as_stimuli(()), 0, 20_000).values
    undriven, driven = cross_validated_penalty(Scaling.of(design, rows), rows, 2.0)
    assert driven < undriven and undriven in PENALTIES


def test_moments_give_the_weighted_least_squares_fit():
    spikes = spikes_from_counts(np.random.default_rng(0).poisson(0.1, (4100, 3)))
    design, stimuli = (
        RegressionDesign.of(spikes, (10, 40)),
        as_stimuli([[900, 950, 4], [2000, 2020, 2]]),
    )
    moments = Moments(design, sites_of(stimuli))
    for start in range(100, 4100, 1000):
        moments.forget(0.8)
        moments.add(Block.of(design, spikes, stimuli, start, 1000))
    rows = design.rows(spikes, stimuli, 100, 4000).values.astype(float)
    weight = 0.8 ** np.arange(3, -1, -1).repeat(1000)
    covariates, counts = np.delete(rows, design.counts, axis=1), rows[:, design.counts]
    root = np.sqrt(weight)[:, None]
    slopes = np.linalg.lstsq(covariates * root, counts * root)[0][design.history]
    expected = (slopes / np.average(counts, axis=0, weights=weight)).reshape(2, 3, 3).T
    assert moments.fit().coefficients == pytest.approx(expected, abs=1e-4)


def test_one_step_of_the_noncentrality_filter_is_the_exact_posterior_mode():
    for deviance in (4.0, 15.0, 60.0):
        mode = optimize.minimize_scalar(
            lambda z, d=deviance: z**2 / 2 - stats.ncx2.logpdf(d, 10, np.exp(z)), bounds=(-4, 6)
        ).x
        found = noncentrality.filtered(np.array([[deviance]]), 10, 0.02).mean[0, 0]
        assert found == pytest.approx(mode, abs=0.15)


def test_the_filter_follows_a_step_late_and_the_smoother_on_time():
    truth = np.repeat([20.0, 80.0], 100)
    deviance = np.random.default_rng(0).noncentral_chisquare(10, truth[:, None], (200, 50))
    deviance[40:50] = np.nan
    filtered = noncentrality.filtered(deviance, 10, 1.0)
    smoothed = noncentrality.smoothed(filtered, 1.0)
    causal, two_sided = np.exp(filtered.mean).mean(axis=1), np.exp(smoothed.mean).mean(axis=1)
    assert causal[[45, 99, 199]] == pytest.approx([20, 20, 80], rel=0.15)
    assert two_sided[99] > 1.5 * causal[99]
    assert (smoothed.variance <= filtered.variance + 1e-12).all()


def test_a_map_follows_benjamini_yekutieli_and_youden():
    # Of 56 tests, rank i passes at i × 0.000387. The first fails, but passes with the second.
    p_value = np.full((8, 8), 0.5)
    p_value[1, 0], p_value[2, 0], p_value[3, 0] = 0.0006, 0.00075, 0.0013
    np.fill_diagonal(p_value, np.nan)
    effect = np.ones((8, 8))
    effect[2, 0] = -1
    links = maps.signed_map(stats.chi2.isf(p_value, 10), effect, np.full((8, 8), 20.0), 10, 0.1)
    youden = 1 - 0.01264 - stats.ncx2.cdf(22.52, 10, 20)
    assert links[1:4, 0] == pytest.approx([youden, -youden, 0], abs=1e-3)
    assert np.isnan(links).sum() == 8 and (np.abs(links) > 0).sum() == 2
