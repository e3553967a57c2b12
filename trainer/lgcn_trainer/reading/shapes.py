"""Wide tables, long ones, and those with a time column per tag, as series of readings."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from lgcn_runtime.errors import InputError
from lgcn_runtime.sheets import names
from lgcn_runtime.sheets.layout import MAX_COLUMNS, is_total
from lgcn_runtime.sheets.numbers import spelling
from lgcn_runtime.sheets.quality import good_marks, is_status, is_verdict
from lgcn_trainer.reading.grid import LINE, Grid
from lgcn_trainer.reading.table import UNUSABLE, Column, ReadOptions
from lgcn_trainer.reading.timecolumns import TimeColumns, find_time_columns, is_time_name
from lgcn_trainer.reading.times import Times, read_times
from lgcn_trainer.reading.values import (
    find_marks,
    mark_missing,
    read_column,
    sample_cells,
)

_UNREAD_TIMES = 0.05  # a greater share of unreadable times is a misjudged format, not typing slips
_FOOTER_ROWS = 30
_VALUE_SUFFIX = re.compile(r"[ ._/-]+(?:ValueY?|Wert|Valor|Valeur)$", re.IGNORECASE)
_QUALITY_PART = re.compile(r"[ ._/(-]*(?:quality|status|validity)\)?[ ._-]*", re.IGNORECASE)
_BOOKKEEPING = re.compile(r"\$RT_\w+\$")  # an operator panel's own records, such as $RT_OFF$


@dataclass(eq=False)
class Series:
    """Columns that share their rows, in the file's order."""

    times: Times | None
    columns: list[Column]


@dataclass(eq=False)
class Shaped:
    form: str
    series: list[Series]
    text_columns: list[str] = field(default_factory=list)


def shape(grid: Grid, options: ReadOptions) -> Shaped:
    _drop_repeated_headers(grid)
    groups = find_time_columns(grid, options)
    timing = {index for group in groups for index in group.columns}
    titles = grid.layout.names
    others = [i for i in range(len(titles)) if i not in timing]
    if not groups:
        _drop_footers(grid)
        return _wide(grid, None, others, options)
    # A second spelling of the time, such as Time_ms, is not a measurement.
    others = [i for i in others if not is_time_name(titles[i])]
    owned = _owned_columns(grid, groups, others)
    if len(owned) > 1:
        return _paired(grid, owned, options)
    group = next(iter(owned))
    if len(groups) > 1:
        used = titles[group.columns[0]]
        grid.notes.append(f"Several columns hold times; {used!r} is used. --time picks another.")
    times = read_times(grid, group, options)
    known = _has_time(grid, group, times, others)
    if not known.all():
        grid.frame, times = grid.frame.filter(known), times.take(known)
    tag = _tag_column(grid, times, others)
    shaped = (
        _wide(grid, times, others, options)
        if tag is None
        else _long(grid, times, tag, others, options)
    )
    shaped.form += ", time from " + " and ".join(repr(titles[i]) for i in group.columns)
    return shaped


def _drop_repeated_headers(grid: Grid) -> None:
    """Exports that were joined end to end repeat their header, maybe in another order."""
    header = [cell for cell in grid.layout.header if cell]
    if len(header) < 2 or grid.cells(0).dtype != pl.String or grid.form == "Parquet":
        return
    first = grid.layout.header.index(header[0])
    suspects = grid.frame.filter(pl.col(str(first)).is_in(header))
    lines = []
    for line, *row in grid.as_text(suspects.head(10_000)).iter_rows():
        cells = [names.tidy(cell) for cell in row if cell and cell.strip()]
        if cells == header:
            lines.append(line)
        elif len(cells) > 1 and 2 * len(set(cells) & set(header)) > len(cells):
            raise InputError(f"line {line}: a second table starts; save each in its own file")
    if lines:
        grid.leave_out(grid.frame[LINE].is_in(lines), "repeating the header")


