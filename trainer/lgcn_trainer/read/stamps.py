"""A grid's cells for the shared rules for times, with polars reading the many dates and clocks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lgcn_runtime.network.history import Floats
from lgcn_runtime.tables.cells import Times, cell_stamp, on_days, written_clocks, written_stamps
from lgcn_runtime.tables.dates import (
    STAMP,
    is_date,
    read_clock,
    read_dates,
    read_fraction,
    split_stamp,
)
from lgcn_runtime.tables.layout import Layout
from lgcn_trainer.read.grid import LINE, Grid, sample_cells
from lgcn_trainer.read.values import read_column

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T])\d\d:\d\d(:\d\d(?:\.\d+)?)?(Z|[-+]\d\d:\d\d)?")
_PLAIN_CLOCK = re.compile(r" \d\d:\d\d:\d\d$")
_FEW_CELLS = 1000  # fewer are read one by one


@dataclass(frozen=True)
class GridCells:
    grid: Grid

    @property
    def layout(self) -> Layout:
        return self.grid.layout

    def sample(self, column: int) -> list[str]:
        cells = self.grid.cells(column)
        sample = self.grid.sample(column)
        return sample if cells.dtype == pl.String else [c.removesuffix(".0") for c in sample]

    def texts(self, column: int) -> list[str]:
        return self._text(column).str.strip_chars().fill_null("").to_list()

    def blank(self, column: int) -> NDArray[np.bool_]:
        cells = self.grid.cells(column).cast(pl.String)
        return cells.str.strip_chars().fill_null("").eq("").to_numpy()

    def distinct(self, columns: Sequence[int]) -> int:
        return self.grid.frame.n_unique([str(index) for index in columns])

    def numbers(self, column: int) -> Floats:
        comma = any("," in cell for cell in self.sample(column))
        return read_column(self.grid, column, "," if comma else ".").values

    def stamps(self, column: int, day_first: bool | None) -> Times:
        return _stamps(self._text(column), day_first)

    def clocks(self, column: int) -> Times:
        distinct, places = _distinct(self._text(column))
        return written_clocks(distinct).take(places)

    def _text(self, column: int) -> pl.Series:
        cells = self.grid.cells(column)
        if cells.dtype == pl.String:
            return cells
        text = self.grid.as_text(self.grid.frame.select(LINE, cells.name))[cells.name]
        return text.str.strip_suffix(".0")


def _distinct(cells: pl.Series) -> tuple[list[str], NDArray[np.intp]]:
    """The different cells, and each row's place among them."""
    cells = cells.fill_null("")
    distinct = cells.unique(maintain_order=True)
    places = cells.replace_strict(distinct, np.arange(len(distinct)), return_dtype=pl.Int64)
    return distinct.str.strip_chars().to_list(), places.to_numpy().astype(np.intp)


def _stamps(cells: pl.Series, day_first: bool | None) -> Times:
    sample = sample_cells(cells)
    if sample and (iso := _ISO.fullmatch(sample[0])):
        zone = "" if not iso[3] else "Z" if iso[3] == "Z" else "%:z"
        pattern = f"%Y-%m-%d{iso[1]}%H:%M{':%S%.f' if iso[2] else ''}{zone}"
        if iso[2] and not any("." in cell for cell in sample):
            pattern = pattern.replace("%.f", "")  # much faster
        parsed = cells.str.to_datetime(pattern, time_unit="us", strict=False, cache=False)
        walls = parsed.to_physical().to_numpy() / 1e6
        walls[np.abs(walls - 2.5e9) > 4.7e9] = np.nan  # outside 1900 to 2200
        times = Times(walls, np.zeros(len(walls)) if zone else None)
        rows = np.flatnonzero(np.isnan(walls) & cells.is_not_null().to_numpy())
        if not len(rows):
            return times
        others = _split_stamps(cells.gather(rows), day_first)
        return _patched(replace(times, day_first=others.day_first), rows, others)
    return _split_stamps(cells, day_first)


