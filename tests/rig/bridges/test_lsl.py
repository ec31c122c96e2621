"""Lab Streaming Layer, against the real liblsl. `private_lsl` keeps it to loopback."""

import json
from contextlib import closing
from importlib.util import find_spec

import numpy as np
import pytest

from rig import wire
from rig.bridges.acquisition.lsl import MARKER_STREAM, Lsl
from rig.bridges.assembly import open_bridge
from rig.config.hardware import LslSettings
from rig.config.rig_file import rig_settings
from rig.device.process import serve_in_thread
from rig.errors import RigError
from sim_hardware.emulators.lsl import private_lsl
from tests.rig.bridges import rigs
from tests.rig.bridges.rigs import BEAT_TICKS, RATE, TRAIN, wait_for
from tests.rig.support import asking_for, daemon_on, eventually

pytestmark = pytest.mark.skipif(not find_spec("pylsl"), reason="needs the lsl extra")


@pytest.fixture
def lsl():
    return private_lsl()[0]


def test_counts_stay_counts_and_a_loss_is_a_gap_of_its_length(tmp_path):
    emulated = rigs.emulated(tmp_path, "lsl", "pulse-pal", sync_line=None, bin_ms=5)
    with emulated as rack, rigs.bridged(rack) as client:
        client.listen(0.3)
        rack.recorder.is_unplugged, until_tick = True, rack.tissue.now_tick + 0.3 * RATE
        wait_for(lambda: rack.tissue.now_tick > until_tick)
        rack.recorder.is_unplugged = False
        client.until(lambda: client.of(wire.Gap, reason="lost"))
        client.arm()
        assert client.deliver("e2").status == "delivered"
        client.listen(0.3)
    assert (client.device.bin_ticks, client.device.ticks_per_second) == (150, RATE)
    assert client.of(wire.Gap, reason="blanked")
    frames = client.of(wire.CountFrame)
    bins = np.concatenate([np.arange(each.start_tick, each.stop_tick, 150) for each in frames])
    counts = np.concatenate([np.frombuffer(each.counts, "<u2") for each in frames]).reshape(-1, 16)

    def truth(shift):
        return (rigs.PHASES - bins[:, None] - shift) % BEAT_TICKS < 150

    # One shift explains every count, before the loss and after, and no artefact is among them.
    assert any((truth(shift) == counts).all() for shift in range(0, rack.tissue.now_tick, 150))
    assert counts.sum() > 80


async def test_trials_and_shams_are_published_at_their_onsets(lsl, tmp_path):
    with rigs.emulated(tmp_path, "lsl", "pulse-pal") as rack:
        rack.rig["watchdog"] = rack.rig["watchdog"] | {"onset_tolerance_s": 1, "clock_jump_s": 10}
        rig = rig_settings(rack.rig, "rig")
        with serve_in_thread(open_bridge(rig), rig.device_setup()) as (address, _):
            (found,) = lsl.resolve_byprop("name", MARKER_STREAM, timeout=30)
            (markers := lsl.StreamInlet(found, recover=False)).open_stream(30)
            trials = asking_for(("e8", TRAIN), (None, TRAIN), period_ticks=RATE // 2)
            async with daemon_on(rig, address, trials, tmp_path / "out") as running:
                running.daemon.operate("arm")
                await eventually(running.task.done)
            (train, train_at), (sham, sham_at) = (markers.pull_sample(30) for _ in range(2))
    train, sham = json.loads(train[0]), json.loads(sham[0])
    assert (train["status"], train["site"], train["duration_s"]) == ("delivered", "e8", 0.05)
    assert train["stimulus"]["amplitude_ua"] == 15
    assert (sham["status"], sham["site"]) == ("sham", None) and sham_at > train_at + 0.5
    # To within liblsl's own estimate of the offset between two clocks, which here are one.
    assert train_at == pytest.approx(rack.recorder.stamp(rack.tissue.stimuli[0].onset), abs=0.005)


def test_spikes_are_found_in_voltage_also_after_the_sender_restarts(tmp_path):
    with rigs.emulated(tmp_path, "lsl") as rack, rigs.bridged(rack) as client:
        client.listen(0.4)
        rigs.assert_true_to_tissue(client.of(wire.Frame), from_voltage=True)
        rack.recorder.restart()
        gap = client.next(wire.Gap, reason="lost")
        client.listen(0.4)
    assert client.device.channels == rack.recorder.channel_ids()
    frames = client.of(wire.Frame, client.heard.index(gap))
    rigs.assert_true_to_tissue(frames, from_voltage=True)


@pytest.mark.parametrize(
    ("rate_hz", "value", "message"),
    [(0, 1, "at a regular rate"), (50, 1, "every 20 ms, but"), (100, 0.5, "holds 0.5, which")],
)
def test_a_stream_that_is_not_what_the_rig_file_says_is_refused(lsl, rate_hz, value, message):
    outlet = lsl.StreamOutlet(lsl.StreamInfo(message, "", 2, rate_hz, "float32", ""))
    settings = LslSettings(system="lsl", stream=message, bin_ms=10, markers=False)
    with closing(Lsl(settings)) as reader, pytest.raises(RigError, match=message):
        reader.connect()
        outlet.push_sample([0, value])
        wait_for(reader.read)
