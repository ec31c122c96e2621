import pytest

from rig.safety.ledger import Ledger
from rig.safety.limits import Breach, Limits
from rig.wire import BiphasicTrain, Capabilities, LightPulse

SIZES = {"current": {"electrode_area_um2": 2000}, "light": {"fiber_core_um": 200}}
PAPER = BiphasicTrain(amplitude_ua=15)


def ledger(steps=None, **sections):
    limits = {name: sizes | sections.pop(name, {}) for name, sizes in SIZES.items()} | sections
    device = Capabilities(kinds=["biphasic", "light"], sites=["1", "2"], **(steps or {}))
    return Ledger(Limits.model_validate(limits), device, 1000)


def train(**changes):
    return PAPER.model_copy(update=changes)  # skips validation, as a careless protocol might


def test_the_defaults_admit_the_papers_train_unchanged():
    assert ledger().vet("1", PAPER, 0) == PAPER


@pytest.mark.parametrize(
    ("stimulus", "sections", "named"),
    [
        (train(amplitude_ua=17.0, phase_width_us=100.0), {}, "max_current_ua"),
        (train(second_amplitude_ua=30.0, second_phase_width_us=100.0), {}, "max_current_ua"),
        (train(phase_width_us=250.0), {}, "max_charge_per_phase_nc"),
        (PAPER, {"current": {"electrode_area_um2": 1000}}, "300 µC/cm²"),
        (PAPER, {"current": {"electrode_area_um2": None}}, "electrode_area_um2"),
        (train(second_phase_width_us=150.0), {}, "max_charge_imbalance"),
        (train(frequency_hz=300.0), {}, "max_frequency_hz"),
        (train(duration_ms=200.0), {}, "max_train_ms"),
        (train(amplitude_ua=float("nan")), {}, "amplitude_ua"),
        (train(duration_ms=float("inf")), {}, "duration_ms"),
        (train(phase_width_us=-200.0), {}, "phase_width_us"),
        (train(volts=3), {}, "unknown key volts"),
        (PAPER, {"barred": [1]}, "barred"),
        (LightPulse(power_mw=5, duration_ms=2), {}, "max_power_mw"),
        (LightPulse(power_mw=1, duration_ms=2), {"light": {"fiber_core_um": 100}}, "127.3"),
        (LightPulse(power_mw=1, duration_ms=500), {}, "max_duration_ms"),
        (
            LightPulse(power_mw=1, duration_ms=2),
            {"light": {"fiber_core_um": None}},
            "fiber_core_um",
        ),
    ],
)
def test_an_unsafe_stimulus_is_refused_by_name(stimulus, sections, named):
    verdict = ledger(**sections).vet("1", stimulus, 0)
    assert isinstance(verdict, Breach) and named in verdict.reason


@pytest.mark.parametrize(
    ("limits", "site", "tick", "named"),
    [
        ({}, "2", 3119, "min_gap_s"),
        ({"max_duty_cycle": 0.005}, "2", 5000, "max_duty_cycle"),
        ({"max_electrode_dose_uc": 0.2}, "1", 5000, "max_electrode_dose_uc"),
        ({"max_session_dose_uc": 0.2}, "2", 5000, "max_session_dose_uc"),
    ],
)
def test_the_past_limits_the_next_train(limits, site, tick, named):
    book = ledger(current=limits)
    book.book("1", PAPER, 0)
    book.book("1", PAPER, 2000)
    assert book.vet(site, PAPER, tick).limit == f"limits.current.{named}"
    book.release()
    assert book.vet(site, PAPER, tick) == PAPER


def test_limits_hold_for_the_train_as_the_device_rounds_it():
    assert "20 µA" in ledger({"current_step_ua": 10}).vet("1", PAPER, 0).reason
    assert ledger({"current_step_ua": 7}).vet("1", PAPER, 0).amplitude_ua == 14


def test_rounding_down_does_not_clip_an_unsafe_request():
    verdict = ledger({"current_step_ua": 15}).vet("1", train(amplitude_ua=20.0), 0)
    assert verdict.limit == "limits.current.max_current_ua"
