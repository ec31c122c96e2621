import numpy as np
import pytest

from sim_hardware.families import FAMILIES, build_family
from sim_hardware.models import TakesCurrent, build_model

SECOND, TRAIN = 30_000, 3600
REFERENCE = {"amplitude_ua": 15, "phase_width_us": 200, "frequency_hz": 200}


def spikes_after(tissue, site, repeats=20):
    """Mean count on each channel in the 200 ms after a train, or after none."""
    counts = np.zeros(len(tissue.channels))
    for _ in range(repeats):
        twin, onset = tissue.fork(), tissue.now_tick
        if site is not None:
            twin.stimulate(site, onset, TRAIN, **REFERENCE)
        twin.advance(onset + TRAIN)
        counts += np.bincount(twin.advance(onset + TRAIN + 6000)[1], minlength=len(counts))
    return counts / repeats


def strongest_site(tissue):
    return int(tissue._anatomy.recruitment_hz.sum(axis=1).argmax())


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_is_a_model_of_the_rig_and_fires_at_a_plausible_rate(family):
    tissue = build_model(family, seed=1)
    ticks, channels = tissue.advance(20 * SECOND)
    assert isinstance(tissue, TakesCurrent)
    assert (np.diff(ticks) >= 0).all() and ticks[0] >= 0 and ticks[-1] < 20 * SECOND
    assert 0.5 < np.median(np.bincount(channels)) / 20 < 80


def test_how_time_is_cut_into_calls_changes_nothing():
    whole, cut = build_family("shared-drive", 2), build_family("shared-drive", 2)
    for tissue in whole, cut:
        tissue.stimulate(5, 6000, TRAIN, **REFERENCE)
    pieces = [cut.advance(tick) for tick in (0, 60, 7200, SECOND)]
    for expected, parts in zip(whole.advance(SECOND), zip(*pieces, strict=True), strict=True):
        np.testing.assert_array_equal(np.concatenate(parts), expected)


def test_an_unresponsive_sheet_ignores_trains():
    idle, tried = (build_family("hubs", 0, responsive=False) for _ in range(2))
    tried.stimulate(3, 0, TRAIN, **REFERENCE)
    np.testing.assert_array_equal(idle.advance(SECOND)[0], tried.advance(SECOND)[0])


@pytest.mark.parametrize(("family", "sign"), [("shared-drive", 1), ("wide-pause", -1)])
def test_a_train_excites_or_silences(family, sign):
    tissue = build_family(family, 0)
    evoked, idle = spikes_after(tissue, strongest_site(tissue)), spikes_after(tissue, None)
    assert sign * (evoked.sum() / idle.sum() - 1) > 0.1


def test_a_culture_bursts_by_itself():
    tissue = build_family("culture", 1)
    counts = np.bincount(tissue.advance(60 * SECOND)[0] // 3000)
    assert counts.max() > 30 * np.median(counts)


def test_a_tired_site_recovers():
    tissue = build_family("tiring", 0)
    site, idle = strongest_site(tissue), spikes_after(tissue, None).sum()
    fresh = spikes_after(tissue, site).sum() - idle
    for _ in range(25):
        tissue.stimulate(site, tissue.now_tick, 60, **REFERENCE)
    tissue.advance(3 * SECOND)
    tired = spikes_after(tissue, site).sum() - spikes_after(tissue, None).sum()
    tissue.advance(150 * SECOND)
    rested = spikes_after(tissue, site).sum() - spikes_after(tissue, None).sum()
    assert tired < 0.7 * min(fresh, rested)


def test_an_unreliable_site_fails_as_often_as_it_was_drawn_to():
    tissue = build_family("unreliable", 0)
    site = int(tissue._anatomy.failures.argmax())
    for train in range(400):
        tissue.stimulate(site, train * SECOND, TRAIN, **REFERENCE)
    failed = np.mean([each.dose == 0 for each in tissue._stimuli])
    assert failed == pytest.approx(tissue._anatomy.failures[site], abs=0.07)


def test_an_unknown_family_is_named():
    with pytest.raises(ValueError, match="no family is called 'liver'"):
        build_family("liver", 0)
