"""The last scans of each estimate, for HistoryRead (Part 11), in memory of a fixed size."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from asyncua import ua
from numpy.typing import NDArray

from lgcn_runtime.serve.opcua import limits

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_SECOND = 1_000_000
_LATEST = (datetime.max.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND
_ROW = np.dtype([("time", "i8"), ("value", "f8"), ("status", "u4")])  # time in microseconds


@dataclass(frozen=True, slots=True)
class Cursor:
    """A raw read, and how far it has come. Times are negated where it runs backwards."""

    direction: int
    first: int | None
    last: int | None
    bounds: bool
    page: int  # the most values in one answer; 0 for all
    resume: tuple[int, int] | None = None  # the next value's time; how many of that time were given

    @classmethod
    def of(cls, details: ua.ReadRawModifiedDetails) -> "Cursor":
        """With no start time, it runs backwards from the end time, or else from the newest."""
        start, end = _given(details.StartTime), _given(details.EndTime)
        direction = -1 if start is None or (end is not None and end < start) else 1
        if start is None:
            start, end = end, None
        first, last = (None if time is None else direction * time for time in (start, end))
        return cls(direction, first, last, details.ReturnBounds, details.NumValuesPerNode)


class Recent:
    """A ring of one node's values."""

    def __init__(self) -> None:
        self._rows = np.empty(limits.HISTORY_SCANS, _ROW)
        self._count = 0

    def add(self, time: datetime, value: float, status: int) -> None:
        self._rows[self._count % len(self._rows)] = (_microseconds(time), value, status)
        self._count += 1

    def read(self, cursor: Cursor) -> tuple[list[ua.DataValue], Cursor | None]:
        """A page of values, and the cursor for the next if there is more."""
        rows = np.roll(self._rows[: self._count], -self._count)
        rows = rows[np.argsort(rows["time"], kind="stable")]  # the clock may have gone back
        rows = rows[:: cursor.direction]
        rows["time"] *= cursor.direction
        rows = _window(rows, cursor)
        times, begin = rows["time"], 0
        if cursor.resume:
            time, given = cursor.resume
            begin = min(_place(times, time) + given, _place(times, time + 1))
        end = begin + (cursor.page or len(rows))
        values = [
            _data_value(cursor.direction * time, value, status)
            for time, value, status in rows[begin:end].tolist()
        ]
        if end >= len(rows):
            return values, None
        time = int(times[end])
        return values, replace(cursor, resume=(time, end - _place(times, time)))


def _window(rows: NDArray[Any], cursor: Cursor) -> NDArray[Any]:
    """From the first time up to but not including the last, so that adjoining windows tile.

    A bound is the value at a window's edge, or else the nearest outside it.
    """
    first, last, times = cursor.first, cursor.last, rows["time"]
    if first is None:
        return rows
    begin = _place(times, first)
    end = len(rows) if last is None else _place(times, max(last, first + 1))
    if not cursor.bounds:
        return rows[begin:end]
    on_edge = begin < len(rows) and times[begin] == first
    before = rows[:0] if on_edge else rows[begin - 1 : begin] if begin else _no_bound(first)
    inside = np.concatenate([before, rows[begin:end]])
    if last is None:  # the standard dates this missing bound a second after the last value
        last = int(inside["time"][-1]) + _SECOND
    return np.concatenate([inside, rows[end : end + 1] if end < len(rows) else _no_bound(last)])


def _place(times: NDArray[Any], time: int) -> int:
    return int(np.searchsorted(times, time))


def _no_bound(time: int) -> NDArray[Any]:
    return np.array([(time, np.nan, ua.StatusCodes.BadBoundNotFound)], _ROW)


def _microseconds(time: datetime) -> int:
    return (time - _EPOCH) // _MICROSECOND


def _given(time: datetime | None) -> int | None:
    """The standard's earliest time means that none is given."""
    return None if time is None or time <= ua.get_win_epoch() else _microseconds(time)


def _data_value(microseconds: int, value: float, code: int) -> ua.DataValue:
    time = _EPOCH + min(microseconds, _LATEST) * _MICROSECOND
    status = ua.StatusCode(code)
    variant = ua.Variant() if status.is_bad() else ua.Variant(value, ua.VariantType.Double)
    return ua.DataValue(variant, status, SourceTimestamp=time, ServerTimestamp=time)
