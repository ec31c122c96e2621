from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rig import wire
from rig.daemon.ingest import Ingest
from rig.wire.codec import MAX_MESSAGE_BYTES, draft_command
from tests.rig.support import TRAIN, Bench

DESCRIPTION = Bench(lockstep=True).describe()
FROM_DEVICE = [
    DESCRIPTION,
    wire.SpikeFrame.of(10, 20, [12, 19], [3, 0]),
    wire.CountFrame.of(10, 12, np.eye(2, 4, dtype=int)),
    wire.Gap(start_tick=-5, stop_tick=2**40, reason="blanked"),
    wire.Marker(onset_tick=1, offset_tick=2, site="a", stimulus=TRAIN),
    wire.Ack(id=1, status="delivered", onset_tick=7),
    wire.End(),
]
COMMAND = wire.Command(id=1, stream="s", site="a", stimulus=TRAIN, onset_tick=1, deadline_tick=2)
anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=16),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3)
    ),
    max_leaves=4,
)


@pytest.mark.parametrize("message", FROM_DEVICE, ids=lambda message: message.type)
def test_messages_survive_the_wire(message):
    assert wire.decode_from_device(wire.encode(message)) == message


@pytest.mark.parametrize(
    "stimulus",
    [
        TRAIN,
        wire.BiphasicTrain(amplitude_ua=8, second_amplitude_ua=4, second_phase_width_us=400),
        wire.LightPulse(power_mw=1, duration_ms=2),
    ],
)
def test_the_quick_encoding_of_a_command_is_the_plain_one(stimulus):
    plain = wire.encode(COMMAND.model_copy(update={"stimulus": stimulus}))
    assert draft_command(1, "s", "a", stimulus)(1, 2) == plain


def test_version_one_is_these_bytes():
    data = (
        b"\x87\xa1v\x01\xa4type\xa6spikes\xa8sequence\x00\xaastart_tick\x0a\xa9stop_tick\x14"
        b"\xa7offsets\xc4\x08\x02\x00\x00\x00\x09\x00\x00\x00\xa8channels\xc4\x04\x03\x00\x00\x00"
    )
    assert wire.decode_from_device(data) == FROM_DEVICE[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"v": 2}, "wire version 2"),
        ({"type": "explode"}, "explode"),
        ({"volts": 3}, "unknown key command.volts"),
        ({"onset_tick": 1.5}, "onset_tick"),
        ({"stimulus": {"kind": "biphasic", "amplitude_ua": float("nan")}}, "amplitude_ua"),
        ({"stimulus": {"kind": "biphasic", "amplitude_ua": -1}}, "amplitude_ua"),
        ({"stimulus": {"kind": "light", "power_mw": float("inf"), "duration_ms": 1}}, "power_mw"),
        ({"site": "a" * MAX_MESSAGE_BYTES}, "exceed the limit"),
    ],
)
def test_a_bad_command_is_refused_by_name(change, message):
    fields = msgpack.unpackb(wire.encode(COMMAND)) | change
    with pytest.raises(wire.MalformedMessage, match=message):
        wire.decode_from_daemon(msgpack.packb(fields))


def take(data):
    """Decode and ingest. Whatever gets through must be a block that the store can hold."""
    blocks = []
    ingest = Ingest(DESCRIPTION, 0, 1.0, blocks.append, lambda epoch: None, lambda reason: None)
    ingest.join(DESCRIPTION, 0)
    with suppress(wire.MalformedMessage):
        wire.decode_from_daemon(data)
    with suppress(wire.MalformedMessage):
        message = wire.decode_from_device(data)
        if isinstance(message, wire.Frame):
            ingest.take(message, 0.0)
    for block in blocks:
        assert (block.offsets < block.stop_tick - block.start_tick).all()
        assert (block.channel_index < 4).all()


@settings(max_examples=600)
@given(st.sampled_from([*FROM_DEVICE, COMMAND]), st.data())
def test_fuzzed_fields_raise_nothing_but_malformed(message, data):
    fields = msgpack.unpackb(wire.encode(message))
    fields[data.draw(st.sampled_from([*fields, "lfp"]))] = data.draw(anything)
    take(msgpack.packb(fields))


def test_fuzzed_bytes_raise_nothing_but_malformed():
    rng = np.random.default_rng(0)
    originals = [wire.encode(message) for message in [*FROM_DEVICE, COMMAND]]
    for attempt in range(20_000):
        data = np.frombuffer(originals[attempt % len(originals)], np.uint8).copy()
        data[rng.integers(0, len(data), 2)] = rng.integers(0, 256, 2)
        take(data[: rng.integers(len(data) // 2, 2 * len(data))].tobytes())
    take(b"\x91" * 100_000)
    take(b"\xdd\xff\xff\xff\xff")
