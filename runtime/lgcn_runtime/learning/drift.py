"""Level 2: two drift detectors. One watches the lab errors, one the inputs alone."""

import math
from collections import deque

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model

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


# The inputs count as off their pattern beyond this normal quantile of the Mahalanobis distance.
_OFF_PATTERN = 4.0
_VARIANCE_FLOOR = 0.02  # of a standardised input, so that a near-constant tag is not a hair trigger
_FLAG_ABOVE, _CLEAR_BELOW = 0.6, 0.2  # the share of recent time spent off the pattern
# Inputs on the edge go in and out. Once the lab has vouched for them, they are flagged anew only
# after they have been back for this many memories.
_VOUCHED_MEMORIES = 24


class InputWatch:
    """Flags inputs that stay away from their joint training pattern, even if each is in range."""

    def __init__(self, model: Model, memory: float) -> None:
        width = len(model.inputs)
        root = model.moment_root[:, : 1 + width]
        moment = root.T @ root
        mean = moment[0, 1:]
        covariance = moment[1:, 1:] - np.outer(mean, mean)
        floor = _VARIANCE_FLOOR * max(float(covariance.trace()) / width, 1e-3)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance + floor * np.eye(width))).T
        self._whiten = whiten / model.scale[:width, None]
        self._centre = model.offset[:width] + mean * model.scale[:width]
        # The chi-squared quantile, by Wilson and Hilferty's cube.
        ninth = 2 / (9 * width)
        self._limit = width * (1 - ninth + _OFF_PATTERN * math.sqrt(ninth)) ** 3
        self._memory = memory  # seconds
        self._share = 0.0
        self._moved_at = math.inf
        self._vouched_for = 0.0  # seconds left

    @property
    def flagged(self) -> bool:
        return self._moved_at < math.inf and not self._vouched_for

    def update(self, time: float, elapsed: float, inputs: Floats, confirmed_at: float) -> None:
        """Lab results vouch for a move that began before `confirmed_at`."""
        white = (inputs - self._centre).dot(self._whiten)
        off = math.hypot(*white.tolist()) > math.sqrt(self._limit)
        self._share -= math.expm1(-elapsed / self._memory) * (off - self._share)
        if self._share < _CLEAR_BELOW:
            self._moved_at = math.inf
        elif self._share > _FLAG_ABOVE:
            self._moved_at = min(self._moved_at, time)
        if self._moved_at <= confirmed_at or (self._vouched_for and self._moved_at < math.inf):
            self._vouched_for = _VOUCHED_MEMORIES * self._memory
        self._vouched_for = max(self._vouched_for - elapsed, 0.0)
