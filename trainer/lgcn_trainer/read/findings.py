"""What an engineer should look at before trusting the data. Nothing here changes a value."""

from collections.abc import Sequence

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.read.table import Column, Table, counted

WARNING = "Warning: "  # begins a note that may undo the result
_USUAL_SENTINELS = frozenset(
    {-200.0, 32767.0, -32767.0, -32768.0, 65535.0, 2147483647.0, -2147483648.0, 4294967295.0}
    | {sign * float(n) for sign in (1, -1) for n in (99, 999, 999.9, 999.25, 9999, 99999, 999999)}
)
_ABSURD = 1e20  # no plant measures this much of anything
_SPIKE = 10  # spreads from the middle, where a spread is the range of the middle 80% of values
_GAP = 10  # times the longest ordinary step between rows
_SAMPLE_ROWS = 50_000
_WITNESS_ROWS = 500  # enough to show the usual range of a tag
_STOP_ROWS = 5  # fewer rows in a row at zero are a glitch, not a stop
_ALIKE = 0.995  # the correlation at which an input is likely to be the target by another name


def findings(table: Table, columns: Sequence[Column], targets: Sequence[Column] = ()) -> list[str]:
    """Sentences about cells with no value, likely sentinels, spikes, stops and gaps."""
    found = [_unusable(column) for column in columns if column.unusable]
    stops: dict[str, np.ndarray] = {}
    for column in columns:
        values = column.readings[np.isfinite(column.readings)]
        if len(values) < 3:
            continue
        if values.min() == values.max():
            found.append(f"{column.name!r} never changes from {values[0]:g}.")
            continue
        for sentinel in _sentinels(values):
            hit = values == sentinel
            found.append(
                f"{WARNING * (column in targets)}{column.name!r} is exactly {sentinel:g} in "
                f"{counted(int(hit.sum()), 'row')}, far from its other values; if that means no "
                f"value, give --missing={sentinel:.10g}."
            )
            values = values[~hit]
        low, middle, high = np.quantile(values[:: len(values) // _SAMPLE_ROWS + 1], [0.1, 0.5, 0.9])
        if table.times is not None and (idle := _idle(column.readings, middle)).any():
            if (stopped := _with_the_plant(idle, column, table.columns)).any():
                stops[column.name] = stopped
            values = values[np.abs(values) > 0.05 * middle]
        distances = np.abs(values - middle)
        if high > low and (count := int((distances > _SPIKE * (high - low)).sum())) > 0:
            found.append(
                f"{column.name!r} has {counted(count, 'spike')}, as far as "
                f"{values[distances.argmax()]:g}; it is mostly {low:.4g} to {high:.4g}."
            )
    if stops:
        found.append(_stops(table, stops))
    return found + _gaps(table)


def _gaps(table: Table) -> list[str]:
    """Outages, and rows that a mistyped date has thrown far from the others."""
    if table.times is None or not table.dated or len(table) < 10:
        return []
    steps = np.diff(table.times)
    count = int((steps > _GAP * np.quantile(steps, 0.99, method="lower")).sum())
    if not count:
        return []
    start, end = map(table.time_text, table.times[steps.argmax() :][:2])
    return [f"The rows have {counted(count, 'long gap')}; the longest is from {start} to {end}."]


def _unusable(column: Column) -> str:
    common = column.unusable.most_common(3)
    said = ", ".join(f"{word} ({count:,})" for word, count in common)
    more = ", ..." if len(column.unusable) > len(common) else ""
    return (
        f"{column.name!r} has no value in {counted(column.unusable.total(), 'cell')}: {said}{more}."
    )


def _sentinels(values: Floats) -> list[float]:
    """The extremes, where they are a known code or repeat often, and stand apart."""
    found = []
    for extreme in (float(values.min()), float(values.max())):
        rest = values[values != extreme]
        known = extreme in _USUAL_SENTINELS
        if extreme and (known or len(values) - len(rest) >= 5) and np.ptp(rest) > 0:
            gap = np.abs(rest - extreme).min()
            spread = np.ptp(np.quantile(rest[:: len(rest) // _SAMPLE_ROWS + 1], [0.1, 0.9]))
            alone = extreme < 0 <= rest.min() and known
            if alone or gap > (1 if known else _SPIKE) * spread > 0:
                found.append(extreme)
    return found


def _idle(readings: Floats, middle: float) -> np.ndarray:
    """Rows in long runs near zero, of a tag that otherwise stays well away from it."""
    idle = np.abs(readings) < 0.05 * middle
    halfway = np.count_nonzero((readings > 0.05 * middle) & (readings < 0.5 * middle))
    if not idle.any() or halfway > np.count_nonzero(idle) or (readings < -0.05 * middle).any():
        return np.zeros(len(readings), bool)
    runs = np.cumsum(~idle & ~np.isnan(readings))
    return np.asarray(idle & (np.bincount(runs, idle)[runs] >= _STOP_ROWS))


def _with_the_plant(idle: np.ndarray, column: Column, columns: Sequence[Column]) -> np.ndarray:
    """Those of a tag's idle spells in which the other tags leave their ranges too.

    A dose or a spare pump is rightly at zero while all else runs.
    """
    edges = np.flatnonzero(np.diff(np.r_[False, idle, False])).reshape(-1, 2)
    middles = edges.sum(axis=1) // 2
    running = np.flatnonzero(~idle)
    running = running[:: len(running) // _WITNESS_ROWS + 1]
    witnesses, away = np.zeros(len(edges)), np.zeros(len(edges))
    for other in columns:
        usual = other.readings[running]
        if other is not column and len(usual := usual[np.isfinite(usual)]) and np.ptp(usual):
            low, high = np.quantile(usual, [0.1, 0.9])
            values = other.readings[middles]
            witnesses += np.isfinite(values)
            away += np.isfinite(values) & ((values < 2 * low - high) | (values > 2 * high - low))
    stopped = idle.copy()
    stopped[idle] = np.repeat((3 * away > witnesses) | (witnesses == 0), np.diff(edges).ravel())
    return stopped


def _stops(table: Table, stops: dict[str, np.ndarray]) -> str:
    rows = np.logical_or.reduce(list(stops.values()))
    first = int(rows.argmax())
    since = (
        table.time_text(table.times[first])
        if table.dated and table.times is not None
        else f"row {first + 1}"
    )
    tags = ", ".join(map(repr, list(stops)[:4])) + (", ..." if len(stops) > 4 else "")
    return (
        f"The plant looks stopped in {counted(int(rows.sum()), 'row')}, first at {since}: "
        f"{tags} near zero."
    )


def leaks(dataset: Dataset) -> list[str]:
    """Warnings about inputs that are nearly a target, and so flatter the model."""
    warnings = []
    for target, truth in zip(dataset.target_names, dataset.targets.T, strict=True):
        rows = np.flatnonzero(~np.isnan(truth))
        rows = rows[:: len(rows) // _SAMPLE_ROWS + 1]
        for name, values in zip(dataset.input_names, dataset.inputs[rows].T, strict=True):
            both = np.maximum(np.abs(values), np.abs(truth[rows])) < _ABSURD
            x, y = values[both], truth[rows][both]
            if (
                len(x) >= 5
                and np.ptp(x)
                and np.ptp(y)
                and (r := abs(np.corrcoef(x, y)[0, 1])) > _ALIKE
            ):
                warnings.append(
                    f"{WARNING}input {name!r} is nearly the target {target!r} itself (correlation "
                    f"{r:.4f}). If it comes from the lab result, the device will not have it in "
                    "time; leave it out with --inputs."
                )
    return warnings
