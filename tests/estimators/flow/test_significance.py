import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from estimators.flow import causal_flow
from estimators.flow.surrogates import Surrogates, find_twins, plan_walks
from estimators.significance import q_values
from testkit.counts import read_plate
from testkit.unlinked import drifting_channels, score_plate
from tests.estimators.flow.reference import correlation, driven_maps, reconstruct, studentized

LAGS = np.arange(3)


def paths_of(walks, n_vectors):
    return [
        np.concatenate([np.arange(a, a + n) for a, n in zip(*walk, strict=True)]) % n_vectors
        for walk in zip(walks.start, walks.length, strict=True)
    ]


def sample(kind, shape, seed=0):
    rng = np.random.default_rng(seed)
    return {
        "continuous": rng.normal(size=shape),
        "counts": rng.poisson(1, shape),
        "sparse": rng.poisson(0.08, shape),
        "wide": rng.poisson(60, shape),
    }[kind].astype(float)


@pytest.mark.parametrize("kind", ["continuous", "counts", "wide"])
def test_twins_are_the_vectors_with_the_same_neighbours(kind):
    series, vectors = sample(kind, 600), np.arange(2, 600)
    distance = cdist(*[series[vectors[:, None] - LAGS]] * 2)
    radius = np.quantile(np.sort(distance)[:, 1], 0.1, method="lower")
    _, expected = np.unique(distance <= radius, axis=0, return_inverse=True)
    label = find_twins(series, vectors, LAGS).label
    assert len(set(expected)) < len(vectors)
    assert_array_equal(label[:, None] == label, expected[:, None] == expected)


@pytest.mark.parametrize("kind", ["continuous", "counts"])
def test_a_twin_walk_only_steps_to_what_followed_a_twin(kind):
    series, vectors = sample(kind, 1000), np.arange(2, 1000)
    label = find_twins(series, vectors, LAGS).label
    walks = plan_walks(Surrogates(50, "twin", 0, vectors, 99), 0, series, LAGS)
    paths = np.array(paths_of(walks, len(vectors)))
    assert paths.shape == (50, 99)
    assert_array_equal(label[paths[:, :-1]], label[paths[:, 1:] - 1])
    jumped = np.diff(paths) % len(vectors) != 1
    assert jumped.any(axis=1).mean() > 0.5
    for jumps in jumped:
        assert (np.diff(np.flatnonzero(jumps), prepend=-1) >= 25).all()


@pytest.mark.parametrize("variant", ["paper", "authors"])
@pytest.mark.parametrize("kind", ["continuous", "sparse"])
@pytest.mark.parametrize(
    ("statistic", "score"), [("flow", correlation), ("studentized", studentized)]
)
def test_all_shifts_give_the_exact_rank(kind, variant, statistic, score):
    activity = sample(kind, (202, 3), seed=1)
    activity[170] = 1
    activity[10:80, 2] = 0  # so that some surrogates are constant
    vectors = np.arange(2, 202)
    library, test = vectors[:148], vectors[150:]
    options = {"surrogate_kind": "shift", "statistic": statistic, "variant": variant}
    result = causal_flow(activity, 3, 1, 5, 0.25, 199, **options)
    lags = LAGS if variant == "authors" else [0]
    for row, x in enumerate(activity.T):
        spread = x.std() if variant == "authors" else None
        r = 0
        for lag in lags:
            guess = reconstruct(x, activity[library - lag], library, test, LAGS, 5, spread)
            shifted = [activity[np.roll(vectors, shift)[150:] - lag] for shift in range(200)]
            r = r + np.array([score(guess, truth) for truth in shifted]) / len(lags)
        assert np.isfinite(r[0]).all()
        expected = (r >= r[0] - 1e-10).sum(axis=0) / np.isfinite(r).sum(axis=0)
        assert_allclose(result.p_value[row], expected)


def test_twin_p_values_rank_the_truth_among_the_planned_walks():
    activity, vectors = sample("counts", (402, 2)), np.arange(2, 402)
    library, test = vectors[:358], vectors[360:]
    guess = reconstruct(activity[:, 0], activity[library, 1], library, test, LAGS, 30)
    walks = plan_walks(Surrogates(99, "twin", 7, vectors, 40), 1, activity[:, 1], LAGS)
    stretches = [test, *vectors[paths_of(walks, 400)]]
    r = np.array([np.corrcoef(guess, activity[bins, 1])[0, 1] for bins in stretches])
    result = causal_flow(activity, 3, surrogates=99, seed=7, statistic="flow")
    assert result.p_value[0, 1] == (r >= r[0]).mean()


@pytest.mark.parametrize("surrogate_kind", ["twin", "shift"])
def test_a_driver_gets_the_least_possible_p_value(surrogate_kind):
    result = causal_flow(driven_maps(2000, 0), 3, 1, 4, surrogate_kind=surrogate_kind)
    assert result.p_value[1, 0] == 1 / 200
    between = np.where(np.eye(3, dtype=bool), np.nan, result.p_value)
    assert_array_equal(result.q_value, q_values(between))


def test_one_shared_burst_is_not_significant_unless_the_flow_itself_is_ranked():
    activity = np.random.default_rng(0).poisson(0.3, (4000, 12))
    activity[100::450] += 10  # once in the test stretch
    between = ~np.eye(12, dtype=bool)
    assert (causal_flow(activity).p_value[between] <= 0.05).mean() < 0.07
    assert (causal_flow(activity, statistic="flow").p_value[between] <= 0.05).mean() > 0.9


def test_the_seed_moves_p_values_and_not_flow():
    activity = sample("counts", (500, 4))
    first, again, other = (causal_flow(activity, seed=seed) for seed in (1, 1, 2))
    assert_array_equal(first.p_value, again.p_value)
    assert_array_equal(first.flow, other.flow)
    assert (first.p_value != other.p_value).any()
    assert np.isnan(causal_flow(activity, surrogates=0).p_value).all()


@pytest.mark.parametrize("surrogate_kind", ["twin", "shift"])
@pytest.mark.parametrize(("rate", "drift_bins"), [(0.2, 200), (2.0, 20), (None, 20)])
def test_false_positives_on_independent_drifting_channels(rate, drift_bins, surrogate_kind):
    p_values = []
    for seed in range(4):
        activity = drifting_channels(np.random.default_rng(seed), 3000, 32, rate, drift_bins)
        result = causal_flow(activity, surrogates=99, seed=seed, surrogate_kind=surrogate_kind)
        p_values.extend(result.p_value[np.isfinite(result.q_value)])
    assert 0.03 < np.mean(np.array(p_values) <= 0.05) <= 0.07


def test_flow_keeps_to_the_wells_of_a_real_plate(shared_data):
    auc, across, within = score_plate(*read_plate(shared_data), seed=0)
    assert auc >= 0.9
    assert across <= 0.08
    assert within > 0.5
