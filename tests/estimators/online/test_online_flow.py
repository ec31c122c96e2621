import itertools
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from estimators import OnlineFlow, causal_flow
from estimators.flow import Reason
from tests.estimators.flow.reference import driven_counts, reconstruct, vectors_of


def plain_accuracy(counts, valid, dimension, delay, neighbors, library_bins):
    """The correlation whose Fisher z is the flow, straight from the manual's definition."""
    counts, lags = counts.astype(float), np.arange(dimension) * delay
    vectors, reach = vectors_of(valid, lags[-1]), lags[-1]
    guesses, truths = [], []
    for start, stop in itertools.pairwise([128, *range(256, len(counts) + 256, 256)]):
        end = start - max(min(start // 4, 256), reach)
        library = vectors[(vectors >= end - library_bins) & (vectors < end)]
        test = vectors[(vectors >= start) & (vectors < stop)]
        if len(library) >= 2 * neighbors and len(test) >= 2:
            guess = [
                reconstruct(x, counts[library], library, test, lags, neighbors) for x in counts.T
            ]
            guesses.append(guess - np.mean(guess, axis=1, keepdims=True))
            truths.append(counts[test] - counts[test].mean(axis=0))
    guess, truth = np.hstack(guesses), np.vstack(truths)
    spread = np.sqrt((guess**2).sum(axis=1) * (truth**2).sum(axis=0))
    return (guess * truth).sum(axis=1) / np.where(spread > 1e-9, spread, np.nan)


def fed(counts, valid=None, **options):
    online = OnlineFlow(counts.shape[1], **options)
    online.feed(counts, valid)
    return online


def assert_same(one, other):
    for name, value in vars(one.result()).items():
        assert_array_equal(value, getattr(other.result(), name), name)


@pytest.mark.parametrize(
    ("rates", "dimension", "delay", "neighbors"),
    [
        ([0.02, 0.15, 0.5, 3], 7, 1, 30),
        ([0.05, 0.1, 1], 13, 2, 5),
        ([0.3, 2, 50, 900], 3, 4, 40),
        ([0.5, 1, 1], 1, 1, 1),
    ],
)
def test_equals_the_plain_definition(rates, dimension, delay, neighbors):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rates, (900, len(rates)))
    counts[:, 1] += counts[:, 0]
    valid = rng.random(900) > 0.005
    options = {"dimension": dimension, "delay": delay, "neighbors": neighbors, "library_bins": 400}
    found = np.tanh(fed(counts, valid, **options).result().flow)
    assert_allclose(found, plain_accuracy(counts, valid, **options), atol=2e-5)


@pytest.mark.parametrize(("scale", "checksum"), [(1, 243_717_383), (40, 1_357_995_799)])
def test_the_sums_keep_every_bit_that_stored_sessions_were_made_with(scale, checksum):
    levels = (np.random.PCG64(0).random_raw((4700, 6)) % 64).astype(int)
    counts = scale * (levels**4 // (np.array([15, 9, 5, 3, 2, 1]) * 10**6))
    assert zlib.crc32(fed(counts).sums().product.astype("<f4").tobytes()) == checksum


def test_a_pair_does_not_depend_on_the_other_channels():
    counts = np.random.default_rng(1).poisson(np.linspace(0.02, 2, 150), (700, 150))
    counts[400, 140] = 5000
    few = [0, 70, 127, 128, 149]
    assert_array_equal(
        fed(counts).result().flow[np.ix_(few, few)], fed(counts[:, few]).result().flow
    )


@pytest.mark.parametrize("peak", [15, 16])
def test_counts_at_the_limit_of_four_bits_add_up_as_wider_ones_do(peak):
    counts = peak * (np.random.default_rng(1).random((700, 70)) < 0.9)
    beside_a_high_count = np.column_stack([counts, np.full(700, 100)])
    assert_array_equal(fed(counts).result().flow, fed(beside_a_high_count).result().flow[:70, :70])


@pytest.mark.parametrize("window_bins", [None, 1500])
def test_no_bit_depends_on_the_cuts_or_on_when_results_are_asked_for(window_bins):
    rng = np.random.default_rng(2)
    counts, valid = rng.poisson([0.05, 0.5, 2], (3000, 3)), rng.random(3000) > 0.01
    counts[1900, 2], valid[700:1100] = 300, False  # too high for 16 bits, in mid-stretch
    online = OnlineFlow(3, window_bins=window_bins)
    for start, stop in itertools.pairwise([0, *np.sort(rng.integers(0, 3000, 120)), 3000]):
        online.feed(counts[start:stop], valid[start:stop])
        online.result(significance=False)
    assert_same(online, fed(counts, valid, window_bins=window_bins))


@pytest.mark.parametrize("window_bins", [None, 1500])
@pytest.mark.parametrize("span", [(100, 130), (1400, 1600), (2500, 2501), (2950, 3000)])
def test_a_span_rejected_later_is_as_if_it_had_been_missing(window_bins, span):
    counts, valid = driven_counts(3400, seed=3), np.ones(3400, bool)
    counts[slice(*span)], valid[slice(*span)] = 40, False
    online = fed(counts[:3000], window_bins=window_bins)
    online.result()
    online.reject(*span)
    online.feed(counts[3000:])
    assert_same(online, fed(counts, valid, window_bins=window_bins))


def test_the_window_forgets_a_link_that_has_ended():
    counts = np.vstack(
        [driven_counts(4000, 4, delay=1), np.random.default_rng(4).poisson(1, (6000, 3))]
    )
    counts[:4000, 1] += 2 * counts[:4000, 0]
    whole, latest = (fed(counts, window_bins=bins).result() for bins in (None, 2000))
    assert whole.flow[1, 0] > 0.2 > 0.05 > abs(latest.flow[1, 0])
    assert 2000 <= latest.vectors < 2256 and whole.vectors == 10_000 - 128


def test_agrees_with_the_papers_flow_and_finds_the_link():
    counts = np.random.default_rng(5).poisson(1.0, (24_000, 4))
    counts[:, 1] += counts[:, 0]
    online = fed(counts)
    found, off_diagonal = online.result(), ~np.eye(4, dtype=bool)
    paper = causal_flow(counts, surrogates=0, threads=1).flow
    assert_allclose(found.flow[off_diagonal], paper[off_diagonal], atol=0.06)
    assert np.argwhere(found.q_value < 0.001).tolist() == [[0, 1], [1, 0]]
    with pytest.raises(ValueError, match="too old to reject: the oldest that can be is 13,312"):
        online.reject(5, 10)


@pytest.mark.parametrize("drift_bins", [2, 200])
def test_unrelated_channels_are_seldom_significant_and_lie_within_their_errors(drift_bins):
    from testkit.unlinked import drifting_channels

    found = fed(drifting_channels(np.random.default_rng(6), 10_000, 32, 1.0, drift_bins)).result()
    between = ~np.eye(32, dtype=bool)
    assert 0.025 < (found.p_value[between] <= 0.05).mean() < 0.07
    assert (
        0.85
        < np.sqrt(np.mean(found.flow[between] ** 2) / np.mean(found.standard_error[between] ** 2))
        < 1.15
    )


def test_says_why_a_flow_is_undefined():
    counts = driven_counts(600, seed=7)
    counts[:, 2] = 3
    assert (fed(counts[:129]).result().reason == Reason.TOO_SHORT).all()
    assert (OnlineFlow(3).result().reason == Reason.TOO_SHORT).all()
    found = fed(counts).result()
    assert (found.reason[2] == Reason.CONSTANT_EFFERENT).all()
    assert (found.reason[:2, 2] == Reason.CONSTANT_AFFERENT).all()
    assert_array_equal(np.isnan(found.flow), found.reason > 0)
    assert_array_equal(np.isnan(found.p_value), found.reason > 0)


def test_nan_is_missing():
    counts, valid = driven_counts(600, seed=8), np.arange(600) != 300
    with_nan = counts.astype(float)
    with_nan[300, 1] = np.nan
    assert_same(fed(with_nan), fed(counts, valid))


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ([1, 2], r"shape \[time, 2\]"),
        ([[1, 2, 3]], r"shape \[time, 2\]"),
        ([[1, 1], [0, -1]], r"counts\[1, 1\] is -1"),
        ([[0.5, 1]], "use causal_flow"),
        ([[np.inf, 1]], "is inf"),
    ],
)
def test_refuses_what_are_not_counts_and_is_left_as_it_was(counts, words):
    online = OnlineFlow(2)
    with pytest.raises(ValueError, match=words):
        online.feed(counts)
    assert online.bins == 0
