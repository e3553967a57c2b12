"""Which columns tell the time."""

import re
from dataclasses import dataclass

import numpy as np

from lgcn_runtime.base.errors import InputError, suggestion
from lgcn_runtime.tables import names
from lgcn_runtime.tables.dates import counted_time, split_stamp
from lgcn_runtime.tables.numbers import spelling
from lgcn_trainer.read.grid import Grid
from lgcn_trainer.read.table import ReadOptions
from lgcn_trainer.read.values import sample_cells

ELAPSED = {"ms": 0.001, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0, "d": 86400.0}
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_LEAST_COUNT = 29000  # a spreadsheet's day number in 1979
_TIME_NAMES = names.TIME_WORDS | {"utc", "local", "unix", "sample", "elapsed", "ms", "s", "string"}
_TIME_NAMES |= {"t", "event", "source", "server", "log", "record"}


@dataclass(frozen=True)
class TimeColumns:
    """The columns that make up one time: a whole stamp, a date and a clock, or year, month, ..."""

    form: str  # "date", "clock", "count" (spreadsheet or Unix), "elapsed" or "calendar"
    columns: tuple[int, ...]


def find_time_columns(grid: Grid, options: ReadOptions) -> list[TimeColumns]:
    titles = grid.layout.names
    if options.time:
        return [_chosen_time(grid, options.time)]
    forms = {i: form for i in range(len(titles)) if (form := _form(grid, i, False))}
    groups = _grouped(grid, forms)
    if any(group.form == "date" for group in groups):
        # Beside real dates, a lone clock is a duration and a count is the same time once more.
        dates = [group for group in groups if group.form == "date"]
        return [group for group in dates if not _stands_still(grid, group)] or dates
    parts = [names.matches(part, titles) for part in _CALENDAR]
    if not groups and all(parts[:3]):
        count = next((i for i, found in enumerate(parts) if not found), len(parts))
        return [TimeColumns("calendar", tuple(found[0] for found in parts[:count]))]
    if not groups and not options.period:
        _refuse_unread_time(grid)
    return groups


def is_time_name(name: str) -> bool:
    return names.is_called(name, _TIME_NAMES) and names.mentions(name, names.TIME_WORDS)


def repeats_the_time(grid: Grid, index: int) -> bool:
    """Whether a column such as Time_ms only counts the time once more."""
    title = grid.layout.names[index]
    if title.lower() in ("millitm", "ms", "msec", "milliseconds"):
        return True
    numbers = map(spelling, sample_cells(grid.cells(index))) if is_time_name(title) else ()
    return max((number.with_point for number in numbers if number), default=0) > _LEAST_COUNT


def _stands_still(grid: Grid, group: TimeColumns) -> bool:
    """Whether every row tells one time, as that of the export or the start of the query."""
    samples = [sample_cells(grid.cells(index)) for index in group.columns]
    return all(len(cells) > 2 and len(set(cells)) == 1 for cells in samples)


def _refuse_unread_time(grid: Grid) -> None:
    for index, title in enumerate(grid.layout.names):
        cells = [cell for cell in sample_cells(grid.cells(index)) if re.search(r"\d", cell)]
        if is_time_name(title) and cells and not any(map(spelling, cells)):
            raise InputError(
                f"column {title!r} holds {cells[0]!r}, which is not a known way to write a time; "
                "export times like 2025-08-13 22:00:00, or give --period if rows are evenly spaced"
            )


def _chosen_time(grid: Grid, chosen: str) -> TimeColumns:
    titles, forms = grid.layout.names, {}
    for name in [chosen] if names.matches(chosen, titles) else chosen.split(","):
        if not (found := names.matches(name, titles)):
            raise InputError(f"has no column {name!r} for --time; {suggestion(name, titles)}")
        if not (form := _form(grid, found[0], True)):
            raise InputError(
                f"column {name!r} holds no dates or times; for evenly spaced rows give --period"
            )
        forms[found[0]] = form
    if len(forms) == 1:  # a date or a clock still needs its other half
        index = next(iter(forms))
        near = {
            i: f
            for i in (index - 1, index + 1)
            if 0 <= i < len(titles) and (f := _form(grid, i, False))
        }
        return next(g for g in _grouped(grid, forms | near) if index in g.columns)
    groups = _grouped(grid, forms)
    if len(groups) > 1:
        raise InputError("--time takes one column, or a date column and a time column")
    return groups[0]


def _form(grid: Grid, index: int, chosen: bool) -> str:
    title, cells = grid.layout.names[index], sample_cells(grid.cells(index))
    cells = [cell for cell in cells if re.search(r"\d", cell)]
    if not cells:
        return ""
    numbers = [number.with_point for cell in cells if (number := spelling(cell))]
    named = chosen or names.mentions(title, names.TIME_WORDS)
    if 2 * len(numbers) > len(cells):
        # TS is a time only if it is as large as Unix time; otherwise it is total solids.
        exact = chosen or is_time_name(title) or (title.lower() == "ts" and min(numbers) > 1e8)
        if named and 2 * sum(bool(split_stamp(c.removesuffix(".0"))) for c in cells) > len(cells):
            return "date"  # 20250813
        if exact and counted_time(*np.percentile(numbers, [10, 90])):
            return "count"
        return "elapsed" if exact and grid.layout.units[index].lower() in ELAPSED else ""
    dates = sum(bool((stamp := split_stamp(cell)) and stamp.date) for cell in cells)
    clocks = sum(bool((s := split_stamp(cell, clock_alone=True)) and not s.date) for cell in cells)
    if 2 * max(dates, clocks) <= len(cells):
        return ""
    follows_date = dates == clocks and index > 0 and _form(grid, index - 1, False) == "date"
    return "clock" if clocks > dates or follows_date else "date"


def _grouped(grid: Grid, forms: dict[int, str]) -> list[TimeColumns]:
    """Give each column of bare dates the nearest column with a time of day."""
    clocks = [i for i, form in forms.items() if form == "clock"]
    groups, used = [], set()
    for index, form in sorted(forms.items()):
        columns: tuple[int, ...] = (index,)
        if form in ("date", "count") and _is_bare_date(grid, index, form):
            free = [i for i in (*clocks, *_hour_columns(grid, index)) if i not in used]
            if free:
                columns += (min(free, key=lambda i: abs(i - index - 0.1)),)
                used.add(columns[1])
        groups.append(TimeColumns(form, columns))
    return [group for group in groups if group.columns[0] not in used]


def _is_bare_date(grid: Grid, index: int, form: str) -> bool:
    cells = sample_cells(grid.cells(index))
    if form == "count":
        return all(re.fullmatch(r"\d{5}(?:[.,]0*)?|\D*", cell) for cell in cells)
    return not any((stamp := split_stamp(cell)) and stamp.clock for cell in cells)


def _hour_columns(grid: Grid, date: int) -> list[int]:
    """The next column, if it gives the time of day as a number."""
    title = grid.layout.names[date + 1] if date + 1 < len(grid.layout.names) else ""
    if not names.is_called(title, names.HOUR_WORDS):
        return []
    numbers = [spelling(cell) for cell in sample_cells(grid.cells(date + 1))]
    fits = [0 <= number.with_point <= 240000 for number in numbers if number]
    return [date + 1] if fits and all(fits) and not grid.layout.units[date + 1] else []
