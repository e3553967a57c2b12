"""Lab sheets: results with their sample times, one column per target or one row per result."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import tzinfo

from lgcn_runtime.errors import InputError, suggestion
from lgcn_runtime.records import LabResult
from lgcn_runtime.sheets import names
from lgcn_runtime.sheets.dates import (
    DAY,
    AmbiguousDates,
    Stamp,
    counted_time,
    read_dates,
    split_stamp,
)
from lgcn_runtime.sheets.delimited import delimit
from lgcn_runtime.sheets.encoding import to_utf8
from lgcn_runtime.sheets.layout import SAMPLE_ROWS, Kind, find_layout, is_total, kind_of
from lgcn_runtime.sheets.numbers import decimal_marks, spelling
from lgcn_runtime.sheets.quality import is_refusal
from lgcn_runtime.sheets.zones import offsets, wall_text

_SAMPLED = frozenset(
    {"sample", "sampled", "sampling", "collected", "collection", "taken", "probe", "probenahme"}
    | {"muestra", "muestreo", "prelevement", "amostra", "coleta"}
)
_REPORTED = frozenset(
    {"reported", "report", "result", "results", "received", "entered", "entry", "approved", "ready"}
    | {"released", "completed", "analysed", "analyzed", "analysis", "available", "logged", "tested"}
)
_PLACES = frozenset({"point", "location", "stream", "line", "mill", "circuit", "plant", "source"})
_Row = tuple[int, list[str]]  # the line's number, and its cells


@dataclass
class LabSheet:
    results: list[LabResult] = field(default_factory=list)  # in the sheet's order
    reported: list[float | None] = field(default_factory=list)  # when each became known
    problems: list[str] = field(default_factory=list)  # with single rows, which were left out
    units: dict[str, str] = field(default_factory=dict)
    zoned: bool = False  # some times state their zone
    unzoned: bool = False  # some do not
    dates_only: bool = False  # no result has a time of day


@dataclass(frozen=True)
class LabStyle:
    """What settles an ambiguous sheet, and how to tell the user to say it."""

    day_first: bool | None
    timezone: tzinfo | None  # None is this computer's zone
    decimal: str | None = None
    missing: tuple[float, ...] = ()
    order_remedy: str = "write dates like 2025-04-03, or set day_first in the config"
    decimal_remedy: str = "write the number with no thousands mark, and with 2 or 4 decimals"


def parse_lab_sheet(
    data: bytes, targets: Sequence[str], *, day_first: bool | None, timezone: tzinfo | None
) -> tuple[list[LabResult], list[str]]:
    """The results in a CSV file, and the problems with single rows."""
    text = delimit(to_utf8(data, expected=targets)[0])
    style = LabStyle(day_first, timezone)
    sheet = read_lab_rows(list(text.rows()), targets, style, text.separator, spaced=text.spaced)
    if sheet.dates_only:
        raise InputError("has dates but no times of day; give the time when each sample was taken")
    return sheet.results, sheet.problems


def parse_time(text: str, timezone: tzinfo | None = None) -> float:
    """A date with a time of day, or a time of day alone, which is the latest such time."""
    stamp = split_stamp(text)
    if not stamp or stamp.clock is None:
        raise InputError(f"{text!r} is not a time; write it like 2025-08-13 14:30, or 14:30")
    if stamp.date:
        try:
            days = read_dates([stamp.date], None)[0]
        except AmbiguousDates as error:
            raise InputError(f"{error}; write it like 2025-04-03") from None
        if not days:
            raise InputError(f"{stamp.date!r} is not a date")
        return _utc(days[stamp.date] + stamp.clock, stamp.offset, timezone)
    now = time.time()
    shown = now + (offsets(now, timezone)[0] if stamp.offset is None else stamp.offset)
    # A minute's grace, so that a watch that runs a little fast does not mean yesterday.
    wall = stamp.clock + (shown + 60 - stamp.clock) // DAY * DAY
    return _utc(wall, stamp.offset, timezone)


def _utc(wall: float, offset: float | None, zone: tzinfo | None) -> float:
    if offset is not None:
        return wall - offset
    try:
        before, after = offsets(wall, zone)
    except (OSError, OverflowError):  # Windows knows no local time before 1970
        raise InputError(f"{wall_text(wall)} is too far from today") from None
    if before != after:
        fate = "came twice" if before > after else "was skipped"
        raise InputError(
            f"{wall_text(wall)} {fate} when the clocks changed; add its offset, as in +01:00"
        )
    return wall - before


def read_lab_rows(
    rows: Sequence[_Row],
    targets: Sequence[str],
    style: LabStyle,
    separator: str = ",",
    *,
    spaced: bool = False,
) -> LabSheet:
    """Read a sheet that is already split into cells."""
    layout = find_layout([cells for _, cells in rows[:SAMPLE_ROWS]], spaced=spaced)
    titles, sheet = list(layout.names), LabSheet()
    body = _body(rows[layout.start :], layout.header, len(titles), spaced, sheet.problems)
    columns = [[cells[i] for _, cells in body] for i in range(len(titles))]
    sampled, reported = _time_columns(titles, columns)
    spare = [i for i in range(len(titles)) if i not in (*sampled, *reported)]
    cells = _result_cells(titles, columns, spare, targets, bool(layout.header))
    _refuse_several_places(titles, columns, cells)
    used = sorted({column for _, column, _ in cells})
    marks = decimal_marks(
        [columns[i] for i in (*used, *(i for i in spare if i not in used))][: len(used) + 8],
        separator, style.decimal_remedy, style.decimal,
    )  # fmt: skip
    stamps = _stamps([columns[i] for i in sampled], style)
    arrivals = _stamps([columns[i] for i in reported], style) if reported else [None] * len(body)
    sheet.dates_only = not any(stamp and stamp[0] % DAY for stamp in stamps) and not any(
        ":" in cell for i in sampled for cell in columns[i]
    )
    verdicts = [i for i in spare if names.mentions(titles[i], names.QUALITY_WORDS)]
    unit_columns = [i for i in spare if names.is_called(titles[i], names.UNIT_WORDS)]
    for row, column, target in cells:
        line, values = body[row]
        try:
            number, stamp = spelling(values[column]), stamps[row]
            if number is None:
                raise InputError(f"{target} is {values[column][:40]!r}, not a number")
            if stamp is None:
                written = " ".join(values[i] for i in sampled).strip()
                raise InputError(f"{written[:40]!r} is not a date with a time of day")
            if verdict := next((values[i] for i in verdicts if is_refusal(values[i])), None):
                raise InputError(f"the result is marked {verdict[:40]!r}")
            unit = (
                number.unit or next((values[i] for i in unit_columns), "") or layout.units[column]
            )
            if not names.same_unit(unit, sheet.units.get(target, "")):
                raise InputError(f"{target} is in {unit[:20]}, not {sheet.units[target]}")
            taken = _utc(*stamp, style.timezone)
        except InputError as error:
            sheet.problems.append(f"line {line}: {error}")
            continue
        if (value := number.value(marks[used.index(column)])) in style.missing:
            continue
        if unit:
            sheet.units.setdefault(target, unit)
        sheet.results.append(LabResult(target, taken, value))
        known = arrivals[row]
        # A report time counts by its distance from the sample time, so no clock change refuses it.
        late = known and known[0] - stamp[0] - (known[1] or stamp[1] or 0) + (
            stamp[1] or known[1] or 0
        )
        sheet.reported.append(taken + late if late is not None and late >= 0 else None)
        sheet.zoned |= stamp[1] is not None
        sheet.unzoned |= stamp[1] is None
    return sheet


def _body(
    rows: Sequence[_Row], header: Sequence[str], width: int, spaced: bool, problems: list[str]
) -> list[_Row]:
    """The rows that may hold results, all of one width."""
    body = []
    for line, raw in rows:
        cells = [cell.strip() for cell in raw]
        filled = [cell for cell in cells if cell]
        if len(filled) < 2 or is_total(filled[0]) or list(map(names.tidy, cells)) == list(header):
            continue
        if any("\n" in cell and kind_of(cell.split("\n")[1][:10]) is Kind.TIME for cell in cells):
            raise InputError(f"line {line}: a quote never closes")
        overflow = header and any(cells[len(header) :] or [""]) and not all(header[-1:])
        if any(cells[width:]) or overflow or (spaced and len(cells) < width):
            problems.append(f"line {line}: its cells do not match the header's columns")
        else:
            body.append((line, [*cells, *[""] * width][:width]))
    return body


def _time_columns(titles: list[str], columns: list[list[str]]) -> tuple[list[int], list[int]]:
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
    early = [g for g in early if names.mentions(titles[g[0]], _SAMPLED)] or early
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


def _stamps(columns: list[list[str]], style: LabStyle) -> list[tuple[float, float | None] | None]:
    """Each row's wall time and stated offset, from one column or from a date and a clock."""
    found = [_stamp(cell) for cell in columns[0]]
    try:
        days = read_dates(dict.fromkeys(stamp.date for stamp in found if stamp), style.day_first)[0]
    except AmbiguousDates as error:
        raise InputError(f"{error}; {style.order_remedy}") from None
    walls: list[tuple[float, float | None] | None] = []
    if len(columns) == 1:
        # Among rows with a time of day, a bare date is a time that someone forgot, not midnight.
        timed = any(stamp and stamp.clock for stamp in found)
        for stamp in found:
            if stamp and stamp.date in days and (stamp.clock is not None or not timed):
                walls.append((days[stamp.date] + (stamp.clock or 0), stamp.offset))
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
        walls.append((day + clock.clock, clock.offset))
    return walls


