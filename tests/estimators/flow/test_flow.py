import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from estimators.flow import Reason, causal_flow, cross_map, lagged_flow, minimum_bins
from tests.estimators.flow.reference import (
    driven_counts,
    driven_maps,
    plain_accuracy,
    plain_lagged_accuracy,
)

KINDS = {
    "continuous": lambda rng, shape: rng.normal(size=shape).cumsum(axis=0),
    "counts": lambda rng, shape: rng.poisson(1.5, shape),
    "sparse": lambda rng, shape: rng.poisson(0.06, shape),
    "binary": lambda rng, shape: rng.random(shape) < 0.5,
    "wide": lambda rng, shape: rng.poisson(900, shape),
    "huge": lambda rng, shape: rng.poisson(2, shape) * 100_003,
}


def make(kind, shape, seed=0):
    return KINDS[kind](np.random.default_rng(seed), shape)


def flow_of(activity, **options):
    return causal_flow(activity, surrogates=0, **options).flow


def assert_matches_reference(activity, **options):
    result = causal_flow(activity, surrogates=0, **options)
    assert_allclose(np.tanh(result.flow), plain_accuracy(activity, **options), atol=1e-9)
    assert_array_equal(np.isnan(result.flow), result.reason != Reason.DEFINED)


@pytest.mark.parametrize("variant", ["paper", "authors"])
@pytest.mark.parametrize("kind", KINDS)
def test_equals_the_plain_reference(kind, variant):
    assert_matches_reference(make(kind, (1500, 3)), variant=variant)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((300, 35), {}),  # more than one tile
        ((6000, 2), {"test_fraction": 0.02}),  # more than one row of boxes
        ((1500, 2), {"neighbors": 400}),
        ((1500, 2), {"neighbors": 1}),
    ],
)
@pytest.mark.parametrize("kind", ["continuous", "counts"])
def test_equals_the_reference_across_internal_sizes(kind, shape, options):
    assert_matches_reference(make(kind, shape), **options)


def test_ties_may_far_outnumber_the_neighbours():
    # A lone spike in the library is equally far from silence at each of 40 positions.
    activity = make("counts", (900, 2))
    activity[:, 0] = 0
    activity[:700:35, 0] = 1
    activity[700:, 0] = np.random.default_rng(0).random(200) < 0.1
    assert_matches_reference(activity, dimension=30, neighbors=2)
    assert_matches_reference(make("binary", (3000, 2)), dimension=20, neighbors=1)


@given(
    kind=st.sampled_from(list(KINDS)),
    n_bins=st.integers(0, 260),
    dimension=st.integers(1, 5),
    delay=st.integers(1, 3),
    neighbors=st.integers(1, 40),
    test_fraction=st.sampled_from([0.125, 0.25, 0.5]),
    gaps=st.lists(st.tuples(st.integers(0, 259), st.integers(1, 9)), max_size=4),
    constant=st.booleans(),
    seed=st.integers(0, 99),
)
def test_any_small_input_equals_the_reference(kind, n_bins, gaps, constant, seed, **options):
    activity = make(kind, (260 - n_bins, 3), seed)  # small draws give the longer inputs
    if constant:
        activity[:, 1] = 1
    valid = np.ones(len(activity), bool)
    for start, length in gaps:
        valid[start : start + length] = False
    assert_matches_reference(activity, valid=valid, **options)


