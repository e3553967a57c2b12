"""Lab results: read from a sheet, joined to the history, and counted once where they are held."""

from datetime import UTC
from pathlib import Path

import numpy as np

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.network.history import Floats
from lgcn_runtime.tables.dates import DAY
from lgcn_runtime.tables.delimited import delimit
from lgcn_runtime.tables.encoding import to_utf8
from lgcn_runtime.tables.labsheet import LabSheet, LabStyle, read_lab_rows
from lgcn_trainer.read.align import usual_step
from lgcn_trainer.read.files import ORDER_REMEDY, about
from lgcn_trainer.read.formats import is_parquet, parquet_grid, read_bytes
from lgcn_trainer.read.grid import LINE
from lgcn_trainer.read.table import ReadOptions, Table, counted
from lgcn_trainer.read.values import DECIMAL_REMEDY, missing_numbers
from lgcn_trainer.read.workbook import is_workbook, sheets, text_rows

MAX_LAB_BYTES = 32 * 2**20  # a sheet is read row by row; more belongs in the history's own columns
_HELD = 0.45  # with a greater share of rows that repeat the one before, the value is being held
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
        sheet = _parse(read_bytes(path), targets, style, options)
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
    return sheet


def _parse(data: bytes, targets: list[str], style: LabStyle, options: ReadOptions) -> LabSheet:
    if len(data) > MAX_LAB_BYTES:
        raise InputError(f"is past the limit of {MAX_LAB_BYTES // 2**20} MiB for a lab sheet")
    if is_parquet(data):
        grid = parquet_grid(data)
        rows = [list(grid.layout.names), *text_rows(grid.frame.drop(LINE))]
        return read_lab_rows(list(enumerate(rows)), targets, style)
    if not is_workbook(data):
        text = delimit(to_utf8(data, options.encoding, targets)[0])
        return read_lab_rows(list(text.rows()), targets, style, text.separator, spaced=text.spaced)
    found, problems = {}, []
    for name, frame in sheets(data):
        try:
            found[name] = read_lab_rows(list(enumerate(text_rows(frame), 1)), targets, style)
        except InputError as error:
            problems.append((frame.height, str(error)))
    if len(found) > 1:
        raise InputError(f"has results on the sheets {', '.join(found)}; put them on one")
    if not found:
        raise InputError(max(problems, default=(0, "is empty"))[1])
    return next(iter(found.values()))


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
    jumps = np.abs(np.diff(values[rows]))
    starts = np.flatnonzero(np.r_[True, jumps > 0])
    if len(starts) < 3 or 1 - len(starts) / len(rows) < _HELD:
        return values
    jumps = jumps[jumps > 0]
    # An instrument that reads in steps also repeats itself, but then moves by one step.
    stepped = len(jumps) >= 10 and np.mean(jumps < 1.5 * jumps.min()) > 0.8
    if stepped or np.median(np.diff(starts)) < 2:
        return values
    once = np.full(len(values), np.nan)
    once[rows[starts]] = values[rows[starts]]
    notes.append(
        f"{name!r} is held between results: its {len(rows):,} values count as {len(starts):,}, "
        "each at the row where it appears. If the samples were taken earlier, give the lab sheet "
        "with --lab."
    )
    return once
