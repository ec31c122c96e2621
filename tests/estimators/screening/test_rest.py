import numpy as np
import pytest
from scipy.stats import spearmanr

from estimators.registry import Options, estimate
from estimators.screening import Rules, screen
from estimators.screening.twins import find_twins
from estimators.spikes import Spikes
from sim_hardware.tissue import build_tissue
from tests.estimators.screening.arrays import (
    ALL,
    RATE,
    SECONDS,
    as_counts,
    as_spikes,
    cortex,
    culture,
    hiss,
    knock,
    seconds_of,
    silenced,
    together,
)

both_forms = pytest.mark.parametrize("form", [as_spikes, as_counts])
CLEAN = cortex()
BUSIEST = np.argsort(-np.bincount(CLEAN[:, 1].astype(int))).tolist()


def scores(spikes, name="correlation", rules=None):
    return estimate(name, spikes, Options(surrogates=0), screening=screen(spikes, rules)).site_score


@both_forms
@pytest.mark.parametrize("tissue", [cortex, culture])
@pytest.mark.parametrize("seed", range(3))
def test_sound_tissue_loses_nothing(form, tissue, seed):
    found = screen(form(tissue(seed)))
    assert not (found.masked or found.excluded or found.mains or found.state_change_ticks)
    assert not len(found.twins) and not len(found.erased)


@both_forms
@pytest.mark.parametrize("channels", [ALL, ALL[:32]])
def test_knocks_are_masked_and_little_else(form, channels):
    starts_s = np.array([30, 100, 230])
    spikes = form(CLEAN, *(knock(start, channels) for start in starts_s))
    found = screen(spikes)
    expected = np.c_[starts_s, starts_s + 0.6]
    assert seconds_of(found.masked, spikes) == pytest.approx(expected, abs=0.11)
    assert not found.excluded and not len(found.twins)


@pytest.mark.parametrize("name", ["fcf", "correlation", "joint-projection"])
def test_a_knock_in_the_last_tenth_does_not_decide_the_ranking(name):
    knocked, wanted = as_spikes(CLEAN, knock(230), knock(60)), scores(as_spikes(CLEAN), name)
    assert spearmanr(scores(knocked, name), wanted).statistic > 0.95
    assert spearmanr(scores(knocked, name, Rules(enabled=False)), wanted).statistic < 0.9


def test_in_a_culture_timing_tells_a_knock_from_a_burst():
    spikes = as_spikes(culture(), knock(200))
    assert seconds_of(screen(spikes).masked, spikes) == pytest.approx(
        np.array([[200, 200.6]]), abs=0.05
    )


def test_where_counts_cannot_tell_the_user_decides():
    spikes = as_counts(hiss(ALL, 0, SECONDS, 2), knock(100))
    unsure = screen(spikes)
    assert not unsure.masked and seconds_of(unsure.doubtful, spikes)[0, 0] == 100
    assert screen(spikes, Rules(synchrony="artefact")).masked
    accepted = screen(spikes, Rules(synchrony="neural"))
    assert not (accepted.masked or accepted.doubtful)


