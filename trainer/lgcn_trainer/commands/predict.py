"""`lgcn-train predict`: a model's estimates for the rows of files."""

import argparse
import sys

import numpy as np

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.storage.model_files import load_model
from lgcn_runtime.tables.names import same_unit
from lgcn_trainer.commands.loading import load_table
from lgcn_trainer.commands.output import as_csv, remark
from lgcn_trainer.read.align import aligned
from lgcn_trainer.read.table import counted


def run(args: argparse.Namespace) -> None:
    model = load_model(args.model)
    table = load_table(args)
    columns, notes = [table.column(name) for name in model.input_names], table.notes
    for variable, column in zip(model.inputs, columns, strict=True):
        if not same_unit(variable.unit, column.unit):
            notes.append(
                f"Warning: {column.name!r} is in {column.unit} here, but the model was trained on "
                f"{variable.unit}; nothing is converted."
            )
    rows = aligned(table, columns, args.max_gap, notes)
    if model.history and table.times is None:
        notes.append(f"The rows have no times; taken as {format_duration(model.period)} apart.")
    whole = ~np.isnan(rows).any(axis=1)
    if not whole.all():
        notes.append(f"No estimate for {counted(int((~whole).sum()), 'row')} with a missing input.")
        if table.times is None and model.period:
            notes.append("With --period, as in training, a tag that is logged less often is held.")
    if outside := int((model.clamp(rows) != rows).any(axis=1)[whole].sum()):
        notes.append(f"In {counted(outside, 'row')} an input was held to its training range.")
    estimates = model.predict(rows, table.times).reshape(len(rows), -1)
    for note in notes:
        remark(note)
    named = list(zip(model.target_names, estimates.T, strict=True))
    sys.stdout.buffer.write(as_csv(table, table.times, named))
    sys.stdout.buffer.flush()
