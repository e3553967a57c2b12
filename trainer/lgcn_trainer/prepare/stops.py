"""Finds the rows in which the plant stood still.

A tag is idle where it rests near zero, apart from all its other values. One idle tag may be a dose
or a standby pump, so a stop needs more: most tags out of their usual range, or a silent lab.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.running import RunningCondition
from lgcn_trainer.base.dataset import Dataset, Mask
from lgcn_trainer.prepare.features import thinned
from lgcn_trainer.prepare.lags import usual_period
from lgcn_trainer.prepare.ranges import measured, near_zero

_TYPICAL_ROWS = 20_000
_IDLE, _GAP = 0.06, 0.2  # of a tag's running level: idle below the one, and seldom below the other
_MOST, _NEARLY_ALL = 0.5, 0.75  # of the tags; the latter where the lab goes on as usual
_SILENT, _AS_USUAL = 0.15, 0.5  # of the lab results that so many rows should have
_TELLING = 3.0  # results that must be missing, if no second tag shows the stop
_LEAST_ROWS = 5  # in a stop that only the lab's silence shows
_AS_WELL = 0.05  # of the stopped rows, that one tag may miss beyond another
_SETTLING = 2 * 3600.0  # seconds of running down or up, at most


@dataclass(frozen=True, eq=False)
class Stops:
    rows: Mask
    signals: tuple[RunningCondition, ...] = ()  # each tells them about as well as the best

    @property
    def signal(self) -> RunningCondition | None:
        return self.signal_among(())

    def signal_among(self, wired: Collection[str]) -> RunningCondition | None:
        """One that needs no further tag, if there is one."""
        return min(self.signals, key=lambda signal: signal.name not in wired, default=None)


@dataclass(frozen=True, eq=False)
class _Tag:
    name: str
    idle: Mask
    unusual: Mask  # the idle rows among them
    weakest: float  # of its usual values, the one nearest to zero
    switch: bool  # it takes one value when it is not idle


def find_stops(dataset: Dataset) -> Stops:
    """With the rows of running down and up on either side."""
    count = len(dataset.inputs)
    sample = dataset.inputs[thinned(np.arange(count), _TYPICAL_ROWS)].T.copy()
    levels = [_running_level(values) for values in sample]
    if not any(levels):
        return Stops(np.zeros(count, bool))
    idlers, analogue, unusual = [], 0, np.zeros(count, np.intp)
    for name, column, values, level in zip(
        dataset.input_names, dataset.inputs.T, sample, levels, strict=True
    ):
        if measured(values).any():
            tag = _tag(name, np.ascontiguousarray(column), values[measured(values)], level)
            idlers += [tag] if level else []
            if not tag.switch:
                analogue += 1
                unusual += tag.unusual
    results = _fresh_results(dataset.targets)
    # Among many tags some are always at rest.
    usual = int(np.quantile(unusual, 0.1))
    shares = (unusual - usual) / max(analogue - usual, 1) * (unusual - usual >= 2)
    stopped = np.logical_or.reduce([tag.idle for tag in idlers]) & (shares > _MOST)
    if _sampling(results, stopped) > _AS_USUAL:
        stopped &= shares >= _NEARLY_ALL
    if dataset.times is not None:
        shown = stopped.copy()
        for tag in idlers:
            stopped |= _unsampled(tag.idle & ~shown, results, unusual)
    if not stopped.any() or stopped.all():
        return Stops(np.zeros(count, bool))
    misses = [np.count_nonzero(tag.idle != stopped) for tag in idlers]
    enough = min(misses) + _AS_WELL * np.count_nonzero(stopped)
    best = [tag for tag, missed in zip(idlers, misses, strict=True) if missed <= enough]
    if dataset.times is not None:
        ramping = [tag.unusual for tag in idlers if tag in best or tag.idle[stopped].mean() > 0.5]
        stopped = _with_ramps(stopped, np.logical_or.reduce(ramping), dataset.times)
    return Stops(stopped, tuple(map(_condition, best)))


def _condition(tag: _Tag) -> RunningCondition:
    limit = float(f"{tag.weakest / 2:.2g}")
    return RunningCondition(tag.name, **{"above" if limit > 0 else "below": limit})


def _running_level(values: Floats) -> float:
    """The usual value of a tag that is at times idle, and else 0."""
    values = values[measured(values)]
    if len(values) < 10:
        return 0.0
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    level = high if high >= -low else low
    if level == 0:
        return 0.0
    sizes = np.abs(values)
    level = np.median(values[sizes > _GAP * abs(level)])
    idle = np.count_nonzero(sizes < _IDLE * abs(level))
    between = np.count_nonzero(sizes < _GAP * abs(level)) - idle
    one_sided = min(low * np.sign(level), high * np.sign(level)) > -_GAP * abs(level)
    # Slow ramps fill the gap, but a steady tag does not come near zero by itself.
    apart = between < idle or (idle > 0 and near_zero(values)[0].any())
    return float(level) if one_sided and apart else 0.0


def _tag(name: str, column: Floats, values: Floats, level: float) -> _Tag:
    values = values[np.abs(values) >= _IDLE * abs(level)]
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    least, most = 2 * low - high, 2 * high - low
    if level:  # a tag with a wide range still has no usual values near zero
        least, most = (max(least, 0.7 * low), most) if level > 0 else (least, min(most, 0.7 * high))
    idle = np.abs(column) < _IDLE * abs(level)
    unusual = idle | (column < least) | (column > most)
    return _Tag(name, idle, unusual, float(min(low, high, key=abs)), bool(low == high))


def _fresh_results(targets: Floats) -> Mask:
    """Rows with a result that is neither held from before nor an analyser's own rest at zero."""
    fresh = np.zeros(len(targets), bool)
    for target in targets.T:
        rows = np.flatnonzero(measured(target))
        awake = np.abs(target[rows]) >= _IDLE * abs(_running_level(target[rows]))
        fresh[rows] |= awake & (target[rows] != np.roll(target[rows], 1))
    return fresh


def _sampling(results: Mask, rows: Mask) -> float:
    """How often the lab reports in these rows, as a share of how often it does in the others."""
    if not rows.any() or not results[~rows].any():
        return float(results[rows].any())
    return float(results[rows].mean() / results[~rows].mean())


def _unsampled(idle: Mask, results: Mask, unusual: np.ndarray) -> Mask:
    """The lasting spells of `idle`, if the lab is silent in them and that is no coincidence."""
    spells = np.cumsum(~idle)
    idle = idle & (np.bincount(spells, idle)[spells] >= _LEAST_ROWS)
    if not idle.any() or _sampling(results, idle) > _SILENT:
        return np.zeros(len(idle), bool)
    witnessed = np.median(unusual[idle]) >= np.median(unusual[~idle]) + 2
    missing = results[~idle].mean() * np.count_nonzero(idle)
    return np.asarray(idle & (witnessed or missing >= _TELLING))


def _with_ramps(stopped: Mask, unusual: Mask, times: Floats) -> Mask:
    stops = times[stopped]
    after = stops.searchsorted(times)
    away = np.minimum(*(np.abs(times - stops.take(i, mode="clip")) for i in (after - 1, after)))
    near = stopped | (unusual & (away <= max(_SETTLING, 2 * usual_period(times))))
    spells = np.cumsum(~near)
    return np.asarray(near & (np.bincount(spells, stopped)[spells] > 0))
