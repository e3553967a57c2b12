"""Which columns tell the time, and what time they tell."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lgcn_runtime.errors import InputError, suggestion
from lgcn_runtime.network.history import Floats
from lgcn_runtime.sheets import names
from lgcn_runtime.sheets.dates import (
    DAY,
    STAMP,
    counted_time,
    read_clock,
    read_dates,
    read_fraction,
    split_stamp,
)
from lgcn_runtime.sheets.numbers import spelling
from lgcn_runtime.sheets.zones import offsets, second_pass, wall_text
from lgcn_trainer.reading.grid import Grid
from lgcn_trainer.reading.table import ReadOptions
from lgcn_trainer.reading.values import read_cells, sample_cells

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T])\d\d:\d\d(:\d\d(?:\.\d+)?)?(Z|[-+]\d\d:\d\d)?")
_ELAPSED = {"ms": 0.001, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0, "d": 86400.0}
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_TIME_NAMES = names.TIME_WORDS | {"utc", "local", "unix", "sample", "elapsed", "ms", "s", "string"}
_CLOCK_CHANGES = 900  # seconds; every zone changes its clocks on a quarter of an hour


@dataclass(frozen=True)
class TimeColumns:
    """The columns that make up one time: a whole stamp, a date and a clock, or year, month, ..."""

    form: str  # "date", "clock", "count" (spreadsheet or Unix), "elapsed" or "calendar"
    columns: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Times:
    """For each row a wall time, NaN where there is none, and any offset that the cell states."""

    walls: Floats
    offsets: Floats | None = None
    dated: bool = True
    day_first: bool | None = None  # what the dates showed or needed

    def take(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> "Times":
        stated = None if self.offsets is None else self.offsets[rows]
        return replace(self, walls=self.walls[rows], offsets=stated)


def find_time_columns(grid: Grid, options: ReadOptions) -> list[TimeColumns]:
    titles = grid.layout.names
    if options.time:
        return [_chosen_time(grid, options.time)]
    forms = {i: form for i in range(len(titles)) if (form := _form(grid, i, False))}
    groups = _grouped(grid, forms)
    if any(group.form == "date" for group in groups):
        # Beside real dates, a lone clock is a duration and a count is the same time once more.
        return [group for group in groups if group.form == "date"]
    parts = [names.matches(part, titles) for part in _CALENDAR]
    if not groups and all(parts[:3]):
        count = next((i for i, found in enumerate(parts) if not found), len(parts))
        return [TimeColumns("calendar", tuple(found[0] for found in parts[:count]))]
    if not groups and not options.period:
        _refuse_unread_time(grid)
    return groups


def is_time_name(name: str) -> bool:
    return names.is_called(name, _TIME_NAMES) and names.mentions(name, names.TIME_WORDS)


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
        exact = chosen or is_time_name(title)
        if named and 2 * sum(bool(split_stamp(c.removesuffix(".0"))) for c in cells) > len(cells):
            return "date"  # 20250813
        if exact and counted_time(*np.percentile(numbers, [10, 90])):
            return "count"
        return "elapsed" if exact and grid.layout.units[index].lower() in _ELAPSED else ""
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
    if not (is_time_name(title) or names.words(title) in (["hour"], ["hr"], ["stunde"])):
        return []
    numbers = [spelling(cell) for cell in sample_cells(grid.cells(date + 1))]
    fits = [0 <= number.with_point <= 240000 for number in numbers if number]
    return [date + 1] if fits and all(fits) and not grid.layout.units[date + 1] else []


def read_times(grid: Grid, group: TimeColumns, options: ReadOptions) -> Times:
    first = grid.cells(group.columns[0])
    if group.form == "calendar":
        parts = [grid.cells(i).cast(pl.Float64, strict=False) for i in group.columns]
        text = pl.select(
            pl.concat_str([p.cast(pl.Int64, strict=False) for p in parts[:3]], separator="-")
        )
        rest = sum(p.to_numpy() * step for p, step in zip(parts[3:], (3600, 60, 1), strict=False))
        return Times(_stamps(text.to_series(), None).walls + rest)
    if group.form == "elapsed":
        step = _ELAPSED[grid.layout.units[group.columns[0]].lower()]
        return Times(_numbers(first, grid.separator) * step, dated=False)
    if group.form == "clock":
        return Times(_past_midnights(_clocks(first, grid.separator).walls), dated=False)
    times = (
        _counts(first, grid.separator)
        if group.form == "count"
        else _stamps(first, options.day_first)
    )
    if len(group.columns) == 1:
        return times
    clocks = _clocks(grid.cells(group.columns[1]), grid.separator)
    blank = first.cast(pl.String).str.strip_chars().fill_null("").eq("").to_numpy()
    if not blank.any():
        return replace(times, walls=times.walls + clocks.walls, offsets=clocks.offsets)
    # The date is written once a day or once a shift, as merged cells leave it.
    written = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
    running = _past_midnights(clocks.walls)
    days = np.nan_to_num(running - clocks.walls)
    days = np.maximum.accumulate(days)
    walls = times.walls[written] + running - days[written]
    return replace(times, walls=walls, offsets=clocks.offsets)


def _numbers(cells: pl.Series, separator: str) -> Floats:
    comma = separator != "," and any("," in cell for cell in sample_cells(cells))
    return read_cells("", "", cells, "," if comma else ".").values


def _counts(cells: pl.Series, separator: str) -> Times:
    numbers = _numbers(cells, separator)
    middle = float(np.nanmedian(numbers))
    step, zero = counted_time(middle, middle) or (np.nan, 0)
    seconds = numbers * step + zero
    seconds[~((seconds > 3e8) & (seconds < 4.2e9))] = np.nan
    if zero == 0:
        return Times(seconds, np.zeros(len(seconds)))
    # A day number's last digit leaves a whole second a little off.
    whole = np.round(seconds)
    return Times(whole if np.nanmax(np.abs(seconds - whole)) < 0.45 else np.round(seconds, 3))


def _past_midnights(clocks: Floats) -> Floats:
    """Times of day in logged order, as seconds since the first midnight."""
    known = np.flatnonzero(~np.isnan(clocks))
    steps = np.diff(clocks[known], prepend=clocks[known[:1]])
    newest_first = np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0) + 1
    days = -np.cumsum(steps > 3600) if newest_first else np.cumsum(steps < -3600)
    running = clocks.copy()
    running[known] += DAY * days
    return running


def _clocks(cells: pl.Series, separator: str) -> Times:
    sample = sample_cells(cells)
    if 2 * sum(bool(spelling(cell)) for cell in sample) <= len(sample):
        return _by_distinct_cell(cells.str.strip_chars(), None, clock_alone=True)
    numbers = _numbers(cells, separator)
    top = np.nanmax(numbers)
    if not (numbers % 1 > 0).any():  # 22, 2230 or 223000
        digits = numbers * (10000 if top <= 24 else 100 if top <= 2400 else 1)
        return Times(digits // 10000 * 3600 + digits // 100 % 100 * 60 + digits % 100)
    if top <= 1:  # a spreadsheet's share of a day
        return Times(np.round(numbers * DAY))
    if all(re.fullmatch(r"\d\d?\.[0-5]\d|\D*", cell) for cell in sample):  # 22.30
        return _by_distinct_cell(cells.cast(pl.String).str.strip_chars(), None, clock_alone=True)
    raise InputError(f"{sample[0]!r} is not a clear time of day; export times like 22:30")


def _stamps(cells: pl.Series, day_first: bool | None) -> Times:
    if cells.dtype != pl.String:
        cells = cells.cast(pl.Int64, strict=False).cast(pl.String)
    sample = sample_cells(cells)
    if sample and (iso := _ISO.fullmatch(sample[0])):
        zone = "" if not iso[3] else "Z" if iso[3] == "Z" else "%:z"
        pattern = f"%Y-%m-%d{iso[1]}%H:%M{':%S%.f' if iso[2] else ''}{zone}"
        if iso[2] and not any("." in cell for cell in sample):
            pattern = pattern.replace("%.f", "")  # much faster
        parsed = cells.str.to_datetime(pattern, time_unit="us", strict=False, cache=False)
        walls = parsed.to_physical().to_numpy() / 1e6
        walls[np.abs(walls - 2.5e9) > 4.7e9] = np.nan  # outside 1900 to 2200
        times = Times(walls, np.zeros(len(walls)) if zone else None)
        rows = np.flatnonzero(np.isnan(walls) & cells.is_not_null().to_numpy())
        return (
            _patched(times, rows, _split_stamps(cells.gather(rows), day_first))
            if len(rows)
            else times
        )
    return _split_stamps(cells, day_first)


def _patched(times: Times, rows: NDArray[np.intp], others: Times) -> Times:
    times.walls[rows] = others.walls
    if times.offsets is None and others.offsets is None:
        return times
    stated = np.full(len(times.walls), np.nan) if times.offsets is None else times.offsets
    stated[rows] = np.nan if others.offsets is None else others.offsets
    return replace(times, offsets=stated)


def _split_stamps(cells: pl.Series, day_first: bool | None) -> Times:
    """Dates, clocks and fractions repeat far more than whole stamps, so each is read once."""
    cells = cells.str.strip_chars()
    if cells.n_unique() < 2000:
        return _by_distinct_cell(cells, day_first)
    date, clock, fraction, suffix = cells.str.extract_groups(STAMP).struct.unnest()
    if 2 * date.null_count() > len(cells):
        return _by_distinct_cell(cells, day_first)
    odd = np.flatnonzero((date.is_null() & cells.is_not_null()).to_numpy())
    odd_dates = [s.date for cell in cells.gather(odd).unique() if (s := split_stamp(cell))]
    written = date.unique(maintain_order=True).drop_nulls()
    days, order = read_dates([*written, *odd_dates], day_first)
    clock = clock + "|" + suffix.fill_null("")
    clocks = {
        c: read for c in clock.unique().drop_nulls() if (read := read_clock(*c.split("|", 1)))
    }
    fractions = {text: read_fraction(text) for text in fraction.unique().drop_nulls()}
    walls = _looked_up(date, days) + _looked_up(clock, {c: read[0] for c, read in clocks.items()})
    walls += np.nan_to_num(_looked_up(fraction, fractions))
    stated = {c: read[1] for c, read in clocks.items() if read[1] is not None}
    times = Times(walls, _looked_up(clock, stated) if stated else None, day_first=order)
    return _patched(times, odd, _by_distinct_cell(cells.gather(odd), order))


def _by_distinct_cell(cells: pl.Series, day_first: bool | None, clock_alone: bool = False) -> Times:
    distinct = cells.unique(maintain_order=True).drop_nulls()
    stamps = {cell: s for cell in distinct if (s := split_stamp(cell, clock_alone=clock_alone))}
    days, order = read_dates(dict.fromkeys(stamp.date for stamp in stamps.values()), day_first)
    if clock_alone:
        days = {"": 0}
    walls = {cell: days[s.date] + (s.clock or 0) for cell, s in stamps.items() if s.date in days}
    stated = {cell: stamp.offset for cell, stamp in stamps.items() if stamp.offset is not None}
    return Times(
        _looked_up(cells, walls), _looked_up(cells, stated) if stated else None, day_first=order
    )


def _looked_up(cells: pl.Series, table: dict[str, float] | dict[str, int]) -> Floats:
    if not table:
        return np.full(len(cells), np.nan)
    numbers = {key: float(value) for key, value in table.items()}
    found = cells.replace_strict(numbers, default=None, return_dtype=pl.Float64)
    return found.to_numpy(writable=True)


def to_utc(times: Times, zone: tzinfo | None, notes: list[str]) -> Floats:
    """Seconds since 1970 for one series of known times, in logged order."""
    walls = times.walls
    stated = np.full(len(walls), np.nan) if times.offsets is None else times.offsets.copy()
    local = np.flatnonzero(np.isnan(stated))
    if len(local) == len(walls) and (zone is None or not times.dated):
        return walls
    if len(local):
        if zone is None:
            raise InputError("some times state their zone and others do not; give --timezone")
        stated[local] = _zone_offsets(walls[local], zone, notes)
    return walls - stated


def _zone_offsets(walls: Floats, zone: tzinfo, notes: list[str]) -> Floats:
    quarters, inverse = np.unique(walls // _CLOCK_CHANGES, return_inverse=True)
    before, after = np.array([offsets(q * _CLOCK_CHANGES, zone) for q in quarters], float)[
        inverse
    ].T
    if (before < after).any():
        raise InputError(
            f"{wall_text(walls[before < after][0])} never came in {zone}, as the clocks went "
            "forward; if this clock ignores summer time, give its offset, as in --timezone=+01:00"
        )
    twice = np.flatnonzero(before > after)
    steps = np.diff(walls)
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):  # newest first
        twice = twice[::-1]
    nights = (walls[twice] + DAY / 2) // DAY
    for night in np.unique(nights):
        rows = twice[nights == night]
        second = second_pass(walls[rows].tolist())
        if second is None:
            notes.append(
                f"The hour of {wall_text(walls[rows[0]])[:16]} came twice, and the rows do not "
                "show which is which; they are taken for the first."
            )
        else:
            before[rows[second]] = after[rows[second]]
    return np.asarray(before)
