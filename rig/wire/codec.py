"""Messages to bytes and back."""

from collections.abc import Callable
from typing import Annotated, TypeVar

import msgpack
from pydantic import Field, TypeAdapter, ValidationError

from protocols.stimuli import Stimulus
from rig.validation import explain
from rig.wire.messages import Command, FromDaemon, FromDevice

VERSION = 1
MAX_MESSAGE_BYTES = 4 * 2**20

T = TypeVar("T")
_FROM_DAEMON: TypeAdapter[FromDaemon] = TypeAdapter(
    Annotated[FromDaemon, Field(discriminator="type")]
)
_FROM_DEVICE: TypeAdapter[FromDevice] = TypeAdapter(
    Annotated[FromDevice, Field(discriminator="type")]
)


class MalformedMessage(ValueError):
    """Bytes that are not a valid message. Decoding raises nothing else."""


def encode(message: FromDaemon | FromDevice) -> bytes:
    return bytes(msgpack.packb({"v": VERSION, **message.model_dump(exclude_none=True)}))


def draft_command(
    id: int, stream: str, site: str, stimulus: Stimulus
) -> Callable[[int, int], bytes]:
    """All of a `Command` but its onset and deadline, so that little is left to do at a trigger."""
    known = Command(
        id=id, stream=stream, site=site, stimulus=stimulus, onset_tick=0, deadline_tick=0
    )
    pack: Callable[[object], bytes] = msgpack.Packer().pack
    between = pack("deadline_tick")
    before = encode(known).removesuffix(pack(0) + between + pack(0))
    return lambda onset_tick, deadline_tick: (
        before + pack(onset_tick) + between + pack(deadline_tick)
    )


def decode_from_daemon(data: bytes) -> FromDaemon:
    return _decode(data, _FROM_DAEMON)


def decode_from_device(data: bytes) -> FromDevice:
    return _decode(data, _FROM_DEVICE)


def _decode(data: bytes, adapter: TypeAdapter[T]) -> T:
    if len(data) > MAX_MESSAGE_BYTES:
        raise MalformedMessage(f"{len(data):,} bytes exceed the limit of {MAX_MESSAGE_BYTES:,}")
    try:
        fields = msgpack.unpackb(data, max_array_len=8192, max_map_len=32, max_ext_len=0)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise MalformedMessage(f"not msgpack: {str(error)[:100]}") from error
    if not isinstance(fields, dict):
        raise MalformedMessage("not a msgpack map")
    version = fields.pop("v", None)
    if type(version) is not int or version != VERSION:
        shown = version if isinstance(version, int) else "missing or no integer"
        raise MalformedMessage(f"wire version {shown}, where this release speaks {VERSION}")
    try:
        return adapter.validator.validate_python(fields)
    except ValidationError as error:
        raise MalformedMessage(explain(error)[:500]) from error
