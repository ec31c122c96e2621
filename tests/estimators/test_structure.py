import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from estimators import structure
from estimators.flow import causal_flow
from estimators.structure import Relation
from tests.estimators.flow.reference import driven_counts, driven_maps

NAN = np.nan


def remembered_counts(seed):
    """Channel 1's count two bins ago tells channel 0's now, and nothing tells channel 1's."""
    counts = driven_counts(3000, seed, delay=2)
    counts[:, 0] = np.roll(counts[:, 0], 4)
    return counts


def test_each_class_of_pair():
    flow, p_value = np.full((4, 4), 0.5), np.ones((4, 4))
    p_value[1, 0] = p_value[0, 2] = p_value[2, 0] = p_value[1, 2] = 0.01
    flow[1, 2] = -0.1
    p_value[3, 0] = NAN
    relation = structure.classify_pairs(flow, p_value)
    assert (relation[1, 0], relation[0, 1]) == (Relation.UPSTREAM, Relation.DOWNSTREAM)
    assert relation[0, 2] == relation[2, 0] == Relation.RECIPROCAL
    assert relation[1, 2] == relation[2, 1] == Relation.INDEPENDENT
    assert relation[0, 3] == relation[3, 0] == relation[1, 1] == Relation.UNDEFINED


def test_one_way_reconstruction_is_classed_upstream():
    results = [causal_flow(remembered_counts(seed), 3) for seed in range(5)]
    relations = np.array([structure.classify_pairs(r.flow, r.q_value) for r in results])
    assert (relations[:, 1, 0] == Relation.UPSTREAM).sum() >= 4
    assert (relations[:, 2, :2] == Relation.INDEPENDENT).sum() >= 8


def test_a_causal_vector_is_a_column_without_its_own_entry():
    flow = np.array([[9.0, 1], [2, 9]])
    assert_array_equal(structure.causal_vectors(flow), [[NAN, 2], [1, NAN]])
    assert flow[0, 0] == 9


def test_gini_is_half_the_relative_mean_difference():
    flow = np.random.default_rng(0).normal(0.3, 0.3, (8, 8))
    flow[2, 5] = NAN
    for afferent, gini in enumerate(structure.gini_coefficients(flow)):
        vector = np.delete(flow[:, afferent], afferent)
        vector = np.maximum(vector[~np.isnan(vector)], 0)
        assert gini == pytest.approx(np.abs(vector[:, None] - vector).mean() / 2 / vector.mean())


def test_gini_at_its_ends():
    flow = np.array([[5, 0, -1, NAN], [1, 5, -1, NAN], [1, 2, 5, NAN], [1, 0, 0, NAN]])
    assert_allclose(structure.gini_coefficients(flow), [0, 2 / 3, NAN, NAN])


def test_components_separate_two_clusters_and_skip_a_dead_channel():
    cluster = np.arange(13) // 6
    flow = (cluster[:, None] == cluster) + np.random.default_rng(0).normal(0, 0.02, (13, 13))
    flow[12] = flow[:, 12] = NAN
    scores, explained = structure.principal_components(flow + 50 * np.eye(13))
    assert abs(np.corrcoef(scores[:12, 0], cluster[:12])[0, 1]) > 0.99
    assert explained[0] > 0.85 > 0.1 > explained[1]
    assert np.isnan(scores[12]).all()


def test_components_equal_the_eigenvectors_of_the_covariance():
    flow = np.random.default_rng(0).random((6, 6))
    np.fill_diagonal(flow, (flow.sum(axis=1) - flow.diagonal()) / 5)
    variance, axes = np.linalg.eigh(np.cov(flow))
    scores, explained = structure.principal_components(flow, 3)
    assert_allclose(explained, variance[:-4:-1] / variance.sum())
    assert_allclose(np.abs(scores), np.abs((flow.T - flow.mean(axis=1)) @ axes[:, :-4:-1]))


@pytest.mark.parametrize("value", [0.1, NAN])
def test_flow_without_variety_has_no_components(value):
    scores, explained = structure.principal_components(np.full((4, 4), value))
    assert np.isnan(scores).all() and np.isnan(explained).all()


def test_group_flow_averages_defined_pairs_of_different_channels():
    flow = [[9, 1, 2], [3, 9, NAN], [4, 6, 9]]
    groups, mean = structure.group_flow(flow, ["b", "b", "a"])
    assert list(groups) == ["a", "b"]
    assert_allclose(mean, [[NAN, 5], [2, 2]])


def test_flow_appears_once_the_embedding_reaches_back_to_the_cause():
    counts = remembered_counts(seed=0)
    curve = structure.flow_by_dimension(counts, [1, 2, 3])
    assert np.abs(curve[:2, 1, 0]).max() < 0.2 < 0.8 < curve[2, 1, 0]
    assert_array_equal(curve[2], causal_flow(counts, 3, surrogates=0).flow)


def test_only_real_influence_converges_with_the_library():
    maps = driven_maps(3002, seed=0)
    curve = structure.flow_by_library_size(maps, [30, 300, 2698], 3, 1, 4)
    assert (np.diff(curve[:, 1, 0]) > 0.3).all()
    assert np.abs(curve[:, 0, 1]).max() < 0.25
    assert_array_equal(curve[2], causal_flow(maps, 3, 1, 4, surrogates=0).flow)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: structure.gini_coefficients(np.zeros((2, 3))), "full matrix"),
        (lambda: structure.classify_pairs(np.eye(2), np.eye(3)), "that of flow"),
        (lambda: structure.classify_pairs(np.eye(2), np.eye(2), 5), "alpha is 5"),
        (lambda: structure.group_flow(np.eye(2), [1]), "each of the 2 channels"),
        (lambda: structure.principal_components(np.eye(2), 0), "components is 0"),
        (lambda: structure.flow_by_dimension(np.eye(9), []), "number of dimensions is 0"),
        (lambda: structure.flow_by_library_size(np.ones((106, 2)), [85]), "at most 84"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
