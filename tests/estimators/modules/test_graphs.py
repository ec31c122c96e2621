import numpy as np
import pytest
from scipy import stats

from estimators.modules import correlation_graph, granger_graph, strongest_links
from sim_hardware.networks.parent_and_child import trial_counts

A, B, C = range(3)


def squares_left(y, *regressors):
    design = np.column_stack([np.ones(len(y)), *regressors])
    return np.linalg.lstsq(design, y)[1][0]


def test_weights_equal_plain_regressions():
    counts = trial_counts(0, trials=20).astype(float)
    own, following = counts[:, :-1].reshape(-1, 3), counts[:, 1:].reshape(-1, 3)
    sound, published = granger_graph(counts, permutations=0), granger_graph(counts, published=True)
    for to, start in [(B, A), (A, B), (C, B)]:
        y = following[:, to]
        gain = np.log(squares_left(y, own[:, to]) / squares_left(y, own[:, to], own[:, start]))
        residual = y - np.polyval(np.polyfit(own[:, to], y, 1), own[:, to])
        assert sound.matrix[to, start] == pytest.approx(gain)
        p_value = stats.linregress(own[:, start], residual).pvalue
        assert published.matrix[to, start] == pytest.approx(1 - p_value)
    r = np.corrcoef(counts.reshape(-1, 3).T)
    assert correlation_graph(counts)[A, C] == pytest.approx(abs(r[A, C]))


def test_the_three_neuron_figures_reproduce():
    sessions = [trial_counts(seed) for seed in range(60)]
    correlation = np.mean([correlation_graph(each) for each in sessions], axis=0)
    granger = np.array([granger_graph(each, published=True).matrix for each in sessions])
    assert correlation[A, B] == pytest.approx(0.10, abs=0.02)
    assert correlation[A, C] == pytest.approx(0.02, abs=0.01)
    assert granger[:, B, A].mean() > 0.995
    for null in (granger[:, A, B], granger[:, C, A]):
        assert (null.mean(), null.std()) == pytest.approx((0.5, 0.3), abs=0.1)
    for trials, expected in [(3, 0.74), (10, 0.87), (30, 0.99)]:
        weights = [granger_graph(each[:trials], published=True).matrix[B, A] for each in sessions]
        assert np.mean(weights) == pytest.approx(expected, abs=0.08)


def test_permuted_trials_hold_the_false_positive_rate_under_a_shared_ramp():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.linspace(2, 12, 10)[:, None], (40, 10, 24))
    others = ~np.eye(24, dtype=bool)
    assert 0.02 < (granger_graph(counts).p_value[others] <= 0.05).mean() < 0.08
    assert (granger_graph(counts, published=True).p_value[others] <= 0.05).mean() > 0.9
    assert granger_graph(trial_counts(0)).p_value[B, A] == 1 / 200


def test_a_condition_that_moves_two_channels_does_not_link_them():
    rng, conditions = np.random.default_rng(0), np.arange(200) % 2
    counts = rng.poisson(3 + 10 * conditions[:, None, None], (200, 5, 2))
    assert correlation_graph(counts)[0, 1] > 0.6
    assert correlation_graph(counts, conditions)[0, 1] < 0.1


def test_a_constant_channel_has_no_links():
    counts = trial_counts(0, trials=10)
    counts[..., C] = 0
    granger = granger_graph(counts, permutations=9)
    for graph in (correlation_graph(counts), granger.matrix, granger.p_value):
        assert np.isnan(graph[C]).all() and np.isnan(graph[:, C]).all()
        assert np.isfinite(graph[B, A])


def test_pruning_keeps_the_strongest_links_as_ones():
    graph = np.array([[9, 1, 2], [3, 9, 4], [5, np.nan, 9]])
    assert strongest_links(graph, 70).tolist() == [[0, 0, 0], [0, 0, 1], [1, 0, 0]]


@pytest.mark.parametrize(
    ("activity", "conditions", "words"),
    [
        (np.ones((50, 3)), None, r"\[trial, bin, channel\]"),
        (np.full((5, 4, 3), np.nan), None, "NaN"),
        (np.ones((5, 4, 3)), [0, 1], "5 trials, but 2 conditions"),
    ],
)
def test_bad_activity_is_refused(activity, conditions, words):
    with pytest.raises(ValueError, match=words):
        correlation_graph(activity, conditions)
