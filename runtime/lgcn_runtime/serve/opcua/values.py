"""The part of a value that a client asks for: a range of its elements, and its timestamps."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError

IndexRange = tuple[slice, ...]  # one for each dimension; none for the whole value

_DIMENSION = re.compile(r"([0-9]{1,10})(?::([0-9]{1,10}))?")
_MAX_DIMENSIONS = 8
_BINARY = ua.QualifiedName("Default Binary")
_Stamps = ua.TimestampsToReturn
_codes = ua.StatusCodes


def parse_index_range(text: str | None) -> IndexRange:
    """`2`, `2:4` or `2:4,0:1`; both ends are included."""
    ranges: list[slice] = []
    for part in text.split(",") if text else ():
        match = _DIMENSION.fullmatch(part)
        ordered = match and (match[2] is None or int(match[1]) < int(match[2]))
        if not match or not ordered or len(ranges) == _MAX_DIMENSIONS:
            raise ServiceError(_codes.BadIndexRangeInvalid)
        ranges.append(slice(int(match[1]), int(match[2] or match[1]) + 1))
    return tuple(ranges)


def elements(data: ua.DataValue, ranges: IndexRange) -> ua.DataValue:
    if not ranges or data.StatusCode.is_bad():
        return data
    part = _cut(data.Value.Value, ranges)
    if part is None:
        nothing = ua.StatusCode(_codes.BadIndexRangeNoData)
        return replace(data, Value=ua.Variant(), StatusCode=nothing)
    return replace(data, Value=ua.Variant(part, data.Value.VariantType))


def check_encoding(encoding: ua.QualifiedName, *, structure: bool) -> None:
    if encoding.Name and not structure:
        raise ServiceError(_codes.BadDataEncodingInvalid)
    if encoding.Name and encoding != _BINARY:
        raise ServiceError(_codes.BadDataEncodingUnsupported)


def check_timestamps(wanted: ua.TimestampsToReturn) -> None:
    if not _Stamps.Source <= wanted <= _Stamps.Neither:
        raise ServiceError(_codes.BadTimestampsToReturnInvalid)


def stamped(data: ua.DataValue, wanted: ua.TimestampsToReturn) -> ua.DataValue:
    source = data.SourceTimestamp if wanted in (_Stamps.Source, _Stamps.Both) else None
    server = data.ServerTimestamp if wanted in (_Stamps.Server, _Stamps.Both) else None
    return ua.DataValue(data.Value, data.StatusCode, source, server)


def as_of_now(data: ua.DataValue, attribute: int) -> ua.DataValue:
    """A value that the server knows to hold now. Only the Value attribute has a source."""
    now = datetime.now(UTC)
    source = data.SourceTimestamp if attribute == ua.AttributeIds.Value else None
    return ua.DataValue(data.Value, data.StatusCode, source, now)


def _cut(value: Any, ranges: IndexRange) -> Any:
    """None where the range holds nothing. Text counts as an array of its characters."""
    if not isinstance(value, list | str | bytes) or not (part := value[ranges[0]]):
        return None
    if len(ranges) == 1:
        return part
    if not isinstance(part, list):
        return None
    inner = [_cut(each, ranges[1:]) for each in part]
    return inner if any(inner) else None
