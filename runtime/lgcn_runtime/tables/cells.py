"""A table's cells, as the rules for times ask for them.

The device keeps a sheet in lists and the trainer keeps an export in polars. Both answer these few
questions, so a way to write a time that one of them reads, the other reads too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.tables.dates import DAY, Stamp, day_number_stamp, read_dates, split_stamp
from lgcn_runtime.tables.layout import Layout
from lgcn_runtime.tables.numbers import spelling

Floats = NDArray[np.float64]
SAMPLE_CELLS = 60


@dataclass(frozen=True, eq=False)
class Times:
    """For each row a wall time, NaN where there is none, and any offset that the cell states."""

    walls: Floats
    offsets: Floats | None = None
    dated: bool = True
    day_first: bool | None = None  # what the dates showed or needed

    def take(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> "Times":
        stated = None if self.offsets is None else self.offsets[rows]
        return replace(self, walls=self.walls[rows], offsets=stated)


class Cells(Protocol):
    @property
    def layout(self) -> Layout: ...

    def sample(self, column: int) -> list[str]:
        """Some filled cells from all over the column, in their order."""

    def texts(self, column: int) -> list[str]:
        """Every cell, stripped."""

    def blank(self, column: int) -> NDArray[np.bool_]: ...

    def distinct(self, columns: Sequence[int]) -> int:
        """How many different rows these columns make."""

    def numbers(self, column: int) -> Floats: ...

    def stamps(self, column: int, day_first: bool | None) -> Times:
        """The cells as dates, with or without a time of day."""

    def clocks(self, column: int) -> Times:
        """The cells as times of day."""


def sample_places(size: int) -> NDArray[np.intp]:
    """Rows from the first to the last, at uneven steps: an even step might meet only one tag."""
    if size <= SAMPLE_CELLS:
        return np.arange(size)
    order = np.arange(SAMPLE_CELLS - 1)
    places = (order + order**2 * 0.618034 % 1) * (size - 1) / (SAMPLE_CELLS - 1)
    return np.unique(np.append(places.astype(np.intp), size - 1))


def cell_stamp(cell: str) -> Stamp | None:
    """In a column of dates, a cell that lost its format is a spreadsheet's day number."""
    if stamp := split_stamp(cell):
        return stamp
    return day_number_stamp(number.with_point) if (number := spelling(cell)) else None


def written_stamps(texts: Sequence[str], day_first: bool | None) -> Times:
    stamps = [cell_stamp(text) for text in texts]
    days, order = read_dates(dict.fromkeys(stamp.date for stamp in stamps if stamp), day_first)
    return replace(on_days(stamps, days), day_first=order)


def written_clocks(texts: Sequence[str]) -> Times:
    return on_days([split_stamp(text, clock_alone=True) for text in texts], {"": 0})


def on_days(stamps: Sequence[Stamp | None], days: dict[str, int]) -> Times:
    walls = [days[s.date] + (s.clock or 0) if s and s.date in days else np.nan for s in stamps]
    offsets = np.array([np.nan if not s or s.offset is None else s.offset for s in stamps], float)
    return Times(np.array(walls, float), None if np.isnan(offsets).all() else offsets)


def is_midnight(cell: str) -> bool:
    """Whether a cell of a column of dates tells no time of day, or tells 00:00."""
    stamp = cell_stamp(cell)
    return not (stamp and stamp.clock and stamp.clock % DAY)


@dataclass(frozen=True)
class ListCells:
    layout: Layout
    columns: Sequence[list[str]]  # stripped

    def sample(self, column: int) -> list[str]:
        filled = [cell for cell in self.columns[column] if cell]
        return [filled[row] for row in sample_places(len(filled))]

    def texts(self, column: int) -> list[str]:
        return self.columns[column]

    def blank(self, column: int) -> NDArray[np.bool_]:
        return np.array([not cell for cell in self.columns[column]], bool)

    def distinct(self, columns: Sequence[int]) -> int:
        return len(set(zip(*(self.columns[index] for index in columns), strict=True)))

    def numbers(self, column: int) -> Floats:
        mark = "," if any("," in cell for cell in self.sample(column)) else "."
        spelled = map(spelling, self.columns[column])
        return np.array([number.value(mark) if number else np.nan for number in spelled], float)

    def stamps(self, column: int, day_first: bool | None) -> Times:
        return written_stamps(self.columns[column], day_first)

    def clocks(self, column: int) -> Times:
        return written_clocks(self.columns[column])
