"""Level 2: watches the lab errors for a change."""

import math
from collections import deque
from typing import ClassVar

from lgcn_runtime.learning.checkpoint import Items

# CUSUM settings in standard deviations. The textbook 0.5 and 5 cry wolf in most runs of a
# thousand results, the more so as the deviation itself is only estimated.
_SHIFT_SLACK, _SHIFT_LIMIT = 0.8, 6.0
_SPREAD_SLACK, _SPREAD_LIMIT = 2.5, 25.0  # on the squared error
_CLIP = 3.5  # so that no single result raises an alarm
_MEMORY = 100  # results behind the usual level and spread
_PRIOR_RESULTS = 8  # the held-out error counts as this many
_CURE_RESULTS = 3
_CURED_BELOW = 1.3  # RMS of those results, in usual deviations


class ErrorWatch:
    """Flags a shift of the unadapted model's error, or a rise of the adapted model's.

    The shift is looked for in the unadapted error because level 1 would hide it from the other.
    """

    STATE: ClassVar[Items] = dict.fromkeys(
        (
            "drifting",
            "alarms",
            "_level",
            "_level_count",
            "_shift_variance",
            "_variance",
            "_count",
            "_sums",
            "_since_alarm",
        )
    )

    def __init__(self, noise: float, gets_used_to_drift: bool = True) -> None:
        self.drifting = False  # an alarm was raised, and the errors are not yet back to usual
        self.alarms = 0
        # Where the model adapts, what it cannot remove becomes the usual error, and the interval
        # widens to match. Where it does not, the error stays a drift until it goes away.
        self._gets_used_to_drift = gets_used_to_drift
        self._floor = 1e-3 * noise
        self._level, self._level_count = 0.0, 3.0
        self._shift_variance = self._variance = noise**2
        self._count = float(_PRIOR_RESULTS)
        self._sums = [0.0, 0.0, 0.0]  # up, down, spread
        self._since_alarm: deque[float] = deque(maxlen=_CURE_RESULTS)

    def update(self, unadapted: float, adapted: float) -> bool:
        """Take one result's two errors. True if it raises an alarm."""
        deviation = max(math.sqrt(self._shift_variance), self._floor)
        usual = max(math.sqrt(self._variance), self._floor)
        doubt = math.sqrt(1 + 1 / self._level_count)  # the level is an estimate too
        shift = _clipped((unadapted - self._level) / (deviation * doubt))
        size = _clipped(adapted / usual)
        steps = (shift - _SHIFT_SLACK, -shift - _SHIFT_SLACK, size**2 - _SPREAD_SLACK)
        self._sums = [max(0.0, total + step) for total, step in zip(self._sums, steps, strict=True)]

        self._count = min(self._count + 1, _MEMORY)
        self._level_count = min(self._level_count + 1, _MEMORY)
        self._level += shift * deviation * doubt / self._level_count
        self._shift_variance += ((shift * deviation) ** 2 - self._shift_variance) / self._count
        if self._gets_used_to_drift or not self.drifting:
            self._variance += ((size * usual) ** 2 - self._variance) / self._count

        self._since_alarm.append(size**2)
        if max(self._sums[:2]) > _SHIFT_LIMIT or self._sums[2] > _SPREAD_LIMIT:
            self.raise_alarm(unadapted)
            return True
        if len(self._since_alarm) == _CURE_RESULTS and self._sums[2] < _SPREAD_LIMIT / 2:
            self.drifting &= sum(self._since_alarm) > _CURE_RESULTS * _CURED_BELOW**2
        return False

    def raise_alarm(self, level: float) -> None:
        """Flag drift, and look for the next shift from this `level` of the unadapted error."""
        self.drifting = True
        self.alarms += 1
        self._sums = [0.0, 0.0, 0.0]
        self._level, self._level_count = level, 1.0
        self._since_alarm.clear()


def _clipped(deviations: float) -> float:
    return min(max(deviations, -_CLIP), _CLIP)
