"""A time line that goes on steadily when the clock is set. Scans and learning are on it.

Until the clock is first set, the two are the same.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

_SETTINGS = 32  # of the clock that are remembered
_BOOT_SECONDS = 600.0  # a device with no battery gets its time from the network this soon
_SLEW_SECONDS = 5.0  # a clock that is no further behind after a restart was not set


class Epoch(NamedTuple):
    """From a steady time on, the clock was so many seconds ahead of it."""

    start: float
    offset: float
    run_start: float = -math.inf  # the first scan of the run in which the clock was set
    gap: float = 0.0  # before that scan


class SteadyClock:
    def __init__(
        self, period: float, last: float = -math.inf, epochs: Iterable[Sequence[float]] = ()
    ) -> None:
        """`last` and `epochs` are as an earlier run left them."""
        self.epochs = [Epoch(*each) for each in epochs] or [Epoch(-math.inf, 0.0)]
        self.last = self._resumed_at = last  # the time of the last scan
        self.gap_is_unknown = False  # the clock went back while the service was stopped
        self._period = period
        self._first = math.inf  # the first scan of this run
        self._resumed_with = self.offset if last > -math.inf else math.nan

    @property
    def offset(self) -> float:
        return self.epochs[-1].offset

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
            epoch = Epoch(self.last, offset, self._first, self._first - self._resumed_at)
            self.epochs = [*self.epochs[1 - _SETTINGS :], epoch]
        return self.last

    def readings_of(self, shown: float) -> tuple[list[float], float]:
        """The steady times at which the clock showed `shown`, and the one that it means if the
        clock is right now. Since the clock was last set, there is only that one."""
        epochs = self.epochs
        present = shown - epochs[-1].offset
        if present >= epochs[-1].start:
            return [present], present
        spans = [(old.start, shown - old.offset, new.start) for old, new in pairwise(epochs)]
        return [time for start, time, end in spans if start <= time < end], present

    def date(self, time: float) -> float:
        """When a steady time was, by the clock as it is set now.

        A setting corrects the whole run in which it was made. Earlier runs keep their own times,
        unless those would then lie after it.
        """
        offset, reach = math.inf, math.inf
        for epoch in reversed(self.epochs):
            if epoch.start < reach:
                offset, reach = min(offset, epoch.offset), epoch.run_start
                if time >= reach:
                    break
                offset += epoch.gap
        return time + offset

    def in_this_run(self, time: float) -> bool:
        return time >= self._first
