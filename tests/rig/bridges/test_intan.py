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
        counter_offset = rhx.counter_offset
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
    assert ack.reason == f"sample {train.onset_tick + counter_offset} since acquisition resumed"
    assert edited.status == "rejected" and "is 90 in RHX" in edited.reason


def test_an_upload_that_is_ignored_in_silence_is_not_taken_for_a_delivery(rack):
    rack.recorder.ignores_uploads = True
    with rigs.bridged(rack) as client:
        client.arm()
        client.load(("A-002", TRAIN))
        ack = client.deliver("A-002")
    assert ack.status == "unknown" and "stimulation waveform shows nothing" in ack.reason


def test_pulses_come_at_the_period_that_was_booked(rack):
    with rigs.bridged(rack) as client:
        client.arm()
        client.load(("A-002", TRAIN))
        assert client.deliver("A-002").status == "delivered"
    assert rack.bench.outputs[0].period_us == pytest.approx(5000)


def test_a_started_train_is_left_to_finish_and_so_is_never_long(rack):
    # In a phase for 80 % of the time, where stopping the controller would leave the current on.
    dense = wire.BiphasicTrain(amplitude_ua=1, phase_width_us=2000, duration_ms=1000)
    with rigs.bridged(rack) as client:
        assert "range of 0 to 1000" in load_error(client, ("A-002", rigs.LONG_TRAIN))
        client.arm()
        client.load(("A-002", dense))
        command = client.command("A-002", dense)
        client.until(lambda: rack.bench.outputs)
        client.arm(False)
        assert client.fate(command).status == "delivered"
        client.load(("A-003", TRAIN))  # after a stop and a start, nothing resumes
    (train,) = rack.bench.outputs
    assert train.offset_tick - train.onset_tick == 0.999 * RATE


def test_a_train_that_the_operator_cuts_comes_with_a_warning_and_rhx_stays_stopped(rack):
    long = rigs.LONG_TRAIN.model_copy(update={"duration_ms": 1000.0})
    rack.rig["watchdog"] = rack.rig["watchdog"] | {"ack_timeout_s": 2}
    with rigs.bridged(rack) as client:
        client.arm()
        client.load(("A-002", long))
        command = client.command("A-002", long, tolerance_s=0.5)
        client.until(lambda: rack.bench.outputs)
        rack.recorder.set_run_mode("Stop")
        ack = client.fate(command)
    assert ack.status == "unknown" and "the rest will play" in ack.reason
    assert rack.recorder.run_mode == "Stop"


def test_a_train_at_the_compliance_limit_is_not_a_delivery(rack):
    rack.bench.miswired[2] = None
    with rigs.bridged(rack) as client:
        client.arm()
        client.load(("A-002", TRAIN), ("A-003", TRAIN))
        open_circuit, sound = client.deliver("A-002"), client.deliver("A-003")
    assert open_circuit.hit_compliance and open_circuit.onset_tick and not client.of(wire.Marker)
    assert sound.status == "delivered"


def test_an_old_train_is_not_proved_by_the_amplitude_that_rhx_echoes(rack):
    with rigs.bridged(rack) as client:
        client.arm()
        client.load(("A-002", TRAIN))
        rack.recorder.ignores_uploads = True
        client.load(("A-002", narrow := TRAIN.model_copy(update={"phase_width_us": 100.0})))
        ack = client.deliver("A-002", narrow)
    assert ack.status == "unknown" and "timing or polarity" in ack.reason


def test_a_reload_uploads_only_what_changed_and_what_someone_else_enabled(rack):
    rhx = rack.recorder
    rhx.settings["A-002"] |= {"EnableChargeRecovery": "True", "MaintainAmpSettle": "True"}
    with rigs.bridged(rack) as client:
        client.load(("A-001", TRAIN), ("A-002", TRAIN))
        for values in (rhx.settings["A-009"], rhx.uploaded["A-009"]):
            values |= {"StimEnabled": "True", "Source": "KeyPressF1"}
        rhx.commands.clear()
        client.load(("A-002", TRAIN), ("A-003", TRAIN))
        uploads = {each[-5:] for each in rhx.commands if "uploadstimparameters" in each}
        client.arm()
        assert [client.deliver(site).status for site in ("A-002", "A-003")] == ["delivered"] * 2
    assert uploads == {"A-001", "A-003", "A-009"}
    assert [each.channel_index for each in rack.bench.outputs] == [2, 3]
    assert rhx.uploaded["A-002"]["EnableChargeRecovery"] == "False"


@pytest.mark.parametrize("ending", ["goodbye", "silence", "the bridge ends"])
def test_no_key_stimulates_after_the_session(rack, ending, monkeypatch):
    def keys_are_dead():
        enabled = [each for each in rhx.uploaded.values() if each["StimEnabled"] == "True"]
        return not enabled and rhx.run_mode == "Record"

    rhx = rack.recorder
    rhx.run_mode = "Record"
    with rigs.bridged(rack) as client:
        client.load(("A-001", TRAIN), ("A-002", TRAIN))
        if ending == "goodbye":
            client.send(wire.Goodbye())
            wait_for(keys_are_dead)
        elif ending == "silence":
            monkeypatch.setattr("rig.device.server._ABANDONED_S", 0.2)
            wait_for(keys_are_dead)
            # A daemon that was only stalled takes a new stream as its cue to load again.
            client.until(lambda: len({each.stream for each in client.of(wire.Description)}) == 2)
    assert keys_are_dead()
    rhx.press("f1")
    assert not rack.bench.outputs


def test_trains_left_enabled_by_an_earlier_user_are_named(rack, caplog):
    rack.recorder.settings["A-005"]["StimEnabled"] = "True"
    open_bridge(rig_settings(rack.rig, "rig")).close()
    assert "stimulation is enabled on A-005" in caplog.text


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
