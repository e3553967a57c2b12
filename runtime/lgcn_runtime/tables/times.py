"""The times that a table's time columns tell."""

import re
from dataclasses import replace

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.cells import Cells, Floats, Times
from lgcn_runtime.tables.dates import DAY, OUT_OF_TURN, compact_clocks, counted_time, direction
from lgcn_runtime.tables.numbers import spelling
from lgcn_runtime.tables.swapped import unswapped
from lgcn_runtime.tables.timecolumns import ELAPSED, TimeColumns
from lgcn_runtime.tables.yearless import yearless_times
from lgcn_runtime.tables.zones import named_offset


def read_times(cells: Cells, group: TimeColumns, day_first: bool | None, notes: list[str]) -> Times:
    index = group.first[0]
    if group.form == "elapsed":
        return Times(cells.numbers(index) * ELAPSED[cells.layout.units[index].lower()], dated=False)
    if group.form == "clock":
        shown = cells.clocks(index).walls
        return Times(shown + _midnights(shown, np.empty(0)), dated=False)
    if group.form == "yearless":
        seconds = yearless_times(cells.texts(index), day_first)
        notes.append(
            f"{cells.layout.names[index]!r} tells no year, so it gives only the rows' order and "
            "spacing."
        )
        return Times(seconds, dated=False)
    times = _dated_times(cells, group, day_first, notes)
    stated = named_offset(" ".join(cells.layout.names[i] for i in group.columns))
    if stated is None or times.offsets is not None:
        return times
    return replace(times, offsets=np.full(len(times.walls), stated, float))


def _dated_times(
    cells: Cells, group: TimeColumns, day_first: bool | None, notes: list[str]
) -> Times:
    index = group.first[0]
    clocks = _clocks(cells, group) if group.clock else None
    if group.form in ("calendar", "ordinal"):
        times = Times(_calendar_days([cells.numbers(i) for i in group.first]))
    else:
        counted = group.form == "count"
        times = _counts(cells.numbers(index)) if counted else cells.stamps(index, day_first)
        times = unswapped(times, clocks, cells.sample(index), day_first, notes)
    if clocks is None:
        return times
    blank = cells.blank(index)
    if not blank.any():
        return replace(times, walls=times.walls + clocks.walls, offsets=clocks.offsets)
    # The date is written once a day or once a shift, as merged cells leave it.
    written = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
    midnights = _midnights(clocks.walls, times.walls[~np.isnan(times.walls)])
    # A date with no clock beside it belongs to the next row that has one.
    timed = np.flatnonzero(~np.isnan(clocks.walls))
    first_timed = np.append(timed, len(blank) - 1)[timed.searchsorted(written)]
    walls = times.walls[written] + clocks.walls + midnights - midnights[first_timed]
    return replace(times, walls=walls, offsets=clocks.offsets)


def _calendar_days(parts: list[Floats]) -> Floats:
    """From year, month and day, or from a year and the day of the year."""
    year, day = parts[0], parts[-1]
    month = parts[1] if len(parts) == 3 else np.ones(len(year))
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
    valid = (year >= 1900) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    start, end = (
        (months + later).astype("datetime64[M]").astype("datetime64[D]").astype(np.float64)
        for later in (0, 1 if len(parts) == 3 else 12)
    )
    return np.where(valid & (day - 1 < end - start), (start + day - 1) * DAY, np.nan)


def _counts(numbers: Floats) -> Times:
    middle = float(np.nanmedian(numbers))
    step, zero = counted_time(middle, middle) or (np.nan, 0)
    seconds = numbers * step + zero
    seconds[~((seconds > 3e8) & (seconds < 4.2e9))] = np.nan
    if zero == 0:
        return Times(np.round(seconds, 6), np.zeros(len(seconds)))
    # A day number's last digit leaves a whole second a little off.
    whole = np.round(seconds)
    return Times(whole if np.nanmax(np.abs(seconds - whole)) < 0.45 else np.round(seconds, 3))


def _midnights(clocks: Floats, days: Floats) -> Floats:
    """For times of day in logged order, the seconds from the first row's midnight to each one's."""
    known = np.flatnonzero(~np.isnan(clocks))
    way, crossed = direction(clocks[known], days), np.zeros(len(clocks))
    crossed[known[1:]] = way * np.diff(clocks[known]) < -OUT_OF_TURN
    return np.asarray(way * DAY * crossed.cumsum())


def _clocks(cells: Cells, group: TimeColumns) -> Times:
    index = group.clock[0]
    if len(group.clock) > 1:
        parts = zip(group.clock, (3600, 60, 1), strict=False)
        return Times(np.sum([cells.numbers(i) * seconds for i, seconds in parts], axis=0))
    sample = cells.sample(index)
    spelled = [cell for cell in sample if spelling(cell)]
    if 2 * len(spelled) <= len(sample):
        clocks = cells.clocks(index)
        if spelled:  # a cell that has lost its format is a share of a day
            shares = cells.numbers(index)
            lost = np.isnan(clocks.walls) & (shares >= 0) & (shares < 1)
            clocks = replace(clocks, walls=np.where(lost, np.round(shares * DAY), clocks.walls))
        return clocks
    numbers = cells.numbers(index)
    if not (numbers % 1 > 0).any() and not any(re.search(r"[.,]\d\d", cell) for cell in spelled):
        seconds = compact_clocks(numbers, max(len(re.split("[.,]", cell)[0]) for cell in spelled))
    elif all(re.fullmatch(r"\d\d?[.,][0-5]\d", cell) for cell in spelled):  # 22.30
        seconds = compact_clocks(np.round(numbers * 100), 4)
    elif np.nanmax(numbers) <= 1:  # a spreadsheet's share of a day
        seconds = np.round(numbers * DAY)
    elif group.form == "calendar":
        seconds = numbers * 3600
    else:
        raise InputError(f"{spelled[0]!r} is not a clear time of day; export times like 22:30")
    if np.isnan(numbers).any():  # among typed times, some are written out
        seconds = np.where(np.isnan(numbers), cells.clocks(index).walls, seconds)
    return Times(seconds)
