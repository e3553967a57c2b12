"""What a node's value, status and source time make of a tag. No I/O."""

import math
import time
from datetime import datetime

from asyncua import ua

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.field.opcua.clock import NO_TIME, ServerClock
from lgcn_runtime.field.opcua.session import contents, status_code, status_name
from lgcn_runtime.field.tags import NO_VALUE, NodeAddress, OpcUaTag, bad

_QUALITIES = (Quality.GOOD, Quality.UNCERTAIN, Quality.BAD, Quality.BAD)  # by the top two bits
# A node that cannot be monitored must show that it is refreshed: by a source time of just now,
# or by having changed of late.
_JUST_NOW, _OF_LATE = 2.0, 60.0  # s


class Readings:
    def __init__(self, clock: ServerClock) -> None:
        self._clock = clock
        self._stamps: dict[NodeAddress, tuple[datetime, float]] = {}  # and when each was first seen
        self._changes: dict[NodeAddress, tuple[str, float]] = {}  # of unmonitored nodes
        self._times: dict[OpcUaTag, tuple[float, float]] = {}  # as given, and by our clock

    def of(self, tag: OpcUaTag, value: ua.DataValue, unmonitored: str) -> Reading:
        """`unmonitored` is the server's reason for not monitoring the node, if it gave one."""
        code = status_code(value)
        if (quality := quality_of(code)) is Quality.BAD:
            return bad(status_name(code))
        reading, age = self._number(tag, contents(value)), self._age(tag.node, value)
        if age is not None and age > tag.max_age:
            limit = format_duration(tag.max_age)
            reason = f"stale: its source time is more than {limit} old (max_age)"
            reading = worsened(reading, tag.when_old, reason)
        has_own_rule = tag.when_old is Quality.BAD or math.isinf(tag.max_age)
        if unmonitored and not has_own_rule and not self._is_refreshed(tag.node, value, age):
            reason = f"it stands still, and the server will not monitor it ({unmonitored})"
            reading = worsened(reading, Quality.UNCERTAIN, reason)
        return worsened(reading, quality, status_name(code)) if quality else reading

    def _number(self, tag: OpcUaTag, raw: object) -> Reading:
        if isinstance(raw, list):
            if tag.index is None:
                return bad(f"not a single number, but an array of {len(raw)}; give an index")
            if tag.index >= len(raw):
                return bad(f"the array has only {len(raw)} elements, and index counts from 0")
            raw = raw[tag.index]
        elif tag.index is not None and raw is not None:
            return bad("not an array; leave index out")
        is_time = tag.is_time or isinstance(raw, datetime)
        if isinstance(raw, datetime):
            raw = raw.timestamp() if raw > NO_TIME else None
        if not isinstance(raw, int | float):
            return bad(NO_VALUE if raw is None else "not a single number")
        reading = tag.reading(raw)
        if not is_time or not reading.value > 0:  # 0 stands for no time
            return reading
        if not self._clock.is_known:
            return Reading(reading.value, Quality.UNCERTAIN, "the server's clock stands still")
        # Corrected once, so that a clock that drifts or is set does not make a new sample of it.
        if tag not in self._times or self._times[tag][0] != reading.value:
            self._times[tag] = reading.value, reading.value - self._clock.ahead
        return Reading(self._times[tag][1])

    def _age(self, node: NodeAddress, value: ua.DataValue) -> float | None:
        """By the server's clock, but at least as long as we have seen it: that clock can stop."""
        stamp = value.SourceTimestamp
        if not stamp or stamp < NO_TIME:
            return None
        if node not in self._stamps or self._stamps[node][0] != stamp:
            self._stamps[node] = stamp, time.monotonic()
        seen_for = time.monotonic() - self._stamps[node][1]
        return max(float((self._clock.now - stamp).total_seconds()), seen_for)

    def _is_refreshed(self, node: NodeAddress, value: ua.DataValue, age: float | None) -> bool:
        shown = repr((contents(value), value.SourceTimestamp))
        before, changed = self._changes.get(node, (shown, -math.inf))
        changed = changed if shown == before else time.monotonic()
        self._changes[node] = shown, changed
        return (age is not None and age < _JUST_NOW) or time.monotonic() - changed < _OF_LATE


def quality_of(code: int) -> Quality:
    return _QUALITIES[code >> 30]


def worsened(reading: Reading, quality: Quality, reason: str) -> Reading:
    if quality <= reading.quality:
        return reading
    return Reading(math.nan if quality is Quality.BAD else reading.value, quality, reason)
