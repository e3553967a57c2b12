"""How long an input has kept its exact value, and whether that is unlike it."""

import math
from dataclasses import dataclass

from lgcn_runtime.base.records import Variable

STILL_SECONDS, STILL_SCANS = 600.0, 10  # no live plant holds every input exactly for longer
# An input is stuck if it has changed so often, and then rests so many times longer than it does.
LIVELY_CHANGES, UNUSUAL = 30, 10.0
_RESTLESS = 3.0  # a lively input changes, on average, within this many scans


@dataclass(slots=True)
class Flatline:
    """Its fields are stored. Time counts only while the plant runs and the input is read."""

    value: float = math.nan
    length: float = 0.0  # seconds
    changes: int = 0
    scans: int = 0  # until the last change
    rested: int = 0  # scans since then
    low: float = math.inf
    high: float = -math.inf
    # One long rest may have been a fault, but two are a habit.
    longest: float = 0.0
    habit: float = 0.0

    def update(self, elapsed: float, value: float) -> None:
        self.length += elapsed
        self.rested += 1
        if value != self.value:
            if self.length > self.habit:
                self.habit, self.longest = sorted((self.length, self.longest))
            self.low, self.high = min(self.low, value), max(self.high, value)
            self.changes += 1
            self.scans += self.rested
            self.value, self.length, self.rested = value, 0.0, 0

    @property
    def is_resting(self) -> bool:
        """It changes with most scans, and has now rested for as long as it ever does."""
        lively = self.changes >= LIVELY_CHANGES and self.scans < _RESTLESS * self.changes
        return lively and self.length >= self.habit > 0

    def seems_frozen(self, patience: float, variable: Variable) -> bool:
        """Pumps and valves do rest at zero and at the ends of their travel, if training saw them
        there. A dead transmitter rests beyond."""
        if self.length <= max(patience, UNUSUAL * self.habit) or self.changes < LIVELY_CHANGES:
            return False
        at_an_end = self.value in (0, self.low, self.high)
        return not (at_an_end and variable.low <= self.value <= variable.high)
