from dataclasses import replace

import numpy as np
import pytest
from scipy import io

from estimators import registry
from estimators.agc import track
from estimators.predictors.rest import only_channels
from sim_hardware.networks.changing_hub import ChangingHub
from testkit.experiments import record
from testkit.hub import tally, true_signs
from tests.estimators.synthetic_spikes import spikes_from_counts

METHODS = ["fast", "literal"]
FIELDS = ["links", "deviance", "noncentrality", "noncentrality_log_sd"]
SMALL = {"memory_s": 4, "history_ms": (10, 40)}


def chain(seed, seconds=12):
    """Channel 0 excites channel 1, and channel 2 is alone."""
    rng = np.random.default_rng(seed)
    fired = rng.random((seconds * 1000, 3)) < 0.05
    fired[3:, 1] |= fired[:-3, 0] & (rng.random(len(fired) - 3) < 0.5)
    return fired


@pytest.fixture(scope="module")
def authors_spikes(shared_data):
    return spikes_from_counts(io.loadmat(shared_data / "reference" / "agc_sim.mat")["resp"])


def test_the_authors_simulation_gives_its_ten_links(authors_spikes):
    tracking = track(authors_spikes)
    for time_s in (40, 120):
        links = tracking.links[time_s - 1]
        found, false = tally(links, true_signs(time_s))
        assert found == 1 and false <= 1 / 46
        assert links[5, 7] < 0 < links[1, 5] and links[1, 7] == 0


def test_the_literal_method_gives_the_same_links_and_nearly_the_same_deviances(authors_spikes):
    spikes = authors_spikes.within([0, 40_000])
    literal = track(spikes, method="literal", penalty=0.45, step_s=10)
    assert tally(literal.links[-1], true_signs(40)) == (1, 0)
    assert literal.deviance[-1] == pytest.approx(track(spikes).deviance[-1], 0.1, 2.5, nan_ok=True)


def test_fresh_simulations_are_detected_with_few_false_alarms():
    scores = []
    for seed in range(6):
        links = track(record(ChangingHub(seed), 120), online=True, step_s=5).links
        scores += [tally(links[t // 5 - 1], true_signs(t)) for t in (30, 35, 40, 110, 115, 120)]
    found, false = np.mean(scores, axis=0)
    assert found >= 0.9 and false < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_online_maps_do_not_depend_on_the_future_and_offline_ones_do(method):
    fired, other = chain(0), chain(0)
    other[8000:] = np.random.default_rng(1).random((4000, 3)) < 0.3
    past = [[2000, 2050, 0]]
    futures = [(fired, past), (other, [*past, [8000, 8050, 0]]), (fired[:8000], past)]
    for online in (True, False):
        first, *others = (
            track(spikes_from_counts(counts), stimuli, online=online, method=method, **SMALL)
            for counts, stimuli in futures
        )
        assert first.links[7, 1, 0] > 0
        for second in others:
            same = [
                np.array_equal(getattr(first, name)[:8], getattr(second, name)[:8], equal_nan=True)
                for name in FIELDS
            ]
            assert all(same) == online


@pytest.mark.parametrize("method", METHODS)
def test_a_site_that_is_first_stimulated_later_changes_no_online_map(method):
    spikes = spikes_from_counts(chain(0))
    first, second = (
        track(spikes, stimuli, online=True, method=method, **SMALL).deviance[:8]
        for stimuli in ([], [[8000, 8050, 3]])
    )
    assert first == pytest.approx(second, rel=1e-5, nan_ok=True)


@pytest.mark.parametrize("method", METHODS)
def test_gaps_are_not_taken_for_shared_silence(method):
    fired = np.random.default_rng(0).random((20_000, 3)) < 0.1
    gaps = [[start, start + 300] for start in range(500, 20_000, 1000)]
    masked = spikes_from_counts(fired).without(gaps)
    silent = replace(masked, observed=np.array([[0, 20_000]]))
    assert np.nanmax(track(masked, method=method, **SMALL).deviance[-1]) < 12
    assert np.nanmedian(track(silent, method=method, **SMALL).deviance[-1]) > 12


@pytest.mark.parametrize("method", METHODS)
def test_a_stimulus_that_drives_two_channels_is_no_link_between_them(method):
    chance = np.full((20_000, 3), 0.03)
    stimuli = [[onset, onset + 30, 0] for onset in range(300, 19_900, 410)]
    for onset, _, _ in stimuli:
        chance[onset : onset + 20, 0] = chance[onset + 20 : onset + 40, 1] = 0.4
    spikes = spikes_from_counts(np.random.default_rng(0).random(chance.shape) < chance)
    assert track(spikes, method=method, **SMALL).links[-1, 1, 0] > 0.9
    assert np.nanmax(track(spikes, stimuli, method=method, **SMALL).deviance[-1]) < 12


@pytest.mark.parametrize("method", METHODS)
def test_a_silent_channel_is_untested_and_a_duplicate_does_no_harm(method):
    fired = chain(0)
    fired = np.column_stack([fired, fired[:, 2], np.zeros(len(fired), bool)])
    links = track(spikes_from_counts(fired), method=method, penalty=0.45, **SMALL).links[-1]
    assert np.isnan(links[4]).all() and np.isnan(links[:, 4]).all()
    assert np.argwhere(np.abs(links) > 0).tolist() == [[1, 0]]


def test_false_positives_at_cortical_rates_are_near_their_level():
    fired = np.random.default_rng(0).random((120_000, 40), np.float32) < 0.005
    p_value = track(spikes_from_counts(fired), memory_s=30, step_s=60).p_value
    assert 0.035 < (p_value[np.isfinite(p_value)] < 0.05).mean() < 0.07


def test_counts_in_coarse_bins_work_in_the_fast_form_only():
    counts = chain(0, 60).reshape(-1, 10, 3).sum(axis=1)
    spikes = spikes_from_counts(counts, bin_ticks=10, start_tick=3)
    assert track(spikes).links[-1, 1, 0] > 0
    with pytest.raises(ValueError, match="at most 5 ms"):
        track(spikes, method="literal")


def test_as_a_predictor_it_ranks_the_hub_first():
    rest = record(ChangingHub(0, change_s=None), 60)
    found = registry.estimate("agc", rest, registry.Options())
    assert found.site_score.argmax() == 0
    assert ((found.p_value < 1e-4) == (np.abs(true_signs(0)) > 0)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory_s": float("nan")}, "memory_s is nan"),
        ({"step_s": 0}, "step_s is 0"),
        ({"step_s": 100}, "shorter than one step"),
        ({"false_discovery_rate": 1}, "false_discovery_rate is 1"),
        ({"history_ms": (40, 10)}, "rising lags"),
        ({"method": "slow"}, "method is 'slow'"),
        ({"method": "literal", "memory_s": 60}, "memory_s = 60 is needed"),
        ({"stimuli": [[0, 1, site] for site in range(129)]}, "limit of 128"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        track(spikes_from_counts(chain(0)), **options)


def test_sizes_past_the_limits_are_refused():
    spikes = spikes_from_counts(chain(0))
    with pytest.raises(ValueError, match="2 to 512 channels, not 1"):
        track(only_channels(spikes, np.array([True, False, False])))
    with pytest.raises(ValueError, match="literal method would hold"):
        track(replace(spikes, n_channels=96), method="literal")
    with pytest.raises(ValueError, match="longer step_s"):
        track(replace(spikes, n_channels=512), step_s=0.02)