def _patched(times: Times, rows: NDArray[np.intp], others: Times) -> Times:
    times.walls[rows] = others.walls
    if times.offsets is None and others.offsets is None:
        return times
    stated = np.full(len(times.walls), np.nan) if times.offsets is None else times.offsets
    stated[rows] = np.nan if others.offsets is None else others.offsets
    return replace(times, offsets=stated)


def _split_stamps(cells: pl.Series, day_first: bool | None) -> Times:
    """Dates and clocks repeat far more than whole stamps do, so each is read only once."""
    if len(cells) < _FEW_CELLS:
        return written_stamps(cells.str.strip_chars().fill_null("").to_list(), day_first)
    if all(_PLAIN_CLOCK.search(cell) for cell in sample_cells(cells) if split_stamp(cell)):
        date, clocks = _split_plain(cells)
    else:
        date, clocks = _split_any(cells)
    lengths, runs = date.rle().struct.unnest()
    written = runs.unique(maintain_order=True).drop_nulls().to_list()
    # What is left of some spellings is no date; such cells are read whole.
    no_dates = [text for text in written if not is_date(text)]
    unsplit = np.repeat(runs.is_in(no_dates).fill_null(True).to_numpy(), lengths.to_numpy())
    unsplit |= np.isnan(clocks.walls)
    odd = np.flatnonzero(unsplit & cells.is_not_null().to_numpy())
    distinct, places = _distinct(cells.gather(odd))
    others = [cell_stamp(cell) for cell in distinct]
    other_dates = dict.fromkeys(stamp.date for stamp in others if stamp)
    days, order = read_dates([*written, *other_dates], day_first)
    walls = np.repeat(_looked_up(runs, days), lengths.to_numpy()) + clocks.walls
    times = Times(walls, clocks.offsets, day_first=order)
    return _patched(times, odd, on_days(others, days).take(places))


def _split_plain(cells: pl.Series) -> tuple[pl.Series, Times]:
    """The quick way, for stamps that end like 22:30:00. Any other cell gets no date."""
    cell = pl.first()
    # polars reads a whole ISO stamp faster than a time of day alone.
    stamp = pl.lit("1970-01-01") + cell.str.tail(9)
    clock = stamp.str.to_datetime("%Y-%m-%d %H:%M:%S", time_unit="ms", strict=False, cache=False)
    fits = clock.is_not_null() & cell.str.tail(9).str.starts_with(" ")
    date, milliseconds = cells.to_frame().select(
        date=pl.when(fits).then(cell.str.head(-9)), clock=clock.to_physical()
    )
    return date, Times(milliseconds.to_numpy() / 1e3)


def _split_any(cells: pl.Series) -> tuple[pl.Series, Times]:
    date, clock, fraction, suffix = (
        cells.str.strip_chars().str.extract_groups(STAMP).struct.unnest()
    )
    date = date.set(fraction.is_not_null() & ~clock.str.contains(r"[:.h].*[:.]"), None)
    clock = clock + "|" + suffix.fill_null("")
    clocks = {
        c: read for c in clock.unique().drop_nulls() if (read := read_clock(*c.split("|", 1)))
    }
    fractions = {text: read_fraction(text) for text in fraction.unique().drop_nulls()}
    seconds = _looked_up(clock, {text: read[0] for text, read in clocks.items()})
    seconds += np.nan_to_num(_looked_up(fraction, fractions))
    stated = {text: read[1] for text, read in clocks.items() if read[1] is not None}
    return date, Times(seconds, _looked_up(clock, stated) if stated else None)


def _looked_up(cells: pl.Series, table: dict[str, float] | dict[str, int]) -> Floats:
    if not table:
        return np.full(len(cells), np.nan)
    numbers = {key: float(value) for key, value in table.items()}
    found = cells.replace_strict(numbers, default=None, return_dtype=pl.Float64)
    return found.to_numpy(writable=True)
