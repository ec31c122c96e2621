"""The CereStim's library: its states, its maximum values, its codes and its channels."""

import sys
from contextlib import closing

import pytest

from rig import wire
from rig.bridges.assembly import open_bridge
from rig.bridges.stimulators.cerestim import CereStim
from rig.config.rig_file import rig_settings
from rig.errors import RigError
from sim_hardware.emulators.cerestim import RESULTS, STOPPED
from tests.rig.bridges import rigs
from tests.rig.bridges.rigs import TRAIN

PATTERN = "configureStimulusPattern", 3, 1, 10, 20, 20, 200, 200, 100, 53
SCRIPT = [PATTERN, ("beginningOfSequence",), ("autoStimulus", 5, 3), ("endOfSequence",)]


@pytest.fixture
def rack(tmp_path):
    with rigs.emulated(tmp_path, "blackrock", "cerestim") as rack:
        yield rack


def driver(rack):
    rig = rig_settings(rack.rig, "rig")
    return closing(CereStim(rig.stimulator, rig.limits.current))


def as_an_earlier_user(rack, *calls):
    calls = ("setDevice", 0), ("connect", 0), *calls
    results = [rack.stimulator.call(*each)[0] for each in calls]
    rack.stimulator.call("disconnect")
    return results[2:]


def test_the_fake_enforces_the_librarys_rules(rack):
    unbalanced = (*PATTERN[:5], 21, *PATTERN[6:])
    too_slow = (*PATTERN[:8], 10, 53)
    calls = ("stop",), unbalanced, too_slow, ("manualStimulus", 1, 3), ("autoStimulus", 1, 3)
    names = "BSEQUENCEERROR BPHASENOTBALANCED BINVALIDINTERPULSE BCONFIGNOTACTIVE BSEQUENCEERROR"
    assert as_an_earlier_user(rack, *calls) == [RESULTS[name] for name in names.split()]
    with pytest.raises(TypeError, match="no unsigned integer"):
        sys.modules["cerestim"].BStimulator().play(1.0)


def test_a_train_is_a_script_on_the_wired_channel_in_whole_units(rack):
    rack.rig["stimulator"]["wiring"] = {"12": 3}
    odd = wire.BiphasicTrain(
        amplitude_ua=14.6,
        interphase_us=53,
        frequency_hz=130.4,
        duration_ms=50,
        cathodic_first=False,
    )
    with rigs.bridged(rack) as client:
        client.arm()
        ack = client.deliver("12", odd)
    train = rack.bench.outputs[0]
    assert (ack.status, ack.onset_tick) == ("delivered", train.onset_tick)
    assert (train.channel_index, train.pulses, train.period_us) == (2, 7, 1e6 / 130)
    assert train.phases == [(15, 200), (0, 53), (-15, 200)]
    assert "manualStimulus" not in rack.stimulator.calls and not rack.stimulator.is_connected


def test_its_own_maximum_values_follow_the_rigs_limits(rack):
    rack.stimulator.maxima["voltage"] = 9
    rack.rig["limits"] = {"current": {"electrode_area_um2": 1500, "max_current_ua": 20.5}}
    with driver(rack) as cerestim:
        with pytest.raises(RigError, match="code -124: the amplitude is above its maximum"):
            cerestim.prepare("1", TRAIN.with_strength(21.0))
        rack.stimulator.has_modules = False
        with pytest.raises(RigError, match="no current module is available"):
            cerestim.prepare("1", TRAIN.with_strength(5.0))
    # 160 µC/cm² on 1,500 µm² is less than the 3.2 nC that a phase may have.
    wanted = {"voltage": 9, "amplitude": 20, "phaseCharge": 2400, "frequency": 210}
    assert rack.stimulator.maxima == wanted and not rack.bench.outputs


@pytest.mark.parametrize(
    "calls",
    [
        [*SCRIPT, ("play", 0)],
        [*SCRIPT, ("play", 0), ("pause",)],
        [*SCRIPT, ("triggerStimulus", 1)],
        SCRIPT[:3],
    ],
    ids=["playing for ever", "paused", "waiting for a trigger", "half a script"],
)
def test_whatever_an_earlier_user_left_is_ended(rack, calls):
    assert not any(as_an_earlier_user(rack, *calls))
    before = len(rack.bench.outputs)
    with driver(rack) as cerestim:
        rack.stimulator.raise_trigger()
        assert rack.stimulator.state == STOPPED and not rack.bench.is_stimulating()
        cerestim.prepare("2", TRAIN)
        cerestim.fire()
    assert [each.channel_index for each in rack.bench.outputs[before:] if each.phases] == [1]


def test_a_cable_that_is_pulled_rejects_one_command(rack):
    with rigs.bridged(rack) as client:
        client.arm()
        rack.stimulator.is_connected = False
        ack = client.deliver("2")
        assert ack.status == "rejected" and "it is disconnected: check its USB" in ack.reason
        assert client.deliver("2").status == "delivered"


def test_an_inverted_sync_line_is_named_and_can_be_declared(rack):
    rack.bench.inverted_lines = 1 << rack.stimulator.sync_line
    with rigs.bridged(rack) as client:
        client.arm()
        client.deliver("2")  # a Cerebus says nothing of its port until it has changed
        assert "sync_inverted" in client.deliver("2").reason
    rack.rig["acquisition"]["sync_inverted"] = True
    with rigs.bridged(rack) as client:
        client.arm()
        ack = client.deliver("2")
    assert (ack.status, ack.onset_tick) == ("delivered", rack.bench.outputs[-1].onset_tick)


def test_a_unit_that_is_not_the_named_one_or_has_no_safety_checks_is_refused(rack):
    rack.stimulator.is_safety_disabled = True
    with pytest.raises(RigError, match="safety checks are disabled"):
        open_bridge(rig_settings(rack.rig, "rig"))
    rack.rig["stimulator"]["serial_number"] = 7
    with pytest.raises(RigError, match="a CereStim here: 15623"):
        open_bridge(rig_settings(rack.rig, "rig"))


def test_the_compliance_voltage_is_the_rig_files_and_never_above_the_units_maximum(rack):
    rack.stimulator.compliance_level, rack.stimulator.maxima["voltage"] = 7, 13
    with driver(rack):
        assert rack.stimulator.compliance_level == 7
    rack.rig["stimulator"]["compliance_v"] = 8.3
    with driver(rack):
        assert rack.stimulator.compliance_level == 13
    for volts, message in [(9.5, "voltage is above its maximum"), (9, "not one of 4.7, 5.3")]:
        rack.rig["stimulator"]["compliance_v"] = volts
        with pytest.raises(RigError, match=message):
            driver(rack)
