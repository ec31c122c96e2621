"""Each reader against bytes written out by hand, which no emulator had a part in."""

import socket
import threading
from contextlib import closing, contextmanager

import pytest
import zmq

from rig.bridges.acquisition.base import Edge
from rig.bridges.acquisition.intan import Intan
from rig.bridges.acquisition.open_ephys import OpenEphys
from rig.bridges.acquisition.spikeglx import SpikeGlx
from rig.config import hardware
from rig.errors import RigError
from sim_hardware.emulators.base import Port, until_hung_up
from tests.rig.bridges import rigs
from tests.rig.bridges.rigs import wait_for


@contextmanager
def scripted(replies, requests):
    """A server that answers each request by the first key that it starts with."""

    def serve(client):
        while request := client.recv(4096):
            requests.append(request)
            client.sendall(next(r for key, r in replies.items() if request.startswith(key)))

    with closing(Port(serve)) as port:
        yield port.number


def test_intan_records_split_across_packets():
    fence = b"Return: RunMode Run"
    replies = {
        b"get sampleratehertz;": b"Return: SampleRateHertz 30000" + fence,
        b"get A.": b"Return: NumberAmplifierChannels 32" + fence,
        b"get runmode": fence,
        b"get ": b"Unrecognized parameter" + fence,
        b"": fence,
    }

    def block(first, stim_words):
        words = [*stim_words, *[b"\0\0"] * 128]
        samples = (((first + n) % 2**32).to_bytes(4, "little") for n in range(128))
        return b"\x08\x7a\xf0\x2e" + b"".join(
            s + b"\x00\x80" + w for s, w in zip(samples, words, strict=False)
        )

    with (
        scripted(replies, []) as port,
        closing(Port(until_hung_up)) as waveforms,
        closing(Port(until_hung_up)) as spikes,
    ):
        ports = {"port": port, "waveform_port": waveforms.number, "spike_port": spikes.number}
        with closing(Intan(hardware.IntanSettings(system="intan", **ports))) as intan:
            intan.watched = ["A-010"]
            intan.connect()
            records = (
                b"\x0f\x71\xe2\x3aA-010\xf0\xff\xff\xff\x01"
                b"\x0f\x71\xe2\x3aA-011\xf1\xff\xff\xff\x80"  # an artefact
                b"\x0f\x71\xe2\x3aA-031\x05\x00\x00\x00\x01"  # past the wrap
            )
            spikes.send(records[:20])
            waveforms.send(block(2**32 - 64, [b"\0\0", b"\x1e\x01", b"\x1e\x00"]))
            assert intan.read() is None
            spikes.send(records[20:])
            waveforms.send(block(64, []))
            batch = wait_for(intan.read)
            waveforms.send(bytes(1028))
            with pytest.raises(RigError, match="not laid out"):
                wait_for(intan.read)
    assert (batch.start_tick, batch.stop_tick) == (2**32 - 64, 2**32 + 64)
    assert batch.ticks.tolist() == [2**32 - 16, 2**32 + 5]
    assert batch.channel_indices.tolist() == [10, 31]
    assert batch.edges == [Edge(2**32 - 63 + n, "A-010", to) for n, to in enumerate([-30, 30, 0])]


def test_open_ephys_messages():
    with (
        zmq.Context() as context,
        context.socket(zmq.PUB) as plugin,
        context.socket(zmq.REP) as neighbour,  # where a heartbeat would go
    ):
        port = wait_for(lambda: _bind_pair(plugin, neighbour))
        reader = OpenEphys(
            hardware.OpenEphysSettings(
                system="open-ephys", port=port, electrodes={"Tetrode 1": "t1"}, sync_line=2
            )
        )
        finished = threading.Event()
        thread = threading.Thread(target=_publish_blocks, args=[plugin, finished])
        thread.start()
        try:
            reader.connect()
            batch = wait_for(lambda: (b := reader.read()) and len(b.ticks) and b.edges and b)
            assert not neighbour.poll(0)
        finally:
            finished.set()
            thread.join()
            reader.close()
    first = batch.newest_tick - 1000
    assert (reader.channels, reader.ticks_per_second) == (["t1"], 20_000)
    assert batch.ticks.tolist() == [first + 7] and batch.edges[-1] == Edge(first + 9, "sync", 1)
    assert all(edge.tick % 1000 == 9 for edge in batch.edges)


