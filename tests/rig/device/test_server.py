import time
from contextlib import contextmanager

import pytest
import zmq

from rig import wire
from rig.device import CounterUnwrapper, DeviceServer, DeviceSetup
from rig.errors import RigError
from rig.wire.sockets import connect_daemon, make_keys
from tests.rig.support import TRAIN, Bench, served


class Peer:
    """A daemon that checks nothing."""

    def __init__(self, socket):
        self.socket = socket
        socket.sndtimeo = 1000

    def send(self, message):
        self.socket.send(wire.encode(message))

    def expect(self, kind):
        while self.socket.poll(10_000):
            if isinstance(message := wire.decode_from_device(self.socket.recv()), kind):
                return message
        raise AssertionError(f"no {kind} came")

    def greet(self, session="one"):
        self.send(wire.Hello(session=session))
        self.description = self.expect(wire.Description | wire.Refusal)
        return self.description

    def command(self, id, onset_tick, **changes):
        fields = {"stream": self.description.stream, "site": "a", "stimulus": TRAIN}
        fields |= {"onset_tick": onset_tick, "deadline_tick": onset_tick + 50} | changes
        self.send(wire.Command(id=id, **fields))

    def fate(self, until_tick):
        self.send(wire.Advance(until_tick=until_tick))
        return self.expect(wire.Ack)


@contextmanager
def peer_of(address, keys=None):
    with connect_daemon(zmq.Context.instance(), address, keys) as socket:
        yield Peer(socket)


@pytest.fixture
def armed():
    bench = Bench(lockstep=True)
    with served(bench) as (_, address), peer_of(address) as peer:
        peer.greet()
        peer.send(wire.Heartbeat(armed=True))
        peer.command(1, 100)
        assert peer.fate(1000) == wire.Ack(id=1, status="delivered", onset_tick=100)
        yield bench, peer, address


@pytest.mark.parametrize(
    ("onset_tick", "changes", "reason"),
    [
        (500, {}, "too late"),
        (10**6, {}, "ahead"),
        (1100, {"stream": "old"}, "restarted"),
        (1100, {"site": "z"}, "no site"),
        (1100, {"stimulus": wire.BiphasicTrain(amplitude_ua=100)}, "max_current_ua"),
    ],
)
def test_the_device_rejects_what_a_daemon_should_not_have_sent(armed, onset_tick, changes, reason):
    bench, peer, _ = armed
    peer.command(2, onset_tick, **changes)
    ack = peer.fate(2000)
    assert ack.status == "rejected" and reason in ack.reason
    assert len(bench.delivered) == 1


def test_a_repeat_is_not_delivered_even_for_a_restarted_daemon(armed):
    bench, _, address = armed
    with peer_of(address) as restarted:
        restarted.greet()
        restarted.send(wire.Heartbeat(armed=True))
        restarted.command(1, 1100)
        assert "repeat" in restarted.fate(2000).reason
    assert len(bench.delivered) == 1


def test_a_visit_from_another_session_does_not_wipe_the_record(armed):
    bench, peer, address = armed
    peer.send(wire.Goodbye())
    with peer_of(address) as doctor:
        while isinstance(doctor.greet("doctor"), wire.Refusal):
            time.sleep(0.01)
        doctor.send(wire.Goodbye())
    while isinstance(peer.greet(), wire.Refusal):
        time.sleep(0.01)
    peer.send(wire.Heartbeat(armed=True))
    peer.command(1, 1100)
    assert "repeat" in peer.fate(2000).reason and len(bench.delivered) == 1


def test_disarming_recalls_a_train_and_rejects_the_next(armed):
    bench, peer, _ = armed
    peer.command(2, 1500)
    peer.send(wire.Heartbeat(armed=False))
    assert peer.expect(wire.Ack).status == "rejected"
    peer.command(3, 1600)
    assert "not armed" in peer.fate(2000).reason
    assert len(bench.delivered) == 1


def test_a_second_session_is_turned_away_and_cannot_command(armed):
    bench, peer, address = armed
    with peer_of(address) as intruder:
        intruder.description = peer.description
        intruder.command(2, 1100)
        assert "another session" in intruder.greet("two").reason
    peer.command(2, 1500)
    assert peer.fate(2000).onset_tick == 1500
    assert len(bench.delivered) == 2


def test_the_outputs_stop_when_the_heartbeat_does():
    bench = Bench()
    with (
        served(bench, watchdog={"heartbeat_timeout_s": 0.5}) as (_, address),
        peer_of(address) as peer,
    ):
        now_tick = peer.greet().now_tick
        peer.send(wire.Heartbeat(armed=True))
        peer.command(1, now_tick + 4000)
        assert peer.expect(wire.Ack).status == "rejected"
    assert bench.stops >= 2 and not bench.delivered


def test_only_the_holder_of_the_daemons_key_gets_in(tmp_path):
    make_keys(tmp_path / "ours")
    make_keys(tmp_path / "theirs")
    (tmp_path / "theirs/device.key").write_bytes((tmp_path / "ours/device.key").read_bytes())
    device = {"address": "tcp://127.0.0.1:0", "keys": str(tmp_path / "ours")}
    with served(Bench(lockstep=True), device=device) as (_, address):
        for keys in (None, tmp_path / "theirs"):
            with peer_of(address, keys) as stranger:
                time.sleep(0.1)
                try:
                    stranger.send(wire.Hello(session="x"))
                except zmq.Again:
                    continue
                assert not stranger.socket.poll(500)
        with peer_of(address, tmp_path / "ours") as peer:
            assert peer.greet().name == "bench"
    with pytest.raises(RigError, match="never overwritten"):
        make_keys(tmp_path / "ours")


def test_a_port_in_use_is_named():
    with served(Bench()) as (_, address), pytest.raises(RigError, match="port is in use"):
        DeviceServer(Bench(), DeviceSetup(address=address))


def test_a_wrapping_counter_is_unwrapped_despite_disorder():
    unwrap, true = CounterUnwrapper(32), [2**32 - 3, 2**32 + 4, 2**32 - 1, 2**32 + 9]
    assert [unwrap(tick % 2**32) for tick in true] == true
