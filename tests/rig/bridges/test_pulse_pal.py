"""Pulse Pal's bytes, and its traps."""

import os
import socket
import threading
from contextlib import closing, suppress

import pytest

from rig import wire
from rig.bridges.stimulators.pulse_pal import PulsePal, voltage_code
from rig.config.hardware import PulsePalSettings
from rig.errors import RigError
from tests.rig.bridges import rigs
from tests.rig.bridges.rigs import wait_for


@pytest.fixture
def rack(tmp_path):
    with rigs.emulated(tmp_path, "blackrock", "pulse-pal") as rack:
        yield rack


def driver(rack, **changes):
    return closing(PulsePal(PulsePalSettings.model_validate(rack.rig["stimulator"] | changes)))


def test_voltage_codes_never_wrap_and_are_balanced():
    codes = [voltage_code(volts) for volts in (-10, -5, 0, 5, 10, 10.5)]
    assert codes == [1, 16_384, 32_768, 49_152, 65_535, 65_535]
    assert voltage_code(1.2345) + voltage_code(-1.2345) == 2 * 32_768


def test_a_train_is_programmed_in_whole_ticks_little_end_first(rack):
    train = wire.BiphasicTrain(
        amplitude_ua=50, phase_width_us=300, frequency_hz=100, duration_ms=30
    )
    with driver(rack) as pulse_pal:
        assert rack.stimulator.received.startswith(bytes([213, 72]))
        rack.stimulator.received.clear()
        pulse_pal.prepare("8", train)
        assert not rack.bench.outputs
        pulse_pal.fire()
    sent = bytes(rack.stimulator.received)
    program = sent[sent.index(bytes([213, 73])) + 2 :]
    assert program[32:64] == bytes.fromhex(  # the times of output 2
        "06000000 00000000 06000000"  # 300 µs is 6 ticks, not 5
        "bc000000 00000000 00000000"  # the gap is the period less the pulse; no bursts
        "9c010000 14000000"  # to the end of the third pulse
    )
    assert program[134:140] == bytes.fromhex("0040 00c0 0080")  # -5 V, +5 V, and 0 V at rest
    assert program[156:160] == bytes([1, 0, 0, 0])  # biphasic, and no custom train
    assert program[168:178] == bytes(10)  # not linked to a trigger input
    assert bytes.fromhex("d5 4d 0a") in sent  # outputs 2 and 4 together
    assert [each.pulses for each in rack.bench.outputs if each.phases] == [3]


def test_a_trigger_left_latched_by_another_program_plays_nothing(rack):
    with socket.create_connection(("127.0.0.1", rack.stimulator.port.number)) as other:
        ten_seconds = bytes.fromhex("d5 4a 0a 01 40 0d 03 00")
        other.sendall(ten_seconds + bytes([213, 77, 1, 213, 77, 1, 213, 72]))
        with other.makefile("rb") as replies:
            assert replies.read(6) == bytes([1, 75, 21, 0, 0, 0])
    assert rack.bench.is_stimulating()
    with driver(rack):
        assert len(rack.bench.outputs) == 1 and not rack.bench.is_stimulating()


@pytest.mark.parametrize("when", ["before opening", "between trains"])
def test_a_train_ends_though_someone_left_its_output_looping(rack, when):
    if when == "before opening":
        rack.stimulator.loop(1)
    with driver(rack) as pulse_pal:
        if when == "between trains":
            rack.stimulator.loop(1)
        pulse_pal.prepare("2", rigs.TRAIN)
        assert not rack.bench.is_stimulating()
        pulse_pal.fire()
    train = [each for each in rack.bench.outputs if each.phases][-1]
    assert train.offset_tick - train.onset_tick == 1365  # 45.5 ms, with nobody there to stop it


def test_a_slow_pulse_does_not_overrun_the_firmwares_arrays(rack):
    with driver(rack) as pulse_pal:
        pulse_pal.prepare("2", wire.BiphasicTrain(amplitude_ua=10, frequency_hz=0.05))
    assert rack.stimulator.parameters[1][7] == 399_992 and not rack.stimulator.is_corrupt


def test_the_emulator_fires_a_latched_trigger_even_after_an_abort(rack):
    with socket.create_connection(("127.0.0.1", rack.stimulator.port.number)) as other:
        other.sendall(bytes([213, 77, 1, 213, 77, 1, 213, 80]))
        wait_for(lambda: len(rack.bench.outputs) == 2)


def test_a_busy_output_is_stopped_and_never_triggered(rack):
    with driver(rack) as pulse_pal:
        for _ in range(2):
            pulse_pal.prepare("2", rigs.LONG_TRAIN)
            assert not rack.bench.is_stimulating()
            pulse_pal.fire()
        pulse_pal.stop()
    assert len(rack.tissue.stimuli) == 2 and not rack.bench.is_stimulating()


def test_a_halted_device_rejects_commands_and_is_used_again_once_it_is_back(rack):
    with rigs.bridged(rack) as client:
        client.arm()
        rack.stimulator.is_halted = True
        rack.stimulator.port.hang_up()
        ack = client.deliver("2")
        assert ack.status == "rejected" and "Pulse Pal" in ack.reason and not rack.bench.outputs
        rack.stimulator.port.hang_up()
        rack.stimulator.click_joystick()
        assert client.deliver("2").status == "delivered"
    assert [each.amplitude_ua for each in rack.tissue.stimuli] == [pytest.approx(15, rel=1e-3)]


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_model_1_on_a_serial_port_is_refused(rack):
    device, port = os.openpty()

    def answer():
        with suppress(OSError):
            assert os.read(device, 2) == bytes([213, 72])
            os.write(device, bytes([75, 5, 0, 0, 0]))

    threading.Thread(target=answer, daemon=True).start()
    with pytest.raises(RigError, match=r"Pulse Pal 1 \(firmware 5\)"):
        driver(rack, port=os.ttyname(port))
    os.close(port)
    os.close(device)
