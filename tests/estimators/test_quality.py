import numpy as np

from estimators.quality import screen_channels
from tests.estimators.synthetic_spikes import spikes_from_counts


def test_each_fault_is_named_and_a_sparse_culture_electrode_passes():
    counts = np.zeros((600, 5), dtype=int)
    counts[:29, 1] = counts[:300, 2] = 1
    counts[:, 3:] = 300, 301
    spikes = spikes_from_counts(counts, bin_ticks=1000)
    assert screen_channels(spikes) == {0: "dead", 1: "nearly silent", 4: "runaway"}
    assert screen_channels(spikes, min_spikes=29, max_rate_hz=301) == {0: "dead"}


def test_missing_time_does_not_hide_a_runaway():
    spikes = spikes_from_counts(np.full((600, 1), 400), bin_ticks=1000)
    assert screen_channels(spikes.without([[10_000, 590_000]])) == {0: "runaway"}
    assert screen_channels(spikes.within([])) == {0: "dead"}
