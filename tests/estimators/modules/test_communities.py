import sys

import networkx as nx
import numpy as np
import pytest

from estimators.modules import (
    ALGORITHMS,
    best_match,
    correlation_graph,
    find_communities,
    match_communities,
    modularity,
    modularity_test,
)
from estimators.modules.graphs import chance_correlation, undirected
from estimators.modules.partitions import share_within


def planted(labels, within=0.5, between=0.05, seed=0):
    noise = np.random.default_rng(seed).uniform(0.8, 1.2, (len(labels),) * 2)
    return np.where(labels[:, None] == labels, within, between) * noise


def are_alike(one, other):
    return np.array_equal(one[:, None] == one, other[:, None] == other)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_algorithm_finds_planted_modules(algorithm):
    if algorithm == "spectral":
        pytest.importorskip("sklearn")
    truth = np.arange(32) % (2 if algorithm == "kernighan-lin" else 4)
    for seed in range(3):
        assert are_alike(find_communities(planted(truth, seed=seed), algorithm, seed=seed), truth)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_tiny_and_empty_graphs_are_labelled(algorithm):
    if algorithm == "spectral":
        pytest.importorskip("sklearn")
    assert find_communities(np.full((3, 3), np.nan), algorithm).tolist() == [0, 1, 2]
    assert len(find_communities(np.ones((2, 2)), algorithm)) == 2


def test_the_default_parts_a_hub_from_its_follower_where_louvain_does_not():
    truth = np.arange(96) // 8
    graph = planted(truth, within=0.9)
    graph[:8, 8:16] = graph[8:16, :8] = 0.5
    assert are_alike(find_communities(graph), truth)
    assert find_communities(graph, "louvain").max() == 10


def test_a_large_graph_is_pruned_without_splitting_its_large_modules():
    truth = np.arange(300) % 2
    assert are_alike(find_communities(planted(truth)), truth)


def test_independent_channels_make_no_module():
    for seed in range(5):
        graph = correlation_graph(np.random.default_rng(seed).poisson(1, (100, 20, 48)))
        labels = find_communities(graph, noise=chance_correlation(2000, 48))
        assert np.bincount(labels).max() < 3


def test_spectral_clustering_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.cluster", None)
    with pytest.raises(ValueError, match=r"scikit-learn: run pip install \"\.\[modules\]\""):
        find_communities(np.ones((6, 6)), "spectral")


def test_modularity_equals_that_of_networkx():
    graph, labels = np.random.default_rng(0).random((12, 12)), np.arange(12) % 3
    groups = [np.flatnonzero(labels == label).tolist() for label in range(3)]
    expected = nx.community.modularity(nx.from_numpy_array(undirected(graph)), groups)
    assert modularity(graph, labels) == pytest.approx(expected)
    assert modularity(graph, np.array(list("abc"))[labels]) == pytest.approx(expected)
    assert modularity(np.pad(graph, (0, 1), "edge"), [*labels, -1]) == pytest.approx(expected)
    assert np.isnan(modularity_test(np.zeros((12, 12)), labels).p_value)


def test_a_partition_is_significant_only_if_it_is_the_graphs():
    rng, truth = np.random.default_rng(0), np.arange(24) % 2
    graph = planted(truth)
    assert modularity_test(graph, truth, permutations=99).p_value == 0.01
    p_values = [
        modularity_test(rng.random((24, 24)), truth, permutations=39, seed=seed).p_value
        for seed in range(300)
    ]
    assert 0.02 < np.mean(np.array(p_values) <= 0.05) < 0.085


def test_communities_are_paired_by_jaccard_index():
    first = np.repeat([0, 1, 2, 3, -1], [6, 6, 6, 2, 1])
    second = np.repeat([7, 4, 5, 0], [6, 3, 11, 1])
    match = match_communities(first, second, permutations=199)
    assert match.labels.tolist() == [0, 1, 2] and match.partners.tolist() == [7, 4, 5]
    assert match.jaccard == pytest.approx([1, 3 / 6, 6 / 11])
    assert match.overlap == pytest.approx(15 / 20)
    assert match.p_value == 1 / 200 and match.z > 3


def test_one_community_of_everything_matches_nothing():
    assert np.isnan(match_communities(np.zeros(10, int), np.zeros(10, int)).p_value)


def test_the_null_repeats_the_matching_and_the_choice_of_the_best():
    rng, labels = np.random.default_rng(0), np.arange(40) % 4
    single, picked, corrected = [], [], []
    for seed in range(100):
        panel = [
            match_communities(labels, rng.integers(0, 4, 40), permutations=39, seed=seed)
            for _ in range(4)
        ]
        single += [match.p_value for match in panel]
        picked.append(min(match.p_value for match in panel))
        corrected.append(best_match(panel)[1])
    assert 0.025 < np.mean(np.array(single) <= 0.05) < 0.075
    assert np.mean(np.array(corrected) <= 0.05) < 0.1 < np.mean(np.array(picked) <= 0.05)
    true_match = match_communities(labels, labels, permutations=39, seed=99)
    assert best_match([*panel, true_match]) == (4, 1 / 40)


def test_the_share_of_an_effect_leaves_out_the_site_and_lets_chance_cancel():
    excess_ks, labels = np.array([9, 0.3, 0.3, 0.25, -0.05, 9]), np.array([0, 0, 0, 1, 1, -1])
    assert share_within(excess_ks, labels, 0) == pytest.approx((0.75, 0.5))
