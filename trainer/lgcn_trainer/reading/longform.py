"""Long tables: a row for each reading, with a column that names its tag."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from lgcn_runtime.errors import InputError
from lgcn_runtime.sheets import names
from lgcn_runtime.sheets.layout import MAX_COLUMNS
from lgcn_runtime.sheets.quality import is_verdict
from lgcn_trainer.reading.grid import LINE, Grid
from lgcn_trainer.reading.qualities import Marks, read_marks
from lgcn_trainer.reading.series import Series, Shaped, is_anonymous, is_numeric
from lgcn_trainer.reading.table import ReadOptions
from lgcn_trainer.reading.times import Times
from lgcn_trainer.reading.values import (
    find_marks,
    mark_missing,
    read_column,
    sample_cells,
)

_BOOKKEEPING = re.compile(r"\$RT_\w+\$")  # an operator panel's own records, such as $RT_OFF$


def tag_column(grid: Grid, times: Times, others: list[int]) -> int | None:
    """The column that says what each row is a reading of, if the table is long."""
    titles = grid.layout.names
    numeric = [i for i in others if is_numeric(grid, i)]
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
        unnamed = len(numeric) == 1 and is_anonymous(titles[numeric[0]]) and labels > 1
        if (shares_times or unnamed) and labels <= min(MAX_COLUMNS, head.height / 2):
            return index
    return None


def long_series(
    grid: Grid, times: Times, tag: int, others: list[int], options: ReadOptions
) -> Shaped:
    titles = grid.layout.names
    others = [i for i in others if i != tag]
    judges = [i for i in others if names.mentions(titles[i], names.QUALITY_WORDS)]
    judges = judges or [
        i for i in others if (s := sample_cells(grid.cells(i))) and all(map(is_verdict, s))
    ]
    numeric = [i for i in others if i not in judges and is_numeric(grid, i)]
    values = [i for i in others if names.is_called(titles[i], names.VALUE_WORDS)][:1] or numeric
    unit_columns = [i for i in others if names.is_called(titles[i], names.UNIT_WORDS)]
    marks = find_marks(grid, values, options)
    rows_by_tag = _rows_by_tag(grid, tag)
    verdicts = _verdicts(
        grid, judges, options, np.concatenate([np.empty(0, np.intp), *rows_by_tag.values()])
    )
    shaped = Shaped(f"one row per reading, tags from {titles[tag]!r}", [])
    for name, rows in rows_by_tag.items():
        columns, part = [], replace(grid, frame=grid.frame.select(LINE, *map(str, values))[rows])
        for index in values:
            column = read_column(part, index, marks[index])
            column.name = name if len(values) == 1 else f"{name} {titles[index]}"
            column.unit = _unit_of(grid, unit_columns, rows, name) or column.unit
            column.own_times = True
            for verdict in verdicts:
                verdict.strike(column, rows)
            mark_missing(column, options)
            columns.append(column)
        shaped.series.append(Series(times.take(rows), columns))
    return shaped


def _verdicts(grid: Grid, judges: list[int], options: ReadOptions, rows: np.ndarray) -> list[Marks]:
    """Some historians give several codes for one quality; one that is understood is enough."""
    verdicts, doubts = [], []
    for index in judges:
        try:
            verdicts.append(read_marks(grid, index, options, rows))
        except InputError as doubt:
            doubts.append(doubt)
    if doubts and not verdicts:
        raise doubts[0]
    return verdicts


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
