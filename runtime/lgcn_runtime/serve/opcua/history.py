"""The last scans of each estimate, for HistoryRead, in memory of a fixed size."""

import math
from datetime import UTC, datetime, timedelta

import numpy as np
from asyncua import ua

from lgcn_runtime.serve.opcua import limits

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_ROW = np.dtype([("time", "i8"), ("value", "f8"), ("status", "u4")])  # time in microseconds


class Recent:
    """A ring of one node's values."""

    def __init__(self) -> None:
        self._rows = np.empty(limits.HISTORY_SCANS, _ROW)
        self._count = 0

    def add(self, time: datetime, value: float, status: int) -> None:
        self._rows[self._count % len(self._rows)] = (_microseconds(time), value, status)
        self._count += 1

    def read(
        self, details: ua.ReadRawModifiedDetails, resume: bytes | None
    ) -> ua.HistoryReadResult:
        """Values from the start time to the end time, both included, in that direction.

        With no start time they run backwards from the end. A continuation point is the time of
        the next value, so the server keeps nothing between two reads.
        """
        start, end = _bound(details.StartTime), _bound(details.EndTime)
        if start is None:
            backwards, first, last = True, math.inf if end is None else end, -math.inf
        else:
            first, last = start, math.inf if end is None else end
            backwards = first > last
        if resume:
            first = int.from_bytes(resume[:8], signed=True)
        rows = np.sort(self._rows[: self._count], order="time")  # the clock may have gone back
        low, high = (last, first) if backwards else (first, last)
        rows = rows[(rows["time"] >= low) & (rows["time"] <= high)][:: -1 if backwards else 1]
        count = details.NumValuesPerNode or len(rows)
        result = ua.HistoryReadResult()
        result.HistoryData = ua.HistoryData([_data_value(*row) for row in rows[:count].tolist()])
        if len(rows) > count:
            result.ContinuationPoint = int(rows["time"][count]).to_bytes(8, signed=True)
        elif not len(rows):
            result.StatusCode = ua.StatusCode(ua.StatusCodes.GoodNoData)
        return result


def _microseconds(time: datetime) -> int:
    return (time - _EPOCH) // _MICROSECOND


def _bound(time: datetime | None) -> int | None:
    """The standard's earliest time means that none is given."""
    return None if time is None or time <= ua.get_win_epoch() else _microseconds(time)


def _data_value(microseconds: int, value: float, code: int) -> ua.DataValue:
    time = _EPOCH + microseconds * _MICROSECOND
    status = ua.StatusCode(code)
    variant = ua.Variant() if status.is_bad() else ua.Variant(value, ua.VariantType.Double)
    return ua.DataValue(variant, status, SourceTimestamp=time, ServerTimestamp=time)
