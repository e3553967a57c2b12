"""`lgcn-train predict`: a model's estimates for the rows of files."""

import argparse
import sys

import numpy as np

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.storage.model_files import load_model
from lgcn_runtime.tables.names import matches, same_unit
from lgcn_trainer.commands.loading import load_table
from lgcn_trainer.commands.output import as_csv, remark
from lgcn_trainer.read.align import aligned
from lgcn_trainer.read.table import counted


def run(args: argparse.Namespace) -> None:
    model = load_model(args.model)
    table = load_table(args, [*model.input_names, *([model.running.name] if model.running else [])])
    used, notes = model.used, table.notes
    needed = [variable for variable, counts in zip(model.inputs, used, strict=True) if counts]
    columns = [table.column(variable.name) for variable in needed]
    for variable, column in zip(needed, columns, strict=True):
        if not same_unit(variable.unit, column.unit):
            notes.append(
                f"Warning: {column.name!r} is in {column.unit} here, but the model was trained on "
                f"{variable.unit}; nothing is converted."
            )
    rows = np.tile([variable.low for variable in model.inputs], (len(table), 1))
    if columns:
        rows[:, used] = aligned(table, columns, args.max_gap, notes)
    if model.remembers and table.times is None:
        notes.append(f"The rows have no times; taken as {format_duration(model.period)} apart.")
    whole = ~np.isnan(rows).any(axis=1)
    if not whole.all():
        notes.append(f"No estimate for {counted(int((~whole).sum()), 'row')} with a missing input.")
        if table.times is None and model.period:
            notes.append("With --period, as in training, a tag that is logged less often is held.")
    if model.running and matches(model.running.name, table.names):
        signal = aligned(table, [table.column(model.running.name)], args.max_gap, [])[:, 0]
        if (stopped := whole & ~model.running.holds(signal)).any():
            count = counted(int(stopped.sum()), "row")
            notes.append(f"No estimate for {count} of stops: the plant runs while {model.running}.")
            rows[stopped], whole[stopped] = np.nan, False
    elif model.running:
        notes.append(f"The data have no {model.running.name!r}, so stops get an estimate too.")
    if outside := int((model.clamp(rows) != rows).any(axis=1)[whole].sum()):
        notes.append(f"In {counted(outside, 'row')} an input was held to its training range.")
    estimates = model.predict(rows, table.times).reshape(len(rows), -1)
    for note in notes:
        remark(note)
    named = list(zip(model.target_names, estimates.T, strict=True))
    sys.stdout.buffer.write(as_csv(table, table.times, named))
    sys.stdout.buffer.flush()
