import numpy as np
import pytest

from estimators.information import Design, Measure, directed_information, information_graph
from estimators.information.significance import plan_link
from testkit.literal_information import literal_information

QUICK = Design(Measure(memory=2))


def echo(rng, source, share=0.6):
    """Repeats some of the source's events a bin later, among events of its own."""
    return np.roll(rng.binomial(source, share), 1, axis=-1) + rng.poisson(0.04, source.shape)


@pytest.mark.parametrize("has_side", [False, True])
@pytest.mark.parametrize("measure", [Measure(), Measure(3, 6, simultaneous=True), Measure(order=2)])
def test_it_equals_the_literal_eigendecompositions(measure, has_side):
    source, target, side = np.random.default_rng(0).poisson(0.3, (3, 2, 60))
    side = side if has_side else None
    assert directed_information(source, target, side, measure) == pytest.approx(
        literal_information(source, target, side, measure), abs=1e-9
    )


def test_an_empty_train_gives_nothing():
    busy = np.random.default_rng(0).poisson(0.3, 100)
    assert directed_information(0 * busy, busy) == directed_information(busy, 0 * busy) == 0


def test_a_chain_is_found_and_its_shortcut_pruned():
    rng = np.random.default_rng(0)
    first = rng.poisson(0.15, (20, 100))
    second = echo(rng, first)
    graph = information_graph([first, second, echo(rng, second)], design=QUICK)
    assert np.argwhere(graph.direct).tolist() == [[1, 0], [2, 1]]
    assert graph.significant[2, 0] and graph.explained_by[2, 0] == 1
    assert graph.dominant[1, 0] and not graph.dominant[0, 1]
    assert np.isnan(np.diag(graph.bits)).all()


def test_only_the_chosen_pairs_are_tested_and_progress_ends_whole():
    counts, seen = np.random.default_rng(0).poisson(0.1, (3, 10, 50)), []
    graph = information_graph(counts, [(2, 0)], QUICK, progress=lambda *at: seen.append(at))
    assert np.argwhere(np.isfinite(graph.p_value)).tolist() == [[0, 2]]
    assert seen[-1][0] == seen[-1][1]


def test_unequal_rates_fool_the_published_rule_and_not_the_default():
    rng, rate = np.random.default_rng(0), np.array([0.04, 0.2])[:, None, None]
    p_values = [
        information_graph(rng.poisson(rate, (2, 10, 100)), design=QUICK, seed=seed).p_value
        for seed in range(40)
    ]
    assert np.mean(np.array(p_values) <= 0.05) * 2 <= 0.1
    assert 0.4 < np.nanmean(p_values) < 0.6
    published = Design(Measure(2, 12, simultaneous=True), "published", shuffles=0)
    assert information_graph(rng.poisson(rate, (2, 400, 100)), design=published).dominant.any()


def test_the_published_shuffles_find_a_link():
    rng = np.random.default_rng(0)
    source = rng.poisson(0.15, (10, 100))
    design = Design(Measure(2, simultaneous=True), "published", shuffles=39)
    graph = information_graph([source, echo(rng, source)], [(0, 1)], design)
    assert graph.p_value[1, 0] == 1 / 40 and graph.direct[1, 0]


def test_locking_to_a_stimulus_is_no_link_between_trials():
    rate = np.full((2, 40, 40), 0.03)
    rate[0, :20, 10], rate[1, :20, 11] = 1, 1  # only in the first condition
    counts = np.random.default_rng(0).poisson(rate)
    as_trials = Design(QUICK.measure, conditions=(0,) * 20 + (1,) * 20)
    assert information_graph(counts, [(0, 1)], QUICK).significant[1, 0]
    assert not information_graph(counts, [(0, 1)], as_trials).significant[1, 0]


def test_busy_trains_are_pooled_less_and_long_ones_flip_signs():
    rng = np.random.default_rng(0)

    def plan(rate, segments):
        return plan_link(rng.poisson(rate, (2, segments, 100)).astype(np.int32), Design(), rng)

    sparse, busy, long = plan(0.03, 120), plan(0.8, 120), plan(0.03, 600)
    assert len(sparse.blocks) == 5 < len(busy.blocks)
    assert (sparse.copies, long.copies) == (9, 1)
    assert np.concatenate(busy.blocks).tolist() == list(range(120))


@pytest.mark.parametrize(
    ("counts", "pairs", "words"),
    [
        (np.full((2, 10, 50), 0.5), None, "whole numbers"),
        (np.full((2, 10, 50), np.nan), None, "whole numbers"),
        (np.ones((2, 9, 50)), None, "9 whole segments"),
        (np.ones((2, 10, 8)), None, "longer segments"),
        (np.ones((2, 10, 6000)), None, "limit is 5,000"),
        (np.ones((2, 50)), None, "process, segment, bin"),
        (np.ones((2, 10, 50)), [(0, 2)], "not a pair"),
    ],
)
def test_bad_input_is_refused(counts, pairs, words):
    with pytest.raises(ValueError, match=words):
        information_graph(counts, pairs)
