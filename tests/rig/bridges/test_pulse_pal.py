"""Pulse Pal's bytes, and its traps."""

import os
import socket
import threading
from contextlib import closing, suppress

import pytest

from rig import wire
from rig.bridges.settings import PulsePalSettings
from rig.bridges.stimulators.pulse_pal import PulsePal, voltage_code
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
        assert rack.pulse_pal.received.startswith(bytes([213, 72]))
        rack.pulse_pal.received.clear()
        pulse_pal.prepare("8", train)
        assert not rack.bench.outputs
        pulse_pal.fire()
    for message in (
        "d5 4a 01 02 01",  # output 2 is biphasic
        "d5 4a 02 02 00 40",  # -5 V
        "d5 4a 03 02 00 c0",  # +5 V
        "d5 4a 04 02 06 00 00 00",  # 300 µs is 6 ticks, not 5
        "d5 4a 07 02 bc 00 00 00",  # the gap is the period less the pulse
        "d5 4a 0a 02 9c 01 00 00",  # to the end of the third pulse
        "d5 4a 0c 02 00",  # not linked to trigger input 1
        "d5 4d 0a",  # outputs 2 and 4 together
    ):
        assert bytes.fromhex(message) in rack.pulse_pal.received
    assert [each.pulses for each in rack.bench.outputs if each.phases] == [3]


def test_a_trigger_left_latched_by_another_program_plays_nothing(rack):
    with socket.create_connection(("127.0.0.1", rack.pulse_pal.port.number)) as other:
        ten_seconds = bytes.fromhex("d5 4a 0a 01 40 0d 03 00")
        other.sendall(ten_seconds + bytes([213, 77, 1, 213, 77, 1, 213, 72]))
        with other.makefile("rb") as replies:
            assert replies.read(6) == bytes([1, 75, 21, 0, 0, 0])
    assert rack.bench.is_stimulating()
    with driver(rack):
        assert len(rack.bench.outputs) == 1 and not rack.bench.is_stimulating()


def test_the_emulator_fires_a_latched_trigger_even_after_an_abort(rack):
    with socket.create_connection(("127.0.0.1", rack.pulse_pal.port.number)) as other:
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
        rack.pulse_pal.is_halted = True
        rack.pulse_pal.port.hang_up()
        ack = client.deliver("2")
        assert ack.status == "rejected" and "Pulse Pal" in ack.reason and not rack.bench.outputs
        rack.pulse_pal.port.hang_up()
        rack.pulse_pal.click_joystick()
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
