"""Lab sheets: results with their sample times, one column per target or one row per result."""

import contextlib
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo

from lgcn_runtime.base.errors import InputError, suggestion
from lgcn_runtime.base.records import LabResult
from lgcn_runtime.tables import names
from lgcn_runtime.tables.dates import DAY, AmbiguousDates, read_dates, split_stamp
from lgcn_runtime.tables.delimited import delimit
from lgcn_runtime.tables.encoding import to_utf8
from lgcn_runtime.tables.layout import SAMPLE_ROWS, Kind, Layout, find_layout, is_total, kind_of
from lgcn_runtime.tables.numbers import decimal_marks, spelling
from lgcn_runtime.tables.quality import is_quality_name, refusals
from lgcn_runtime.tables.sampletimes import (
    SAMPLED,
    Wall,
    read_walls,
    time_columns,
    with_written_clocks,
)
from lgcn_runtime.tables.zones import offsets

_PLACES = frozenset({"point", "location", "stream", "mill", "circuit", "plant", "source"})
_REMARKS = frozenset({"comment", "comments", "remark", "remarks", "note", "notes", "analyst"})
_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+.*[,;\t]")
_LIMIT_SIGNS = frozenset({"<", ">", "<=", ">=", "≤", "≥"})
_PROOF_ROWS = 50  # enough to show what a column holds
_FAST_WATCH = 7200  # seconds; a time of day so little ahead is a clock's error, not yesterday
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
    data: bytes, units: Mapping[str, str], *, day_first: bool | None, timezone: tzinfo | None
) -> tuple[list[LabResult], list[str]]:
    """The results in a CSV file, and the problems with single rows. `units` is by target."""
    targets = list(units)
    text = delimit(to_utf8(data, expected=targets)[0])
    style = LabStyle(day_first, timezone)
    sheet = read_lab_rows(list(text.rows()), targets, style, text.separator, spaced=text.spaced)
    if sheet.dates_only:
        raise InputError("has dates but no times of day; give the time when each sample was taken")
    for name, unit in sheet.units.items():
        if not names.same_unit(unit, units[name]):
            raise InputError(f"gives {name} in {unit}, but the model has it in {units[name]}")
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
        return Wall(days[stamp.date] + stamp.clock, stamp.offset).utc(timezone)
    now = time.time()
    shown = now + (offsets(now, timezone)[0] if stamp.offset is None else stamp.offset)
    wall = stamp.clock + (shown + _FAST_WATCH - stamp.clock) // DAY * DAY
    return Wall(wall, stamp.offset).utc(timezone)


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
    body = _body(rows[layout.start :], layout, spaced, sheet.problems)
    if not body:
        raise InputError("has no row with both a time and a result")
    columns = [[cells[i] for _, cells in body] for i in range(len(titles))]
    columns = with_written_clocks(titles, columns)
    sampled, reported = time_columns(titles, columns)
    spare = [i for i in range(len(titles)) if i not in (*sampled, *reported)]
    cells = _result_cells(titles, columns, spare, targets, bool(layout.header))
    try:
        taken, known = (
            read_walls(" ".join(titles[i] for i in at), [columns[i] for i in at], style.day_first)
            for at in (sampled, reported or sampled)
        )
    except AmbiguousDates as error:
        raise InputError(f"{error}; {style.order_remedy}") from None
    _refuse_several_places({titles[i]: columns[i] for i in spare}, cells, taken)
    sheet.dates_only = not any(wall and wall.seconds % DAY for wall in taken) and not any(
        ":" in cell for i in sampled for cell in columns[i]
    )
    used = sorted({column for _, column, _ in cells})
    others = [cell for i in spare if i not in used for cell in columns[i][:_PROOF_ROWS]]
    proofs = [cell for cell in others if (number := spelling(cell)) and number.mark]
    marks = decimal_marks(
        [*(columns[i] for i in used), proofs], separator, style.decimal_remedy, style.decimal
    )
    reader = _ResultReader(layout, columns, spare, dict(zip(used, marks, strict=False)), separator)
    for row, column, target in cells:
        (line, values), wall = body[row], taken[row]
        try:
            value, unit = reader.read(values, column, target, sheet.units.get(target, ""))
            if wall is None:
                written = " ".join(values[i] for i in sampled).strip()
                raise InputError(f"{written[:40]!r} is not a date with a time of day")
            result = LabResult(target, wall.utc(style.timezone), value)
        except InputError as error:
            sheet.problems.append(f"line {line}: {error}")
            continue
        if value not in style.missing:
            sheet.results.append(result)
            sheet.reported.append(_arrival(result, known[row] if reported else None, style))
            sheet.units[target] = unit
            sheet.zoned |= wall.offset is not None
            sheet.unzoned |= wall.offset is None
    return sheet


def _arrival(result: LabResult, reported: Wall | None, style: LabStyle) -> float | None:
    """When the result became known, unless the sheet's entry makes no sense."""
    with contextlib.suppress(InputError):
        if reported and (arrival := reported.utc(style.timezone)) >= result.time:
            return arrival
    return None