@pytest.mark.parametrize("peak", [67, 68, 69, 32_767, 32_768, 2**31 - 1])
def test_counts_at_the_edge_of_each_integer_width(peak):
    activity = make("counts", (400, 2))
    activity[100:110, 0] = 0
    activity[200:210, 0] = activity[380:390, 0] = peak
    activity[:, 1] += np.random.default_rng(1).integers(0, 3, 400) * (peak // 4)
    expected = plain_accuracy(activity)
    assert_allclose(np.tanh(flow_of(activity)), expected, atol=1e-6 if peak > 2**30 else 1e-9)


@pytest.mark.parametrize(
    "change",
    [
        lambda counts: counts / 0.06,
        lambda counts: (counts - counts.mean(axis=0)) / counts.std(axis=0),
        lambda counts: counts + 10**15,
        lambda counts: counts * 1e300,
        lambda counts: counts * -1e-300,
        lambda counts: counts.astype(np.uint8),
        lambda counts: np.asfortranarray(counts, np.float32),
        lambda counts: counts.tolist(),
    ],
)
def test_units_and_storage_do_not_matter_even_to_ties(change):
    counts = driven_counts(800, seed=0)
    assert_allclose(flow_of(change(counts)), flow_of(counts), atol=1e-9)


def test_ties_favour_no_stretch_of_time():
    stretches = make("sparse", (10, 200, 4))
    valid = np.tile(np.arange(200) > 0, 10)
    reordered = stretches[[*range(8, -1, -1), 9]]
    expected = flow_of(stretches.reshape(-1, 4), valid=valid)
    assert np.isfinite(expected).all()
    assert_allclose(flow_of(reordered.reshape(-1, 4), valid=valid), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_flow_points_from_driver_to_driven(seed):
    maps = flow_of(driven_maps(3000, seed), dimension=3, neighbors=4)
    assert maps[1, 0] > max(1.5, 4 * maps[0, 1])
    assert np.abs([maps[2, 0], maps[0, 2]]).max() < 0.25
    counts = lagged_flow(driven_counts(2000, seed), dimension=4, lag=3).flow
    assert counts[1, 0] > 0.7
    assert np.abs([counts[0, 1], counts[2, 0], counts[0, 2]]).max() < 0.1


@pytest.mark.parametrize(("dimension", "lag"), [(4, 3), (2, 5), (3, 0)])
@pytest.mark.parametrize("kind", ["continuous", "counts", "sparse"])
def test_lagged_flow_equals_the_reference(kind, dimension, lag):
    activity = make(kind, (400, 3))
    valid = np.arange(400) % 97 > 1
    result = lagged_flow(activity, dimension, 1, 10, lag=lag, blocks=4, valid=valid)
    expected = plain_lagged_accuracy(activity, dimension, 10, lag, 4, valid)
    assert_allclose(np.tanh(result.flow), expected, atol=1e-9)
    assert np.isnan(result.p_value).all()


@pytest.mark.parametrize("kind", ["continuous", "counts"])
def test_what_a_masked_bin_holds_is_never_read(kind):
    activity = make(kind, (600, 3)).astype(float)
    valid = np.arange(600) % 50 != 20
    expected = causal_flow(activity, delay=2, valid=valid, surrogates=19)
    with_junk, with_nan = activity.copy(), activity.copy()
    with_junk[~valid] = np.inf
    with_nan[~valid, 1] = np.nan
    masked = np.ma.array(activity, mask=np.isnan(with_nan))
    for other, mask in (with_junk, valid), (with_nan, None), (masked, None):
        result = causal_flow(other, delay=2, valid=mask, surrogates=19)
        assert_array_equal(result.flow, expected.flow)
        assert_array_equal(result.p_value, expected.p_value)
    assert np.isinf(with_junk[~valid]).all(), "the caller's array must be left alone"


@pytest.mark.parametrize("filler", [0, 0.3, np.nan])
def test_a_dead_channel_costs_only_its_own_row_and_column(filler):
    activity = make("counts", (500, 3)).astype(float)
    activity[:, 2] = filler
    result = causal_flow(activity, surrogates=19)
    assert_allclose(result.flow[:2, :2], flow_of(activity[:, :2]))
    assert (result.reason[2] == Reason.CONSTANT_EFFERENT).all()
    assert (result.reason[:2, 2] == Reason.CONSTANT_AFFERENT).all()
    assert_array_equal(np.isnan(result.p_value), np.isnan(result.flow))
    assert result.reasons == {Reason.CONSTANT_EFFERENT.text: 3, Reason.CONSTANT_AFFERENT.text: 2}


def test_an_afferent_that_wakes_only_in_the_test_set_cannot_be_reconstructed():
    activity = make("counts", (500, 2))
    activity[:470, 1] = 0
    assert causal_flow(activity).reason[0, 1] == Reason.CONSTANT_RECONSTRUCTION


def test_perfect_reconstruction_is_large_and_finite():
    cycle = np.tile([0, 3, 1, 5, 2], 200)
    flow = flow_of(np.column_stack([cycle, np.roll(cycle, 1)]))
    assert ((flow > 10) & np.isfinite(flow)).all()


@given(st.integers(1, 8), st.integers(1, 3), st.integers(1, 40), st.floats(0.02, 0.9))
def test_minimum_bins_is_exactly_enough(dimension, delay, neighbors, test_fraction):
    settings = dimension, delay, neighbors, test_fraction
    activity = make("continuous", (minimum_bins(*settings), 2))
    assert Reason.TOO_SHORT not in causal_flow(activity, *settings, surrogates=9).reason
    short = causal_flow(activity[1:], *settings, surrogates=9)
    assert (short.reason == Reason.TOO_SHORT).all()
    assert np.isnan([short.flow, short.p_value, short.q_value]).all()


@pytest.mark.parametrize("estimate", [causal_flow, lagged_flow])
def test_empty_input(estimate):
    for activity in np.zeros((0, 2)), np.full((200, 2), np.nan):
        assert estimate(activity).reasons == {Reason.TOO_SHORT.text: 4}
    assert estimate(np.zeros((200, 0))).flow.shape == (0, 0)
    assert estimate(np.zeros((200, 2)), efferents=[]).flow.shape == (0, 2)


@pytest.mark.parametrize("variant", ["paper", "authors"])
@pytest.mark.parametrize("kind", ["continuous", "counts"])
def test_threads_pieces_and_subsets_change_no_bit(kind, variant, monkeypatch):
    activity = make(kind, (300, 37))
    options = {"surrogates": 19, "variant": variant, "dimension": 3}
    full = causal_flow(activity, threads=1, **options)
    threaded = causal_flow(activity, threads=5, **options)
    monkeypatch.setattr(cross_map, "NEIGHBOR_BYTES", 40_000)
    monkeypatch.setattr(cross_map, "SURROGATE_BYTES", 20_000)
    rows = [36, 2, 17, 3, 9]
    subset = causal_flow(activity, efferents=rows, **options)
    for name in "flow", "p_value", "reason":
        assert_array_equal(getattr(threaded, name), getattr(full, name))
        assert_array_equal(getattr(subset, name), getattr(full, name)[rows])
    assert np.isnan(subset.q_value[range(5), rows]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"activity": np.zeros(100)}, r"shape \(100,\).*\[time, channel\]"),
        ({"activity": [["1", "2"]]}, "give real numbers"),
        ({"activity": np.zeros((100, 2), complex)}, "give real numbers"),
        ({"activity": [[0, 1], [np.inf, 1]]}, "infinite in bin 1"),
        ({"activity": np.zeros((2, 5000))}, r"check that activity is \[time, channel\]"),
        ({"dimension": 0}, "dimension is 0"),
        ({"dimension": 10**6}, "at most 1,000"),
        ({"delay": 1.5}, "delay is 1.5"),
        ({"neighbors": True}, "neighbors is True"),
        ({"test_fraction": 1}, "test_fraction is 1"),
        ({"test_fraction": np.nan}, "test_fraction is nan"),
        ({"surrogates": -1}, "surrogates is -1"),
        ({"surrogates": 10**9}, "at most 100,000"),
        ({"seed": None}, "seed is None"),
        ({"valid": np.ones(99, bool)}, "each of the 100 bins"),
        ({"valid": np.arange(100)}, "one boolean"),
        ({"surrogate_kind": "phase"}, "use 'twin' or 'shift'"),
        ({"statistic": "r"}, "use 'studentized' or 'flow'"),
        ({"variant": "mine"}, "use 'paper' or 'authors'"),
        ({"efferents": [-1]}, "from 0 to 1"),
        ({"efferents": [True, False]}, "channel indices"),
        ({"threads": 0}, "threads is 0"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        causal_flow(**{"activity": np.zeros((100, 2))} | options)


@pytest.mark.parametrize("options", [{"lag": -1}, {"blocks": 1}])
def test_bad_lagged_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        lagged_flow(np.zeros((100, 2)), **options)