def _result_cells(
    titles: list[str],
    columns: list[list[str]],
    spare: list[int],
    targets: Sequence[str],
    headed: bool,
) -> list[tuple[int, int, str]]:
    """The row, column and target of each cell that should hold a result."""
    rows = range(len(columns[0]))
    found: dict[int, str] = {}
    for target in targets:
        places = [i for i in names.matches(target, titles) if i in spare]
        if len(places) > 1:
            raise InputError(f"has {len(places)} columns named {target!r}; keep one")
        found |= dict.fromkeys(places, target)
    if found:
        return [(r, c, target) for r in rows for c, target in found.items() if columns[c][r]]
    numeric = [i for i in spare if any(map(spelling, columns[i]))]
    values = [i for i in spare if names.is_called(titles[i], names.VALUE_WORDS)]
    tags = [i for i in spare if names.is_called(titles[i], names.TAG_WORDS | {"target"})]
    if len(values or numeric) == 1:
        value = (values or numeric)[0]
        for column in spare:
            labels = list(dict.fromkeys(columns[column]))
            by_label = {labels[i]: t for t in targets for i in names.matches(t, labels)}
            if by_label:
                chosen = [r for r in rows if columns[column][r] in by_label and columns[value][r]]
                return [(r, value, by_label[columns[column][r]]) for r in chosen]
        if len(targets) == 1 and not tags and (values or (not headed and len(spare) == 1)):
            return [(r, value, targets[0]) for r in rows if columns[value][r]]
    known = dict.fromkeys(columns[tags[0]]) if tags and values else [titles[i] for i in spare]
    raise InputError(f"has no results for {targets[0]!r}; {suggestion(targets[0], known)}")


def _refuse_several_places(
    titles: list[str], columns: list[list[str]], cells: list[tuple[int, int, str]]
) -> None:
    """Results from another sampling point would teach the sensor another process."""
    for title, column in zip(titles, columns, strict=True):
        if names.mentions(title, _PLACES) and names.is_called(title, _PLACES | _SAMPLED | {"name"}):
            first: dict[str, str] = {}
            for row, _, target in cells:
                place = names.folded(column[row])
                if place and not place.isdigit() and first.setdefault(target, place) != place:
                    raise InputError(
                        f"column {title!r} names several sampling points; keep the rows of one"
                    )
