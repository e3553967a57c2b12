"""Long tables: a row for each reading, with a column that names its tag."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables import names
from lgcn_runtime.tables.cells import Times
from lgcn_runtime.tables.layout import MAX_COLUMNS
from lgcn_runtime.tables.quality import is_quality_name, is_verdict
from lgcn_trainer.read.grid import LINE, Grid
from lgcn_trainer.read.qualities import Marks, limit_marks, read_marks
from lgcn_trainer.read.series import Series, Shaped, is_numeric
from lgcn_trainer.read.table import ReadOptions, counted
from lgcn_trainer.read.values import find_marks, mark_missing, read_column

_BOOKKEEPING = re.compile(r"\$RT_\w+\$")  # an operator panel's own records, such as $RT_OFF$


def long_series(
    grid: Grid, times: Times, tags: list[int], others: list[int], options: ReadOptions
) -> Shaped:
    titles = grid.layout.names
    others = [i for i in others if i not in tags]
    judges = [i for i in others if is_quality_name(titles[i])]
    judges = judges or [i for i in others if (s := grid.sample(i)) and all(map(is_verdict, s))]
    numeric = [i for i in others if i not in judges and is_numeric(grid, i)]
    named = [i for i in others if names.is_called(titles[i], names.VALUE_WORDS)]
    values = named or [i for i in numeric if not names.is_tag_name(titles[i])] or numeric
    unit_columns = [i for i in others if names.is_called(titles[i], names.UNIT_WORDS)]
    marks = find_marks(grid, values, options)
    rows_by_tag = _rows_by_tag(grid, tags, options)
    verdicts = _verdicts(
        grid, judges, options, np.concatenate([np.empty(0, np.intp), *rows_by_tag.values()])
    )
    verdicts += limit_marks(grid, others)
    shown = " and ".join(repr(titles[index]) for index in tags)
    shaped = Shaped(f"one row per reading, tags from {shown}", [])
    for name, rows in rows_by_tag.items():
        part = replace(grid, frame=grid.frame.select(LINE, *map(str, values))[rows])
        columns = [read_column(part, index, marks[index]) for index in values]
        if len(named) > 1:  # a database has a value column for each type, and a tag uses one
            columns = [next((c for c in columns if np.isfinite(c.readings).any()), columns[0])]
        for column in columns:
            column.name = name if len(columns) == 1 else f"{name} {column.name}"
            column.unit = _unit_of(grid, unit_columns, rows, name) or column.unit
            column.own_times = True
            for verdict in verdicts:
                verdict.strike(column, rows)
            mark_missing(column, options)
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


def _rows_by_tag(grid: Grid, tags: list[int], options: ReadOptions) -> dict[str, np.ndarray]:
    keys = [str(index) for index in sorted(tags)]
    labels = grid.frame.select(
        pl.col(key)
        if grid.frame[key].dtype == pl.String
        else pl.col(key).cast(pl.String).str.strip_suffix(".0")
        for key in keys
    )
    groups = labels.with_row_index().group_by(keys, maintain_order=True).agg("index")
    if groups.height > MAX_COLUMNS:
        raise InputError(f"has more than the limit of {MAX_COLUMNS} tags; export fewer")
    spelled: dict[str, str] = {}  # the first spelling of each name
    parts: dict[str, list[np.ndarray]] = {}
    for name, rows in zip(_tag_names(groups.select(keys), options), groups["index"], strict=True):
        if not name:
            count, line = counted(len(rows), "row"), grid.frame[LINE][rows[0]]
            grid.notes.append(f"Left out {count} with no tag (line {line}).")
        elif not _BOOKKEEPING.fullmatch(name):
            name = spelled.setdefault(name.casefold(), name)
            parts.setdefault(name, []).append(rows.to_numpy().astype(np.intp))
    return {name: np.sort(np.concatenate(rows)) for name, rows in parts.items()}


def _tag_names(labels: pl.DataFrame, options: ReadOptions) -> list[str]:
    """A name for each row of labels. Of the likes of `line=1,signal=feed`, what differs is kept."""
    columns = [[names.tidy(cell or "") for cell in column] for column in labels]
    shortened, wanted = False, "\n".join(options.wanted)
    for index, column in enumerate(columns):
        pairs = [names.label_pairs(cell) for cell in column]
        if len(set(column)) > 1 and all(pairs) and not any(cell in wanted for cell in column):
            common = set(pairs[0]).intersection(*pairs)
            short = [" ".join(pair[1] for pair in own if pair not in common) for own in pairs]
            if all(short) and len(set(short)) == len(set(column)):
                columns[index], shortened = short, True
    if shortened:
        columns = [column for column in columns if len(set(column)) > 1]
    return [" ".join(filter(None, parts)) for parts in zip(*columns, strict=True)]


def _unit_of(grid: Grid, unit_columns: list[int], rows: np.ndarray, tag: str) -> str:
    for index in unit_columns:
        cells = grid.cells(index).gather(rows).cast(pl.String).unique(maintain_order=True)
        units = [names.tidy(cell) for cell in cells.drop_nulls() if cell.strip()]
        if other := next((unit for unit in units if not names.same_unit(unit, units[0])), None):
            raise InputError(f"{tag!r} is logged under both {units[0]!r} and {other!r}; keep one")
        return units[0] if units else ""
    return ""
