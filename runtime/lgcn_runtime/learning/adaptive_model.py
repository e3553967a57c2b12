"""One model's run through one target's lab results: scored on each, then adapted to it.

A track depends on nothing but its model and the results, so a correction, a result out of order
and a restart are all dealt with by running it again.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from lgcn_runtime.learning import kalman
from lgcn_runtime.learning.drift import ErrorWatch
from lgcn_runtime.learning.kalman import FilterBank, Learning
from lgcn_runtime.learning.lab_history import CAPACITY, LabHistory, LabRecord, frame_of
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model

COVERAGE = 0.9
CLIP = 4.0  # deviations; a single error counts as no more than this
STEP = 4.0  # two errors in a row this many deviations to one side are a step in the process
_AGREES, _CONFIRMATIONS = 3.0, 3  # so many results in a row within so many deviations vouch
_FAR_OUTSIDE = 0.1  # of an input's range
_SPREAD_MEMORY = 25  # results
_RATIO_MEMORY = 200  # results behind the interval's quantile
_LARGEST_RATIO = 10.0  # of an error to the spread, so that a step leaves no absurd interval
_IN_THE_LAB = 24  # results that may be under way at once and still be allowed for
_RECENT = 20  # results behind the recent error
# Until there are results, the interval takes errors to be normal.
_SIZES = [step / 100 for step in range(300)]
_NORMAL_RATIOS: list[float] = np.interp(
    np.arange(0.5, 20) / 20, [math.erf(size / 2**0.5) for size in _SIZES], _SIZES
).tolist()


def learned_keys(target: int) -> tuple[str, str]:
    """A model grown here has two provenance entries for a target: the first sample time that it
    was fitted to, and the doubt about its weights."""
    return f"learned_since_{target}", f"learned_doubt_{target}"


def run_track(book: LabHistory, model: Model, target: int, mode: Learning) -> "AdaptiveModel":
    track = AdaptiveModel(model, target, mode)
    for record in book.used(model.targets[target].name, track.since):
        track.take(book, record)
    return track


class _Moment(NamedTuple):
    """A track as it was until a result arrived."""

    ended: float
    beta: Floats
    spread: float


class AdaptiveModel:
    def __init__(self, model: Model, target: int, mode: Learning) -> None:
        variable = model.targets[target]
        span = variable.high - variable.low or 1.0
        self.noise = max(float(model.held_out_rmse[target]), 1e-4 * span)
        since, given = map(model.provenance.get, learned_keys(target))
        self.since = since if isinstance(since, float) else -math.inf
        doubt = kalman.bounded_doubt(given if isinstance(given, float) else 0.0)
        self.bank = FilterBank(model, target, mode, self.noise, doubt)
        self.watch = ErrorWatch(self.noise, gets_used_to_drift=mode is not Learning.OFF)
        self.beta = self.bank.beta
        self.spread = self.noise  # the size of recent errors, as a standard deviation
        self.errors: deque[tuple[float, float]] = deque(maxlen=CAPACITY)  # (sample time, error)
        self.model = model
        self._frame = frame_of(model)
        self._unadapted = model.beta[:, target]
        self._ratios = deque(_NORMAL_RATIOS, maxlen=_RATIO_MEMORY)
        self._missed: deque[float] = deque(maxlen=_RECENT)
        self._past: deque[_Moment] = deque(maxlen=_IN_THE_LAB)
        self._count = kalman.PRIOR_RESULTS
        self._last_ratio = 0.0
        self._agreeing: deque[float] = deque(maxlen=_CONFIRMATIONS)  # the latest sample times
        self.confirmed_at = -math.inf  # the lab has vouched for the estimates since this time
        self.skewed = False  # a large error was learned while an input was far out of range

    @property
    def latest(self) -> float:
        return self.errors[-1][0] if self.errors else -math.inf

    def estimate(self, book: LabHistory, record: LabRecord) -> float:
        """The adapted model's value for the record's inputs; NaN if it has none."""
        features = book.features(record, self.model, self._frame)
        if features is None:
            return math.nan
        return float(self.model.basis(features[None])[0] @ self.beta)

    def half_interval(self) -> float:
        ratios = sorted(self._ratios)
        return self.spread * ratios[min(math.ceil(COVERAGE * (len(ratios) + 1)), len(ratios)) - 1]

    def recent_error(self) -> float:
        return rms(list(self._missed))

    def take(self, book: LabHistory, record: LabRecord) -> None:
        """Learn from a result sampled after all that this track has taken."""
        features = book.features(record, self.model, self._frame)
        if features is None:
            return
        time, value = record.result.time, record.result.value
        basis = self.model.basis(features[None])[0]
        error = value - float(basis @ self.beta)
        unadapted = value - float(basis @ self._unadapted)
        ratio = error / self.spread
        agreed = min(abs(ratio), abs(self._last_ratio)) if ratio * self._last_ratio > 0 else 0.0
        limit = CLIP * self.spread

        # What was published at the sample time lacked the results that were still in the lab.
        self._past.append(_Moment(record.arrived, self.beta, self.spread))
        published = next((moment for moment in self._past if moment.ended > time), self._past[-1])
        missed = value - float(basis @ published.beta)
        self._ratios.append(min(abs(missed) / published.spread, _LARGEST_RATIO))
        self._missed.append(missed)

        alarm = self.watch.update(unadapted, error)
        if agreed > STEP and not alarm:
            self.watch.raise_alarm(unadapted)
        if alarm or agreed > STEP:
            # A step goes straight into the bias, or the filters would bend their slopes to it.
            self.bank.shift(math.copysign(agreed * self.spread, error) if agreed > STEP else 0.0)
        self.bank.update(basis, value, limit)
        self.beta = self.bank.beta

        self.errors.append((time, error))
        self._confirm(time, abs(ratio) < _AGREES, _far_outside(record, self.model))
        self._last_ratio = ratio
        self._count = min(self._count + 1, _SPREAD_MEMORY)
        variance = self.spread**2 + (min(abs(error), limit) ** 2 - self.spread**2) / self._count
        self.spread = max(math.sqrt(variance), 0.05 * self.noise)

    def _confirm(self, time: float, agrees: bool, clamped: bool) -> None:
        self.skewed |= clamped and not agrees
        self._agreeing.append(time)
        if not agrees or (clamped and self.skewed):
            self._agreeing.clear()
        if len(self._agreeing) == _CONFIRMATIONS:
            self.confirmed_at, self.skewed = self._agreeing[0], False


def _far_outside(record: LabRecord, model: Model) -> bool:
    for each in model.inputs:
        margin = _FAR_OUTSIDE * (each.high - each.low)
        if not each.low - margin <= record.inputs.get(each.name, each.low) <= each.high + margin:
            return True
    return False


def rms(errors: list[float] | Floats) -> float:
    return float(np.sqrt(np.mean(np.square(errors)))) if len(errors) else math.nan
