"""Pairings, loss, restarts, onsets without a sync line, and LFP."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from rig import wire
from rig.bridges.acquisition.base import SYNC, Edge
from rig.bridges.delivery import Delivery, Timing
from rig.device.clock import ClockModel
from sim_hardware.emulators.bench import Output
from sim_hardware.emulators.intan import STEP_UA
from sim_hardware.emulators.rack import SYNC_LINE
from tests.rig.bridges import rigs
from tests.rig.bridges.rigs import RATE, TRAIN, wait_for

LIGHT = wire.LightPulse(power_mw=2, duration_ms=20)


@pytest.mark.parametrize("system", ["open-ephys", "intan", "blackrock", "spikeglx"])
def test_loss_is_a_gap_and_a_restart_is_a_new_stream(system, tmp_path):
    from_voltage = system == "spikeglx"
    with rigs.emulated(tmp_path, system, first_sample=10**6) as rack, rigs.bridged(rack) as client:
        client.listen(0.2)
        rack.recorder.is_unplugged, until_tick = True, rack.tissue.now_tick + 0.3 * RATE
        wait_for(lambda: rack.tissue.now_tick > until_tick)
        rack.recorder.is_unplugged = False
        client.until(lambda: client.of(wire.Gap))
        client.listen(0.3)
        gaps = client.of(wire.Gap)
        assert {gap.reason for gap in gaps} == {"lost"}
        assert sum(gap.stop_tick - gap.start_tick for gap in gaps) > 0.2 * RATE
        rigs.assert_true_to_tissue(client.of(wire.Frame), from_voltage=from_voltage)
        assert len(client.of(wire.Description)) == 1

        rack.recorder.restart()
        restarted = client.next(wire.Description)
        client.listen(0.3)
        assert restarted.stream != client.device.stream and restarted.now_tick < 10**6
        frames = client.of(wire.Frame, client.heard.index(restarted))
        rigs.assert_true_to_tissue(frames, from_voltage=from_voltage)


@pytest.mark.parametrize("system", ["open-ephys", "intan", "spikeglx"])
def test_lfp_is_in_microvolts_at_1_khz_and_on_time(system, tmp_path):
    options = {"detects_spikes": False} if system == "open-ephys" else {}
    with rigs.emulated(tmp_path, system, **options) as rack:
        ids = rack.recorder.channel_ids()
        rack.rig["acquisition"] |= {"lfp": True}
        with rigs.bridged(rack) as client:
            client.listen(0.4)
    frames = client.of(wire.Frame)
    rigs.assert_true_to_tissue(frames, from_voltage=system != "intan")
    assert client.device.lfp == wire.LfpStream(channels=ids, ticks_per_sample=30)
    parts = [
        (each.lfp.first_tick, np.frombuffer(each.lfp.samples, "<f4")) for each in frames if each.lfp
    ]
    ticks = np.concatenate([first + 30 * np.arange(len(values) // 16) for first, values in parts])
    microvolts = np.concatenate([values for _, values in parts]).reshape(-1, 16)
    assert set(np.diff(ticks)) == {30}
    # The bench's wave of 100 µV at 10 Hz, behind by the filter's 1.7 ms.
    wave = 100 * np.sin(2 * np.pi * 10 * (ticks / RATE - 0.0017))
    assert np.median(np.abs(microvolts - wave[:, None])) < 2


def test_without_a_sync_line_the_onset_is_within_its_stated_uncertainty(tmp_path):
    with rigs.emulated(tmp_path, "intan", "pulse-pal", sync_line=None) as rack:
        with rigs.bridged(rack) as client:
            client.listen(0.5)
            client.arm()
            acks = [client.deliver("A-001") for _ in range(3)]
            client.listen(0.2)
        for ack, train in zip(acks, rack.tissue.stimuli, strict=True):
            assert ack.status == "delivered" and ack.onset_uncertainty_s >= 0.0125
            assert abs(ack.onset_tick - train.onset) / RATE <= ack.onset_uncertainty_s
    rigs.assert_true_to_tissue(client.of(wire.Frame))  # so every artefact was blanked


def test_the_sync_line_exposes_missing_cut_and_stray_trains(tmp_path):
    with rigs.emulated(tmp_path, "open-ephys", "pulse-pal") as rack, rigs.bridged(rack) as client:
        client.arm()
        rack.stimulator.sync_line = None
        unseen = client.deliver("2")
        assert unseen.status == "unknown" and "the sync line shows nothing" in unseen.reason

        rack.stimulator.sync_line = SYNC_LINE
        command = client.command("2", TRAIN.model_copy(update={"duration_ms": 1500.0}))
        client.until(lambda: rack.tissue.is_stimulated)
        rack.stimulator.click_joystick()
        cut = client.fate(command)
        assert cut.status == "unknown" and "1495.5 ms was due" in cut.reason

        client.listen(0.3)
        rack.bench.put_out([stray := Output(0, 300, line=SYNC_LINE)])
        assert client.next(wire.Marker).onset_tick == stray.onset_tick


def test_a_train_that_is_seen_late_is_followed_and_blanked_to_its_end():
    clock = SimpleNamespace(
        ticks_per_second=RATE, scatter_s=0, tick_at=lambda _: 0, host_s_at=lambda _: 0
    )
    command = wire.Command(
        id=1, stream="x", site="1", stimulus=TRAIN, onset_tick=0, deadline_tick=RATE
    )
    stimulator = mock.Mock(**{"own_line.return_value": None, "is_playing.return_value": False})
    delivery = Delivery(command, stimulator, clock, Timing(has_sync_line=True))
    delivery.carry_out()
    rise_tick = delivery.last_tick - 1
    assert delivery.claim(Edge(rise_tick, SYNC, 1))
    assert delivery.claim(Edge(rise_tick + wire.length_ticks(TRAIN, RATE), SYNC, 0))
    assert delivery.blanked()[1] <= delivery.last_tick


@pytest.mark.parametrize("blank_light", [False, True])
def test_light_follows_its_calibration_and_is_blanked_only_on_request(blank_light, tmp_path):
    with rigs.emulated(tmp_path, "blackrock", "pulse-pal", kind="light") as rack:
        rack.rig["stimulator"]["blank_light"] = blank_light
        with rigs.bridged(rack) as client:
            client.arm()
            ack = client.deliver("8", LIGHT, lead_s=-0.01)
            client.listen(0.05)
    (pulse,) = rack.tissue.stimuli
    assert (ack.status, ack.onset_tick) == ("delivered", pulse.onset)
    assert (pulse.index, pulse.offset - pulse.onset) == (7, 600)
    assert 1.999 < pulse.power_mw <= 2
    assert bool(client.of(wire.Gap)) == blank_light


def test_an_rhs_stimulates_beside_another_acquisition_system(tmp_path):
    with (
        rigs.emulated(tmp_path, "open-ephys") as rack,
        rigs.emulated(tmp_path, "intan") as rhs,
    ):
        rhx = {key: rhs.rig["acquisition"][key] for key in ("port", "waveform_port")}
        wiring = {"3": "A-009"}
        rack.rig["stimulator"] = {
            "system": "intan",
            "step_ua": STEP_UA,
            "rhx": rhx,
            "wiring": wiring,
        }
        with rigs.bridged(rack) as client:
            client.load(("3", TRAIN))
            assert not client.of(wire.Gap)  # the recording went on
            client.listen(0.5)
            client.arm()
            assert client.deliver("3").status == "delivered"
            rhs.recorder.uploaded.clear()
            assert "shows 0 pulses" in client.deliver("3").reason
    assert [each.index for each in rhs.tissue.stimuli] == [9]


@pytest.mark.parametrize("drift_ppm", [-200, 0, 80])
def test_the_clock_model_finds_offset_and_drift_under_delays(drift_ppm):
    rng = np.random.default_rng(1)
    sampled_s = 5000 + np.arange(0, 100, 0.02)
    ticks = np.round((sampled_s - 4321) * RATE * (1 + drift_ppm / 1e6)).astype(int)
    delays_s = rng.exponential(0.005, len(ticks)) + 0.3 * (rng.random(len(ticks)) < 0.002)
    arrived_s = np.maximum.accumulate(sampled_s + delays_s)
    clock = ClockModel(RATE, ticks[0], arrived_s[0])
    for tick, host_s in zip(ticks.tolist(), arrived_s.tolist(), strict=True):
        clock.observe(tick, host_s)
    assert clock.drift * 1e6 == pytest.approx(drift_ppm, abs=3)
    assert clock.tick_at(sampled_s[-1]) == pytest.approx(ticks[-1], abs=0.0003 * RATE)
    assert clock.host_s_at(clock.tick_at(5200.0)) == pytest.approx(5200, abs=1 / RATE)
