"""How long an input has kept its exact value, and whether that is unlike it."""

import math

import numpy as np

from lgcn_runtime.network.history import Floats

# An input is stuck if it has changed so often, and then rests so many times longer than it does.
_LIVELY_CHANGES, _UNUSUAL = 100, 10.0


class Flatline:
    def __init__(self, times: Floats, values: Floats) -> None:
        """From the input's earlier readings, with NaN where it was Bad."""
        times, values = times[~np.isnan(values)], values[~np.isnan(values)]
        starts = times[np.diff(values, prepend=np.nan) != 0]
        self.length = 0.0
        self._changes = len(starts)
        self._value = float(values[-1]) if len(values) else math.nan
        self._since = float(starts[-1]) if len(starts) else 0.0
        self._low = float(values.min(initial=math.inf))
        self._high = float(values.max(initial=-math.inf))
        # The two longest: one long rest may have been a fault, but two are a habit.
        self._longest: list[float] = sorted([0.0, 0.0, *np.diff(starts).tolist()])[-2:]

    def update(self, time: float, value: float) -> None:
        if value != self._value:
            if time - self._since > self._longest[0]:
                self._longest = sorted([time - self._since, self._longest[1]])
            self._value, self._since = value, time
            self._low, self._high = min(self._low, value), max(self._high, value)
            self._changes += 1
        self.length = time - self._since

    def is_unusual(self, patience: float) -> bool:
        """Never at zero or an end of its travel, where pumps and valves do rest."""
        return (
            self.length > max(patience, _UNUSUAL * self._longest[0])
            and self._changes >= _LIVELY_CHANGES
            and self._value not in (0, self._low, self._high)
        )
