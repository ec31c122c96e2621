"""Emulated rigs around a tissue whose every spike is known, and a daemon's end of the wire."""

import itertools
import sys
import time
from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace

import numpy as np
import zmq

from rig import wire
from rig.bridges.assembly import open_bridge
from rig.config.rig_file import rig_settings
from rig.device.process import serve_in_thread
from rig.wire.sockets import connect_daemon
from sim_hardware.device import SimulatedRig
from sim_hardware.emulators.fakes import fake_modules
from sim_hardware.emulators.rack import Rack

RATE = 30_000
BEAT_TICKS = 3001
PHASES = 187 * np.arange(16) + 5
TRAIN = wire.BiphasicTrain(amplitude_ua=15, interphase_us=100, duration_ms=50)
LONG_TRAIN = wire.BiphasicTrain(
    amplitude_ua=10, interphase_us=100, frequency_hz=25, duration_ms=10_000
)
#: Room for a busy computer, and for trains in quick succession.
ROOMY = {
    "watchdog": {"ack_timeout_s": 10, "heartbeat_timeout_s": 10, "stale_s": 10},
    "limits": {
        "current": {
            "electrode_area_um2": 2000,
            "min_gap_s": 0,
            "max_duty_cycle": 1,
            "max_train_ms": 10_000,
        },
        "light": {"fiber_core_um": 200},
    },
}
_IDS = itertools.count()


