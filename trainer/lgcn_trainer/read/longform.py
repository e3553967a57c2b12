"""Long tables: a row for each reading, with a column that names its tag."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables import names
from lgcn_runtime.tables.layout import MAX_COLUMNS
from lgcn_runtime.tables.quality import is_quality_name, is_verdict
from lgcn_trainer.read.grid import LINE, Grid
from lgcn_trainer.read.qualities import Marks, read_marks
from lgcn_trainer.read.series import Series, Shaped, is_anonymous, is_numeric
from lgcn_trainer.read.table import ReadOptions
from lgcn_trainer.read.times import Times
from lgcn_trainer.read.values import find_marks, mark_missing, read_column, sample_cells

_HEAD_ROWS = 20_000  # hold several rounds of the most tags that are allowed
_BOOKKEEPING = re.compile(r"\$RT_\w+\$")  # an operator panel's own records, such as $RT_OFF$


def tag_column(grid: Grid, times: Times, others: list[int]) -> int | None:
    """The column that says what each row is a reading of, if the table is long."""
    titles = grid.layout.names
    numeric = [i for i in others if is_numeric(grid, i)]
    samples = {i: sample_cells(grid.cells(i)) for i in others}
    labels = [i for i in others if i not in numeric and not all(map(is_verdict, samples[i]))]
    labels += [i for i in numeric if names.words(titles[i])[-1:] == ["id"]]
    called = [i for i in others if _is_tag_name(titles[i])]
    if not called and not (labels and numeric):
        return None
    head = grid.frame.head(_HEAD_ROWS).with_columns(time=times.walls[:_HEAD_ROWS])
    called.sort(key=lambda index: (index in numeric, len(set(samples[index])) == 1))
    valued = any(names.is_called(titles[i], names.VALUE_WORDS) for i in others)
    if called and (valued or (len(numeric) == 1 and called[0] not in numeric)):
        for index in labels:
            if _tells_apart(head, index, ["time", str(called[0])]):
                raise InputError(
                    f"has each {titles[called[0]]!r} at one time for several of {titles[index]!r}; "
                    "keep the rows of one, or join the two columns"
                )
        return called[0]
    unnamed = len(numeric) == 1 and is_anonymous(titles[numeric[0]])
    for index in labels if numeric else ():
        if _tells_apart(head, index, ["time"]) or (unnamed and _repeats(head, index)):
            return index
    return None


def _is_tag_name(title: str) -> bool:
    return names.is_called(title, names.TAG_WORDS | {"id"}) and names.words(title) != ["id"]


def _repeats(head: pl.DataFrame, index: int) -> bool:
    """Whether a column has a few labels again and again, as tags are and serial numbers are not."""
    return 1 < head[str(index)].n_unique() <= min(MAX_COLUMNS, head.height / 2)


def _tells_apart(head: pl.DataFrame, index: int, keys: list[str]) -> bool:
    """Whether the column's labels tell apart the rows that agree in `keys`."""
    least = max(1.5 * head.n_unique(keys), 0.9 * head.height)
    return _repeats(head, index) and head.n_unique(list({*keys, str(index)})) > least


def long_series(
    grid: Grid, times: Times, tag: int, others: list[int], options: ReadOptions
) -> Shaped:
    titles = grid.layout.names
    others = [i for i in others if i != tag]
    judges = [i for i in others if is_quality_name(titles[i])]
    judges = judges or [
        i for i in others if (s := sample_cells(grid.cells(i))) and all(map(is_verdict, s))
    ]
    numeric = [i for i in others if i not in judges and is_numeric(grid, i)]
    named = [i for i in others if names.is_called(titles[i], names.VALUE_WORDS)]
    values = named or numeric
    unit_columns = [i for i in others if names.is_called(titles[i], names.UNIT_WORDS)]
    marks = find_marks(grid, values, options)
    rows_by_tag = _rows_by_tag(grid, tag)
    verdicts = _verdicts(
        grid, judges, options, np.concatenate([np.empty(0, np.intp), *rows_by_tag.values()])
    )
    shaped = Shaped(f"one row per reading, tags from {titles[tag]!r}", [])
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
