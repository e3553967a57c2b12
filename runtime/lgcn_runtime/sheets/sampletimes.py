"""When a lab sheet's samples were taken and reported."""

from datetime import tzinfo
from typing import NamedTuple

from lgcn_runtime.errors import InputError
from lgcn_runtime.sheets import names
from lgcn_runtime.sheets.dates import DAY, Stamp, counted_time, read_dates, split_stamp
from lgcn_runtime.sheets.layout import Kind, kind_of
from lgcn_runtime.sheets.numbers import spelling
from lgcn_runtime.sheets.zones import named_offset, offsets, wall_text

SAMPLED = frozenset(
    {"sample", "sampled", "sampling", "collected", "collection", "taken", "probe", "probenahme"}
    | {"muestra", "muestreo", "prelevement", "amostra", "coleta"}
)
_REPORTED = frozenset(
    {"reported", "report", "result", "results", "received", "entered", "entry", "approved", "ready"}
    | {"released", "completed", "analysed", "analyzed", "analysis", "available", "logged", "tested"}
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
    return Stamp(wall_text(day * DAY)[:10], clock, None if scale[1] else 0.0)


def read_walls(title: str, columns: list[list[str]], day_first: bool | None) -> list[Wall | None]:
    """Each row's time, from one column or from a date and a clock."""
    stated = named_offset(title)
    walls = _walls(columns, day_first)
    return [Wall(w.seconds, stated) if w and w.offset is None else w for w in walls]


def _walls(columns: list[list[str]], day_first: bool | None) -> list[Wall | None]:
    found = [_stamp(cell) for cell in columns[0]]
    days = read_dates(dict.fromkeys(stamp.date for stamp in found if stamp), day_first)[0]
    walls: list[Wall | None] = []
    if len(columns) == 1:
        # Among rows with a time of day, a bare date is a time that someone forgot, not midnight.
        timed = any(stamp and stamp.clock for stamp in found)
        for stamp in found:
            if stamp and stamp.date in days and (stamp.clock is not None or not timed):
                walls.append(Wall(days[stamp.date] + (stamp.clock or 0), stamp.offset))
            else:
                walls.append(None)
        return walls
    day, last = None, 0.0
    for cell, stamp, clock_cell in zip(columns[0], found, columns[1], strict=True):
        clock = split_stamp(clock_cell, clock_alone=True)
        if cell:
            day, last = days.get(stamp.date) if stamp else None, 0.0
        if day is None or not clock or clock.clock is None:
            walls.append(None)
            continue
        if clock.clock < last:  # the date is written once a shift, and midnight has passed
            day += DAY
        last = clock.clock
        walls.append(Wall(day + clock.clock, clock.offset))
    return walls
