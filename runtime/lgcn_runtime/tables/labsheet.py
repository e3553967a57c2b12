"""Lab sheets: results with their sample times, one column per target or one row per result."""

import contextlib
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import LabResult
from lgcn_runtime.tables import names
from lgcn_runtime.tables.arff import as_arff
from lgcn_runtime.tables.cells import ListCells
from lgcn_runtime.tables.dates import DAY, AmbiguousDates, read_dates, split_stamp
from lgcn_runtime.tables.delimited import delimit
from lgcn_runtime.tables.encoding import to_utf8
from lgcn_runtime.tables.labcolumns import (
    REMARKS,
    ResultCell,
    is_text,
    refuse_several_places,
    result_cells,
)
from lgcn_runtime.tables.layout import Layout, Row, find_layout, first_rows, is_total
from lgcn_runtime.tables.magnitudes import garbage, held_repeats
from lgcn_runtime.tables.numbers import decimal_marks, spelling
from lgcn_runtime.tables.quality import LIMIT_SIGNS, is_quality_name, refusals
from lgcn_runtime.tables.sampletimes import Wall, dated_columns, read_walls, sample_and_report
from lgcn_runtime.tables.timecolumns import TimeColumns
from lgcn_runtime.tables.zones import offsets

_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+.*[,;\t]")
_FAST_WATCH = 7200  # seconds; a time of day so little ahead is a clock's error, not yesterday


@dataclass
class LabSheet:
    results: list[LabResult] = field(default_factory=list)  # in the sheet's order
    reported: list[float | None] = field(default_factory=list)  # when each became known
    problems: list[str] = field(default_factory=list)  # with single rows, which were left out
    notes: list[str] = field(default_factory=list)  # what was repaired or had to be judged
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


def read_lab_text(
    data: bytes, targets: Sequence[str], style: LabStyle, encoding: str | None = None
) -> LabSheet:
    data = to_utf8(data, encoding, targets)[0]
    if arff := as_arff(data):
        text = arff.text
        rows = [(arff.line - 1, arff.names), *(row for row in text.rows() if row[1])]
    else:
        text = delimit(data)
        rows = list(text.rows())
    return read_lab_rows(rows, targets, style, text.separator, spaced=text.spaced)


def read_lab_workbook(
    sheets: Iterable[tuple[str, list[list[str]]]], targets: Sequence[str], style: LabStyle
) -> LabSheet:
    """The one sheet with results, from each sheet's name and rows."""
    found, problems = {}, []
    for name, rows in sheets:
        try:
            found[name] = read_lab_rows(list(enumerate(rows, 1)), targets, style, "\t")
        except InputError as error:
            # A sheet that has the target and a fault must not pass for one of notes.
            labels = list({cell for row in rows for cell in row if not spelling(cell)})
            concerned = any(names.matches(target, labels) for target in targets)
            problems.append((concerned, len(rows), name, str(error)))
    if len(found) > 1:
        raise InputError(f"has results on the sheets {', '.join(found)}; put them on one")
    if not found:
        raise InputError(max(problems)[-1] if problems else "is empty")
    sheet = next(iter(found.values()))
    sheet.notes += [f"Sheet {n!r} is not used: {why}." for has, _, n, why in problems if has]
    return sheet


