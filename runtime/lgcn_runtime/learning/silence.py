"""How far the plant may have drifted while the lab was silent, from how it drifted before."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import ClassVar, NamedTuple

import numpy as np

from lgcn_runtime.learning.checkpoint import Items

_SCALES = 13  # blocks of 1, 2, 4 … 4096 results, so that a fast analyser still shows a slow drift
_BLOCKS = 12  # of each scale
_FEWEST_STEPS = 5  # between blocks
_SIGNIFICANT = 4.0  # standard errors: a false trend would be carried on for weeks
_MEDIAN_ERROR = 1.25  # a median's standard error, over a mean's
_TRIMMED = 1.5  # makes up for the two largest of about ten deviations, which are left out
_REACH = 4.0  # a scale speaks for this many times what it has seen; beyond that, a coarser one does
_WAITS = 24  # recent waits for a result, of which the second longest is usual
_OVERDUE, _PAUSE = 3.0, 3600.0  # usual waits, and at least the seconds that a calibration takes
_ENOUGH = 200  # results


class Pace(NamedTuple):
    """At one scale, over T seconds: variance = (trend·T)² + diffusion·T."""

    trend: float
    diffusion: float
    reach: float  # the longest T that the diffusion speaks for; the trend, `_BLOCKS` times that


class Silence(NamedTuple):
    """The errors on past results already allow for the usual wait, so only the rest counts."""

    latest: float = -math.inf  # the last result's sample time
    usual: float = math.inf  # seconds from then until the next result is in
    results: int = 0  # behind the paces, up to `_ENOUGH`
    paces: Sequence[Sequence[float]] = ()

    def deviation(self, time: float) -> float:
        """Of the drift that may have gone unseen by now."""
        silent = time - self.latest - self.usual
        if not silent > 0:
            return 0.0
        variances = (
            (trend * min(silent, reach * _BLOCKS)) ** 2 + diffusion * min(silent, reach)
            for trend, diffusion, reach in self.paces
        )
        return math.sqrt(max(variances, default=0.0))

    def is_overdue(self, time: float) -> bool:
        return time > self.latest + max(_OVERDUE * self.usual, _PAUSE)

    def after(self, earlier: "Silence") -> "Silence":
        """The pace is the plant's, so a new model or wiring goes by the old one's until it has
        seen as much."""
        if self.results >= earlier.results:
            return self
        latest, usual = max(self.latest, earlier.latest), min(self.usual, earlier.usual)
        return Silence(latest, usual, earlier.results, (*self.paces, *earlier.paces))


class DriftRate:
    """Block means of the trained model's error, at scales that double.

    A scale's trend is the median step from block to block, which a single jump does not move. Its
    diffusion is the scatter of those steps beyond what the lab's noise explains.
    """

    STATE: ClassVar[Items] = dict.fromkeys(("_blocks", "_count", "_waits", "_latest"))

    def __init__(self) -> None:
        self._blocks: list[list[tuple[float, float]]] = [[] for _ in range(_SCALES)]
        self._count = 0
        self._waits: deque[float] = deque(maxlen=_WAITS)
        self._latest = -math.inf

    def update(self, time: float, arrived: float, error: float) -> None:
        if self._count:
            self._waits.append(max(arrived, time) - self._latest)
        self._latest, self._count = max(self._latest, time), self._count + 1
        for scale, blocks in enumerate(self._blocks):
            blocks.append((time, error))
            del blocks[:-_BLOCKS]
            if self._count % 2 ** (scale + 1):
                break
            time, error = (time + blocks[-2][0]) / 2, (error + blocks[-2][1]) / 2

    def silence(self, noise: float) -> Silence:
        """`noise` is the least that the lab's may be."""
        results, finest = min(self._count, _ENOUGH), self._blocks[0]
        if len(self._waits) < _FEWEST_STEPS:
            return Silence(self._latest, math.inf, results)
        # A sheet may bring weeks of results at once; such waits say nothing about the next one.
        longest = _BLOCKS * (finest[-1][0] - finest[0][0]) / len(finest)
        floor, paces = 2 * noise**2, []
        for scale, blocks in enumerate(self._blocks):
            steps = [(t1 - t0, e1 - e0) for (t0, e0), (t1, e1) in pairwise(blocks) if t1 > t0]
            if len(steps) >= _FEWEST_STEPS:
                pace, variance = _pace(steps, floor / 2**scale)
                if not scale:  # from one result to the next, all scatter is taken for noise
                    pace, floor = pace._replace(diffusion=0.0), max(floor, variance)
                if self._count < 2**scale * 2 * _BLOCKS:  # these blocks span most of the record
                    pace = pace._replace(trend=max(pace.trend, _slope(blocks, floor / 2**scale)))
                paces.append(pace)
        paces[-1:] = [pace._replace(reach=math.inf) for pace in paces[-1:]]
        seen = tuple(pace for pace in paces if pace.trend or pace.diffusion)
        return Silence(self._latest, min(sorted(self._waits)[-2], longest), results, seen)


def _pace(steps: list[tuple[float, float]], noise_variance: float) -> tuple[Pace, float]:
    """From the seconds and the change between blocks. Also gives their variance about the trend."""
    step = median(seconds for seconds, _ in steps)
    trend = median(change / seconds for seconds, change in steps)
    # A single jump within a block shows in two steps.
    misses = sorted(abs(change - trend * seconds) for seconds, change in steps)[:-2]
    variance = _TRIMMED**2 * sum(miss**2 for miss in misses) / len(misses)
    error = _MEDIAN_ERROR * math.sqrt(max(variance, noise_variance) / len(steps))
    diffusion = (variance > _SIGNIFICANT**2 * noise_variance) * variance / step
    trend = (abs(trend) * step > _SIGNIFICANT * error) * abs(trend)
    return Pace(trend, diffusion, _REACH * step), variance


def _slope(blocks: list[tuple[float, float]], noise_variance: float) -> float:
    """A line through the blocks finds a slower trend than their steps do. It counts if it is
    significant, and fits better than any single jump."""
    times, errors = (np.array(each) - np.mean(each) for each in zip(*blocks, strict=True))
    count, total = len(errors), float(errors @ errors)
    slope = float(times @ errors / (times @ times))
    explained = slope * float(times @ errors)
    before = np.arange(1, count)
    by_a_jump = float((errors.cumsum()[:-1] ** 2 * count / (before * (count - before))).max())
    variance = max((total - explained) / (count - 2), noise_variance / 2)
    return abs(slope) * (explained > max(_SIGNIFICANT**2 * variance, by_a_jump))