def _drop_footers(grid: Grid) -> None:
    """With no times to go by: empty rows, totals, and lines of text."""
    filled = pl.sum_horizontal(
        pl.col(name).str.contains(r"\S") if kind == pl.String else pl.col(name).is_not_null()
        for name, kind in grid.frame.drop(LINE).schema.items()
    )
    grid.leave_out(grid.frame.select(filled == 0).to_series())
    lone = grid.as_text(grid.frame.filter(filled == 1).select(LINE, "0")).drop_nulls()
    several = len(grid.layout.names) > 1
    lines = [
        line for line, cell in lone.iter_rows() if several and cell.strip() and not spelling(cell)
    ]
    for line, *row in grid.as_text(grid.frame.tail(_FOOTER_ROWS)).iter_rows():
        if any(cell and is_total(cell) for cell in row):
            lines.append(line)
    grid.leave_out(grid.frame[LINE].is_in(lines), "of totals or remarks")


def _is_numeric(grid: Grid, index: int) -> bool:
    cells = [cell for cell in sample_cells(grid.cells(index)) if not is_status(cell)]
    return 3 * sum(bool(spelling(cell)) for cell in cells) >= max(1, len(cells))


def _owned_columns(
    grid: Grid, groups: list[TimeColumns], others: list[int]
) -> dict[TimeColumns, list[int]]:
    """Each time column with the columns that follow it, or that lead up to it."""
    if len(groups) > 1:
        numeric = [i for i in others if _is_numeric(grid, i)]
        trailing = (
            bool(numeric)
            and numeric[-1] < groups[-1].columns[0]
            and numeric[0] < groups[0].columns[0]
        )
        owned: dict[TimeColumns, list[int]] = {}
        for index in others:
            after = [group for group in groups if group.columns[0] > index]
            before = [group for group in groups if group.columns[0] < index]
            owner = after[0] if (trailing and after) or not before else before[-1]
            owned.setdefault(owner, []).append(index)
        owned = {group: columns for group, columns in owned.items() if set(columns) & set(numeric)}
        if len(owned) > 1:
            return owned
    utc = [g for g in groups if "utc" in names.words(grid.layout.names[g.columns[0]])]
    return {groups[0] if not utc else utc[0]: others}


def _has_time(grid: Grid, group: TimeColumns, times: Times, values: list[int]) -> np.ndarray:
    """Which rows have a time. Those with numbers but none are reported, or refused if many."""
    known = ~np.isnan(times.walls)
    if known.all():
        return known
    rest = grid.as_text(grid.frame.filter(~known))
    if values:
        rest = rest.filter(pl.any_horizontal(pl.col(map(str, values)).str.contains(r"\d")))
    written = rest.select(
        pl.concat_str(pl.col(map(str, group.columns)), separator=" ", ignore_nulls=True)
    ).to_series()
    if rest.height and values:
        unread = written.str.contains(r"\d|^\s*$")
        row = int(unread.arg_max() or 0)
        where = f"line {rest[LINE][row]}: {written[row].strip()[:40]!r}"
        if unread.sum() > max(3, _UNREAD_TIMES * known.sum()) or not known.any():
            raise InputError(
                f"{where} and {unread.sum() - 1:,} more are not times that can be read; "
                "export times like 2025-08-13 22:00:00"
            )
        rows = "1 row" if rest.height == 1 else f"{rest.height:,} rows"
        grid.notes.append(f"Left out {rows} with no readable time, such as totals ({where}).")
    return known


def _wide(grid: Grid, times: Times | None, others: list[int], options: ReadOptions) -> Shaped:
    qualities = _quality_columns(grid, others)
    others = [i for i in others if i not in qualities]
    remarks = [i for i in others if _is_remarks(grid, i)]
    marks = find_marks(grid, [i for i in others if i not in remarks], options)
    columns = {index: read_column(grid, index, mark) for index, mark in marks.items()}
    for index, judged in qualities.items():
        for target in judged:
            if target in columns:
                _apply_quality(
                    columns[target], grid.layout.names[index], grid.cells(index), options
                )
    for column in columns.values():
        mark_missing(column, options)
    # An unnamed empty column is a trailing separator; a named one is a tag with nothing logged.
    kept = [
        column
        for index, column in columns.items()
        if grid.cells(index).null_count() < grid.frame.height or any(grid.layout.header[index:][:1])
    ]
    form = "one column per tag" if times else "one column per tag, no time column"
    return Shaped(form, [Series(times, kept)], [grid.layout.names[i] for i in remarks])


