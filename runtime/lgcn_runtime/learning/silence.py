"""How far the plant may have drifted while the lab was silent, from how it drifted before."""

import math
from collections import deque
from itertools import pairwise
from statistics import median
from typing import ClassVar, NamedTuple

from lgcn_runtime.learning.checkpoint import Items

_SCALES = 13  # blocks of 1, 2, 4 … 4096 results, so that a fast analyser still shows a slow drift
_BLOCKS = 12  # of each scale
_FEWEST_STEPS = 5  # between blocks
_SIGNIFICANT = 4.0  # standard errors: a false trend would be carried on for weeks
_MEDIAN_ERROR = 1.25  # a median's standard error, over a mean's
_TRIMMED = 1.5  # makes up for the two largest of about ten deviations, which are left out
_REACH = 4.0  # a scale speaks for this many times what it has seen; beyond that, a coarser one does
_WAITS = 24  # recent waits for a result, of which the second longest is usual


class Pace(NamedTuple):
    """At one scale, over T seconds: variance = (trend·T)² + diffusion·T."""

    trend: float
    diffusion: float
    step: float  # seconds from block to block


class Silence(NamedTuple):
    """The errors on past results already allow for the usual wait, so only the rest counts."""

    due: float = math.inf  # the lab is silent from this time on
    paces: tuple[Pace, ...] = ()  # from fine to coarse

    def deviation(self, time: float) -> float:
        """Of the drift that may have gone unseen by now."""
        if time <= self.due:
            return 0.0
        variance = 0.0
        for pace in self.paces:
            reach = math.inf if pace is self.paces[-1] else _REACH * pace.step
            ramp = pace.trend * min(time - self.due, reach * _BLOCKS)
            variance = max(variance, ramp**2 + pace.diffusion * min(time - self.due, reach))
        return math.sqrt(variance)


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
        if len(self._waits) < _FEWEST_STEPS:
            return Silence()
        # A sheet may bring weeks of results at once; such waits say nothing about the next one.
        waits, finest = sorted(self._waits), self._blocks[0]
        usual = min(waits[-2], _BLOCKS * (finest[-1][0] - finest[0][0]) / len(finest))
        paces = (_pace(each, 2 * noise**2 / 2**scale) for scale, each in enumerate(self._blocks))
        return Silence(self._latest + usual, tuple(pace for pace in paces if pace))


def _pace(blocks: list[tuple[float, float]], noise_variance: float) -> Pace | None:
    steps = [(t1 - t0, e1 - e0) for (t0, e0), (t1, e1) in pairwise(blocks) if t1 > t0]
    if len(steps) < _FEWEST_STEPS:
        return None
    step = median(seconds for seconds, _ in steps)
    trend = median(change / seconds for seconds, change in steps)
    # A single jump within a block shows in two steps.
    misses = sorted(abs(change - trend * seconds) for seconds, change in steps)[:-2]
    variance = _TRIMMED**2 * sum(miss**2 for miss in misses) / len(misses)
    error = _MEDIAN_ERROR * math.sqrt(max(variance, noise_variance) / len(steps))
    diffusion = (variance > _SIGNIFICANT**2 * noise_variance) * variance / step
    return Pace((abs(trend) * step > _SIGNIFICANT * error) * abs(trend), diffusion, step)
