"""Stimjim's lines of text, what an earlier program can leave in it, and its measurements."""

import socket
from contextlib import closing

import pytest

from rig import wire
from rig.bridges import ComplianceLimit
from rig.bridges.stimulators.stimjim import Stimjim
from rig.config.hardware import StimjimSettings
from sim_hardware.emulators.base import Port
from tests.rig.bridges import rigs
from tests.rig.bridges.rigs import TRAIN, wait_for


@pytest.fixture
def rack(tmp_path):
    with rigs.emulated(tmp_path, "blackrock", "stimjim") as rack:
        yield rack


def test_lines_written_out_from_the_firmware():
    replies = {
        b"M1,3": b"Set channel 1 to mode 3\r\n",
        b"S99,3,1,10000,25000;0,-50,300;0,50,300": (
            b"----------------------------------\r\nParameters for PulseTrain[99]\r\n"
            b"  mode[ch0]: 3 (No output (grounded))\r\n  mode[ch1]: 1 (Current output)\r\n"
            b"  period:    10000 usec (0.010 sec, 100.000 Hz)\r\n"
            b"  duration:  25000 usec (0.025 sec)\r\n\r\n"
            b"  stage    duration     output0   output1\r\n"
            b"    0      300 usec        0uA      -50uA\r\n"
            b"    1      300 usec        0uA       50uA\r\n"
            b"----------------------------------\r\n\r\n"
        ),
        b"T99": (
            b"\r\nStarted T train with parameters of PulseTrain 99\r\n"
            b"Train complete. Delivered 3 pulses.\r\nCurrent/Voltage by stage: \r\n"
            b"           Ch0                Ch1 \r\n"
            b"Stage 0     0uA,             -26uA,          \r\n"
            b"Stage 1     0uA,              30uA,          \r\n"
        ),
    }

    def serve(client):
        with client.makefile("rb") as lines:
            for line in lines:
                client.sendall(replies.get(line.strip(), b""))

    train = wire.BiphasicTrain(
        amplitude_ua=50, phase_width_us=300, frequency_hz=100, duration_ms=30
    )
    with closing(Port(serve)) as port:
        address = f"socket://127.0.0.1:{port.number}"
        settings = StimjimSettings(system="stimjim", port=address, wiring={"a": 1})
        with closing(Stimjim(settings)) as stimjim:
            stimjim.prepare("a", train)
            stimjim.fire()
            wait_for(lambda: not stimjim.is_playing())
            with pytest.raises(ComplianceLimit, match="measured 28 µA, where 50 µA were due"):
                stimjim.doubt([], 30_000)


def test_whatever_an_earlier_program_left_is_ended(rack):
    left = b"S5,1,1,1000,99000000;10,10,100\nT5\nU5\nR0,5,0\nA1,300\nM1,1\nT5"
    with socket.create_connection(("127.0.0.1", rack.stimulator.port.number)) as other:
        other.sendall(left)
        wait_for(lambda: len(rack.bench.outputs) == 7)
    with closing(Stimjim(StimjimSettings(**rack.rig["stimulator"]))):
        rack.stimulator.raise_input(0)
        assert len(rack.bench.outputs) == 7 and not rack.bench.is_stimulating()


def test_the_measured_current_tells_a_delivery_from_the_compliance_limit(rack):
    with rigs.bridged(rack) as client:
        client.arm()
        sound = client.deliver("8", TRAIN.model_copy(update={"cathodic_first": False}))
        rack.stimulator.load_ohms = 2e6  # 13.7 V drive under 7 µA
        limited = client.deliver("8")
    assert sound.status == "delivered" and not client.of(wire.Marker)
    assert rack.bench.outputs[0].phases == [(15, 200), (0, 100), (-15, 200)]
    assert limited.hit_compliance and "measured 6.5 µA, where 15 µA were due" in limited.reason
