"""When a lab sheet's samples were taken and reported."""

from datetime import tzinfo
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables import names
from lgcn_runtime.tables.dates import (
    DAY,
    OUT_OF_TURN,
    Stamp,
    counted_time,
    direction,
    read_dates,
    split_stamp,
)
from lgcn_runtime.tables.layout import Kind, kind_of
from lgcn_runtime.tables.numbers import spelling
from lgcn_runtime.tables.zones import named_offset, offsets, wall_text

SAMPLED = frozenset(
    {"sample", "sampled", "sampling", "collected", "collection", "taken", "probe", "probenahme"}
    | {"muestra", "muestreo", "prelevement", "amostra", "coleta", "probenahmedatum"}
)
_REPORTED = frozenset(
    {"reported", "report", "result", "results", "received", "entered", "entry", "approved", "ready"}
    | {"released", "completed", "analysed", "analyzed", "analysis", "available", "logged", "tested"}
    | {"authorised", "authorized"}
)


class Wall(NamedTuple):
    """What the clock showed, and its offset from UTC where the sheet states one."""

    seconds: float
    offset: float | None

    def utc(self, zone: tzinfo | None) -> float:
        if self.offset is not None:
            return self.seconds - self.offset
        try:
            before, after = offsets(self.seconds, zone)
        except (OSError, OverflowError):  # Windows knows no local time before 1970
            raise InputError(f"{wall_text(self.seconds)} is too far from today") from None
        if before != after:
            fate = "came twice" if before > after else "was skipped"
            raise InputError(
                f"{wall_text(self.seconds)} {fate} when the clocks changed; "
                "add its offset, as in +01:00"
            )
        return self.seconds - before


def with_written_clocks(titles: list[str], columns: list[list[str]]) -> list[list[str]]:
    """The columns, with 22:30 for a time of day that stands after its date as 2230 or 0.9375."""
    result = list(columns)
    for index, (before, column) in enumerate(pairwise(columns), 1):
        title = titles[index]
        named = names.mentions(title, names.HOUR_WORDS) and not names.split_unit(title)[1]
        if named and names.is_called(title, names.HOUR_WORDS | SAMPLED) and _stamp(before[0]):
            result[index] = _written_clocks(column)
    return result


def _written_clocks(column: list[str]) -> list[str]:
    numbers = {cell: number.with_point for cell in column if (number := spelling(cell))}
    if not numbers or min(numbers.values()) < 0:
        return column
    top, whole = max(numbers.values()), all(cell.isdigit() for cell in numbers)
    if whole and top <= 24 and max(map(len, numbers)) <= 2:
        written = {cell: f"{cell}:00" for cell in numbers}
    elif whole and top <= 2400:
        written = {cell: f"{int(cell) // 100}:{int(cell) % 100:02}" for cell in numbers}
    elif top < 1 and max(map(len, numbers)) > len("0.30"):  # a spreadsheet's share of a day
        written = {cell: wall_text(share * DAY)[11:] for cell, share in numbers.items()}
    else:
        return column
    return [written.get(cell, cell) for cell in column]


def time_columns(titles: list[str], columns: list[list[str]]) -> tuple[list[int], list[int]]:
    """The columns of the sample time and of the report time: one each, or a date and a clock."""
    dates, clocks = [], []
    for index, (title, column) in enumerate(zip(titles, columns, strict=True)):
        cells = [cell for cell in column if cell][:50]
        named = names.mentions(title, names.TIME_WORDS | {"sampled", "reported", "taken"})
        stamps = [_stamp(cell) for cell in cells if named or kind_of(cell) is Kind.TIME]
        alone = [split_stamp(cell, clock_alone=True) for cell in cells]
        dated = sum(bool(stamp and stamp.date) for stamp in stamps)
        timed = sum(bool(stamp and not stamp.date) for stamp in alone)
        is_clock = 2 * timed > len(cells) and (named or kind_of(cells[0]) is Kind.TIME)
        if is_clock and (timed > dated or (timed == dated and index - 1 in dates)):
            clocks.append(index)
        elif 2 * dated > len(cells):
            dates.append(index)
    groups = [[index] for index in dates]
    for clock in clocks:
        bare = [g for g in groups if len(g) == 1 and not _has_clock(columns[g[0]])]
        if bare and not (names.mentions(titles[clock], _REPORTED) and len(clocks) > len(dates)):
            min(bare, key=lambda group: abs(clock - group[0] - 0.1)).append(clock)
    if not groups:
        raise InputError("has no column with the date and time when each sample was taken")
    late = [g for g in groups if names.mentions(titles[g[0]], _REPORTED)]
    early = [g for g in groups if g not in late] or groups
    early = [g for g in early if names.mentions(titles[g[0]], SAMPLED)] or early
    if len(early) > 1:
        shown = " or ".join(repr(titles[group[0]]) for group in early)
        raise InputError(f"the sample time may be {shown}; name that column 'sample time'")
    return early[0], next((group for group in reversed(late) if group != early[0]), [])


def _has_clock(column: list[str]) -> bool:
    return any((stamp := _stamp(cell)) and stamp.clock for cell in column[:50])


def _stamp(cell: str) -> Stamp | None:
    """A date and time, whether written out or counted as a spreadsheet or Unix does."""
    if stamp := split_stamp(cell):
        return stamp
    number = spelling(cell)
    if not number or not (scale := counted_time(number.with_point, number.with_point)):
        return None
    seconds = number.with_point * scale[0] + scale[1]
    day, clock = divmod(round(seconds) if scale[1] else seconds, DAY)
    return Stamp(wall_text(day * DAY)[:10], float(clock), None if scale[1] else 0.0)


def read_walls(title: str, columns: list[list[str]], day_first: bool | None) -> list[Wall | None]:
    """Each row's time, from one column or from a date and a clock."""
    stated = named_offset(title)
    walls = _walls(columns, day_first)
    return [Wall(w.seconds, stated) if w and w.offset is None else w for w in walls]


def _walls(columns: list[list[str]], day_first: bool | None) -> list[Wall | None]:
    found = [_stamp(cell) for cell in columns[0]]
    days = read_dates(dict.fromkeys(stamp.date for stamp in found if stamp), day_first)[0]
    if len(columns) == 2:
        dates = [days.get(stamp.date) if stamp else None for stamp in found]
        return _with_clocks(columns[0], dates, columns[1])
    # Among rows with a time of day, a bare date is a time that someone forgot, not midnight.
    timed = any(stamp and stamp.clock for stamp in found)
    return [
        Wall(days[stamp.date] + (stamp.clock or 0), stamp.offset)
        if stamp and stamp.date in days and (stamp.clock is not None or not timed)
        else None
        for stamp in found
    ]


def _with_clocks(cells: list[str], dates: list[int | None], times: list[str]) -> list[Wall | None]:
    """Where the date is written once a day or once a shift, the rows below carry it on."""
    clocks = [split_stamp(cell, clock_alone=True) for cell in times]
    shown = [clock.clock for clock in clocks if clock and clock.clock is not None]
    way = direction(np.array(shown), np.array([date for date in dates if date is not None]))
    walls: list[Wall | None] = []
    day, last = None, None
    for cell, date, clock in zip(cells, dates, clocks, strict=True):
        if cell:
            day, last = date, None
        if day is None or not clock or clock.clock is None:
            walls.append(None)
            continue
        if last is not None and way * (clock.clock - last) < -OUT_OF_TURN:
            day += way * DAY
        last = clock.clock
        walls.append(Wall(day + clock.clock, clock.offset))
    return walls