class _ResultReader:
    """Reads a result's cell in the light of the rest of its row."""

    def __init__(
        self,
        layout: Layout,
        columns: list[list[str]],
        spare: list[int],
        marks: dict[int, str],
        separator: str,
    ) -> None:
        titles, self._units, self._marks = layout.names, layout.units, marks
        self._refusals = {
            i: refusals(titles[i], set(columns[i])) for i in spare if is_quality_name(titles[i])
        }
        # A LIMS keeps the sign of <0.5 in a column of its own.
        self._signs = [i for i in spare if not _LIMIT_SIGNS.isdisjoint(columns[i])]
        self._unit_columns = [i for i in spare if names.is_called(titles[i], names.UNIT_WORDS)]
        # Where the tenths of 58,2 would land in a file with commas between its cells.
        self._remarks = {
            i
            for i in spare
            if separator == ","
            and layout.header
            and (
                not layout.header[i] or names.mentions(titles[i], _REMARKS) or _is_text(columns[i])
            )
        }

    def read(self, row: list[str], column: int, target: str, unit: str) -> tuple[float, str]:
        """The value and its unit, which must agree with the `unit` of earlier rows."""
        cell = row[column]
        if (number := spelling(cell)) is None:
            raise InputError(f"{target} is {cell[:40]!r}, not a number")
        if column + 1 in self._remarks and cell.isdigit() and row[column + 1].isdigit():
            raise InputError(f"{cell},{row[column + 1][:9]} may be one number; use a decimal point")
        marks = [row[i] for i, refused in self._refusals.items() if row[i] in refused]
        marks += [row[i] for i in self._signs if row[i] in _LIMIT_SIGNS]
        if marks:
            raise InputError(f"the result is marked {marks[0][:40]!r}")
        own = number.unit or next((row[i] for i in self._unit_columns), "")
        unit = self._units[column] or unit
        if not names.same_unit(own, unit):
            raise InputError(f"{target} is in {own[:20]}, not {unit[:20]}")
        return number.value(self._marks[column]), unit or own


def _is_text(column: list[str]) -> bool:
    kinds = [kind_of(cell) for cell in column[:_PROOF_ROWS]]
    return kinds.count(Kind.TEXT) > kinds.count(Kind.NUMBER)


def _body(rows: Sequence[_Row], layout: Layout, spaced: bool, problems: list[str]) -> list[_Row]:
    """The rows that may hold results, all of one width."""
    body, width = [], len(layout.names)
    for line, raw in rows:
        cells = [cell.strip() for cell in raw]
        filled = [cell for cell in cells if cell]
        if not filled or is_total(filled[0]) or (len(filled) == 1 and not spelling(filled[0])):
            continue
        if any("\n" in cell and _DATE.search(cell.partition("\n")[2]) for cell in cells):
            raise InputError(f"line {line}: a quote opens and takes in the next rows")
        if layout.header and {names.tidy(cell) for cell in filled} <= set(layout.header):
            if tuple(map(names.tidy, cells[:width])) != layout.header:
                raise InputError(f"line {line}: a second table starts; save each in its own file")
        elif any(cells[width:]) or (spaced and len(cells) < width):
            problems.append(f"line {line}: its cells do not match the header's columns")
        else:
            body.append((line, [*cells, *[""] * width][:width]))
    if len(problems) > len(body):
        raise InputError(f"{problems[0]}; with decimal commas, put semicolons between the cells")
    return body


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
            labels = set(columns[column])
            by_label = {name: t for t in targets for name in labels if names.matches(t, [name])}
            if by_label:
                chosen = [r for r in rows if columns[column][r] in by_label and columns[value][r]]
                return [(r, value, by_label[columns[column][r]]) for r in chosen]
        if len(targets) == 1 and not tags and (values or (not headed and len(spare) == 1)):
            return [(r, value, targets[0]) for r in rows if columns[value][r]]
    known = dict.fromkeys(columns[tags[0]]) if tags and values else [titles[i] for i in spare]
    raise InputError(f"has no results for {targets[0]!r}; {suggestion(targets[0], known)}")


def _refuse_several_places(
    columns: dict[str, list[str]], cells: list[tuple[int, int, str]], taken: list[Wall | None]
) -> None:
    """Results from another sampling point would teach the sensor another process.

    A column tells points apart if its name says so, or if it is text that differs between rows of
    one time, again and again.
    """
    moments = {(target, taken[row]) for row, _, target in cells}
    targets = {target for _, _, target in cells}
    for title, column in columns.items():
        labels = [(target, taken[row], names.folded(column[row])) for row, _, target in cells]
        places = {(target, label) for target, _, label in labels if label}
        named = names.mentions(title, _PLACES) and names.is_called(
            title, _PLACES | SAMPLED | {"name"}
        )
        judges = names.mentions(title, names.QUALITY_WORDS | _REMARKS)
        parallel = len(set(labels)) >= max(1.5 * len(moments), len(moments) + 2)
        if len(places) > len(targets) and (named or (parallel and _is_text(column) and not judges)):
            raise InputError(
                f"column {title!r} names several sampling points; keep the rows of one"
            )
