import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ks_2samp

from estimators import ks
from estimators.effects import (
    TrialCounts,
    Windows,
    continuous_effect,
    effect_against_shams,
    overall_effect,
    peri_stimulus_histogram,
    stimulation_effect,
    trial_counts,
)
from estimators.spikes import Spikes
from tests.estimators.synthetic_spikes import slow_noise, spikes_from_counts


def plain_ks(first, second):
    pairs = zip(np.moveaxis(first, 2, 0), np.moveaxis(second, 2, 0), strict=True)
    return np.array([ks_2samp(a.ravel(), b.ravel(), method="asymp").statistic for a, b in pairs])


def bursty_trials(rng, n=30, channels=8, gain=1.0):
    rate = np.exp(slow_noise(rng, (n, 90, channels), 0.97, axis=1)) / 2
    before, after = rng.poisson(rate[:, 20:48]), rng.poisson(gain * rate[:, 62:])
    return TrialCounts(before, after, np.ones(n, dtype=bool), 0.007)


@pytest.mark.parametrize("scale", [0, 1, 100_000])
@pytest.mark.parametrize("max_cells", [50, 1_000_000])
def test_ks_equals_scipy(scale, max_cells, monkeypatch):
    monkeypatch.setattr(ks, "_MAX_CELLS", max_cells)
    rng = np.random.default_rng(0)
    made, shams = bursty_trials(rng, gain=2), bursty_trials(rng, n=11)
    usable = np.arange(30) % 4 > 0
    trials = TrialCounts(made.before * scale, made.after * scale, usable, 0.007)
    before, after = trials.before[usable], trials.after[usable]

    effect = stimulation_effect(trials, swaps=9)
    assert effect.trials == 22
    assert effect.ks == pytest.approx(plain_ks(before, after))
    assert effect.rate_change_hz == pytest.approx((after - before).mean(axis=(0, 1)) / 0.007)
    assert effect_against_shams(trials, shams).ks == pytest.approx(plain_ks(after, shams.after))


def test_continuous_effect_equals_scipy_and_all_possible_swaps():
    before, after = np.random.default_rng(1).normal(size=(2, 5, 12, 3))
    after[:, :, 0] += 0.8
    effect = continuous_effect(before, after, swaps=9999)
    swaps = [np.array(bits)[:, None, None] for bits in itertools.product([0, 1], repeat=5)]
    exact = np.array(
        [plain_ks(np.where(s, before, after), np.where(s, after, before)) for s in swaps]
    )
    assert effect.ks == pytest.approx(exact[0])
    assert effect.p_value == pytest.approx((exact >= exact[0] - 1e-9).mean(axis=0), abs=0.02)
    assert effect.null_ks == pytest.approx(exact.mean(axis=0), abs=0.005)


def test_false_positive_rates_on_correlated_counts():
    rng = np.random.default_rng(2)
    rejected = []
    for seed in range(150):
        trials, shams = bursty_trials(rng, channels=10), bursty_trials(rng, 15, channels=10)
        swapped = stimulation_effect(trials, swaps=99, seed=seed)
        relabelled = effect_against_shams(trials, shams, swaps=99, seed=seed)
        rejected.append([swapped.p_value <= 0.05, relabelled.p_value <= 0.05])
    assert np.mean(rejected, axis=(0, 2)) == pytest.approx([0.05, 0.05], abs=0.02)


def test_shams_undo_the_bias_of_a_trigger():
    rng = np.random.default_rng(3)
    rejected = []
    for seed in range(200):
        trials, shams = (
            replace(pool, usable=pool.before.sum(axis=(1, 2)) < 7)
            for pool in (bursty_trials(rng, n=200, channels=1) for _ in range(2))
        )
        swapped = stimulation_effect(trials, swaps=99, seed=seed)
        relabelled = effect_against_shams(trials, shams, swaps=99, seed=seed)
        rejected.append([swapped.p_value[0] <= 0.05, relabelled.p_value[0] <= 0.05])
    before_against_after, against_shams = np.mean(rejected, axis=0)
    assert before_against_after > 0.9
    assert against_shams <= 0.07


@pytest.mark.parametrize("with_shams", [False, True])
def test_overall_effect_is_found_and_its_interval_covers(with_shams):
    rng = np.random.default_rng(4)
    gain = np.r_[2.5, 2.5, 2.5, 1, 1, 1]
    found, absent = [], []
    for seed in range(100):
        trials = bursty_trials(rng, channels=6, gain=gain)
        shams = bursty_trials(rng, channels=6) if with_shams else None
        found.append(overall_effect(trials, gain > 1, shams=shams, swaps=99, seed=seed))
        absent.append(overall_effect(trials, [3, 4, 5], shams=shams, swaps=99, seed=seed))
    truth = np.mean([effect.mean_ks for effect in found])
    assert 0.88 <= np.mean([e.interval[0] <= truth <= e.interval[1] for e in found]) < 1
    assert np.mean([effect.p_value <= 0.05 for effect in found]) > 0.95
    assert np.mean([effect.p_value <= 0.05 for effect in absent]) <= 0.1