def check_for_device(sheet: LabSheet, units: Mapping[str, str]) -> None:
    """A device needs times of day, and the `units` of its model's targets."""
    if sheet.dates_only:
        raise InputError("has dates but no times of day; give the time when each sample was taken")
    for name, unit in sheet.units.items():
        if not names.same_unit(unit, units[name]):
            raise InputError(f"gives {name} in {unit}, but the model has it in {units[name]}")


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
    rows: Sequence[Row],
    targets: Sequence[str],
    style: LabStyle,
    separator: str = ",",
    *,
    spaced: bool = False,
) -> LabSheet:
    """Read a sheet that is already split into cells."""
    layout, sheet = find_layout(first_rows(rows), spaced=spaced), LabSheet()
    body = _body([row for row in rows if row[0] >= layout.line], layout, spaced, sheet.problems)
    if not body:
        raise InputError("has no row with both a time and a result")
    table = ListCells(layout, [[row[i] for _, row in body] for i in range(len(layout.names))])
    groups = dated_columns(table)
    spare = [i for i in range(len(layout.names)) if not any(i in g.columns for g in groups)]
    cells = result_cells(table, spare, targets)
    used = sorted({cell.column for cell in cells})
    numeric = [i for i in spare if i in used or not is_text(table, i)]
    clocks = {i: sample_and_report(table, groups, i, numeric, sheet.notes) for i in used}
    walls = _walls(table, [group for pair in clocks.values() for group in pair], style, sheet.notes)
    taken = [walls[clocks[cell.column][0]][cell.row] for cell in cells]
    refuse_several_places(table, spare, cells, taken)
    timing = {index for sampled, _ in clocks.values() for index in sampled.columns}
    sheet.dates_only = (
        bool(cells)
        and not any(wall and wall.seconds % DAY for wall in taken)
        and not any(sampled.clock for sampled, _ in clocks.values())
        and not any(":" in cell for index in timing for cell in table.sample(index))
    )
    if len(taken) > 2 and not sheet.dates_only and not any(w and w.seconds % DAY for w in taken):
        sheet.notes.append("Every sample time is midnight; if only dates were entered, add times.")
    reader, lines = _ResultReader(table, spare, used, separator, style), []
    for cell, wall in zip(cells, taken, strict=True):
        (line, values), (sampled, reported) = body[cell.row], clocks[cell.column]
        try:
            value, unit = reader.read(values, cell, sheet.units.get(cell.target, ""))
            if wall is None:
                written = " ".join(values[i] for i in sampled.columns).strip()
                raise InputError(f"{written[:40]!r} is not a date with a time of day")
            result = LabResult(cell.target, wall.utc(style.timezone), value)
        except InputError as error:
            sheet.problems.append(f"line {line}: {error}")
            continue
        if value in style.missing:
            sheet.problems.append(f"line {line}: {value:g} stands for no value")
            continue
        lines.append(line)
        sheet.results.append(result)
        sheet.reported.append(_arrival(result, walls[reported][cell.row], style))
        sheet.units[cell.target] = unit
        sheet.zoned |= wall.offset is not None
        sheet.unzoned |= wall.offset is None
    _keep_measurements(sheet, lines)
    sheet.notes = list(dict.fromkeys(sheet.notes))
    return sheet


def _walls(
    table: ListCells, groups: list[TimeColumns | None], style: LabStyle, notes: list[str]
) -> dict[TimeColumns | None, list[Wall | None]]:
    none: list[Wall | None] = [None] * len(table.columns[0])
    try:
        return {
            group: read_walls(table, group, style.day_first, notes) if group else none
            for group in dict.fromkeys(groups)
        }
    except AmbiguousDates as error:
        raise InputError(f"{error}; {style.order_remedy}") from None


def _keep_measurements(sheet: LabSheet, lines: list[int]) -> None:
    """Leave out what only the other results show to be none: garbage, and a value that is held."""
    dropped: set[int] = set()
    for target in sheet.units:
        own = [index for index, result in enumerate(sheet.results) if result.target == target]
        if (wild := garbage(np.array([sheet.results[i].value for i in own]))) is not None:
            for index in np.array(own)[wild].tolist():
                value = sheet.results[index].value
                sheet.problems.append(
                    f"line {lines[index]}: {value:g} is far from all other results"
                )
                dropped.add(index)
        latest = {sheet.results[index].time: index for index in own if index not in dropped}
        ordered = np.array([latest[moment] for moment in sorted(latest)], int)
        held = ordered[held_repeats(np.array([sheet.results[i].value for i in ordered]))]
        if len(held):
            moments = {sheet.results[index].time for index in held}
            dropped |= {index for index in own if sheet.results[index].time in moments}
            sheet.notes.append(
                f"{target!r} is held between results: {len(held):,} rows only repeat the one "
                "before, and are left out."
            )
    sheet.results = [result for i, result in enumerate(sheet.results) if i not in dropped]
    sheet.reported = [known for i, known in enumerate(sheet.reported) if i not in dropped]


