"""The times that a time column tells, and those times in UTC."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.network.history import Floats
from lgcn_runtime.tables.dates import (
    DAY,
    OUT_OF_TURN,
    STAMP,
    counted_time,
    direction,
    read_clock,
    read_dates,
    read_fraction,
    split_stamp,
)
from lgcn_runtime.tables.numbers import spelling
from lgcn_runtime.tables.zones import named_offset, offsets, second_pass, wall_text
from lgcn_trainer.read.grid import Grid
from lgcn_trainer.read.table import ReadOptions
from lgcn_trainer.read.timecolumns import ELAPSED, TimeColumns
from lgcn_trainer.read.values import read_column, sample_cells

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T])\d\d:\d\d(:\d\d(?:\.\d+)?)?(Z|[-+]\d\d:\d\d)?")
_PLAIN_CLOCK = re.compile(r" \d\d:\d\d:\d\d$")
_FEW_CELLS = 1000  # fewer are read one by one
_CLOCK_CHANGES = 900  # seconds; every zone changes its clocks on a quarter of an hour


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


def read_times(grid: Grid, group: TimeColumns, options: ReadOptions) -> Times:
    times = _written_times(grid, group, options)
    stated = named_offset(" ".join(grid.layout.names[i] for i in group.columns))
    if stated is None or times.offsets is not None or not times.dated:
        return times
    return replace(times, offsets=np.full(len(times.walls), stated, float))


def _written_times(grid: Grid, group: TimeColumns, options: ReadOptions) -> Times:
    index = group.columns[0]
    first = grid.cells(index)
    if group.form == "calendar":
        parts = [grid.cells(i).cast(pl.Float64, strict=False) for i in group.columns]
        text = pl.select(
            pl.concat_str([p.cast(pl.Int64, strict=False) for p in parts[:3]], separator="-")
        )
        rest = sum(p.to_numpy() * step for p, step in zip(parts[3:], (3600, 60, 1), strict=False))
        return Times(_stamps(text.to_series(), None).walls + rest)
    if group.form == "elapsed":
        step = ELAPSED[grid.layout.units[index].lower()]
        return Times(_numbers(grid, index) * step, dated=False)
    if group.form == "clock":
        shown = _clocks(grid, index).walls
        return Times(shown + _midnights(shown, np.empty(0)), dated=False)
    times = (
        _counts(_numbers(grid, index))
        if group.form == "count"
        else _stamps(first, options.day_first)
    )
    if len(group.columns) == 1:
        return times
    clocks = _clocks(grid, group.columns[1])
    blank = first.cast(pl.String).str.strip_chars().fill_null("").eq("").to_numpy()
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


def _numbers(grid: Grid, index: int) -> Floats:
    comma = any("," in cell for cell in sample_cells(grid.cells(index)))
    return read_column(grid, index, "," if comma else ".").values


def _counts(numbers: Floats) -> Times:
    middle = float(np.nanmedian(numbers))
    step, zero = counted_time(middle, middle) or (np.nan, 0)
    seconds = numbers * step + zero
    seconds[~((seconds > 3e8) & (seconds < 4.2e9))] = np.nan
    if zero == 0:
        return Times(seconds, np.zeros(len(seconds)))
    # A day number's last digit leaves a whole second a little off.
    whole = np.round(seconds)
    return Times(whole if np.nanmax(np.abs(seconds - whole)) < 0.45 else np.round(seconds, 3))


def _midnights(clocks: Floats, days: Floats) -> Floats:
    """For times of day in logged order, the seconds from the first row's midnight to each one's."""
    known = np.flatnonzero(~np.isnan(clocks))
    way, crossed = direction(clocks[known], days), np.zeros(len(clocks))
    crossed[known[1:]] = way * np.diff(clocks[known]) < -OUT_OF_TURN
    return np.asarray(way * DAY * crossed.cumsum())


def _clocks(grid: Grid, index: int) -> Times:
    cells = grid.cells(index)
    sample = sample_cells(cells)
    if 2 * sum(bool(spelling(cell)) for cell in sample) <= len(sample):
        return _by_distinct_cell(cells.str.strip_chars(), None, clock_alone=True)
    numbers = _numbers(grid, index)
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
    """Dates and clocks repeat far more than whole stamps do, so each is read only once."""
    if len(cells) < _FEW_CELLS:
        return _by_distinct_cell(cells.str.strip_chars(), day_first)
    if all(_PLAIN_CLOCK.search(cell) for cell in sample_cells(cells) if split_stamp(cell)):
        date, clocks = _split_plain(cells)
    else:
        date, clocks = _split_any(cells)
    unsplit = date.is_null().to_numpy() | np.isnan(clocks.walls)
    odd = np.flatnonzero(unsplit & cells.is_not_null().to_numpy())
    others = cells.gather(odd).str.strip_chars()
    other_dates = [stamp.date for cell in others.unique() if (stamp := split_stamp(cell))]
    lengths, runs = date.rle().struct.unnest()
    days, order = read_dates(
        [*runs.unique(maintain_order=True).drop_nulls(), *other_dates], day_first
    )
    walls = np.repeat(_looked_up(runs, days), lengths.to_numpy()) + clocks.walls
    times = Times(walls, clocks.offsets, day_first=order)
    return _patched(times, odd, _by_distinct_cell(others, order))


def _split_plain(cells: pl.Series) -> tuple[pl.Series, Times]:
    """The quick way, for stamps that end like 22:30:00. Any other cell gets no date."""
    cell = pl.first()
    # polars reads a whole ISO stamp faster than a time of day alone.
    stamp = pl.lit("1970-01-01") + cell.str.tail(9)
    clock = stamp.str.to_datetime("%Y-%m-%d %H:%M:%S", time_unit="ms", strict=False, cache=False)
    fits = clock.is_not_null() & cell.str.tail(9).str.starts_with(" ")
    date, milliseconds = cells.to_frame().select(
        date=pl.when(fits).then(cell.str.head(-9)), clock=clock.to_physical()
    )
    return date, Times(milliseconds.to_numpy() / 1e3)


def _split_any(cells: pl.Series) -> tuple[pl.Series, Times]:
    date, clock, fraction, suffix = (
        cells.str.strip_chars().str.extract_groups(STAMP).struct.unnest()
    )
    date = date.set(fraction.is_not_null() & ~clock.str.contains(r"[:.h].*[:.]"), None)
    clock = clock + "|" + suffix.fill_null("")
    clocks = {
        c: read for c in clock.unique().drop_nulls() if (read := read_clock(*c.split("|", 1)))
    }
    fractions = {text: read_fraction(text) for text in fraction.unique().drop_nulls()}
    seconds = _looked_up(clock, {text: read[0] for text, read in clocks.items()})
    seconds += np.nan_to_num(_looked_up(fraction, fractions))
    stated = {text: read[1] for text, read in clocks.items() if read[1] is not None}
    return date, Times(seconds, _looked_up(clock, stated) if stated else None)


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