def _is_remarks(grid: Grid, index: int) -> bool:
    """Whether a column is text, rather than a tag that was failing most of the time."""
    sample = [cell for cell in sample_cells(grid.cells(index)) if not is_status(cell)]
    if not sample or _is_numeric(grid, index):
        return False
    if all(cell.casefold() in ("true", "false", "on", "off") for cell in sample):
        return False
    # A few words again and again, such as "Pt Created", may stand before a tag's first number.
    worded = len({cell for cell in sample if not spelling(cell)}) <= 3
    return not (worded and grid.cells(index).str.contains(r"^\s*-?\d+[.,]\d+\s*$").any())


def _quality_columns(grid: Grid, others: list[int]) -> dict[int, list[int]]:
    """Each column of quality marks, with the columns that it judges."""
    titles, found = grid.layout.names, {}
    for index in others:
        if not names.mentions(titles[index], names.QUALITY_WORDS):
            continue
        marks = [mark.removesuffix(".0") for mark in sample_cells(grid.cells(index))]
        # Numbers under such a name may be a measured quality, or a pump's state.
        if 2 * sum(is_verdict(mark) or mark == "192" for mark in marks) > len(marks):
            tag = _QUALITY_PART.sub("", titles[index])
            stems = [_VALUE_SUFFIX.sub("", title) for title in titles]
            found[index] = [i for i in names.matches(tag, stems) if i != index] if tag else None
    plain = [index for index, judged in found.items() if judged is None]
    everything = [i for i in others if i not in found]
    return {
        index: judged if judged is not None else everything if len(plain) == 1 else [index - 1]
        for index, judged in found.items()
        if judged != []
    }


def _apply_quality(column: Column, name: str, cells: pl.Series, options: ReadOptions) -> None:
    marks = cells.cast(pl.String).str.strip_chars().fill_null("")
    good = good_marks(name, [mark for mark in marks.unique() if mark], options.good)
    _strike(column, name, marks, ~marks.is_in([*good, ""]).to_numpy())


def _strike(column: Column, name: str, marks: pl.Series, bad: np.ndarray) -> None:
    for mark, count in (
        marks.filter(bad & np.isfinite(column.readings))
        .rename("m")
        .value_counts()
        .sort("m")
        .iter_rows()
    ):
        column.unusable[f"{name} {mark}"] += count
    column.readings[bad] = UNUSABLE


def _paired(grid: Grid, owned: dict[TimeColumns, list[int]], options: ReadOptions) -> Shaped:
    shaped = Shaped("a time column per tag", [])
    marks = find_marks(grid, [i for columns in owned.values() for i in columns], options)
    proven = Counter(marks.values()).most_common(1)[0][0] if len(set(marks.values())) == 1 else None
    for group, others in owned.items():
        times = read_times(grid, group, options)
        known = _has_time(grid, group, times, others)
        part = replace(grid, frame=grid.frame.select(LINE, *map(str, others)).filter(known))
        wide = _wide(part, times.take(known), others, replace(options, decimal=proven))
        for column in wide.series[0].columns:
            column.name, column.own_times = _VALUE_SUFFIX.sub("", column.name), True
            time_title = grid.layout.names[group.columns[0]]
            if len(others) == 1 and not is_time_name(time_title) and _is_anonymous(column.name):
                column.name = time_title  # the tag's name stands over its times
        shaped.series += wide.series
        shaped.text_columns += wide.text_columns
    return shaped


def _is_anonymous(name: str) -> bool:
    return names.is_called(name, names.VALUE_WORDS) or bool(re.fullmatch(r"c\d+", name))


def _tag_column(grid: Grid, times: Times, others: list[int]) -> int | None:
    """The column that says what each row is a reading of, if the table is long."""
    titles = grid.layout.names
    numeric = [i for i in others if _is_numeric(grid, i)]
    valued = any(names.is_called(titles[i], names.VALUE_WORDS) for i in others)
    called = [i for i in others if names.is_called(titles[i], names.TAG_WORDS | {"id"})]
    called = [
        i for i in called if names.mentions(titles[i], names.TAG_WORDS | {"tagname", "varname"})
    ]
    called.sort(key=lambda index: index in numeric)
    if called and (valued or (len(numeric) == 1 and called[0] not in numeric)):
        return called[0]
    texts = [i for i in others if i not in numeric and sample_cells(grid.cells(i))]
    texts = [i for i in texts if not all(map(is_verdict, sample_cells(grid.cells(i))))]
    if not texts or not numeric:
        return None
    head = grid.frame.head(20_000).with_columns(time=times.walls[:20_000])
    moments = head["time"].n_unique()
    for index in texts:
        labels, pairs = head[str(index)].n_unique(), head.n_unique(["time", str(index)])
        shares_times = pairs > 1.5 * moments and pairs > 0.9 * head.height
        unnamed = len(numeric) == 1 and _is_anonymous(titles[numeric[0]]) and labels > 1
        if (shares_times or unnamed) and labels <= min(MAX_COLUMNS, head.height / 2):
            return index
    return None


