"""Keeps what asyncua decodes in proportion to the bytes that it was sent.

As it comes, a few bytes from a client with no session can declare two billion nulls, or a matrix
that it pads to a million cells. Its decoder has no hook, so two of its functions are wrapped.
"""

import math
from enum import IntEnum
from typing import Any

from asyncua import ua
from asyncua.ua import ua_binary

_MAX_DIMENSIONS = 8  # beyond any real matrix; bounds the recursion

_unpack_array = ua_binary.unpack_uatype_array
_reshape = ua_binary._reshape


def bound_decoding() -> None:
    ua_binary.unpack_uatype_array = _unpack_sent_array
    ua_binary._reshape = _reshape_if_whole


def keep_unknown_choices() -> None:
    """Decode a number that is not in these enumerations: each has a status to refuse it with."""
    for choices in (
        ua.TimestampsToReturn,
        ua.BrowseDirection,
        ua.MonitoringMode,
        ua.DataChangeTrigger,
    ):
        choices._missing_ = classmethod(_unknown_choice)


def _unknown_choice(choices: type[IntEnum], number: int) -> IntEnum:
    choice = int.__new__(choices, number)
    choice._name_, choice._value_ = "Unknown", number
    return choice


def _unpack_sent_array(vtype: ua.VariantType, data: Any) -> Any:
    if vtype != ua.VariantType.Null:
        return _unpack_array(vtype, data)
    ua_binary.Primitives.Int32.unpack(data)  # the count of elements that take no bytes
    return []


def _reshape_if_whole(flat: list[Any], dims: list[int]) -> list[Any]:
    whole = dims and len(dims) <= _MAX_DIMENSIONS and min(dims) > 0 and math.prod(dims) == len(flat)
    return _reshape(flat, dims) if whole else flat
