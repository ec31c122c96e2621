import numpy as np
import pytest

from estimators.effects import Windows, overall_effect
from estimators.screening import Artefact, Rules, Screening, measure_artefact, without_mishaps
from estimators.screening.stimulus import fades_like_a_response
from estimators.screening.trials import crowded_trials, screen_trials
from tests.estimators.screening.arrays import ALL, RATE, N, as_spikes, cortex, hiss, knock, silenced

SECONDS = 66
ONSETS_S = 3 + 2 * np.arange(30)
TRAINS = (np.c_[ONSETS_S, ONSETS_S + 0.12] * RATE).round().astype(np.int64)
CLEAN, WINDOWS = cortex(seconds=SECONDS), Windows()


def after_trains(channels, start_ms, stop_ms, hz, seed=0):
    rng, offsets_s = np.random.default_rng(seed), ONSETS_S + 0.12
    return np.concatenate(
        [hiss(channels, at + start_ms / 1000, at + stop_ms / 1000, hz, rng) for at in offsets_s]
    )


def recorded(*parts):
    return as_spikes(*parts, seconds=SECONDS).without(TRAINS)


def p_value(spikes):
    counts = measure_artefact(spikes, TRAINS).count(spikes, TRAINS, WINDOWS)
    return overall_effect(counts, np.ones(N, bool), swaps=99, seed=0).p_value


@pytest.mark.parametrize("trains", [1, 4, 30])
@pytest.mark.parametrize("ms", [5, 15, 40])
def test_its_length_is_measured_from_the_first_train(ms, trains):
    found = measure_artefact(recorded(CLEAN, after_trains(ALL, 0, ms, 500)), TRAINS[:trains])
    assert found.after_ms.min() >= ms and np.median(found.after_ms) <= ms + 3


def test_each_channel_has_its_own_length():
    near = after_trains(ALL[:6], 0, 30, 500)
    found = measure_artefact(recorded(CLEAN, near, after_trains(ALL, 0, 8, 500, seed=1)), TRAINS)
    assert found.after_ms[:6] == pytest.approx(31, abs=3)
    assert np.median(found.after_ms[6:]) == pytest.approx(9, abs=2)


def test_an_artefact_makes_effects_no_more_often_than_chance():
    lengths_ms = np.linspace(2, 40, 40)
    p_values = [
        p_value(recorded(cortex(seed, SECONDS), after_trains(ALL, 0, ms, 500, seed)))
        for seed, ms in enumerate(lengths_ms)
    ]
    assert np.sum(np.less_equal(p_values, 0.05)) <= 5  # more has a chance of 1.4 %


def test_a_response_under_it_is_still_found():
    response = after_trains(ALL[:10], 0, 150, 30, seed=1)
    assert not measure_artefact(recorded(CLEAN, response), TRAINS).after_ms.any()
    assert p_value(recorded(CLEAN, response, after_trains(ALL, 0, 15, 500))) <= 0.01


def test_channels_on_which_it_fills_the_window_are_withheld():
    spikes = recorded(CLEAN, after_trains([2, 3], 0, 170, 800))
    found = measure_artefact(spikes, TRAINS)
    assert np.flatnonzero(found.withheld(WINDOWS)).tolist() == [2, 3]
    assert not found.count(spikes, TRAINS, WINDOWS).after[:, :, 2:4].any()


def test_an_evoked_network_burst_is_no_artefact():
    rng = np.random.default_rng(0)
    # Each peaks at its own time, so that their mean is as level as an artefact.
    bursts = [
        np.c_[rng.normal(onset_s + rng.uniform(0.08, 0.36), 0.07, 150 * N), np.repeat(ALL, 150)]
        for onset_s in ONSETS_S
    ]
    assert not measure_artefact(recorded(CLEAN, *bursts), TRAINS).withheld(WINDOWS).any()


def test_saturated_amplifiers_are_not_a_pause_in_firing():
    rows = CLEAN
    for onset_s in ONSETS_S:
        rows = silenced(rows, ALL, onset_s, onset_s + 0.145)
    found = measure_artefact(recorded(rows), TRAINS)
    assert found.cause == "saturation" and found.after_ms == pytest.approx(26, abs=3)


def test_a_stimulator_that_runs_early_moves_the_first_window():
    found = measure_artefact(recorded(CLEAN, after_trains(ALL, -150, -120, 500)), TRAINS)
    assert found.before_ms == pytest.approx(31, abs=3)


def test_a_knock_costs_its_trial_and_an_evoked_volley_costs_none():
    knocked = recorded(CLEAN, knock(ONSETS_S[7] + 0.15, length_s=0.1))
    left = without_mishaps(knocked, TRAINS, Rules())
    usable = measure_artefact(left, TRAINS).count(left, TRAINS, WINDOWS).usable
    assert np.flatnonzero(~usable).tolist() == [7]
    volleys = recorded(CLEAN, after_trains(ALL, 20, 21, 2000))
    assert not screen_trials(volleys, [TRAINS], Rules(), Screening()).masked


def test_windows_in_an_earlier_response_are_counted():
    spikes, at_4_hz = recorded(CLEAN), np.c_[np.arange(10), np.arange(10)] * RATE // 4
    assert crowded_trials(spikes, at_4_hz, at_4_hz, WINDOWS, 1.0) == (9, 0)
    assert crowded_trials(spikes, TRAINS, TRAINS, WINDOWS, 1.0) == (0, 0)


@pytest.mark.parametrize(
    ("first_hz", "fading_ms", "is_response"),
    [(450, 25, True), (1500, 25, False), (450, 4, False), (450, np.inf, False)],
    ids=["slowly", "from too fast a rate", "at once", "not at all, and then it ends"],
)
def test_a_rise_may_be_a_response_by_how_it_fades(first_hz, fading_ms, is_response):
    steps = [
        after_trains(ALL[:6], ms, ms + 2, first_hz * np.exp(-ms / fading_ms), seed=ms)
        for ms in range(0, 30 if fading_ms == np.inf else 100, 2)
    ]
    spikes = recorded(CLEAN, *steps)
    found = measure_artefact(spikes, TRAINS)
    assert found.after_ms[:6].all()
    assert fades_like_a_response(spikes, TRAINS, found, Artefact.none(N)) == is_response
