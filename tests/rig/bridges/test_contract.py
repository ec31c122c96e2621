"""What the daemon may rely on, whichever device it meets."""

from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from rig import wire
from tests.rig.bridges import rigs
from tests.rig.bridges.rigs import BEAT_TICKS, LONG_TRAIN, RATE, TRAIN, wait_for

# The counters start just short of where 32 bits, signed or not, run out.
RIGS = {
    "simulated": None,
    "open-ephys": ("open-ephys", "pulse-pal", 2**31 - RATE),
    "intan": ("intan", "intan", 2**32 - RATE),
    "blackrock": ("blackrock", "cerestim", 2**32 - RATE),
    "spikeglx": ("spikeglx", "stimjim", 2**32 - RATE),
}
HEARTBEAT_S = 1.5


@pytest.fixture(scope="module", params=RIGS)
def device(request, tmp_path_factory):
    watchdog = rigs.ROOMY["watchdog"] | {"heartbeat_timeout_s": HEARTBEAT_S}
    with ExitStack() as stack:
        if RIGS[request.param] is None:
            tissue, client = stack.enter_context(rigs.simulated(watchdog=watchdog))
        else:
            system, stimulator, first_sample = RIGS[request.param]
            folder = tmp_path_factory.mktemp(system)
            rack = rigs.emulated(folder, system, stimulator, first_sample=first_sample)
            rack = stack.enter_context(rack)
            rack.rig["watchdog"] = watchdog
            tissue, client = rack.tissue, stack.enter_context(rigs.bridged(rack))
        client.listen(1.0)
        before_loading = client.of(wire.Frame)
        site, other_site = client.device.stimulator.sites[:2]
        client.load((site, TRAIN))
        yield SimpleNamespace(
            name=request.param,
            tissue=tissue,
            client=client,
            site=site,
            other_site=other_site,
            first_frames=before_loading,
        )


@pytest.fixture
def client(device):
    device.tissue.stimuli.clear()
    device.client.arm()
    return device.client


def test_only_the_simulator_says_that_it_is_simulated(device):
    description = device.client.device
    assert description.simulated == (device.name == "simulated")
    assert (len(description.channels), description.ticks_per_second) == (16, RATE)


def test_frames_hold_every_spike_through_a_counter_that_wraps(device):
    rigs.assert_true_to_tissue(device.first_frames, from_voltage=device.name == "spikeglx")
    assert all(isinstance(each, wire.SpikeFrame) for each in device.first_frames)


def test_a_train_is_delivered_once_at_the_stated_onset_and_is_blanked(device, client):
    since = len(client.heard)
    client.listen(0.2)
    command = client.command(device.site)
    ack = client.fate(command)
    client.send(command)
    assert client.next(wire.Ack, id=command.id).status == "unknown"
    client.listen(0.2)

    (train,) = device.tissue.stimuli
    frames = client.of(wire.Frame, since)
    assert (ack.status, train.index) == ("delivered", client.device.channels.index(device.site))
    assert train.amplitude_ua == pytest.approx(15, rel=1e-3) and train.amplitude_ua <= 15
    assert (train.phase_width_us, train.frequency_hz) == pytest.approx((200, 200))
    assert command.onset_tick <= ack.onset_tick <= command.deadline_tick
    error_ticks = (ack.onset_tick - train.onset - rigs.clock_shift(frames) + 5) % BEAT_TICKS - 5
    assert abs(error_ticks) <= (4 if device.name == "spikeglx" else 0)
    gaps = client.of(wire.Gap, since)
    assert {gap.reason for gap in gaps} == {"blanked"}
    assert (gaps[0].start_tick, gaps[-1].stop_tick) == (ack.onset_tick, ack.onset_tick + 52 * 30)
    rigs.assert_true_to_tissue(frames, from_voltage=device.name == "spikeglx")
    assert not client.of(wire.Marker)


def test_a_rejected_command_puts_nothing_out(device, client):
    too_strong = client.deliver(device.site, TRAIN.with_strength(17.0))
    nowhere = client.deliver("nowhere")
    too_late = client.deliver(device.site, lead_s=-1.0, tolerance_s=0.05)
    waiting = client.command(device.site, lead_s=4.0, tolerance_s=0.05)
    client.arm(False)
    recalled, disarmed = client.fate(waiting), client.deliver(device.site)
    client.listen(0.1)

    acks = too_strong, nowhere, too_late, recalled, disarmed
    words = "max_current_ua", "no site", "too late", "recalled", "not armed"
    for ack, word in zip(acks, words, strict=True):
        assert ack.status == "rejected" and word in ack.reason
    assert all(each.offset <= each.onset for each in device.tissue.stimuli)


def test_a_daemon_that_dies_in_mid_train_leaves_the_output_off(device, client):
    if device.name == "intan":
        pytest.skip("an RHS finishes each train that it has begun")
    client.command(device.other_site, LONG_TRAIN)
    client.until(lambda: device.tissue.is_stimulated)
    client.close()
    wait_for(lambda: not device.tissue.is_stimulated)

    (train,) = device.tissue.stimuli
    assert (train.offset - train.onset) / RATE < LONG_TRAIN.duration_ms / 1000 / 2
    with closing(rigs.Client(client.address)):
        assert len(device.tissue.stimuli) == 1 and not device.tissue.is_stimulated
