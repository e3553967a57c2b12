"""Which time each column of a table goes by, checked against all of its rows."""

import numpy as np

from lgcn_runtime.tables.cells import Times
from lgcn_runtime.tables.dates import AmbiguousDates
from lgcn_runtime.tables.rowtime import (
    FINER,
    Owned,
    is_paired_by_name,
    is_start_or_end,
    narrowed,
    owned_columns,
    row_times,
    title_of,
)
from lgcn_runtime.tables.timecolumns import TimeColumns
from lgcn_runtime.tables.times import read_times
from lgcn_trainer.read.series import is_numeric
from lgcn_trainer.read.stamps import GridCells
from lgcn_trainer.read.table import ReadOptions

Timing = list[tuple[TimeColumns, Times, list[int]]]  # each time, with the columns that go by it
_PAIRED = (
    "Each time column is used for the columns beside it. If a row is one record, name its time "
    "with --time."
)


def timing(
    cells: GridCells, groups: list[TimeColumns], others: list[int], options: ReadOptions
) -> Timing:
    """One time for whole rows, or else one for each tag or set of tags."""
    notes = cells.grid.notes
    written = narrowed(groups, lambda group: group.form != "count" or bool(options.time))
    if len(written) > 1:
        numeric = [i for i in others if is_numeric(cells.grid, i)]
        owned = owned_columns(written, others, numeric)
        if len(owned) > 1 and (options.time or is_paired_by_name(cells, owned)):
            paired = _read(cells, owned, options)
            if not options.time and _are_records([times for _, times, _ in paired]):
                notes.append(_PAIRED)
            return paired
        if len(owned) > 1 and _may_be_paired(cells, owned, numeric):
            paired = _read(cells, owned, options)
            shown = ",".join(cells.layout.names[index] for g in owned for index in g.columns)
            if not _are_records([times for _, times, _ in paired]):
                notes.append(_PAIRED)
                return paired
            notes.append(
                "Each row is taken for one record. If each time is for the columns beside it, "
                f"give --time {shown!r}."
            )
    group = row_times(cells, groups)[0]
    if len(written) > 1 or group not in written:
        used = title_of(cells, group)
        notes.append(f"Several columns hold times; {used!r} is used. --time picks another.")
    return _read(cells, {group: others}, options)


def _read(cells: GridCells, owned: Owned, options: ReadOptions) -> Timing:
    """A column whose dates leave the order of day and month open follows the others."""
    times, doubts, notes = {}, {}, cells.grid.notes
    for group in owned:
        try:
            times[group] = read_times(cells, group, options.day_first, notes)
        except AmbiguousDates as doubt:
            doubts[group] = doubt
    orders = {found.day_first for found in times.values()} - {None}
    for group, error in doubts.items():
        if len(orders) != 1:
            raise error
        times[group] = read_times(cells, group, True in orders, notes)
    return [(group, times[group], columns) for group, columns in owned.items()]


def _may_be_paired(cells: GridCells, owned: Owned, numeric: list[int]) -> bool:
    """Not if one is a start or an end, or would give a tag several values at once."""
    if any(is_start_or_end(cells, group) for group in owned):
        return False
    finest = row_times(cells, list(owned))
    return not any(
        cells.distinct([*group.columns, *(i for i in columns if i in numeric)])
        >= FINER * cells.distinct(group.columns)
        for group, columns in owned.items()
        if group not in finest
    )


def _are_records(times: list[Times]) -> bool:
    """Whether the times of each row keep together, one always after the other, as a batch's do.

    Tags with times of their own drift apart, end in different rows, or repeat a time.
    """
    first = times[0].walls
    for other in (found.walls for found in times[1:]):
        both = ~np.isnan(first) & ~np.isnan(other)
        if both.sum() < max(2, 0.9 * np.count_nonzero(~np.isnan(first) | ~np.isnan(other)) - 1):
            return False
        lags = (other - first)[both]
        counts = sorted(len(np.unique(walls[both])) for walls in (first, other))
        one_way = lags.any() and max(np.mean(lags >= 0), np.mean(lags <= 0)) >= 0.95
        if not one_way or counts[1] >= FINER * counts[0]:
            return False
        third = max(1, len(lags) // 3)
        drift = abs(np.median(lags[-third:]) - np.median(lags[:third]))
        if drift > max(0.1 * np.ptp(first[both]), 0.5 * abs(np.median(lags))):
            return False
    return True
