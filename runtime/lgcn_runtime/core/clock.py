"""A time line that goes on steadily when the clock is set. Scans and learning are on it.

Until the clock is first set, the two are the same.
"""

import math
from collections.abc import Iterable, Sequence

_SETTINGS = 32  # of the clock that are remembered
_BOOT_SECONDS = 600.0  # a device with no battery gets its time from the network this soon
_SLEW_SECONDS = 5.0  # a clock that is no further behind after a restart was not set


class SteadyClock:
    def __init__(
        self, period: float, last: float = -math.inf, epochs: Iterable[Sequence[float]] = ()
    ) -> None:
        """`last` and `epochs` are as an earlier run left them."""
        # From each steady time on, the clock was so many seconds ahead of it.
        self.epochs = [(start, offset) for start, offset in epochs] or [(-math.inf, 0.0)]
        self.last = last  # the time of the last scan
        self.gap_is_unknown = False  # the clock went back while the service was stopped
        self._period = period
        self._first = math.inf  # the first scan of this run
        self._resumed_with = self.offset if last > -math.inf else math.nan

    @property
    def offset(self) -> float:
        return self.epochs[-1][1]

    def advance(self, shown: float, jump: float) -> float:
        """The time of a scan at which the clock shows `shown`, having been set by `jump`."""
        offset = self.offset + jump
        booting = self.last - self._first < _BOOT_SECONDS
        if jump > 0 and booting and shown - self._resumed_with > self.last:
            offset = self._resumed_with  # the jump is the time for which the device was off
        if shown - offset < self.last:
            behind = self.last - (shown - offset)
            self.gap_is_unknown |= self._first == math.inf and behind > _SLEW_SECONDS
            offset = shown - self.last - min(self._period, behind)
        self.last = max(shown - offset, self.last)
        self._first = min(self._first, self.last)
        if offset != self.offset:
            self.epochs = [*self.epochs[1 - _SETTINGS :], (self.last, offset)]
        return self.last

    def readings_of(self, shown: float) -> tuple[list[float], float]:
        """The steady times at which the clock showed `shown`, and the one that it means if the
        clock is right now. Since the clock was last set, there is only that one."""
        epochs = self.epochs
        present = shown - epochs[-1][1]
        if present >= epochs[-1][0]:
            return [present], present
        ends = [start for start, _ in epochs[1:]]
        times = [(start, shown - offset) for start, offset in epochs]
        return [
            t for (start, t), end in zip(times, ends, strict=False) if start <= t < end
        ], present

    def in_this_run(self, time: float) -> bool:
        return time >= self._first
