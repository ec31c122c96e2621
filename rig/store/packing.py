"""Plain values and numeric arrays as compressed msgpack. Nothing here can run code."""

import zlib
from typing import Any

import msgpack
import numpy as np

_ARRAY = 1
_MAX_UNPACKED_BYTES = 2**31 - 1


def pack(value: Any) -> bytes:
    return zlib.compress(msgpack.packb(value, default=_encode), level=1)


def unpack(data: bytes) -> Any:
    """Raises ValueError on anything that `pack` did not write."""
    inflater = zlib.decompressobj()
    try:
        raw = inflater.decompress(data, _MAX_UNPACKED_BYTES)
        if not inflater.eof:
            raise ValueError("the data are cut short or too large")
        return msgpack.unpackb(raw, ext_hook=_decode, strict_map_key=False)
    except (zlib.error, TypeError, msgpack.UnpackException) as error:
        raise ValueError(str(error)) from error


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        parts = [value.dtype.str, value.shape, value.tobytes()]
        return msgpack.ExtType(_ARRAY, msgpack.packb(parts))
    raise TypeError(f"a {type(value).__name__} cannot be stored")


def _decode(code: int, payload: bytes) -> np.ndarray:
    dtype, shape, data = msgpack.unpackb(payload)
    if code != _ARRAY or np.dtype(dtype).kind not in "biuf":
        raise ValueError("not a numeric array")
    return np.frombuffer(data, dtype=dtype).reshape(shape).copy()
