"""Lab results: read from a sheet, joined to the history, and counted once where they are held."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC
from pathlib import Path

import numpy as np

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import LabResult
from lgcn_runtime.network.history import Floats
from lgcn_runtime.tables.dates import DAY
from lgcn_runtime.tables.delimited import delimit
from lgcn_runtime.tables.encoding import to_utf8
from lgcn_runtime.tables.labsheet import LabSheet, LabStyle, read_lab_text, read_lab_workbook
from lgcn_runtime.tables.magnitudes import held_repeats
from lgcn_runtime.tables.names import matches, same_unit, tidy
from lgcn_trainer.read.align import usual_step
from lgcn_trainer.read.files import ORDER_REMEDY, about
from lgcn_trainer.read.formats import is_parquet, parquet_grid, read_bytes
from lgcn_trainer.read.grid import LINE
from lgcn_trainer.read.table import Column, Part, ReadOptions, Table, counted
from lgcn_trainer.read.values import DECIMAL_REMEDY, missing_numbers
from lgcn_trainer.read.workbook import is_workbook, sheets, text_rows

MAX_LAB_BYTES = 32 * 2**20  # a sheet is read row by row; more belongs in the history's own columns
_SHOWN_PROBLEMS = 5


def read_lab(
    path: Path, targets: list[str], table: Table, options: ReadOptions, notes: list[str]
) -> LabSheet:
    """The sheet, on the same clock as the history."""
    if table.times is None or not table.dated:
        raise InputError("--lab joins results by their sample time, but the data have no dates")
    style = LabStyle(
        options.day_first, options.timezone or UTC, options.decimal, missing_numbers(options),
        ORDER_REMEDY, DECIMAL_REMEDY,
    )  # fmt: skip
    with about(path):
        data = _lab_bytes(path)
        if is_parquet(data) or is_workbook(data):
            sheet = read_lab_workbook(_sheets(data), targets, style)
        else:
            sheet = read_lab_text(data, targets, style, options.encoding)
        if not sheet.results:
            raise InputError("; ".join(["has no usable results", *sheet.problems[:1]]))
        if not options.timezone and (sheet.unzoned if table.zone else sheet.zoned):
            raise InputError(
                "only one of the data and the lab sheet states its zone; give --timezone"
            )
        if sheet.dates_only and usual_step(table.times) < DAY / 2:
            raise InputError("has dates but no times of day; give the time of each sample")
    notes += [f"{path.name}, {problem}; left out." for problem in sheet.problems[:_SHOWN_PROBLEMS]]
    if (more := len(sheet.problems) - _SHOWN_PROBLEMS) > 0:
        notes.append(f"{path.name}: {counted(more, 'more row')} left out for such reasons.")
    notes += [f"{path.name}: {note}" for note in sheet.notes]
    if shift := options.lab_offset:
        sheet.results = [replace(result, time=result.time + shift) for result in sheet.results]
        sheet.reported = [None if known is None else known + shift for known in sheet.reported]
    return sheet


def _lab_bytes(path: Path) -> bytes:
    data = read_bytes(path)
    if len(data) > MAX_LAB_BYTES:
        raise InputError(f"is past the limit of {MAX_LAB_BYTES // 2**20} MiB for a lab sheet")
    return data


def _sheets(data: bytes) -> Iterator[tuple[str, list[list[str]]]]:
    if is_parquet(data):
        grid = parquet_grid(data)
        yield "", [list(grid.layout.names), *text_rows(grid.frame.drop(LINE))]
    else:
        yield from ((name, list(text_rows(frame))) for name, frame in sheets(data))


def names_with_commas(path: Path, options: ReadOptions) -> list[str]:
    """The cells of a lab sheet that a list of targets must not be split within."""
    rows: list[list[str]] = []
    with contextlib.suppress(InputError):  # `read_lab` says what is wrong
        data = _lab_bytes(path)
        if is_parquet(data) or is_workbook(data):
            rows = [row for _, sheet in _sheets(data) for row in sheet]
        else:
            rows = [row for _, row in delimit(to_utf8(data, options.encoding)[0]).rows()]
    return [tidy(cell) for cell in {cell for row in rows for cell in row if "," in cell}]


def add_device_results(
    sheet: LabSheet, target: str, column: Column, table: Table, notes: list[str]
) -> bool:
    """Add the results that a file pulled from a device has, and the sheet has not. Whether any is.

    A historian's own column is no such source: it has the sheet's results once more, but late.
    """
    assert table.times is not None
    known = np.array(sorted((r.time, r.value) for r in sheet.results if r.target == target))
    added = False
    for part in table.parts:
        own = [list(part.logged.values())[i] for i in matches(column.name, list(part.logged))]
        if not own or not _is_from_a_device(part, table, column, own[0], known):
            continue
        if not same_unit(column.unit, sheet.units.get(target, "")):
            raise InputError(
                f"{part.name} has {target!r} in {column.unit}, and the lab sheet in "
                f"{sheet.units[target]}"
            )
        times = part.times[own[0]]
        values = column.values[table.times.searchsorted(times)]
        times, values = times[~np.isnan(values)], values[~np.isnan(values)]
        new = ~held_repeats(values) & ~_are_known(times, values, known, usual_step(part.times))
        pairs = zip(times[new].tolist(), values[new].tolist(), strict=True)
        sheet.results += [LabResult(target, time, value) for time, value in pairs]
        sheet.reported += [None] * int(new.sum())
        if len(times):
            added = True
            notes.append(
                f"{part.name} adds {counted(int(new.sum()), 'result')} of {target!r} to the lab "
                "sheet's" + ("." if new.all() else f"; its other {(~new).sum():,} are repeats.")
            )
    return added


def _is_from_a_device(
    part: Part, table: Table, column: Column, logged: np.ndarray, known: Floats
) -> bool:
    """A spreadsheet may have saved it again; then it shows as inputs with results that the first
    export has not, or that begin after the sheet's last."""
    if len(part.logged) < 2:
        return False
    if not all(matches(column.name, list(other.logged)) for other in table.parts):
        return True
    after_the_sheet = not len(known) or part.times[0] > known[-1, 0]
    return bool(logged.mean() <= 0.5 and (part.pulled or after_the_sheet))