def test_what_reaches_most_wells_at_once_is_an_artefact():
    spikes = as_counts(hiss(ALL, 0, SECONDS, 2), knock(100))
    assert screen(spikes, Rules(wells=(ALL // 8).tolist())).masked


@both_forms
def test_a_loose_connector_is_named_with_its_time(form):
    dead, noisy = BUSIEST[:12], BUSIEST[20:28]
    spikes = form(silenced(CLEAN, dead, 150, SECONDS), hiss(noisy, 150, SECONDS, 100))
    found = screen(spikes)
    faults = dict.fromkeys(dead, "fell silent") | dict.fromkeys(noisy, "turned noisy")
    assert found.excluded == faults and not found.masked and not found.state_change_ticks
    assert seconds_of(found.faulty, spikes)[:, 0] == pytest.approx(150, abs=5)


@both_forms
def test_a_fast_channel_that_dies_early_is_not_called_noisy(form):
    rows = silenced(np.r_[CLEAN, hiss([0], 0, SECONDS, 70)], [0], 90, SECONDS)
    assert screen(form(rows)).excluded == {0: "fell silent"}


@both_forms
def test_a_drop_out_is_missing_time_and_not_silence(form):
    spikes = form(silenced(CLEAN, ALL, 80, 140))
    found = screen(spikes)
    assert [each.cause for each in found.masked] == ["drop-out"] and not found.excluded
    assert found.apply(spikes).observed_s == pytest.approx(180, abs=0.5)


@both_forms
def test_one_channels_wild_bins_cost_only_their_time(form):
    found = screen(form(CLEAN, hiss([7], 50, 50.3, 900)))
    assert [(each.cause, each.channels) for each in found.masked] == [("wild bins", [7])]
    assert not found.excluded


@both_forms
def test_a_change_of_state_is_told_and_blames_no_channel(form):
    kept = (CLEAN[:, 0] < 130) | (np.random.default_rng(0).random(len(CLEAN)) < 0.3)
    spikes = form(CLEAN[kept])
    found = screen(spikes)
    assert np.divide(found.state_change_ticks, spikes.ticks_per_second) == pytest.approx(
        [130], abs=5
    )
    assert not found.excluded and not found.masked


@pytest.mark.parametrize("hz", [50, 60])
def test_mains_pick_up_is_found_at_its_frequency(hz):
    found = screen(as_spikes(CLEAN, together(np.arange(0, SECONDS, 1 / (hz + 0.02)), [3, 9], 0.3)))
    assert found.mains_hz == hz and found.excluded == dict.fromkeys([3, 9], "mains pick-up")


@both_forms
def test_a_copy_does_not_raise_its_twin_and_both_stay_sites(form):
    original, spare = BUSIEST[5], BUSIEST[-1]
    rest = silenced(CLEAN, [spare], 0, SECONDS)
    copied = form(rest, together(CLEAN[CLEAN[:, 1] == original, 0], [spare], 0.95, 0.00003))
    assert screen(copied).twins.tolist() == [sorted([original, spare])]
    alone, beside = scores(form(rest)), scores(copied)
    assert beside[original] == pytest.approx(alone[original]) and np.isfinite(beside[spare])
    assert scores(copied, rules=Rules(enabled=False))[original] > 1.1 * alone[original]


def test_twins_shares_equal_a_plain_count():
    original = BUSIEST[10]
    spikes = as_spikes(CLEAN, together(CLEAN[CLEAN[:, 1] == original, 0], [BUSIEST[11]], 0.5, 5e-5))
    (pair,), (shares,) = find_twins(spikes)
    first, second = (spikes.ticks[spikes.channel_index == each] for each in pair)
    shared = sum(np.abs(second - tick).min() <= RATE / 2000 for tick in first)
    assert shares == pytest.approx([shared / len(first), shared / len(second)], abs=0.02)


def test_the_user_adds_and_restores_spans_and_channels():
    spikes = as_spikes(CLEAN, knock(30), knock(100), hiss([4, 5], 150, SECONDS, 100))
    rules = Rules(
        mask=[(10 * RATE, 12 * RATE)],
        keep=[(29 * RATE, 32 * RATE)],
        drop_channels=[1],
        keep_channels=[4],
    )
    found = screen(spikes, rules)
    assert seconds_of(found.masked, spikes)[:, 0] == pytest.approx([10, 100], abs=0.05)
    assert found.excluded == {1: "the user asked", 5: "turned noisy"}


@pytest.mark.parametrize("seconds", [0, 0.01, 1, 7])
@pytest.mark.parametrize("rows", [CLEAN, CLEAN[:0], CLEAN[CLEAN[:, 1] == 0]])
def test_next_to_no_data_gives_no_mask_and_no_error(rows, seconds):
    assert not screen(as_spikes(rows).within((0, round(seconds * RATE)))).masked


@pytest.mark.parametrize("bin_ticks", [1, RATE // 20])
def test_clusters_that_burst_side_by_side_are_no_knock_on_their_bank(bin_ticks):
    tissue = build_tissue("utah", seed=0)
    ticks, indices = tissue.advance(40 * RATE)
    ones, observed = np.ones(len(ticks), np.int32), np.array([[0, 40 * RATE]])
    spikes = Spikes(ticks // bin_ticks * bin_ticks, indices, ones, observed, 96, RATE, bin_ticks)
    for start_s in range(0, 30, 5):
        assert not screen(spikes.within((start_s * RATE, (start_s + 15) * RATE))).masked
