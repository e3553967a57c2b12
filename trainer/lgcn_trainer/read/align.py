"""Tags that were logged on change, or at different rates, on the table's common rows.

A row only ever takes a reading from its own time or before, as the device would have seen it.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.network.history import Floats
from lgcn_trainer.read.table import Column, Table, counted

_SPARSE = 0.3  # a column with a greater share of empty cells is logged at its own times
_PATIENCE = 5  # a reading is held this many times the tag's usual longest interval


def usual_step(times: Floats) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else 0.0


def aligned(
    table: Table, columns: Sequence[Column], max_gap: float | None, notes: list[str]
) -> Floats:
    """(rows, columns), with NaN where there is no reading and none that may be held."""
    rows = np.empty((len(table), len(columns)))
    absent = [np.isnan(column.readings) for column in columns]
    times = table.times
    # Rows that a lab value alone has put between the logged ones.
    between = np.logical_and.reduce(absent)
    outage = None
    for index, (column, empty) in enumerate(zip(columns, absent, strict=True)):
        rows[:, index] = column.readings
        if times is None or not empty.any() or empty.all():
            continue
        logged = times[~empty]
        last = np.maximum.accumulate(np.where(empty, -1, np.arange(len(times))))
        age = np.where(last < 0, np.inf, times - times[last])
        if column.own_times or max_gap or empty.mean() > _SPARSE:
            outage = outage or min(_hold_limit(times[~np.isnan(c.readings)]) for c in table.columns)
            limit = max_gap or _hold_limit(logged)
            # When nothing at all was logged for long, the tag may have changed unseen.
            silent = np.diff(times, prepend=times[0]) > (max_gap or max(outage, usual_step(logged)))
            spells = np.cumsum(silent)
            held = empty & (last >= 0) & (age <= limit) & (spells == spells[last])
        else:
            held = between & (age < usual_step(logged))
        rows[held, index] = column.readings[last[held]]
        if held.any():
            notes.append(
                f"{column.name!r} keeps its last reading over {counted(int(held.sum()), 'row')}, "
                f"for at most {format_duration(math.ceil(age[held].max()))}."
            )
    rows[np.isinf(rows)] = np.nan
    return rows


def paced_rows(
    table: Table, columns: Sequence[Column], needed: NDArray[np.bool_], notes: list[str]
) -> NDArray[np.bool_] | slice:
    """The last row in each interval of the fastest input, and the `needed` rows.

    Tags that are stamped moments apart give a row each, and would pass for a far faster process.
    """
    times = table.times
    if times is None or not any(column.own_times for column in columns):
        return slice(None)
    steps = [usual_step(times[~np.isnan(column.readings)]) for column in columns]
    step = min(filter(None, steps), default=0.0)
    if usual_step(times) >= step / 2:
        return slice(None)
    kept = needed | (np.diff(times // step, append=np.inf) > 0)
    notes.append(
        f"The tags' times are staggered, so one row in {format_duration(step)} is used, and those "
        f"with a target: {kept.sum():,} rows."
    )
    return np.asarray(kept)


def _hold_limit(logged: Floats) -> float:
    if len(logged) < 2:
        return np.inf
    return _PATIENCE * float(np.quantile(np.diff(logged), 0.9, method="lower"))
