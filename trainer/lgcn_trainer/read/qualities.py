"""Columns that mark other columns' values as good or not."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lgcn_runtime.tables import names
from lgcn_runtime.tables.quality import LIMIT_SIGNS, good_marks, is_verdict
from lgcn_trainer.read.grid import Grid
from lgcn_trainer.read.table import UNUSABLE, Column, ReadOptions

_QUALITY_PART = re.compile(r"[ ._/(-]*(?:quality|status|validity)\)?[ ._-]*", re.IGNORECASE)
_USUAL_GOOD_CODES = ("192", "0xC0", "0x80")


@dataclass(frozen=True, eq=False)
class Marks:
    name: str
    cells: pl.Series
    bad: NDArray[np.bool_]

    def strike(self, column: Column, rows: NDArray[np.intp] | slice = slice(None)) -> None:
        """Make unusable what is marked so. The column holds these `rows` of the file."""
        bad = self.bad[rows]
        said = self.cells[rows].filter(bad & np.isfinite(column.readings))
        for mark, count in said.rename("mark").value_counts().sort("mark").iter_rows():
            column.unusable[f"{self.name} {mark}"] += count
        column.readings[bad] = UNUSABLE


def read_marks(
    grid: Grid, index: int, options: ReadOptions, rows: NDArray[np.intp] | slice = slice(None)
) -> Marks:
    """What the marks mean is judged from these `rows` alone."""
    name = grid.layout.names[index]
    cells = grid.cells(index).cast(pl.String).str.strip_chars().fill_null("")
    good = good_marks(name, cells[rows].unique().to_list(), options.good)
    return Marks(name, cells, ~cells.is_in([*good, ""]).to_numpy())


def limit_marks(grid: Grid, others: list[int]) -> list[Marks]:
    """The columns that say that a value is only a limit."""
    signs = [i for i in others if grid.sample(i) and set(grid.sample(i)) <= LIMIT_SIGNS | {"="}]
    marks = {i: grid.cells(i).str.strip_chars().fill_null("") for i in signs}
    return [
        Marks(grid.layout.names[i], cells, cells.is_in(list(LIMIT_SIGNS)).to_numpy())
        for i, cells in marks.items()
    ]


def quality_columns(grid: Grid, others: list[int]) -> dict[int, list[int]]:
    """Each column of quality marks, with the columns that it judges."""
    titles, found = grid.layout.names, {}
    for index in others:
        if not names.mentions(titles[index], names.QUALITY_WORDS):
            continue
        marks = [mark.removesuffix(".0") for mark in grid.sample(index)]
        # Numbers under such a name may be a measured quality, or a pump's state.
        if 2 * sum(is_verdict(mark) or mark in _USUAL_GOOD_CODES for mark in marks) > len(marks):
            tag = _QUALITY_PART.sub("", titles[index])
            stems = [names.VALUE_SUFFIX.sub("", title) for title in titles]
            found[index] = [i for i in names.matches(tag, stems) if i != index] if tag else None
    plain = [index for index, judged in found.items() if judged is None]
    everything = [i for i in others if i not in found]
    return {
        index: judged if judged is not None else everything if len(plain) == 1 else [index - 1]
        for index, judged in found.items()
        if judged != []
    }
