import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators import intervals
from estimators.spikes import Spikes

spans = st.lists(st.tuples(st.integers(-20, 40), st.integers(-20, 40)), max_size=6)


def as_set(some):
    return {tick for start, stop in some for tick in range(start, stop)}


@given(spans, spans)
def test_interval_algebra_agrees_with_sets_of_ticks(first, second):
    merged = intervals.merge(first)
    assert as_set(merged) == as_set(first)
    assert (np.diff(merged.ravel()) > 0).all()
    assert as_set(intervals.subtract(merged, second)) == as_set(first) - as_set(second)
    assert as_set(intervals.intersect(merged, second)) == as_set(first) & as_set(second)


@given(st.lists(st.integers(-20, 39), max_size=50), spans, st.integers(1, 7))
def test_bins_count_observed_spikes_and_flag_any_that_touch_a_gap(ticks, gaps, width):
    ticks = np.sort(ticks).astype(np.int64)
    channel = (ticks % 2).astype(np.int32)
    whole = Spikes(ticks, channel, np.ones(len(ticks), np.int32), np.array([[-20, 40]]), 2, 1e3)
    counts, valid = whole.without(gaps).binned(width, -20, 60 // width)
    for index in range(60 // width):
        inside = set(range(-20 + index * width, -20 + (index + 1) * width))
        seen = [tick for tick in ticks if tick in inside - as_set(gaps)]
        assert counts[index].tolist() == [sum(t % 2 == c for t in seen) for c in (0, 1)]
        assert valid[index] == (not inside & as_set(gaps))


def test_an_absurd_duration_is_refused_before_memory_is_taken():
    none = np.empty(0, np.int32)
    spikes = Spikes(none.astype(np.int64), none, none, np.array([[0, 10**15]]), 96, 1e3)
    with pytest.raises(ValueError, match="exceed the limit"):
        spikes.binned(60)
