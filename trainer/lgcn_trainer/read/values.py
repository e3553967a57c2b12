"""Cells to numbers. The table library reads the plain ones; only odd spellings come to Python."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from lgcn_runtime.network.history import Floats
from lgcn_runtime.tables.magnitudes import garbage
from lgcn_runtime.tables.names import same_unit
from lgcn_runtime.tables.numbers import decimal_marks, spelling
from lgcn_trainer.read.grid import LINE, Grid, sample_cells
from lgcn_trainer.read.table import UNUSABLE, Column, ReadOptions

DECIMAL_REMEDY = "give --decimal point or --decimal comma"
_LONGEST_WORD = 60  # characters of a status word that are kept for the report
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}


def find_marks(grid: Grid, columns: Sequence[int], options: ReadOptions) -> dict[int, str]:
    """The decimal mark of each of these columns."""
    samples = [_mark_sample(grid, index) for index in columns]
    marks = decimal_marks(samples, grid.separator, DECIMAL_REMEDY, options.decimal)
    return dict(zip(columns, marks, strict=True))


def _mark_sample(grid: Grid, index: int) -> list[str]:
    cells = grid.cells(index)
    if cells.dtype != pl.String:
        return [f"0{grid.mark}5"]  # settled when the column was read
    sample = list(grid.sample(index))
    proven = any((number := spelling(cell)) and number.mark for cell in sample)
    plain = grid.separator == "," and any("." in cell for cell in sample)
    if not proven and not plain:  # the few cells that settle it may be anywhere
        marked = cells.filter(cells.str.contains(r"\d[.,]\d"))
        telling = marked.filter(~marked.str.contains(r"^\s*-?[1-9]\d{0,2}[.,]\d{3}\s*$"))
        sample += sample_cells(marked) + sample_cells(telling)
    return sample


def read_column(grid: Grid, index: int, mark: str) -> Column:
    """A column as numbers; one that holds only text has no finite reading."""
    cells = grid.cells(index)
    column = Column(grid.layout.names[index], grid.layout.units[index], _plain_numbers(cells, mark))
    finite = np.isfinite(column.readings)
    if np.count_nonzero(finite) + cells.null_count() == len(cells):
        return column
    rows = np.flatnonzero(~finite & cells.is_not_null().to_numpy())
    odd = grid.as_text(grid.frame.select(LINE, cells.name)[rows])[cells.name].str.strip_chars()
    padded = _plain_numbers(odd, mark)
    column.readings[rows] = np.where(np.isfinite(padded), padded, np.nan)
    left = ~np.isfinite(padded) & (odd != "").to_numpy()
    if left.any():
        plain_count = int(np.count_nonzero(np.isfinite(column.readings)))
        column.readings[rows[left]] = _odd_numbers(column, odd.filter(left), mark, plain_count)
    return column


def _plain_numbers(cells: pl.Series, mark: str) -> Floats:
    if mark == "," and cells.dtype == pl.String:
        # Beside decimal commas a point may group thousands, so a cell with one is not plain.
        cell = pl.first()
        plain = pl.when(~cell.str.contains(".", literal=True)).then(
            cell.str.replace(",", ".", literal=True)
        )
        cells = cells.to_frame().select(plain).to_series()
    return cells.cast(pl.Float64, strict=False).to_numpy(writable=True)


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


def mark_garbage(column: Column) -> None:
    if (wild := garbage(column.readings)) is not None:
        largest = np.abs(column.readings[wild]).max()
        column.unusable[f"garbage, as large as {largest:.2g}"] += int(wild.sum())
        column.readings[wild] = UNUSABLE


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
