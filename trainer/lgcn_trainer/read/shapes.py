"""Wide tables, long ones, and those with a time column per tag, as series of readings."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables import names
from lgcn_runtime.tables.cells import Times
from lgcn_runtime.tables.layout import is_total
from lgcn_runtime.tables.numbers import spelling
from lgcn_runtime.tables.quality import is_status
from lgcn_runtime.tables.timecolumns import (
    TimeColumns,
    chosen_time_columns,
    find_time_columns,
    is_time_name,
    refuse_unread_time,
    repeats_the_time,
)
from lgcn_runtime.tables.yearless import UnorderedLabels
from lgcn_trainer.read.grid import LINE, Grid
from lgcn_trainer.read.longform import long_series
from lgcn_trainer.read.qualities import quality_columns, read_marks
from lgcn_trainer.read.series import Series, Shaped, is_numeric
from lgcn_trainer.read.stamps import GridCells
from lgcn_trainer.read.table import ReadOptions, counted
from lgcn_trainer.read.tags import refuse_tags_with_no_time, tag_columns
from lgcn_trainer.read.timing import Timing, timing
from lgcn_trainer.read.values import find_marks, mark_missing, read_column

_UNREAD_TIMES = 0.05  # a greater share of unreadable times is a misjudged format, not typing slips
_FOOTER_ROWS = _SHUFFLED_ROWS = 30
_SAVED_INDEX = re.compile(r"Unnamed: 0(?:\.\d)?")  # what pandas calls one that it has read back
_SPACING_ROWS = 3  # so few empty rows only set the table apart from what follows


def shape(grid: Grid, options: ReadOptions, *, alone: bool = True) -> Shaped:
    """A file that is not read `alone` has no use for times with no year, which join no others."""
    _drop_empty_rows(grid)
    _drop_repeated_headers(grid)
    cells = GridCells(grid)
    if options.time:
        return _shaped(cells, chosen_time_columns(cells, options.time), options)
    groups = find_time_columns(cells)
    labels = [group for group in groups if group.form == "yearless"]
    if not labels or (alone and not options.period):
        try:
            return _shaped(cells, groups, options)
        except UnorderedLabels:
            pass
    if not options.period:
        why = "is not in order" if alone else "cannot put several files in order"
        title = grid.layout.names[labels[0].first[0]]
        grid.notes.append(f"{title!r} tells no year and {why}, so it is not used as the time.")
    return _shaped(cells, [group for group in groups if group not in labels], options)


def _shaped(cells: GridCells, groups: list[TimeColumns], options: ReadOptions) -> Shaped:
    grid, titles = cells.grid, cells.layout.names
    others = [i for i in range(len(titles)) if not any(i in group.columns for group in groups)]
    others = [i for i in others if not _is_index(cells, i, options)]
    if not groups:
        if not options.period:
            refuse_unread_time(cells, ", or give --period if rows are evenly spaced")
            grid.notes += [
                f"Warning: {title!r} holds no known form of date, so the rows have no times."
                for title in titles
                if names.is_called(title, names.DATE_WORDS)
            ]
        _drop_footers(grid)
        refuse_tags_with_no_time(grid, others, options)
        return _wide(grid, None, others, options)
    others = [i for i in others if not repeats_the_time(cells, i)]
    timed = timing(cells, groups, others, options)
    if len(timed) > 1:
        return _paired(grid, timed, options)
    group, times, _ = timed[0]
    known = _has_time(grid, group, times, others)
    if not known.all():
        grid.frame, times = grid.frame.filter(known), times.take(known)
    tags = tag_columns(grid, times.walls, others, options) if known.any() else []
    shaped = (
        long_series(grid, times, tags, others, options)
        if tags
        else _wide(grid, times, others, options)
    )
    shaped.form += ", time from " + " and ".join(repr(titles[i]) for i in group.columns)
    return shaped


def _filled_cells(grid: Grid) -> pl.Expr:
    return pl.sum_horizontal(
        pl.col(name).str.contains(r"\S") if kind == pl.String else pl.col(name).is_not_null()
        for name, kind in grid.frame.drop(LINE).schema.items()
    )


def _drop_empty_rows(grid: Grid) -> None:
    if grid.layout.empty_rows > _SPACING_ROWS:
        grid.notes.append(f"Left out {grid.layout.empty_rows:,} empty rows below the header.")
    first = grid.cells(0)
    suspects = first.is_null() | (first == "") if first.dtype == pl.String else first.is_null()
    if suspects.any():
        lines = grid.frame.filter(suspects).filter(_filled_cells(grid) == 0)[LINE]
        why = "with nothing in them" if len(lines) > _SPACING_ROWS else ""
        grid.leave_out(grid.frame[LINE].is_in(lines.implode()), why)


def _is_index(cells: GridCells, index: int, options: ReadOptions) -> bool:
    """Whether this is an unnamed first column, in which pandas and R number the rows."""
    header, title = cells.layout.header, cells.layout.names[index]
    if len(header) < 2 or not (_SAVED_INDEX.fullmatch(header[index]) or not (index or header[0])):
        return False
    if options.wants(title) or not all(c.isdigit() for c in cells.sample(index) if spelling(c)):
        return False
    numbers = cells.numbers(index)
    numbers = numbers[~np.isnan(numbers)]
    steps = np.diff(numbers)
    if not len(steps):
        return False
    counts = (steps > 0).all() or np.mean(np.abs(steps) == 1) > 0.9
    # Rows that were shuffled still have a number each.
    if not counts and (len(numbers) < _SHUFFLED_ROWS or len(np.unique(numbers)) < len(numbers)):
        return False
    cells.grid.notes.append(f"The unnamed column {title!r} only numbers the rows, and is left out.")
    return True


def _drop_repeated_headers(grid: Grid) -> None:
    """Exports that were joined end to end repeat their header, maybe in another order."""
    header = {cell for cell in grid.layout.header if cell}
    if len(header) < 2 or not grid.layout.header_rows:
        return
    known = list({cell for row in grid.layout.header_rows for cell in row})
    first, second = pl.col("0").cast(pl.String), pl.col("1")
    # In a column that was read as numbers, a name has become NaN.
    named = second.is_in(known) if grid.cells(1).dtype == pl.String else second.is_nan()
    suspects = grid.frame.filter(first.is_in(known) | (first.fill_null("").eq("") & named))
    texts = grid.as_text(suspects)
    texts = texts.filter(pl.any_horizontal(pl.exclude(LINE).is_in(known))).head(10_000)
    lines = []
    for line, *row in texts.iter_rows():
        cells = tuple(names.tidy(cell) for cell in row if cell and cell.strip())
        if cells in grid.layout.header_rows:
            lines.append(line)
        elif len(cells) > 1 and 2 * len(set(cells) & header) > len(cells):
            raise InputError(f"line {line}: a second table starts; save each in its own file")
    if lines:
        grid.leave_out(grid.frame[LINE].is_in(lines), "repeating the header")


def _drop_footers(grid: Grid) -> None:
    """With no times to go by: empty rows, totals, and lines of text."""
    filled = _filled_cells(grid)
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
        tail = rest.filter(pl.col(LINE) > (grid.frame[LINE].filter(known).max() or np.inf))
        cells = (cell for _, *row in tail.iter_rows() for cell in row if cell)
        if len(tail) <= _FOOTER_ROWS and any(map(is_total, cells)):  # a block of statistics
            unread &= rest[LINE] < tail[LINE][0]
        row = int(unread.arg_max() or 0)
        where = f"line {rest[LINE][row]}: {written[row].strip()[:40]!r}"
        if unread.sum() > max(3, _UNREAD_TIMES * known.sum()) or not known.any():
            raise InputError(
                f"{where} and {unread.sum() - 1:,} more are not times that can be read; "
                "export times like 2025-08-13 22:00:00"
            )
        rows = counted(rest.height, "row")
        grid.notes.append(f"Left out {rows} with no readable time, such as totals ({where}).")
    return known


def _wide(grid: Grid, times: Times | None, others: list[int], options: ReadOptions) -> Shaped:
    qualities = quality_columns(grid, others)
    others = [i for i in others if i not in qualities]
    remarks = [i for i in others if _is_remarks(grid, i)]
    marks = find_marks(grid, [i for i in others if i not in remarks], options)
    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        read = pool.map(partial(read_column, grid), marks, marks.values())
        columns = dict(zip(marks, read, strict=True))
    for index, judged in qualities.items():
        verdicts = read_marks(grid, index, options)
        for target in columns.keys() & judged:
            verdicts.strike(columns[target])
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
    if is_numeric(grid, index):
        return False
    if not (sample := [cell for cell in grid.sample(index) if not is_status(cell)]):
        return False
    if all(cell.casefold() in ("true", "false", "on", "off") for cell in sample):
        return False
    # A few words again and again, such as "Pt Created", may stand before a tag's first number.
    worded = len({cell for cell in sample if not spelling(cell)}) <= 3
    return not (worded and grid.cells(index).str.contains(r"^\s*-?\d+[.,]\d+\s*$").any())


def _paired(grid: Grid, timed: Timing, options: ReadOptions) -> Shaped:
    shaped = Shaped("a time column per tag", [])
    marks = find_marks(grid, [i for *_, columns in timed for i in columns], options)
    proven = next(iter(marks.values())) if len(set(marks.values())) == 1 else None
    for group, times, others in timed:
        known = _has_time(grid, group, times, others)
        part = replace(grid, frame=grid.frame.select(LINE, *map(str, others)).filter(known))
        wide = _wide(part, times.take(known), others, replace(options, decimal=proven))
        for column in wide.series[0].columns:
            column.name, column.own_times = names.VALUE_SUFFIX.sub("", column.name), True
            time_title = grid.layout.names[group.columns[0]]
            unnamed = len(others) == 1 and names.is_anonymous(column.name)
            if unnamed and not is_time_name(time_title):
                column.name = time_title  # the tag's name stands over its times
        shaped.series += wide.series
        shaped.text_columns += wide.text_columns
    return shaped
