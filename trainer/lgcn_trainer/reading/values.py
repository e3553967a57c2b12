"""Cells to numbers. The table library reads the plain ones; only odd spellings come to Python."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from lgcn_runtime.sheets.names import same_unit
from lgcn_runtime.sheets.numbers import decimal_marks, spelling
from lgcn_trainer.reading.grid import Grid
from lgcn_trainer.reading.table import UNUSABLE, Column, ReadOptions

DECIMAL_REMEDY = "give --decimal point or --decimal comma"
_SAMPLE_CELLS = 60
_LONGEST_WORD = 60  # characters of a status word that are kept for the report
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}


def sample_cells(cells: pl.Series) -> list[str]:
    """Some filled cells, from all over the column."""
    filled = cells.drop_nulls() if cells.null_count() > len(cells) / 2 else cells
    step = len(filled) // _SAMPLE_CELLS + 1
    picked = filled.gather(np.arange(0, len(filled), step)).drop_nulls().cast(pl.String)
    return [cell.strip() for cell in picked if cell.strip()]


def find_marks(grid: Grid, columns: Sequence[int], options: ReadOptions) -> dict[int, str]:
    """The decimal mark of each of these columns."""
    samples = []
    for index in columns:
        cells = grid.cells(index)
        sample = sample_cells(cells) if cells.dtype == pl.String else []
        proven = any((number := spelling(cell)) and number.mark for cell in sample)
        plain = grid.separator == "," and any("." in cell for cell in sample)
        if sample and not proven and not plain:  # the few cells that settle it may be anywhere
            marked = cells.filter(cells.str.contains(r"\d[.,]\d"))
            telling = marked.filter(~marked.str.contains(r"^\s*-?[1-9]\d{0,2}[.,]\d{3}\s*$"))
            sample += sample_cells(marked) + sample_cells(telling)
        samples.append(sample)
    return dict(
        zip(
            columns,
            decimal_marks(samples, grid.separator, DECIMAL_REMEDY, options.decimal),
            strict=True,
        )
    )


def read_columns(grid: Grid, marks: dict[int, str]) -> dict[int, Column]:
    """The columns as numbers; one that holds only text has no finite reading."""
    plain = grid.frame.select(
        _plain_numbers(pl.col(str(i)), mark if grid.cells(i).dtype == pl.String else ".")
        for i, mark in marks.items()
    )
    names, units = grid.layout.names, grid.layout.units
    return {
        i: _column(names[i], units[i], grid.cells(i), plain[str(i)], mark)
        for i, mark in marks.items()
    }


def read_cells(name: str, unit: str, cells: pl.Series, mark: str) -> Column:
    mark = mark if cells.dtype == pl.String else "."
    plain = cells.to_frame().select(_plain_numbers(pl.first(), mark)).to_series()
    return _column(name, unit, cells, plain, mark)


def _plain_numbers(cells: pl.Expr, mark: str) -> pl.Expr:
    if mark == ",":  # a point may group thousands here, so such cells are not plain
        cells = cells.str.replace_many([".", ","], ["?", "."])
    return cells.cast(pl.Float64, strict=False)


def _column(name: str, unit: str, cells: pl.Series, plain: pl.Series, mark: str) -> Column:
    column = Column(name, unit, plain.to_numpy(writable=True))
    finite = np.isfinite(column.readings)
    if np.count_nonzero(finite) + cells.null_count() == len(cells):
        return column
    rows = np.flatnonzero(~finite & cells.is_not_null().to_numpy())
    odd = cells.gather(rows).cast(pl.String).str.strip_chars()
    padded = odd.to_frame().select(_plain_numbers(pl.first(), mark)).to_series().to_numpy()
    column.readings[rows] = np.where(np.isfinite(padded), padded, np.nan)
    left = ~np.isfinite(padded) & (odd != "").to_numpy()
    if left.any():
        plain_count = np.count_nonzero(np.isfinite(column.readings))
        column.readings[rows[left]] = _odd_numbers(column, odd.filter(left), mark, plain_count)
    return column


def _odd_numbers(column: Column, cells: pl.Series, mark: str, plain_count: int) -> pl.Series:
    """Read grouped digits, units and the like; note what the other cells say."""
    counts = Counter(dict(cells.rename("cell").value_counts().iter_rows()))
    spelled = {cell: number for cell in counts if (number := spelling(cell))}
    units: Counter[str] = Counter()
    for cell, number in spelled.items():
        units[number.unit] += counts[cell]
    units[""] += plain_count
    usual = min(units, key=lambda unit: (-units[unit], unit))
    column.unit = column.unit or usual
    values = {}
    for cell, count in sorted(counts.items()):
        found = spelled.get(cell)
        if found and (not found.unit or (column.unit and same_unit(found.unit, column.unit))):
            values[cell] = found.value(mark)
        elif cell.casefold() in _SWITCHES and not plain_count and not spelled:
            values[cell] = _SWITCHES[cell.casefold()]
        else:
            values[cell] = UNUSABLE
            column.unusable[cell[:_LONGEST_WORD]] += count
    return cells.replace_strict(values, return_dtype=pl.Float64)


def missing_numbers(options: ReadOptions) -> tuple[float, ...]:
    """The values of --missing. A word needs no mention, as every word is a missing value."""
    numbers = (spelling(text) for text in options.missing)
    return tuple(number.with_point for number in numbers if number)


def mark_missing(column: Column, options: ReadOptions) -> None:
    for number in missing_numbers(options):
        # A sentinel that was a 32-bit float is printed with more or fewer digits.
        near = 1e-5 * abs(number) if abs(number) > 1e15 else 0.0
        hit = np.abs(column.readings - number) <= near
        if hit.any():
            column.readings[hit] = UNUSABLE
            column.unusable[f"{number:g}"] += int(hit.sum())
