"""Turns the readings of a lab tag into dated results. No I/O."""

import math
from collections.abc import Callable, Sequence

from lgcn_runtime.base.records import LabResult, Quality, Reading
from lgcn_runtime.field.tags import OpcUaTag
from lgcn_runtime.labs.config import LabTags

# A change that came during a longer outage cannot be dated by its arrival.
_BLIND_SECONDS = 300.0
# A value and its sample time are typed one after the other, within this many seconds.
_TYPING_SECONDS = 600.0
# The correction for a server's clock is whole seconds, and may differ a little after a restart.
_CLOCK_SHIFTS = (0, -1, 1, -2, 2, -3, 3, -4, 4)


class LabTagWatch:
    """`is_known(time)` tells whether the sensor already has a result with that sample time."""

    def __init__(
        self, target: str, config: LabTags, period: float, is_known: Callable[[float], bool]
    ) -> None:
        self._target, self._config, self._is_known = target, config, is_known
        is_corrected = isinstance(config.sample_time, OpcUaTag)
        self._shifts = _CLOCK_SHIFTS if is_corrected else (0,)
        self._blind = max(_BLIND_SECONDS, 3 * period)
        self._shown: tuple[float, float | None] | None = None  # the value, and its sample time
        self._seen_at = -math.inf
        self._last: LabResult | None = None
        self._last_at = -math.inf  # when `_last` first arrived, before any correction
        self._replaced: tuple[LabResult, float] | None = None  # by a correction, and when
        self._waiting: LabResult | None = None

    def update(self, time: float, steady: float, readings: Sequence[Reading]) -> list[LabResult]:
        """The new results. `time` is the clock; `steady` counts seconds and never jumps."""
        results = []
        if all(r.quality is Quality.GOOD and math.isfinite(r.value) for r in readings):
            shown = (readings[0].value, readings[1].value if self._config.sample_time else None)
            before, self._shown = self._shown, shown
            blind, self._seen_at = steady - self._seen_at > self._blind, steady
            value, sampled = shown
            if shown != before and sampled is None and not blind:
                results = self._undated(value, time - self._config.delay, steady)
            elif shown != before and sampled is not None and sampled > 0:
                results = self._dated(LabResult(self._target, sampled, value), steady, not before)
        if self._waiting and steady - self._last_at >= self._config.min_interval:
            self._last, self._last_at, self._waiting = self._waiting, steady, None
            results.append(self._last)
        return results

    def _undated(self, value: float, sampled: float, steady: float) -> list[LabResult]:
        if self._last and steady - self._last_at < self._config.correction_window:
            return [LabResult(self._target, self._last.time, value)]
        self._waiting = LabResult(self._target, sampled, value)
        return []

    def _dated(self, result: LabResult, steady: float, first: bool) -> list[LabResult]:
        last, replaced, self._replaced = self._last, self._replaced, None
        if first and any(self._is_known(result.time + shift) for shift in self._shifts):
            self._last = result  # not sent again: it may have been corrected by another way since
            return []
        if last and last.time == result.time:
            self._replaced = replaced or (last, steady)
            self._last = result
            return [result]
        self._waiting = result
        # The value was typed before its time, so what looked like a correction was none.
        if last and replaced and last.value == result.value:
            return [replaced[0]] if steady - replaced[1] < _TYPING_SECONDS else []
        return []
