"""What `check` knows of a stimulator from the rig file alone."""

import tomllib

import pytest

from rig.config.protocol_file import experiment_from, preset_text
from rig.config.rig_file import rig_settings
from rig.config.toml import changed
from rig.daemon.rehearsal import rehearse, stand_in
from rig.errors import RigError

LIMITS = {"limits": {"current": {"electrode_area_um2": 2000}, "light": {"fiber_core_um": 200}}}
INTAN = {"acquisition": {"system": "intan"}, "stimulator": {"system": "intan", "step_ua": 1}}
OUTPUTS = [{"output": n, "site": n, "calibration": [[0, 0], [2, 20]]} for n in (1, 2)]
PULSE_PAL = {
    "acquisition": {"system": "open-ephys", "sync_line": 0},
    "stimulator": {
        "system": "pulse-pal",
        "port": "COM3",
        "kind": "biphasic",
        "outputs": OUTPUTS,
        "sync_output": 4,
    },
}
CERESTIM = {
    "acquisition": {"system": "blackrock", "processor": "nplay", "sync_line": 0},
    "stimulator": {"system": "cerestim"},
}
STIMJIM = {
    "acquisition": {"system": "open-ephys", "sync_line": 0},
    "stimulator": {"system": "stimjim", "port": "COM5", "wiring": {"1": 0, "2": 1}},
}
COUNTS = {"acquisition": {"system": "lsl", "stream": "x", "bin_ms": 10}}
GAP = "stimulus.interphase_us=53"
NO_SYNC = {
    "acquisition": {"system": "spikeglx"},
    "stimulator": PULSE_PAL["stimulator"] | {"sync_output": None},
}


def check(sections, *changes, preset="short-loop"):
    rig = rig_settings(sections | LIMITS, "rig")
    experiment = experiment_from(changed(tomllib.loads(preset_text(preset)), changes), preset)
    return rehearse(experiment, stand_in(experiment, rig), rig)


def test_dose_is_that_of_the_train_on_the_stimulators_steps():
    rehearsal = check(PULSE_PAL, "stimulus.phase_width_us=180")
    assert [train.phase_width_us for train in rehearsal.trains] == [200]
    assert rehearsal.dose[0]["session"] == pytest.approx(10 * 24 * 15 * 200 / 1e6)


@pytest.mark.parametrize(
    ("sections", "changes", "message"),
    [
        (INTAN, ["stimulus.amplitude_ua=0.4"], "too small for the stimulator's step of 1"),
        (INTAN, ["stimulus.amplitude_ua=256"], "outside the stimulator's range of 1 to 255"),
        (INTAN, ["stimulus.frequency_hz=2200"], "pulses = 264 is outside"),
        (INTAN, ["stimulus.amplitude_ua=14", "stimulus.phase_width_us=220"], "charge per phase"),
        (PULSE_PAL, ["stimulus.amplitude_ua=21"], "range of 0.31 to 20"),
        (PULSE_PAL, ["stimulus.phase_width_us=50"], "phase_width_us = 50 is outside"),
        (PULSE_PAL, ["trials.top_sites=2"], "only 2 usable channels"),
        (INTAN, ["stimulus.duration_ms=1200", "timing.period_s=5"], "range of 0 to 1000"),
        (CERESTIM, [], "interphase_us = 0 is outside the stimulator's range of 53"),
        (CERESTIM, [GAP, "stimulus.frequency_hz=10"], "range of 16 to 5000"),
        (CERESTIM, [GAP, "stimulus.second_phase_width_us=201"], "exactly the same charge"),
        (STIMJIM, ["stimulus.interphase_us=5"], "interphase_us of 0, or 20"),
        (STIMJIM, ["stimulus.amplitude_ua=1", "stimulus.phase_width_us=2490"], "20 µs apart"),
        (STIMJIM | COUNTS, [], "blanks 28 ms before"),
        (NO_SYNC, [], "blanks 18 ms before a train and 20 ms after"),
        ({"acquisition": {"system": "spikeglx"}}, [], "has no stimulator"),
    ],
)
def test_a_protocol_that_cannot_be_delivered_is_refused(sections, changes, message):
    with pytest.raises(RigError, match=message):
        check(sections, *changes)