def _are_known(times: Floats, values: Floats, known: Floats, step: float) -> np.ndarray:
    """Which results are the sheet's: on the scan next to one, or near it with the same value."""
    if not len(known):
        return np.zeros(len(times), bool)
    after = known[:, 0].searchsorted(times).clip(max=len(known) - 1)
    before = (after - 1).clip(min=0)
    nearest = np.where(times - known[before, 0] < known[after, 0] - times, before, after)
    distance = np.abs(known[nearest, 0] - times)
    interval = usual_step(known[:, 0]) or DAY
    same = np.isclose(known[nearest, 1], values, rtol=1e-6)
    return np.asarray(
        (distance < min(step, interval / 4) + 1e-3) | (same & (distance < interval / 2))
    )


def join_lab(sheet: LabSheet, target: str, table: Table, notes: list[str]) -> Floats:
    """A value for the last row at or before each sample time; NaN for the other rows."""
    times = table.times
    assert times is not None
    own = [result for result in sheet.results if result.target == target]
    latest = {result.time: result.value for result in own}  # a later row corrects an earlier one
    if not latest:
        raise InputError(f"the lab sheet has no results for {target!r}")
    if len(latest) < len(own):
        notes.append(
            f"{counted(len(own) - len(latest), 'lab result')} repeated or corrected others."
        )
    taken, values = np.array(list(latest.items())).T
    rows = np.asarray(times.searchsorted(taken, "right")) - 1
    # Rows of tags with their own times come in bursts, so the longer steps are the usual ones.
    steps = np.diff(times) if len(times) > 1 else np.zeros(1)
    reach = 2 * float(np.quantile(steps, 0.99, method="lower"))
    near = (rows >= 0) & (taken - times[rows] <= reach)
    if not near.any():
        raise InputError(
            f"no lab result falls within the data: they run from {table.time_text(times[0])} to "
            f"{table.time_text(times[-1])}, and the samples from {table.time_text(taken.min())} "
            f"to {table.time_text(taken.max())}"
        )
    if not near.all():
        notes.append(
            f"Left out {counted(int((~near).sum()), 'lab result')} with no row of data in the "
            f"{format_duration(reach)} before the sample."
        )
    counts = np.bincount(rows[near], minlength=len(times))
    sums = np.bincount(rows[near], values[near], len(times))
    if (counts > 1).any():
        notes.append("Lab results that fall on the same row of data were averaged.")
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def counted_once(name: str, values: Floats, notes: list[str]) -> Floats:
    """Keep only the first row of each run, if the export repeats a lab value until the next."""
    rows = np.flatnonzero(~np.isnan(values))
    starts = np.flatnonzero(~held_repeats(values[rows], mostly_held=True))
    if len(starts) == len(rows):
        return values
    once = np.full(len(values), np.nan)
    once[rows[starts]] = values[rows[starts]]
    notes.append(
        f"{name!r} is held between results: its {len(rows):,} values count as {len(starts):,}, "
        "each at the row where it appears. If the samples were taken earlier, give the lab sheet "
        "with --lab."
    )
    return once
