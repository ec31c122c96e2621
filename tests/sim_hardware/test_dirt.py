import numpy as np
import pytest

from rig.config.rig_file import rig_settings
from rig.device import DIRTY, Faults
from sim_hardware.dirt import Dirt

RATE, N, SECONDS = 30_000, 40, 30
RNG = np.random.default_rng(0)
TICKS = np.sort(RNG.choice(SECONDS * RATE, 10 * N * SECONDS, replace=False))
INDICES = RNG.integers(N, size=len(TICKS)).astype(np.int32)


def spoiled(faults, cuts=()):
    dirt, parts = Dirt(faults, np.full(N, 10.0), RATE, seed=1), []
    dirt.add_train(5 * RATE, 5 * RATE + 3600)
    for start, stop in zip([0, *cuts], [*cuts, SECONDS * RATE], strict=True):
        events = slice(*np.searchsorted(TICKS, [start, stop]))
        parts.append(dirt.spoil(TICKS[events], INDICES[events], stop))
    return dirt, *map(np.concatenate, zip(*parts, strict=True))


def test_no_fault_changes_nothing():
    np.testing.assert_array_equal(spoiled(Faults())[1:], (TICKS, INDICES))


def test_the_result_does_not_depend_on_the_frames():
    often = {"knocks_per_minute": 10, "drop_outs_per_minute": 6, "state_change_s": 20.0}
    faults = DIRTY.model_copy(update=often | {"failure_s": 10.5})
    cuts = np.sort(RNG.choice(SECONDS * RATE, 200, replace=False)).tolist()
    dirt, *whole = spoiled(faults)
    assert {"knock", "drop-out"} <= {each.kind for each in dirt.mishaps}
    np.testing.assert_array_equal(spoiled(faults, cuts)[1:], whole)


def test_channels_fail_when_they_are_told_to():
    faults = Faults(dying_channels=2, noisy_channels=2, changing_channels=2, failure_s=20)
    dirt, ticks, indices = spoiled(faults)
    before_hz = np.bincount(indices[ticks < 20 * RATE], minlength=N) / 20
    after_hz = np.bincount(indices[ticks >= 20 * RATE], minlength=N) / 10
    assert before_hz == pytest.approx(10, abs=3)
    assert not after_hz[dirt.channels_by_fault["dying"]].any()
    assert after_hz[dirt.channels_by_fault["noisy"]].min() > 60
    assert after_hz[dirt.channels_by_fault["changing"]] == pytest.approx(100, abs=12)


def test_a_late_stimulators_artefact_ends_late():
    _, ticks, _ = spoiled(Faults(artefact_ms=10, late_ms=30))
    counts, _ = np.histogram(ticks, 5 * RATE + 30 * np.array([0, 30, 150, 160, 190]))
    hz = counts / N / [0.03, 0.12, 0.01, 0.03]
    assert hz == pytest.approx([10, 510, 510, 10], rel=0.2, abs=10)


def test_uneven_rates_have_the_tails_of_a_real_array():
    dirt = Dirt(Faults(uneven_rates=True), np.full(1000, 0.1), RATE, seed=0)
    ticks = np.sort(RNG.integers(100 * RATE, size=10_000))
    _, indices = dirt.spoil(ticks, RNG.integers(1000, size=len(ticks)), 100 * RATE)
    hz = np.bincount(indices, minlength=1000) / 100
    assert [(hz < 0.1).mean(), (hz > 30).mean()] == pytest.approx([0.1, 0.1], abs=0.03)


def test_a_rig_file_changes_the_faults_of_a_bad_day():
    fields = {"simulator": {"dirty": True, "faults": {"artefact_ms": 0}}}
    faults = rig_settings(fields, "rig").simulator.faults
    assert (faults.artefact_ms, faults.dying_channels) == (0, DIRTY.dying_channels)
    with pytest.raises(ValueError, match="needs 14 channels, and the model has 6"):
        Dirt(DIRTY, np.ones(6), RATE, 0)