def test_a_cerestim_rounds_to_whole_hertz_and_keeps_the_pulses():
    (train,) = check(
        CERESTIM, GAP, "stimulus.frequency_hz=130.4", "stimulus.amplitude_ua=9.6"
    ).trains
    assert (train.frequency_hz, train.pulses, train.amplitude_ua) == (130, 16, 10)


def test_check_counts_the_loads_of_an_rhs_and_their_time():
    assert (check(INTAN).loads, check(PULSE_PAL).loads) == (1, 0)
    # 24 sites in two shuffled blocks: at best 3 loads a block, and at worst one a trial.
    many = check(INTAN, "trials.top_sites=23", "trials.per_site=2")
    assert many.trains.total() == 48 and 6 <= many.loads < 36
    levels = check(INTAN, preset="dose-response")
    assert list(levels.trains.values()) == [30] * 5 and levels.shams == 30
    assert 25 <= levels.loads <= 30 and levels.loading_s == 3 * levels.loads
    slow = INTAN | {"stimulator": INTAN["stimulator"] | {"load_s": 20}}
    assert check(slow, preset="dose-response").duration_s > levels.duration_s + 15 * levels.loads


def test_an_rhs_gives_no_light():
    with pytest.raises(RigError, match="cannot deliver a light"):
        check(INTAN, preset="light-pulses")


def test_wider_gaps_admit_a_rig_without_a_sync_line():
    assert check(NO_SYNC, "effects.before_gap_ms=18", "effects.after_gap_ms=20").sites == 2


@pytest.mark.parametrize(
    ("sections", "change", "message"),
    [
        (INTAN, "stimulator.step_ua=3", "stimulator.step_ua: 3 is not one of"),
        (INTAN, "acquisition.system=spikeglx", "needs stimulator.rhx and stimulator.wiring"),
        (INTAN, "acquisition.system=plexon", "open-ephys"),
        (INTAN, "acquisition.prot=5000", "unknown key acquisition.prot .did you mean port"),
        (INTAN, "simulator.seed=1", "two sources"),
        (CERESTIM, "stimulator.wiring={1=97}", "stimulator.wiring.1 = 97"),
        (CERESTIM | COUNTS, "name=x", "beside lsl needs stimulator.wiring"),
        (STIMJIM, "stimulator.wiring.2=0", "share a channel"),
        (COUNTS, "acquisition.sync_line=0", "too coarse"),
        (NO_SYNC, "acquisition.sync_line=6", "or neither"),
        (PULSE_PAL, "stimulator.sync_output=2", "used twice"),
        (PULSE_PAL, "stimulator.port=spy://COM3?file=x", "no serial port"),
        (PULSE_PAL, "stimulator.outputs=[{output=1,site=1,calibration=[[0,0],[20,2]]}]", "20 V"),
        (PULSE_PAL, "stimulator.outputs=[{output=1,site=1,calibration=[[0,5],[2,4]]}]", "rise"),
        ({"stimulator": INTAN["stimulator"]}, "name=x", "needs an .acquisition"),
    ],
)
def test_a_rig_file_that_contradicts_itself_is_refused(sections, change, message):
    with pytest.raises(RigError, match=message):
        rig_settings(changed(sections, [change]), "rig")


@pytest.mark.parametrize("sections", [INTAN, PULSE_PAL, CERESTIM, STIMJIM, COUNTS])
def test_a_rig_survives_being_stored_in_a_session(sections):
    rig = rig_settings(sections, "rig")
    assert rig_settings(rig.model_dump(mode="json"), "session") == rig