def _bind_pair(plugin, neighbour):
    port = plugin.bind_to_random_port("tcp://127.0.0.1")
    try:
        neighbour.bind(f"tcp://127.0.0.1:{port + 1}")
    except zmq.ZMQError:
        return None
    return port


def _publish_blocks(plugin, finished):
    spike = b'"type":"spike","spike":{"electrode":"Tetrode 1","sample_num":%d,"num_channels":4}}'
    ttl = b'"type":"event","data_size":10,"content":{"source_node":100,"type":3,"sample_num":%d}}'
    data = (
        b'"type":"data","data_size":4000,"content":{"stream":"a","channel_num":3,'
        b'"num_samples":1000,"sample_num":%d,"sample_rate":20000.0}}'
    )
    number = first = 0
    while not finished.wait(0.05):
        for envelope, header, payload in (
            (b"EVENT\0", spike % (first + 7), bytes(640)),
            (b"EVENT\0", ttl % (first + 8), b"\x01\x01\x02\0\0\0\0\0\0\0"),
            (b"EVENT\0", ttl % (first + 9), b"\x02\x01\x06\0\0\0\0\0\0\0"),
            (b"DATA\0", data % first, bytes(4000)),
        ):
            number += 1
            plugin.send_multipart([envelope, b'{"message_num":%d,' % number + header, payload])
        first += 1000


def test_spikeglx_fetches_in_ascending_order_and_skips_what_is_too_late():
    replies = {
        b"ISRUNNING\n": b"1\nOK\n",
        b"GETSTREAMSAMPLERATE 2 1\n": b"30000.123456\nOK\n",
        b"GETSTREAMACQCHANS 2 1\n": b"384 384 1\nOK\n",
        b"GETSTREAMSAMPLECOUNT 2 1\n": b"5000000000\nOK\n",
        b"FETCH": b"ERROR FETCH: Too late.\n",
    }
    requests = []
    with scripted(replies, requests) as port:
        chosen = {"port": port, "probe": 1, "channels": [9, 5], "sync_line": 6}
        with closing(SpikeGlx(hardware.SpikeGlxSettings(system="spikeglx", **chosen))) as reader:
            reader.connect()
            replies[b"GETSTREAMSAMPLECOUNT 2 1\n"] = b"6000000000\nOK\n"
            assert reader.read() is None
            for start in range(6_000_000_000, 6_000_015_000, 3000):  # while it measures the noise
                replies[b"FETCH"] = b"BINARY_DATA 3 3000 uint64(%d)\n%sOK\n" % (
                    start,
                    bytes(18_000),
                )
                reader.read()
            samples = bytes.fromhex("0a00 0a00 0100  0a00 0a00 4100")
            replies[b"FETCH"] = b"BINARY_DATA 3 2 uint64(6000015000)\n" + samples + b"OK\n"
            assert reader.read() is None  # the noise is measured over 15,001 samples at this rate
            replies[b"FETCH"] = b"BINARY_DATA 3 1 uint64(6000015002)\n" + bytes(6) + b"OK\n"
            batch = reader.read()
            replies[b"FETCH"] = b"HTTP/1.1 400 Bad Request\n"
            with pytest.raises(RigError, match="is that SpikeGLX"):
                reader.read()
    assert (reader.channels, reader.ticks_per_second) == (["5", "9"], 30000.123456)
    assert b"FETCH 2 1 6000000000 3000 5#9#768# 1\n" in requests
    assert (batch.start_tick, batch.edges) == (6_000_015_002, [Edge(6_000_015_001, "sync", 1)])


def test_the_detector_is_compiled_before_spikeglx_can_tire_of_waiting(tmp_path, monkeypatch):
    asked_by_then = []
    with rigs.emulated(tmp_path, "spikeglx") as rack:
        note = lambda *_: asked_by_then.append(len(rack.recorder.commands))  # noqa: E731
        monkeypatch.setattr("rig.bridges.acquisition.detection._filter", note)
        with closing(SpikeGlx(hardware.SpikeGlxSettings(**rack.rig["acquisition"]))) as reader:
            reader.connect()
    assert asked_by_then[0] == 0


def test_the_spikeglx_emulator_hangs_up_after_five_errors(tmp_path):
    with rigs.emulated(tmp_path, "spikeglx") as rack:
        address = "127.0.0.1", rack.recorder.port.number
        with socket.create_connection(address, 10) as client, client.makefile("rb") as replies:
            client.sendall(b"noop\n" + b"X\n" * 5)
            assert replies.read() == b"OK\n" + b"ERROR CmdWorker: Unknown command [X].\n" * 5
