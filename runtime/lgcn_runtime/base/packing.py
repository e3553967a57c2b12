"""Plain values and arrays as bytes, for the state database."""

from typing import Any

import msgpack
import numpy as np

_ARRAY = 1


def pack(value: object) -> bytes:
    """Tuples come back as lists, and arrays as float64."""
    packed: bytes = msgpack.packb(value, default=_plain)
    return packed


def unpack(packed: bytes) -> Any:
    return msgpack.unpackb(packed, ext_hook=_array)


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(_ARRAY, pack([value.shape, value.astype("<f8").tobytes()]))
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"cannot store a {type(value).__name__}")


def _array(code: int, packed: bytes) -> object:
    shape, data = msgpack.unpackb(packed)
    return np.frombuffer(data, "<f8").reshape(shape).astype(np.float64)
