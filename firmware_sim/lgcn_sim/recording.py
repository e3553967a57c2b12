"""A plant's own history and lab results, read as the trainer reads them, for replay."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.errors import InputError
from lgcn_sim.circuit import Floats
from lgcn_sim.replay import Recording, Result
from lgcn_trainer.read.align import aligned, paced_rows, usual_step
from lgcn_trainer.read.files import read_table
from lgcn_trainer.read.lab import counted_once, read_lab
from lgcn_trainer.read.selection import split_names
from lgcn_trainer.read.table import ReadOptions, Table

_MOST_TAGS = 2000  # with the results and the spare registers, well within a Modbus table
_MOST_TARGETS = 100
_STEP_WITHOUT_TIMES = 10.0  # s
_LONGEST_GAP = 10  # steps; a longer one is passed over, since nobody wants to sit through it

_Results = dict[str, list[tuple[float, float | None, float]]]  # sampled, reported, value


def read_recording(
    paths: Sequence[Path],
    lab: Path | None,
    targets: Sequence[str],
    lab_delay: float,
    options: ReadOptions,
) -> Recording:
    """`lab_delay` is for results of which the sheet does not say when they were reported."""
    table = read_table(list(paths), options)
    if table.times is None:
        table.times = _STEP_WITHOUT_TIMES * np.arange(len(table), dtype=np.float64)
    notes = list(table.notes)
    if lab:
        results = _from_sheet(lab, targets, table, options, notes)
    else:
        results = _from_columns(split_names(targets, table.names), table, notes)
    own = []
    for name in results:
        with suppress(InputError):
            own.append(table.column(name))
    columns = [c for c in table.columns if c not in own and not np.isnan(c.values).all()]
    if not 0 < len(columns) <= _MOST_TAGS:
        raise InputError(f"{paths[0]}: has {len(columns)} tags; 1 to {_MOST_TAGS} can be replayed")

    kept = paced_rows(table, columns, np.zeros(len(table), dtype=np.bool_), notes)
    times, rows = table.times[kept], aligned(table, columns, options.max_gap, notes)[kept]
    known = np.count_nonzero(~np.isnan(rows), axis=1)
    # From the first of the fullest rows, and without those that only a lab value has put there.
    shown = (np.arange(len(rows)) >= known.argmax()) & (known > 0)
    times, rows = times[shown], rows[shown]
    step = usual_step(times) or _STEP_WITHOUT_TIMES
    spans = np.diff(times, append=times[-1] + step)
    gaps = spans > _LONGEST_GAP * step
    if gaps.any():
        notes.append(f"Gaps of over {format_duration(_LONGEST_GAP * step)} are passed over.")
    ends = np.cumsum(np.where(gaps, step, spans))
    placed = {name: _placed(each, times, ends, lab_delay) for name, each in results.items()}
    if lab and not any(placed.values()):
        raise InputError(
            f"{lab}: no sample falls within the history, which runs from "
            f"{table.time_text(times[0])} to {table.time_text(times[-1])}"
        )
    names, units = [c.name for c in columns], [c.unit for c in columns]
    return Recording(names, units, rows, ends, step, placed, notes)


def _from_sheet(
    path: Path, targets: Sequence[str], table: Table, options: ReadOptions, notes: list[str]
) -> _Results:
    names = split_names(targets, ()) or _result_columns(path, table, options)
    sheet = read_lab(path, names, table, options, notes)
    results: _Results = {}
    for result, reported in zip(sheet.results, sheet.reported, strict=True):
        results.setdefault(result.target, []).append((result.time, reported, result.value))
    return results


def _result_columns(path: Path, table: Table, options: ReadOptions) -> list[str]:
    """Whatever in the sheet can be read as results."""
    try:
        names = read_table(path, replace(options, time=None, sheet=None, period=None)).names
    except InputError as error:
        raise InputError(f"{error}; if it is a lab sheet, name its results with --target") from None
    found, problem = [], InputError(f"{path}: name its results with --target")
    for name in names[:_MOST_TARGETS]:
        try:
            read_lab(path, [name], table, options, [])
            found.append(name)
        except InputError as error:
            problem = error
    if not found:
        raise problem
    return found


def _from_columns(names: Sequence[str], table: Table, notes: list[str]) -> _Results:
    assert table.times is not None
    results: _Results = {}
    for column in map(table.column, names):
        values = counted_once(column.name, column.values, notes)
        rows = np.flatnonzero(~np.isnan(values))
        results[column.name] = [(float(table.times[i]), None, float(values[i])) for i in rows]
    return results


def _placed(
    results: Sequence[tuple[float, float | None, float]], times: Floats, ends: Floats, delay: float
) -> list[Result]:
    """Each sample is put in the middle of its row's showing, so that a scan of that row is near."""
    delays = [reported - sampled for sampled, reported, _ in results if reported is not None]
    usual = float(np.median(delays)) if delays else delay
    placed = []
    for sampled, reported, value in results:
        row = int(times.searchsorted(sampled, "right")) - 1
        start = float(ends[row - 1]) if row > 0 else 0.0
        if row >= 0 and sampled - times[row] < (span := float(ends[row]) - start):
            late = usual if reported is None else reported - sampled
            placed.append(Result(start + span / 2 + max(late, 0.0), start + span / 2, value))
    return sorted(placed, key=lambda result: result.reported)