def _arrival(result: LabResult, reported: Wall | None, style: LabStyle) -> float | None:
    """When the result became known, unless the sheet's entry makes no sense."""
    with contextlib.suppress(InputError):
        if reported and (arrival := reported.utc(style.timezone)) >= result.time:
            return arrival
    return None


class _ResultReader:
    """Reads a result's cell in the light of the rest of its row."""

    def __init__(
        self, table: ListCells, spare: list[int], used: list[int], separator: str, style: LabStyle
    ) -> None:
        layout, columns = table.layout, table.columns
        titles, self._units = layout.names, layout.units
        others = [cell for i in spare if i not in used for cell in table.sample(i)]
        proofs = [cell for cell in others if (number := spelling(cell)) and number.mark]
        marks = decimal_marks(
            [*(columns[i] for i in used), proofs], separator, style.decimal_remedy, style.decimal
        )
        self._marks = dict(zip(used, marks, strict=False))
        self._refusals = {
            i: refusals(titles[i], set(columns[i])) for i in spare if is_quality_name(titles[i])
        }
        self._signs = [i for i in spare if not LIMIT_SIGNS.isdisjoint(columns[i])]
        self._unit_columns = [i for i in spare if names.is_called(titles[i], names.UNIT_WORDS)]
        # Where the tenths of 58,2 would land in a file with commas between its cells.
        self._remarks = {
            i
            for i in spare
            if separator == ","
            and layout.header
            and (not layout.header[i] or names.mentions(titles[i], REMARKS) or is_text(table, i))
        }

    def read(self, row: list[str], place: ResultCell, unit: str) -> tuple[float, str]:
        """The value and its unit, which must agree with the `unit` of earlier rows."""
        _, column, target = place
        cell = row[column]
        if (number := spelling(cell)) is None:
            raise InputError(f"{target} is {cell[:40]!r}, not a number")
        if column + 1 in self._remarks and cell.isdigit() and row[column + 1].isdigit():
            raise InputError(f"{cell},{row[column + 1][:9]} may be one number; use a decimal point")
        marks = [row[i] for i, refused in self._refusals.items() if row[i] in refused]
        marks += [row[i] for i in self._signs if row[i] in LIMIT_SIGNS]
        if marks:
            raise InputError(f"the result is marked {marks[0][:40]!r}")
        own = number.unit or next((row[i] for i in self._unit_columns), "")
        unit = self._units[column] or unit
        if not names.same_unit(own, unit):
            raise InputError(f"{target} is in {own[:20]}, not {unit[:20]}")
        return number.value(self._marks[column]), unit or own


def _body(rows: Sequence[Row], layout: Layout, spaced: bool, problems: list[str]) -> list[Row]:
    """The rows that may hold results, all of one width."""
    body, width = [], len(layout.names)
    for line, raw in rows:
        cells = [cell.strip() for cell in raw]
        filled = [cell for cell in cells if cell]
        if not filled or (len(filled) == 1 and not spelling(filled[0])):
            continue
        if is_total(filled[0]):
            if any(map(split_stamp, filled)):
                problems.append(f"line {line}: it is marked {filled[0][:40]!r}, as a summary is")
            continue
        if any("\n" in cell and _DATE.search(cell.partition("\n")[2]) for cell in cells):
            raise InputError(f"line {line}: a quote opens and takes in the next rows")
        labels = tuple(map(names.tidy, filled))
        if labels in layout.header_rows:
            continue
        if layout.header and set(labels) <= set(layout.header):
            raise InputError(f"line {line}: a second table starts; save each in its own file")
        if any(cells[width:]) or (spaced and len(cells) < width):
            problems.append(f"line {line}: its cells do not match the header's columns")
        else:
            body.append((line, [*cells, *[""] * width][:width]))
    if len(problems) > len(body):
        raise InputError(f"{problems[0]}; with decimal commas, put semicolons between the cells")
    return body