class Metronome:
    """Each channel spikes once a beat, at its own phase. It notes what is done to it."""

    ticks_per_second, step_ticks = RATE, 1
    channels = tuple(str(number) for number in range(1, 17))
    positions_um = 400.0 * np.column_stack(np.divmod(np.arange(16), 4))

    def __init__(self):
        self.now_tick = 0
        self.stimuli = []

    def advance(self, until_tick):
        beats = np.arange(self.now_tick // BEAT_TICKS, until_tick // BEAT_TICKS + 1)
        ticks = (beats[:, None] * BEAT_TICKS + PHASES).ravel()
        due = (ticks >= self.now_tick) & (ticks < until_tick)
        self.now_tick = until_tick
        return ticks[due], np.tile(np.arange(16), len(beats))[due]

    def stimulate(self, index, onset_tick, length, **strength):
        noted = SimpleNamespace(index=index, onset=onset_tick, offset=onset_tick + length)
        vars(noted).update(strength)
        self.stimuli.append(noted)

    illuminate = stimulate

    def cancel(self):
        for each in self.stimuli:
            each.offset = min(each.offset, self.now_tick)

    @property
    def is_stimulated(self):
        return any(each.onset <= self.now_tick < each.offset for each in self.stimuli)


def wait_for(condition, timeout_s=30):
    give_up_at = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < give_up_at, "it never happened"
        time.sleep(0.005)
    return result


class Client:
    """Speaks for a daemon, and keeps all that it hears."""

    def __init__(self, address):
        self.heard = []
        self.armed = False
        self._socket = connect_daemon(zmq.Context.instance(), address, None)
        self._socket.send(wire.encode(wire.Hello(session="test")))
        self.device = self.next(wire.Description)

    def send(self, message):
        self._socket.send(wire.encode(message))

    def arm(self, armed=True):
        self.armed = armed
        self.send(wire.Heartbeat(armed=armed))

    def until(self, condition):
        def listen():
            self.send(wire.Heartbeat(armed=self.armed))
            while self._socket.poll(0):
                self.heard.append(wire.decode_from_device(self._socket.recv()))
            return condition()

        return wait_for(listen)

    def next(self, kind, **fields):
        """The first such message from now on."""
        since = len(self.heard)
        return self.until(lambda: next(iter(self.of(kind, since, **fields)), None))

    def of(self, kind, since=0, **fields):
        return [
            each
            for each in self.heard[since:]
            if isinstance(each, kind) and all(getattr(each, k) == v for k, v in fields.items())
        ]

    def listen(self, seconds):
        goal_tick = self.next(wire.SpikeFrame | wire.CountFrame).stop_tick + seconds * RATE
        self.until(lambda: self.now_tick >= goal_tick)

    @property
    def now_tick(self):
        return next(each.stop_tick for each in reversed(self.heard) if isinstance(each, wire.Frame))

    def load(self, *trains):
        if self.device.stimulator.max_loaded:
            self.send(wire.Load(trains=[wire.Train(site=s, stimulus=t) for s, t in trains]))
            assert self.next(wire.Loaded).error == ""

    def command(self, site, stimulus=TRAIN, lead_s=0.05, tolerance_s=4.0):
        onset_tick = self.next(wire.SpikeFrame | wire.CountFrame).stop_tick + round(lead_s * RATE)
        command = wire.Command(
            id=next(_IDS),
            stream=self.of(wire.Description)[-1].stream,
            site=site,
            stimulus=stimulus,
            onset_tick=onset_tick,
            deadline_tick=onset_tick + round(tolerance_s * RATE),
        )
        self.send(command)
        return command

    def fate(self, command):
        return self.until(lambda: self.of(wire.Ack, id=command.id))[0]

    def deliver(self, site, stimulus=TRAIN, **timing):
        return self.fate(self.command(site, stimulus, **timing))

    def close(self):
        """As a killed daemon does: without a word."""
        self._socket.close()


def spikes_of(frames):
    """Absolute ticks and channel indices."""
    frames = [each for each in frames if isinstance(each, wire.SpikeFrame)]
    ticks = [each.start_tick + np.frombuffer(each.offsets, "<u4").astype(int) for each in frames]
    indices = [np.frombuffer(each.channels, "<u2").astype(int) for each in frames]
    return np.concatenate(ticks), np.concatenate(indices)


def clock_shift(frames):
    """The wire's tick less the tissue's, within a beat."""
    ticks, indices = spikes_of(frames)
    return int(np.bincount((ticks - PHASES[indices]) % BEAT_TICKS).argmax())


def assert_true_to_tissue(frames, *, from_voltage=False):
    """The frames tile time, and those that claim to be observed hold exactly the true spikes."""
    assert all(a.stop_tick == b.start_tick for a, b in itertools.pairwise(frames))
    ticks, indices = spikes_of(frames)
    shift = clock_shift(frames)
    beats = np.arange(
        frames[0].start_tick // BEAT_TICKS - 2, frames[-1].stop_tick // BEAT_TICKS + 1
    )
    true_ticks = beats[:, None] * BEAT_TICKS + PHASES + shift
    observed = np.zeros(true_ticks.shape, bool)
    for frame in frames:
        if isinstance(frame, wire.SpikeFrame):
            observed |= (true_ticks >= frame.start_tick) & (true_ticks < frame.stop_tick)
    expected = set(zip(true_ticks[observed].tolist(), observed.nonzero()[1].tolist(), strict=True))
    found = set(zip(ticks.tolist(), indices.tolist(), strict=True))
    assert len(expected) > 30 and len(found) == len(ticks)
    if not from_voltage:
        assert found == expected
        return
    # A threshold moves a spike by a sample, and noise crosses it now and then.
    near = {(tick + lag, index) for tick, index in found for lag in (-2, -1, 0, 1, 2)}
    assert len(expected - near) <= 0.05 * len(expected)
    assert len(found) <= 1.1 * len(expected)


@contextmanager
def emulated(folder, system, stimulator=None, **options):
    """A rack and its rig file's fields, with fakes in place of the libraries that it needs."""
    tissue = Metronome()
    with ExitStack() as stack:
        rack = stack.enter_context(closing(Rack(tissue, system, stimulator, folder, **options)))
        for name, fake in fake_modules(rack.library_ports).items():
            sys.modules[name] = fake
            stack.callback(sys.modules.pop, name)
        rack.tissue = tissue
        rack.rig |= ROOMY | {"device": {"address": "tcp://127.0.0.1:0"}}
        yield rack


@contextmanager
def served(device, rig):
    with serve_in_thread(device, rig.device_setup()) as (address, _):
        client = Client(address)
        client.address = address
        with closing(client):
            yield client


@contextmanager
def bridged(rack, code=None):
    rig = rig_settings(rack.rig, "the test's rig")
    with served(open_bridge(rig, code), rig) as client:
        yield client


@contextmanager
def simulated(**sections):
    tissue = Metronome()
    rig = rig_settings(ROOMY | {"simulator": {}} | sections, "the test's rig")
    with served(SimulatedRig(tissue, "a metronome", real_time=True), rig) as client:
        yield tissue, client


def write_rig(path, fields):
    def value(each):
        if isinstance(each, dict):
            return "{" + ", ".join(f"{key} = {value(v)}" for key, v in each.items()) + "}"
        if isinstance(each, list):
            return f"[{', '.join(map(value, each))}]"
        return str(each).lower() if isinstance(each, bool) else repr(each).replace("\\\\", "\\")

    path.write_text("".join(f"{k} = {value(v)}\n" for k, v in fields.items()), encoding="utf-8")
    return path
