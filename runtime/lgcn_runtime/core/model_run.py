"""The part of a scan's state that belongs to one model: its features, and the way over to it."""

import math

import numpy as np

from lgcn_runtime.core.scan_log import CAPACITY, TIME, ScanLog
from lgcn_runtime.core.settings import LATE_SCANS, Settings
from lgcn_runtime.learning.versions import Version
from lgcn_runtime.network.history import Floats, with_history
from lgcn_runtime.network.stream import FeatureStream, settling_time

RAMP_SCANS = 10  # the published value moves to a new model over this many scans
# History is "still filling" while more than this share of it was not observed.
_UNSEEN_SHARE = math.exp(-1)
_BRIDGED = 0.1  # of the longest dead time: a shorter gap in its values is bridged with no word


class ModelRun:
    def __init__(self, version: Version, settings: Settings, log: ScanLog) -> None:
        """It takes the history up from the logged scans, after a restart or a change of model."""
        self.version, self._speed = version, settings.speed
        model = version.model
        self._stream = FeatureStream(model)
        self._gap = LATE_SCANS * max(settings.period * settings.speed, model.period)
        self._settling = settling_time(model)
        self.unseen = 1.0 if self._settling else 0.0
        self._delay = model.longest_delay / settings.speed
        self._hole = max(self._gap, _BRIDGED * model.longest_delay) if self._delay else math.inf
        self._hole_ended = -math.inf
        self.last_time = math.nan
        self.features: Floats | None = None  # at the last scan
        self._ramp: list[float] = []
        self._ramp_left = 0
        if len(log.rows):
            end = log.rows[-1, TIME]
            thinned_until = log.rows[max(len(log.rows) - CAPACITY // 2, 0), TIME]
            for times, values in log.blocks(model, end, end):
                elapsed = np.nan_to_num(np.diff(times, prepend=self.last_time), nan=math.inf)
                # In the thinned part of the log, a pause of the usual size is not a gap.
                thinned = (times <= thinned_until) & (elapsed <= settings.tolerance)
                self._recall(elapsed * self._speed, values, thinned)
                holes = times[(elapsed * self._speed > self._hole) & ~thinned]
                self._hole_ended = float(holes.max(initial=self._hole_ended))
                self.last_time = float(times[-1])

    def step(self, time: float, inputs: Floats) -> Floats:
        """(d,) -> (1, f)."""
        elapsed = 0.0 if math.isnan(self.last_time) else (time - self.last_time) * self._speed
        self.last_time = time
        if elapsed > self._hole:
            self._hole_ended = time
        if self._settling:
            share = -math.expm1(-elapsed / self._settling)
            self.unseen += share * ((elapsed > self._gap) - self.unseen)
        self.features = self._stream.feed(np.array([elapsed]), inputs[None])
        return self.features

    @property
    def filling(self) -> float:
        """The clock's seconds until enough of the history has been seen."""
        excess = self.unseen / _UNSEEN_SHARE
        averages = self._settling * math.log(excess) / self._speed if excess > 1 else 0.0
        # What was not seen during a gap is still on its way through the dead times.
        return max(averages, self._hole_ended + self._delay - self.last_time)

    def start_ramp(self, distances: list[float]) -> None:
        """From each target's last published value to this model's."""
        self._ramp, self._ramp_left = [each / RAMP_SCANS for each in distances], RAMP_SCANS

    def ramp(self) -> list[tuple[float, float]] | None:
        """Once a scan: for each target, what is left of the distance, and its change in a scan."""
        if not self._ramp_left:
            return None
        self._ramp_left -= 1
        return [(step * self._ramp_left, abs(step)) for step in self._ramp]

    def _recall(self, elapsed: Floats, values: Floats, thinned: Floats) -> None:
        unseen = ((elapsed > self._gap) & np.logical_not(thinned)).astype(np.float64)[:, None]
        elapsed = np.where(np.isfinite(elapsed), elapsed, 0.0)
        self.features = self._stream.feed(elapsed, values)[-1:]
        if self._settling:
            before = np.array([0.0, self.unseen])
            self.unseen = float(with_history(unseen, elapsed, (self._settling,), before)[-1, 1])
