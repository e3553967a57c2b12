"""A monitored item (Part 4, 5.12): which changes of a value are queued for a client.

Two rules go beyond the standard, so that nobody takes a failed estimate for a good one. A change
of status does not wait for the sampling interval, and it is not dropped from a full queue.
"""

import asyncio
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from asyncua import ua

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.address_space import AddressSpace
from lgcn_runtime.serve.opcua.values import IndexRange, as_of_now, elements

# A status code's lower half holds flags.
_FLAG_BITS = 16
_OVERFLOW = 0x0480
_SEMANTICS_CHANGED = 0x4000


@dataclass(frozen=True, slots=True)
class Settings:
    """What a client chose for an item, as it was granted."""

    handle: int
    interval_ms: float
    queue_size: int
    discard_oldest: bool
    timestamps: ua.TimestampsToReturn
    trigger: ua.DataChangeTrigger
    deadband: float | None
    percent_of: ua.NodeId | None  # the EURange, where the deadband is in percent


class MonitoredItem:
    __slots__ = (
        "_constant",
        "_due",
        "_flags",
        "_last",
        "_on_queued",
        "_ranges",
        "_space",
        "_timer",
        "attribute",
        "mode",
        "node",
        "queue",
        "settings",
    )

    def __init__(
        self,
        space: AddressSpace,
        node: ua.NodeId,
        attribute: int,
        ranges: IndexRange,
        settings: Settings,
        first: ua.DataValue,
        on_queued: Callable[["MonitoredItem"], None],
    ) -> None:
        self._space = space
        self.node = node
        self.attribute = attribute
        self._ranges = ranges
        self.settings = settings
        self._constant = None if attribute == ua.AttributeIds.Value else first
        self._on_queued = on_queued
        self.mode = ua.MonitoringMode.Disabled
        self.queue: list[ua.DataValue] = []
        self._last: ua.DataValue | None = None  # the newest that was queued
        self._flags = 0  # for the next value
        self._due = -math.inf  # when the next sample may be taken
        self._timer: asyncio.TimerHandle | None = None

    def set_mode(self, mode: ua.MonitoringMode) -> None:
        self.mode = mode
        if mode == ua.MonitoringMode.Disabled:
            self._space.unwatch(self.node, self)
            self._stop_timer()
            self.queue.clear()
            self._last = None
        elif self._last is None:
            if self._constant is None:
                self._space.watch(self.node, self)
            self._sample()

    def change(self, settings: Settings) -> None:
        self._due += (settings.interval_ms - self.settings.interval_ms) / 1000
        self.settings = settings
        self._trim()
        self._stop_timer()
        if self.mode != ua.MonitoringMode.Disabled:
            self.offer(self._current())

    def repeat(self) -> None:
        """Queue the value again, unless one is waiting."""
        if self.mode == ua.MonitoringMode.Reporting and not self.queue:
            self._last = None
            self._sample()

    def hurry(self) -> None:
        """Take now the sample that is waiting for its interval."""
        if self._timer:
            self._sample()

    def offer(self, value: ua.DataValue) -> None:
        value = elements(value, self._ranges)
        if not self._is_news(value):
            return
        loop = asyncio.get_running_loop()
        if self._last and _status(self._last) == _status(value) and loop.time() < self._due:
            self._timer = self._timer or loop.call_at(self._due, self._sample)
        else:
            self._enqueue(value)

    def note_new_meaning(self) -> None:
        self._flags = _SEMANTICS_CHANGED

    def _current(self) -> ua.DataValue:
        return as_of_now(self._constant or self._space.read(self.node), self.attribute)

    def _sample(self) -> None:
        self._stop_timer()
        if self._is_news(value := elements(self._current(), self._ranges)):
            self._enqueue(value)

    def _enqueue(self, value: ua.DataValue) -> None:
        self._stop_timer()
        self._due = asyncio.get_running_loop().time() + self.settings.interval_ms / 1000
        self._last = value
        self.queue.append(_flagged(value, self._flags))
        self._flags = 0
        self._trim()
        self._on_queued(self)

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _is_news(self, value: ua.DataValue) -> bool:
        """A deadband counts from the last value queued, so that a slow ramp is not lost."""
        last, settings = self._last, self.settings
        if last is None or self._flags or _status(last) != _status(value):
            return True
        if settings.trigger == ua.DataChangeTrigger.Status:
            return False
        old, new = last.Value.Value, value.Value.Value
        if settings.deadband is not None and isinstance(new, int | float):
            return bool(abs(new - old) > settings.deadband * self._deadband_unit())
        return bool(old != new) or (
            settings.trigger == ua.DataChangeTrigger.StatusValueTimestamp
            and last.SourceTimestamp != value.SourceTimestamp
        )

    def _deadband_unit(self) -> float:
        if self.settings.percent_of is None:
            return 1.0
        span = self._space.read(self.settings.percent_of).Value.Value
        return float(span.High - span.Low) / 100 if span else 0.0

    def _trim(self) -> None:
        """Drop values that have the status of the next one, and mark the gap on that."""
        queue, size = self.queue, self.settings.queue_size
        while len(queue) > size:
            places = range(len(queue) - 1)
            spare = (
                at
                for at in (places if self.settings.discard_oldest else reversed(places))
                if _status(queue[at]) == _status(queue[at + 1])
            )
            last_resort = [0] if len(queue) > limits.QUEUED_VALUES else []
            if (at := next(itertools.chain(spare, last_resort), None)) is None:
                return
            flags = queue.pop(at).StatusCode.value & _SEMANTICS_CHANGED
            queue[at] = _flagged(queue[at], flags | (_OVERFLOW if size > 1 else 0))


def _status(value: ua.DataValue) -> int:
    return int(value.StatusCode.value >> _FLAG_BITS)


def _flagged(value: ua.DataValue, flags: int) -> ua.DataValue:
    if not flags:
        return value  # shared with every other item on the node
    return replace(value, StatusCode=ua.StatusCode(value.StatusCode.value | flags))