def test_windows_lie_where_they_are_said_to():
    counts = np.zeros((2000, 1), dtype=int)
    counts[[793, 794, 989, 990, 1123, 1124, 1319, 1320], 0] = 2 ** np.arange(8)
    trials = trial_counts(spikes_from_counts(counts), [1000], [1120], Windows())
    assert trials.before[0, :, 0].tolist() == [2, *[0] * 26, 4]
    assert trials.after[0, :, 0].tolist() == [32, *[0] * 26, 64]


@given(
    resolution=st.integers(1, 250),
    phase=st.integers(-300, 0),
    onset=st.integers(1000, 1300),
    length=st.integers(0, 130),
    gap_ms=st.sampled_from([0.0, 4.0]),
    blanked=st.booleans(),
)
def test_no_source_bin_lets_the_train_into_a_window(
    resolution, phase, onset, length, gap_ms, blanked
):
    starts = np.arange(phase, 3000, resolution)
    touched = (starts < onset + max(length, 1)) & (starts + resolution > onset)
    spikes = spikes_from_counts(np.c_[touched, ~touched].astype(int), resolution, phase)
    if blanked:
        spikes = spikes.without(np.c_[starts, starts + resolution][touched])
    trials = trial_counts(spikes, [onset], [onset + length], Windows(7, 200, gap_ms, gap_ms))
    assert trials.usable[0]
    for window in (trials.before[0], trials.after[0]):
        assert (window == [0, spikes.bin_ticks(7) // resolution]).all()
    histogram = peri_stimulus_histogram(spikes, [onset])
    assert not histogram.rate_hz[histogram.edges_ms[1:] <= 0, 0].any()


def test_a_trial_that_touches_missing_time_is_unusable():
    spikes = spikes_from_counts(np.ones((5000, 1), dtype=int))
    spikes = spikes.without([[990, 1124], [1989, 1990], [3319, 3320]])
    onsets = np.array([100, 1000, 2000, 3000, 4000, 4800])
    trials = trial_counts(spikes, onsets, onsets + 120, Windows())
    assert trials.usable.tolist() == [False, True, False, False, True, False]
    # The second trial was blanked and the fifth, like a sham, was not.
    assert (trials.after[1] == trials.after[4]).all()


@pytest.mark.parametrize("onsets", [[], [10]])
def test_no_usable_trial_gives_nan(onsets):
    trials = trial_counts(spikes_from_counts(np.ones((500, 2), int)), onsets, onsets, Windows())
    for effect in (stimulation_effect(trials), effect_against_shams(trials, trials)):
        assert effect.trials == 0
        assert np.isnan([effect.ks, effect.p_value, effect.null_ks, effect.rate_change_hz]).all()
    assert np.isnan(overall_effect(trials, [0]).p_value)


def test_histogram_averages_over_observed_time_only():
    spikes = spikes_from_counts(np.ones((3000, 1), dtype=int))
    spikes = spikes.without([[1000, 1020], [2000, 2011], [1985, 1986]])
    histogram = peri_stimulus_histogram(spikes, [1000, 2000], (-20, 30), 10)
    assert histogram.edges_ms == pytest.approx([-20, -10, 0, 10, 20, 30])
    assert histogram.trials.tolist() == [1, 2, 0, 0, 2]
    np.testing.assert_allclose(histogram.rate_hz[:, 0], [1000, 1000, np.nan, np.nan, 1000])


def test_bad_input_is_refused():
    spikes = spikes_from_counts(np.ones((10, 1), dtype=int))
    with pytest.raises(ValueError, match="not before it"):
        trial_counts(spikes, [5], [4], Windows())
    with pytest.raises(ValueError, match="exceed the limit"):
        trial_counts(spikes, [5], [6], Windows(length_ms=1e12))
    with pytest.raises(ValueError, match="gaps not negative"):
        Windows(after_gap_ms=-1)
    with pytest.raises(ValueError, match="NaN"):
        continuous_effect(np.full((2, 2, 2), np.nan), np.zeros((2, 2, 2)))


def test_an_organoid_responds_only_at_the_true_onsets(shared_data):
    table = pd.read_csv(shared_data / "organoid-stim/spikes.csv").sort_values("time")
    table = table[table.groupby("channel")["time"].transform("size") > 90]
    ticks = (table["time"].to_numpy() * 20_000).round().astype(np.int64)
    channels = pd.factorize(table["channel"])[0].astype(np.int32)
    observed = np.array([[ticks[0], ticks[-1] + 1]])
    spikes = Spikes(ticks, channels, np.ones_like(channels), observed, 89, 20_000.0)
    onsets = (np.loadtxt(shared_data / "organoid-stim/stim.csv") * 20_000).round()
    true, moved = (
        (stimulation_effect(trial_counts(spikes, at, at, Windows())).p_value <= 0.05).sum()
        for at in (onsets, onsets + 50_000)
    )
    assert 53 <= true <= 63
    assert moved <= 2


def test_windows_give_their_reach_and_their_gaps_in_ticks():
    windows = Windows(length_ms=200, before_gap_ms=10, after_gap_ms=4)
    assert (windows.before_reach_ms, windows.after_reach_ms, windows.reach_ms) == (210, 204, 210)
    assert windows.gap_ticks(24_414.0625) == (244, 98)
    assert windows.with_gaps([(3000, 6600)], 30_000).tolist() == [[2700, 6720]]
    assert windows.with_gaps([], 30_000).shape == (0, 2)
