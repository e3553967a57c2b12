"""From a table, and maybe a lab sheet, to the Dataset that training takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.text import name_key
from lgcn_runtime.network.history import Floats
from lgcn_runtime.tables.labsheet import LabSheet
from lgcn_runtime.tables.names import matches
from lgcn_trainer.base.dataset import Dataset, Mask
from lgcn_trainer.read.align import aligned, paced_rows
from lgcn_trainer.read.findings import findings, leaks
from lgcn_trainer.read.lab import add_device_results, counted_once, join_lab, read_lab
from lgcn_trainer.read.table import Column, ReadOptions, Table

_MOSTLY_MISSING = 0.4  # an input that is missing more often would cost too many rows


@dataclass(frozen=True, eq=False)
class Selection:
    table: Table
    dataset: Dataset
    lab: LabSheet | None
    notes: list[str]  # what was left out or judged, and warnings


def split_names(lists: Sequence[str], known: Sequence[str]) -> list[str]:
    """Names from `A,B` lists. A comma within a known name does not split it."""
    names, spellings = [], {_list_key(name): name for name in known}
    for text in lists:
        parts = text.split(",")
        while parts:
            sizes = range(min(len(parts), 8), 1, -1)
            size = next((n for n in sizes if _list_key(",".join(parts[:n])) in spellings), 1)
            name = ",".join(parts[:size]).strip()
            usual = spellings[_list_key(name)] if size > 1 else name
            names.append(name if name_key(name) == name_key(usual) else usual)
            del parts[:size]
    return [name for name in names if name]


def _list_key(name: str) -> str:
    return name_key(name.replace(",", ", "))


def select(
    table: Table,
    targets: Sequence[str],
    inputs: Sequence[str] = (),
    *,
    lab: Path | None = None,
    options: ReadOptions | None = None,
    trained: Mask | None = None,
) -> Selection:
    """With no `inputs`, every column that is usable in the `trained` rows and no target is one."""
    options, notes = options or ReadOptions(), list(table.notes)
    if not targets:
        raise InputError("--target needs the name of a column")
    sheet = None
    if lab:
        sheet = read_lab(lab, list(targets), table, options, notes)
        own = []
        for name in targets:
            for column in (table.columns[i] for i in matches(name, table.names)):
                own.append(column)
                if not add_device_results(sheet, name, column, table, notes):
                    notes.append(
                        f"{column.name!r} comes from the lab sheet; its column in the data is not "
                        "used."
                    )
        outputs = [
            Column(t, sheet.units.get(t, ""), join_lab(sheet, t, table, notes)) for t in targets
        ]
        truth = [column.readings for column in outputs]
    else:
        try:
            own = outputs = [table.column(name) for name in targets]
        except InputError as error:
            hint = "; for a separate lab sheet give --lab" * ("choose from" in str(error))
            raise InputError(f"{error}{hint}") from None
        truth = [column.values for column in outputs]
        if table.times is not None:
            truth = [counted_once(c.name, v, notes) for c, v in zip(outputs, truth, strict=True)]
    for column, values in zip(outputs, truth, strict=True):
        if np.isnan(values).all():
            raise InputError(f"the target {column.name!r} holds no numbers")
    chosen = [table.column(name) for name in inputs] or _candidates(table, own, notes)
    names = [column.name for column in (*chosen, *outputs)]
    if twice := next((c.name for c in chosen if c in own), None) or next(
        (n for n in names if names.count(n) > 1), None
    ):
        raise InputError(f"{twice!r} is named twice among the inputs and targets")
    if not chosen:
        raise InputError("the data have no numeric column to use as an input")
    rows, known = aligned(table, chosen, options.max_gap, notes), np.column_stack(truth)
    judged = known
    if trained is not None and not inputs:
        useful = trained & ~np.isnan(known).all(axis=1)
        if not np.isnan(rows[useful]).all():  # else training names the cause
            judged = np.where(trained[:, None], known, np.nan)
    usable = _usable_inputs(chosen, rows, judged, bool(inputs), notes)
    if not usable.all():
        chosen, rows = [c for c, keep in zip(chosen, usable, strict=True) if keep], rows[:, usable]
    units = {c.name: c.unit for c in (*own, *chosen, *outputs) if c.unit}
    kept = paced_rows(table, chosen, np.asarray(~np.isnan(known).all(axis=1)), notes)
    times = None if table.times is None else table.times[kept]
    input_names, target_names = (tuple(c.name for c in part) for part in (chosen, outputs))
    dataset = Dataset(times, rows[kept], known[kept], input_names, target_names, units)
    notes += findings(table, [*chosen, *outputs], outputs) + leaks(dataset)
    return Selection(table, dataset, sheet, notes)


def _candidates(table: Table, targets: list[Column], notes: list[str]) -> list[Column]:
    chosen = []
    for column in table.columns:
        if column not in targets:
            first = column.readings[0]
            counts = (
                first in (0, 1) and len(table) > 2 and column.readings[-1] == first + len(table) - 1
            )
            if counts and (np.diff(column.readings) == 1).all():
                notes.append(f"{column.name!r} only numbers the rows, so it is not an input.")
            else:
                chosen.append(column)
    if table.text_columns:
        notes.append(f"Text, so not inputs: {', '.join(map(repr, table.text_columns))}.")
    return chosen


def _usable_inputs(
    columns: list[Column], rows: Floats, truth: Floats, named: bool, notes: list[str]
) -> np.ndarray:
    """Leave out what is too often missing, unless the user asked for it."""
    labelled = ~np.isnan(truth).all(axis=1)
    missing = np.isnan(rows)[labelled]
    missing = missing[~missing.all(axis=1)]
    if not len(missing):
        raise InputError("no row has both a target value and inputs")
    shares = missing.mean(axis=0)
    for column, share in zip(columns, shares, strict=True):
        if named and share == 1:
            raise InputError(f"the input {column.name!r} has no value in any row with a target")
        if not named and share > max(_MOSTLY_MISSING, shares.min()):
            notes.append(
                f"{column.name!r} is missing in {share:.0%} of the rows, so it is not an input "
                "unless --inputs names it."
            )
    return np.asarray(named | (shares <= max(_MOSTLY_MISSING, shares.min())))
