"""Plant exports of any common form, as one table of numbers in time order.

formats  the file as a grid of cells under column names
shapes   wide, long or paired, as series of readings (timing, tags, values, qualities)
merge    sorted, without repeats, and joined
align    held from one reading to the next, for selection to make a Dataset
"""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.files import PathLike
from lgcn_runtime.base.text import name_key
from lgcn_runtime.tables.dates import AmbiguousDates
from lgcn_trainer.read.formats import load_grid
from lgcn_trainer.read.merge import in_order, joined, stacked
from lgcn_trainer.read.series import Series
from lgcn_trainer.read.shapes import shape
from lgcn_trainer.read.table import Part, ReadOptions, Table, check_size
from lgcn_trainer.read.utc import to_utc
from lgcn_trainer.read.values import mark_garbage

__all__ = ["ReadOptions", "Table", "read_table"]

ORDER_REMEDY = "give --day-first or --month-first"
_PULLED_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z")


@dataclass(frozen=True)
class _File:
    path: PathLike
    table: Table
    day_first: bool | None
    pulled: bool = False


def read_table(paths: PathLike | Sequence[PathLike], options: ReadOptions | None = None) -> Table:
    """Read one file, or several as one. Raises `InputError` with the file's name and the remedy."""
    options = options or ReadOptions()
    files = _read_files(paths if isinstance(paths, list | tuple) else [paths], options)  # type: ignore[list-item]
    tables = [file.table for file in files]
    notes = [
        note if len(files) == 1 else f"{Path(file.path).name}: {note}"
        for file in files
        for note in dict.fromkeys(file.table.notes)
    ]
    table = replace(
        tables[0],
        text_columns=list(dict.fromkeys(name for t in tables for name in t.text_columns)),
        sources=[source for t in tables for source in t.sources],
        notes=notes,
    )
    table.parts = [
        Part(Path(file.path).name, times, _logged(file.table), file.pulled)
        for file in files
        if (times := file.table.times) is not None and (len(files) > 1 or file.pulled)
    ]
    if len(files) > 1:
        _join_files(table, files)
    for column in table.columns:
        mark_garbage(column)
    if table.times is None and options.period:
        table.times = np.arange(len(table), dtype=np.float64) * options.period
    elif options.period:
        table.notes.append("--period was not used, since the rows have times.")
    return table


def _logged(table: Table) -> dict[str, NDArray[np.bool_]]:
    return {column.name: np.isfinite(column.readings) for column in table.columns}


@contextlib.contextmanager
def about(path: PathLike) -> Iterator[None]:
    """Put the file's name before any refusal."""
    try:
        yield
    except AmbiguousDates as error:
        raise AmbiguousDates(f"{path}: {error}; {ORDER_REMEDY}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_files(paths: Sequence[PathLike], options: ReadOptions) -> list[_File]:
    """A file whose dates leave the order of day and month open follows the others."""
    files: dict[int, _File] = {}
    doubts = {}
    for index, path in enumerate(paths):
        try:
            files[index] = _read_file(path, options, len(paths) == 1)
        except AmbiguousDates as error:
            doubts[index] = error
        tables = [file.table for file in files.values()]
        check_size(sum(len(table) * len(table.columns) for table in tables), 1)
    orders = {file.day_first for file in files.values()} - {None}
    for index, doubt in doubts.items():
        if len(orders) != 1:
            raise doubt
        files[index] = _read_file(paths[index], replace(options, day_first=True in orders), False)
    return [files[index] for index in range(len(paths))]


def _read_file(path: PathLike, options: ReadOptions, alone: bool) -> _File:
    with about(path), np.errstate(over="ignore"):  # a sentinel may be the greatest number there is
        grid = load_grid(Path(path), options)
        shaped, notes = shape(grid, options, alone=alone), grid.notes
        series = [one for one in shaped.series if one.columns and len(one.columns[0].readings)]
        if not any(np.isfinite(c.readings).any() for one in series for c in one.columns):
            said = sum((c.unusable for one in series for c in one.columns), Counter[str]())
            raise InputError(
                "has no rows of numbers"
                + "".join(f", only {word!r}" for word, _ in said.most_common(1))
            )
        _name_apart(series, notes)
        table = Table(None, series[0].columns, text_columns=shaped.text_columns, notes=notes)
        table.sources = [f"{path}: {grid.form}; {shaped.form}"]
        stamps = [one.times for one in series if one.times]
        if not stamps:
            return _File(path, table, None)
        table.dated = stamps[0].dated
        stated = {times.offsets is not None for times in stamps}
        if len(stated) > 1 and not options.timezone:
            raise InputError("some times state their zone and others do not; give --timezone")
        table.zone = options.timezone or (UTC if True in stated else None) if table.dated else None
        parts = [
            in_order(to_utc(times, options.timezone, notes), one.columns, bool(table.zone), notes)
            for one, times in zip(series, stamps, strict=True)
        ]
        table.times, table.columns = joined(parts, notes)
        order = next((t.day_first for t in stamps if t.day_first is not None), None)
        pulled = grid.layout.names[0] == "time" and _PULLED_TIME.fullmatch(str(grid.cells(0)[0]))
        return _File(path, table, order, bool(pulled) and len(series) == 1)


def _name_apart(series: list[Series], notes: list[str]) -> None:
    """Columns with one name get their place added, so that none is taken for the other."""
    columns = [column for one in series for column in one.columns]
    counts, seen = Counter(column.name for column in columns), Counter[str]()
    for column in columns:
        if counts[name := column.name] > 1:
            seen[name] += 1
            column.name = f"{name} #{seen[name]}"
            notes.append(
                f"{counts[name]} columns are called {name!r}; they are numbered #1, #2, ..."
            )


def _join_files(table: Table, files: list[_File]) -> None:
    first = files[0]
    for file in files[1:]:
        if (file.table.times is None, file.table.dated) != (table.times is None, table.dated):
            raise InputError(f"only one of {first.path} and {file.path} has dates")
        if (file.table.zone is None) != (table.zone is None):
            raise InputError(
                f"only one of {first.path} and {file.path} states its time zone; give --timezone"
            )
    if table.dated:
        parts = [(f.table.times, f.table.columns) for f in files if f.table.times is not None]
        table.times, table.columns = joined(parts, table.notes)
        return
    if table.times is not None:
        raise InputError("files with times but no dates cannot be joined; give one at a time")
    for file in files[1:]:
        if odd := set(map(name_key, table.names)) ^ set(map(name_key, file.table.names)):
            raise InputError(
                f"only one of {first.path} and {file.path} has a column {min(odd)!r}; "
                "files with no times must have the same columns"
            )
    table.columns = [stacked([f.table.column(name) for f in files]) for name in table.names]
