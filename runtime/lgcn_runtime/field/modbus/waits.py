"""A wait that a device needs, such as a pause between requests, found by trial. No I/O."""

import math
from collections.abc import Sequence

_SLACK = 0.02  # s; a request that went later than this says nothing about the wait
_JITTER = 0.002  # s; nor does one that waited this much longer than one that failed
_PATIENCE = 8  # times as many successes before each further return to a shorter wait
_CONVINCING = 3  # returns that failed
_MOST_DOUBTS = 8


class Wait:
    """Climbs through `steps` while requests fail, and starts again after the last.

    An outage or a noisy line also makes requests fail. So where a shorter wait has worked before,
    it is tried again, ever more rarely.
    """

    def __init__(self, steps: Sequence[float], tries: int) -> None:
        """A wait that has never worked is given up after so many `tries`."""
        self.given: float | None = None
        self.learned = 0.0  # the wait that the device is known to need
        self._steps = (0.0, *steps)
        self._tries = tries
        self._step = self._returned_from = 0
        self._proven: set[int] = set()
        self._too_short: dict[int, float] = {}  # how long each step's last failure really waited
        self._failures = self._successes = self._returns = self._doubts = 0

    @property
    def seconds(self) -> float:
        return self._steps[self._step] if self.given is None else self.given

    def require(self, seconds: float | None) -> None:
        """Take a source's setting. Of those that share a line, the longest holds."""
        if seconds is not None:
            self.given = max(seconds, self.given or 0.0)

    def failed(self, waited: float = math.inf) -> None:
        self._too_short[self._step] = waited
        self._failures += 1
        if self.given is None and self._failures >= (
            2 if self._step in self._proven else self._tries
        ):
            self._step, self._failures = (self._step + 1) % len(self._steps), 0

    def worked(self, waited: float) -> None:
        longest = min(self.seconds + _SLACK, self._too_short.get(self._step, math.inf) + _JITTER)
        if self.given is not None or waited > longest:
            return
        self._failures = 0
        shortest = min(self._proven, default=self._step)
        self._proven.add(self._step)
        if self._step <= shortest:
            self.learned, self._successes, self._returns = self.seconds, 0, 0
            if 0 < self._step < shortest:  # shorter still may do
                self._step -= 1
            return
        if self._returns >= _CONVINCING:
            self.learned = self.seconds
        self._successes += 1
        if self._successes >= _PATIENCE ** max(0, self._returns - 1):
            self._returned_from = self._step
            self._step, self._successes, self._returns = shortest, 0, self._returns + 1

    def ignored(self) -> None:
        """Any request got no reply. That ends a return to a wait that has failed again before."""
        if self._returns > 1 and self._step == min(self._proven):
            self._step = self._returned_from

    def doubt(self) -> None:
        """Requests fail for other reasons too, so the wait may have been learned by chance."""
        if self._step and self._doubts < _MOST_DOUBTS:
            self._step, self._failures, self._doubts = self._step - 1, 0, self._doubts + 1