def _long(grid: Grid, times: Times, tag: int, others: list[int], options: ReadOptions) -> Shaped:
    titles = grid.layout.names
    others = [i for i in others if i != tag]
    judges = [i for i in others if names.mentions(titles[i], names.QUALITY_WORDS)]
    judges = judges or [
        i for i in others if (s := sample_cells(grid.cells(i))) and all(map(is_verdict, s))
    ]
    numeric = [i for i in others if i not in judges and _is_numeric(grid, i)]
    values = [i for i in others if names.is_called(titles[i], names.VALUE_WORDS)][:1] or numeric
    unit_columns = [i for i in others if names.is_called(titles[i], names.UNIT_WORDS)]
    marks = find_marks(grid, values, options)
    rows_by_tag = _rows_by_tag(grid, tag)
    verdicts = []
    for index in judges:
        cells = grid.cells(index).cast(pl.String).str.strip_chars().fill_null("")
        used = cells.gather(np.concatenate([*rows_by_tag.values(), np.empty(0, np.intp)]))
        good = good_marks(titles[index], [mark for mark in used.unique() if mark], options.good)
        verdicts.append((titles[index], cells, ~cells.is_in([*good, ""]).to_numpy()))
    shaped = Shaped(f"one row per reading, tags from {titles[tag]!r}", [])
    for name, rows in rows_by_tag.items():
        columns, part = [], replace(grid, frame=grid.frame.select(LINE, *map(str, values))[rows])
        for index in values:
            column = read_column(part, index, marks[index])
            column.name = name if len(values) == 1 else f"{name} {titles[index]}"
            column.unit = _unit_of(grid, unit_columns, rows, name) or column.unit
            column.own_times = True
            for judge, cells, bad in verdicts:
                _strike(column, judge, cells.gather(rows), bad[rows])
            mark_missing(column, options)
            columns.append(column)
        shaped.series.append(Series(times.take(rows), columns))
    return shaped


def _rows_by_tag(grid: Grid, tag: int) -> dict[str, np.ndarray]:
    cells = grid.cells(tag).cast(pl.String)
    if grid.cells(tag).dtype != pl.String:
        cells = cells.str.strip_suffix(".0")
    groups = (
        cells.to_frame("tag").with_row_index().group_by("tag", maintain_order=True).agg("index")
    )
    if groups.height > MAX_COLUMNS:
        raise InputError(f"has more than the limit of {MAX_COLUMNS} tags; export fewer")
    spelled: dict[str, str] = {}  # the first spelling of each name
    parts: dict[str, list[np.ndarray]] = {}
    for label, rows in zip(groups["tag"], groups["index"], strict=True):
        name = names.tidy(label or "")
        if not name:
            grid.notes.append(f"Left out rows with no tag (line {grid.frame[LINE][rows[0]]}).")
        elif not _BOOKKEEPING.fullmatch(name):
            name = spelled.setdefault(name.casefold(), name)
            parts.setdefault(name, []).append(rows.to_numpy().astype(np.intp))
    return {name: np.sort(np.concatenate(rows)) for name, rows in parts.items()}


def _unit_of(grid: Grid, unit_columns: list[int], rows: np.ndarray, tag: str) -> str:
    for index in unit_columns:
        cells = grid.cells(index).gather(rows).cast(pl.String).unique(maintain_order=True)
        units = [names.tidy(cell) for cell in cells.drop_nulls() if cell.strip()]
        if other := next((unit for unit in units if not names.same_unit(unit, units[0])), None):
            raise InputError(f"{tag!r} is logged under both {units[0]!r} and {other!r}; keep one")
        return units[0] if units else ""
    return ""
