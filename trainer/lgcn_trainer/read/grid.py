"""A file of any format as a grid of cells under column names."""

from dataclasses import dataclass, field

import polars as pl

from lgcn_runtime.tables.cells import SAMPLE_CELLS, sample_places
from lgcn_runtime.tables.layout import Layout
from lgcn_trainer.read.table import counted

LINE = "line"  # the frame's column of line numbers; the others are "0", "1", ...


def sample_cells(cells: pl.Series) -> list[str]:
    """Some filled cells, from all over the column."""
    picked = _picked(cells)
    if 2 * len(picked) < min(len(cells), SAMPLE_CELLS):
        filled = cells.str.contains(r"\S") if cells.dtype == pl.String else cells.is_not_null()
        picked = _picked(cells.filter(filled))
    return picked


def _picked(cells: pl.Series) -> list[str]:
    picked = cells.gather(sample_places(len(cells))).drop_nulls().cast(pl.String)
    return [cell.strip() for cell in picked if cell.strip()]


@dataclass(eq=False)
class Grid:
    """A column is text, or else numbers already, with NaN for a cell that is anything else."""

    frame: pl.DataFrame
    layout: Layout
    form: str  # for people: "text with commas, utf-8"
    separator: str = ","
    notes: list[str] = field(default_factory=list)
    mark: str = "."  # the decimal mark that the columns of numbers were read with
    originals: pl.DataFrame | None = None  # the text of those columns, in the rows with a NaN
    _samples: dict[tuple[int, int], list[str]] = field(default_factory=dict, init=False)

    def cells(self, column: int) -> pl.Series:
        return self.frame[str(column)]

    def sample(self, column: int) -> list[str]:
        key = column, self.frame.height  # rows are only ever left out
        if key not in self._samples:
            self._samples[key] = sample_cells(self.cells(column))
        return self._samples[key]

    def as_text(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Some rows of the frame, with their line numbers, and with every cell as text."""
        rows = rows.with_columns(pl.exclude(LINE).cast(pl.String))
        if self.originals is None:
            return rows
        shared = [name for name in self.originals.columns if name in rows.columns]
        return rows.update(self.originals.select(shared), on=LINE)

    def leave_out(self, rows: pl.Series, why: str = "") -> None:
        """Drop the marked rows; with a reason, say so."""
        if rows.any():
            if why:
                count, line = counted(int(rows.sum()), "row"), self.frame[LINE].filter(rows)[0]
                self.notes.append(f"Left out {count} {why} (line {line}).")
            self.frame = self.frame.filter(~rows)
