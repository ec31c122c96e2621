"""RHX's traps: silent success, one client, uploads that stop the clock."""

import socket

import pytest

from rig import wire
from rig.bridges.assembly import open_bridge
from rig.bridges.rhx import Rhx
from rig.config.rig_file import rig_settings
from rig.errors import RigError
from tests.rig.bridges import rigs
from tests.rig.bridges.rigs import RATE, TRAIN, wait_for


@pytest.fixture
def rack(tmp_path):
    with rigs.emulated(tmp_path, "intan", "intan", first_sample=10**6) as rack:
        yield rack


def load_error(client, *trains):
    client.send(wire.Load(trains=[wire.Train(site=s, stimulus=t) for s, t in trains]))
    return client.next(wire.Loaded).error


def test_the_emulator_speaks_as_rhx_does(rack):
    port = rack.recorder.command_port.number
    with socket.create_connection(("127.0.0.1", port), timeout=10) as connection:
        connection.sendall(
            b"set a-001.stimenabled true;get A-001.StimEnabled;get nothing;fly;"
            b"set a-001.numberofstimpulses 300;execute uploadstimparameters;get runmode"
        )
        assert connection.recv(1000) == (
            b"Return: StimEnabled TrueUnrecognized parameterError - Command 4: Unrecognized command"
            b"Invalid value for NumberOfStimPulses command. Acceptable: [ 0 , 256 ]"
            b"UploadStimParameters cannot be executed while the board is runningReturn: RunMode Run"
        )
    with pytest.raises(RigError, match="press Connect"):
        Rhx("127.0.0.1", port).run_mode()


def test_loading_keeps_one_unbroken_stream_and_disables_old_trains(rack):
    rhx = rack.recorder
    rhx.run_mode = "Record"
    rhx.settings["A-005"] |= {"StimEnabled": "True", "Source": "KeyPressF1"}
    odd = wire.BiphasicTrain(
        amplitude_ua=7.3, phase_width_us=110, interphase_us=60, frequency_hz=130, duration_ms=30
    )
    with rigs.bridged(rack) as client:
        client.arm()
        client.listen(0.1)
        client.load(("A-002", odd))
        ack = client.deliver("A-002", odd)
        assert "not loaded" in client.deliver("A-002", TRAIN).reason
        rhx.settings["A-002"]["FirstPhaseAmplitudeMicroAmps"] = 90.0
        edited = client.deliver("A-002", odd)

    frames = client.of(wire.Frame)
    assert [each.start_tick for each in frames[1:]] == [each.stop_tick for each in frames[:-1]]
    assert len(client.of(wire.Description)) == 1 and not client.of(wire.Gap, reason="lost")
    assert len(client.of(wire.Gap)) > 10  # the daemon heard from it throughout
    assert rhx.run_mode == "Record" and "execute manualstimtriggerpulse f1" in rhx.commands
    (train,) = rack.bench.outputs
    assert (train.channel_index, train.pulses) == (2, 4)
    assert train.phases == [(-7.5, 100), (0, pytest.approx(2e6 / RATE)), (7.5, 100)]
    assert train.period_us == pytest.approx(231e6 / RATE)
    assert ack.status == "delivered"
    assert ack.reason == f"sample {train.onset_tick + rhx.counter_offset} since acquisition resumed"
    assert edited.status == "rejected" and "is 90 in RHX" in edited.reason


def test_an_upload_that_is_ignored_in_silence_is_not_taken_for_a_delivery(rack):
    rack.recorder.ignores_uploads = True
    with rigs.bridged(rack) as client:
        client.arm()
        client.load(("A-002", TRAIN))
        ack = client.deliver("A-002")
    assert ack.status == "unknown" and "stimulation waveform shows nothing" in ack.reason


def test_loads_that_cannot_be_safe_are_refused_before_acquisition_stops(rack):
    with rigs.bridged(rack) as client:
        twice = ("A-001", TRAIN), ("A-001", TRAIN.with_strength(5.0))
        assert "holds 1 for each" in load_error(client, *twice)
        assert "9 trains" in load_error(client, *((f"A-00{n}", TRAIN) for n in range(9)))
        rack.recorder.settings["DIGITAL-OUT-01"] |= {"StimEnabled": "True", "Source": "KeyPressF2"}
        assert "DIGITAL-OUT-01 would fire too" in load_error(client, ("A-001", TRAIN))
    assert not any("runmode stop" in each.lower() for each in rack.recorder.commands)


def test_the_bridge_returns_when_the_operator_opens_the_command_port_again(rack, caplog):
    rhx = rack.recorder
    with rigs.bridged(rack) as client:
        rhx.command_port.hang_up()
        rhx.is_unplugged = True
        wait_for(lambda: "press Connect" in caplog.text)
        rhx.is_unplugged, rhx.command_port.is_open = False, True
        client.until(lambda: client.of(wire.Gap, reason="lost"))


@pytest.mark.parametrize(
    ("step_ua", "mode", "message"),
    [(1, "Run", "steps of 0.5 µA at 30000 Hz"), (0.5, "Stop", "press Run")],
)
def test_a_controller_that_is_not_as_the_rig_file_says_is_refused(rack, step_ua, mode, message):
    rack.rig["stimulator"]["step_ua"], rack.recorder.run_mode = step_ua, mode
    with pytest.raises(RigError, match=message):
        open_bridge(rig_settings(rack.rig, "rig"))
    assert rack.recorder.run_mode == mode
