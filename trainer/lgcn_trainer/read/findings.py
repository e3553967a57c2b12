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
_IDLE_ROWS = 5  # fewer rows in a row at zero are a spike
_ALIKE = 0.995  # the correlation at which an input is likely to be the target by another name


def findings(table: Table, columns: Sequence[Column], targets: Sequence[Column] = ()) -> list[str]:
    """Sentences about cells with no value, likely sentinels, spikes and gaps."""
    found = [_unusable(column) for column in columns if column.unusable]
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
        if table.times is not None and _is_at_times_idle(column.readings, middle):
            values = values[np.abs(values) > 0.05 * middle]
        distances = np.abs(values - middle)
        if high > low and (count := int((distances > _SPIKE * (high - low)).sum())) > 0:
            found.append(
                f"{column.name!r} has {counted(count, 'spike')}, as far as "
                f"{values[distances.argmax()]:g}; it is mostly {low:.4g} to {high:.4g}."
            )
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


def _is_at_times_idle(readings: Floats, middle: float) -> bool:
    """Whether a tag has long runs near zero, and otherwise stays well away from it."""
    idle = np.abs(readings) < 0.05 * middle
    halfway = np.count_nonzero((readings > 0.05 * middle) & (readings < 0.5 * middle))
    if not idle.any() or halfway > np.count_nonzero(idle) or (readings < -0.05 * middle).any():
        return False
    runs = np.cumsum(~idle & ~np.isnan(readings))
    return bool(np.bincount(runs, idle).max() >= _IDLE_ROWS)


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
