import numpy as np
import pytest

from estimators.effects import stimulation_effect
from sim_hardware.tissue import TISSUES, build_tissue
from testkit.experiments import cluster_states, first_channels, stimulate_sites

SECOND = 30_000


def train(tissue, onset_tick=3000, amplitude_ua=15.0, channel_index=4, duration_ticks=3600):
    tissue.stimulate(
        channel_index,
        onset_tick,
        duration_ticks,
        amplitude_ua=amplitude_ua,
        phase_width_us=200,
        frequency_hz=200,
    )
    return tissue


def events(tissue, *stops):
    return np.hstack([tissue.advance(stop) for stop in stops or [SECOND]]).T.tolist()


@pytest.fixture(scope="module")
def untouched():
    return events(build_tissue("utah", 0))


@pytest.mark.parametrize(("model", "channels"), [("utah", 96), ("paper", 100)])
def test_spikes_are_ordered_distinct_and_within_the_call(model, channels):
    tissue = build_tissue(model, 0)
    assert tissue.channels == tuple(str(number + 1) for number in range(channels))
    assert tissue.now_tick == 0
    tissue.advance(SECOND)
    ticks, channel_index = tissue.advance(11 * SECOND)
    assert (ticks.dtype, channel_index.dtype) == (np.int64, np.int32)
    assert ticks[0] >= SECOND and ticks[-1] < tissue.now_tick == 11 * SECOND
    assert (np.diff(ticks) >= 0).all()
    assert len(np.unique(ticks * channels + channel_index)) == len(ticks)
    assert set(channel_index) == set(range(channels))


def test_a_run_does_not_depend_on_how_it_is_cut():
    whole, cut = (train(train(build_tissue("utah", 0), 3007), 5000) for _ in range(2))
    stops = np.sort(np.random.default_rng(0).integers(2000, size=300)) * 15
    assert events(cut, *stops, SECOND) == events(whole)


def test_run_seed_restarts_the_same_array_and_seed_makes_another(untouched):
    first, again = build_tissue("utah", 0), build_tissue("utah", 0, run_seed=0)
    assert np.array_equal(first.cluster_links, again.cluster_links)
    assert not np.array_equal(first.cluster_links, build_tissue("utah", 1).cluster_links)
    assert events(first) == untouched != events(again)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("model", TISSUES)
def test_every_cluster_switches_on_and_off(model, seed):
    states = cluster_states(build_tissue(model, seed), 60)
    assert states.activations.min() >= 10
    assert states.fraction_on.min() > 0.02 and states.fraction_on.max() < 0.4
    if model == "utah":
        assert states.mean_on_s.min() > 0.1 and states.mean_on_s.max() < 0.7
        assert np.median(states.mean_on_s) > 0.3


def test_a_train_changes_nothing_before_its_onset(untouched):
    stimulated = train(build_tissue("utah", 0), onset_tick=15_001)
    before = events(stimulated, 15_015)
    assert before == [event for event in untouched if event[0] < 15_015]
    assert before + events(stimulated) != untouched


def test_no_current_no_light_no_response_and_cancelling_all_leave_rest_alone(untouched):
    dark, cancelled = build_tissue("utah", 0), train(build_tissue("utah", 0))
    dark.illuminate(4, 3000, 3600, power_mw=0)
    cancelled.cancel()
    assert events(dark) == events(cancelled) == untouched
    assert events(train(build_tissue("utah", 0), amplitude_ua=0)) == untouched
    assert events(train(build_tissue("utah", 0, responsive=False))) == untouched


def test_cancel_cuts_a_running_train_short():
    cancelled = train(build_tissue("utah", 0))
    before = events(cancelled, 4500)
    cancelled.cancel()
    assert before + events(cancelled) == events(train(build_tissue("utah", 0), duration_ticks=1500))


def test_three_milliwatts_equal_the_reference_train():
    lit = build_tissue("utah", 0)
    lit.illuminate(4, 3000, 3600, power_mw=3)
    assert events(lit) == events(train(build_tissue("utah", 0)))


def test_the_effect_outlasts_the_train_grows_with_current_and_reaches_followers():
    changes_hz = []
    for amplitude_ua in (0, 7, 30):
        tissue = build_tissue("utah", 0)
        hub = tissue.cluster_links.sum(axis=0).argmax()
        site = first_channels(tissue)[hub]
        (trials,) = stimulate_sites(tissue, [site], 40, amplitude_ua=amplitude_ua)
        changes_hz.append(stimulation_effect(trials, swaps=0).rate_change_hz)
    own = tissue.cluster_of_channel == hub
    follows = tissue.cluster_links[tissue.cluster_of_channel, hub]
    none, weak, strong = (change[own | follows].mean() for change in changes_hz)
    assert abs(none) < 10 < weak < strong
    assert changes_hz[-1][follows].mean() > 20 > changes_hz[-1][~own & ~follows].mean()


def test_a_fork_has_the_same_future_and_leaves_the_original_alone():
    tissue, untouched = build_tissue("utah", 0), build_tissue("utah", 0)
    same, stimulated = tissue.fork(), tissue.fork()
    train(stimulated)
    futures = [each.advance(15_000)[0].tolist() for each in (stimulated, same, tissue, untouched)]
    assert futures[0] != futures[1] == futures[2] == futures[3]


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda tissue: tissue.advance(37), "multiple of 15"),
        (lambda tissue: tissue.advance(15), "no earlier than 30"),
        (lambda tissue: train(tissue, onset_tick=29), "onset tick 29 has passed"),
        (lambda tissue: train(tissue, channel_index=-1), "use 0 to 95"),
        (lambda tissue: train(tissue, channel_index=96), "use 0 to 95"),
        (lambda tissue: train(tissue, amplitude_ua=np.nan), "amplitude_ua is nan"),
        (lambda tissue: train(tissue, duration_ticks=-1), "duration_ticks is -1"),
        (lambda tissue: tissue.illuminate(0, 30, 30, power_mw=-2), "power_mw is -2"),
        (lambda _: build_tissue("mouse", 0), "use utah or paper"),
        (lambda _: build_tissue("utah", -1), "seed is -1"),
    ],
)
def test_misuse_is_refused(misuse, message):
    tissue = build_tissue("utah", 0)
    tissue.advance(30)
    with pytest.raises(ValueError, match=message):
        misuse(tissue)
