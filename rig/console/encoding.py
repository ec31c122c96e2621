"""JSON for the page. Arrays travel as their bytes: printing each number would hold up the loop."""

from base64 import b64encode

import numpy as np
from pydantic_core import to_json

#: What `connection.js` has a typed array for. Anything else is sent as float32.
_KEPT = ("uint8", "uint16", "uint32", "float64")


def encode(value: object) -> bytes:
    """NaN becomes null, except within an array. An array arrives flat, in row order."""
    return to_json(value, inf_nan_mode="null", fallback=_from_numpy)


def _from_numpy(value: np.ndarray | np.generic) -> object:
    if isinstance(value, np.generic):
        return value.item()
    kind = value.dtype.name if value.dtype.name in _KEPT else "float32"
    packed = value.astype(np.dtype(kind).newbyteorder("<"), copy=False).tobytes()
    return {"$array": kind, "bytes": b64encode(packed)}
