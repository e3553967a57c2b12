"""`lgcn-train inspect`: how files were understood."""

import argparse
from typing import Any

import numpy as np

from lgcn_runtime.base.durations import format_duration
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.commands.loading import load_table
from lgcn_trainer.commands.output import print_json, print_notes, print_table, say
from lgcn_trainer.prepare.stops import find_stops
from lgcn_trainer.read.align import aligned, usual_step
from lgcn_trainer.read.findings import findings
from lgcn_trainer.read.table import Column, Table, counted


def run(args: argparse.Namespace) -> None:
    table = load_table(args)
    times = table.times
    step = None if times is None else usual_step(times)
    start = end = None
    if times is not None and table.dated:
        start, end = table.time_text(times[0]), table.time_text(times[-1])
    columns = {column.name: _summary(column) for column in table.columns}
    notes = table.notes + findings(table, table.columns) + _stops(table, args.max_gap)
    if args.json:
        print_json(
            {"rows": len(table), "start": start, "end": end, "period": step, "columns": columns}
            | {"text_columns": table.text_columns, "sources": table.sources, "notes": notes}
        )
        return
    for source in table.sources:
        say(source)
    span = f", from {start} to {end}" if start else ""
    say(
        counted(len(table), "row")
        + span
        + (f", mostly {format_duration(step)} apart" if step else "")
    )
    print()
    rows = [["column", "unit", "values", "min", "mean", "max"]]
    for name, summary in columns.items():
        figures = (summary[key] for key in ("min", "mean", "max"))
        shown = ["" if figure is None else f"{figure:.6g}" for figure in figures]
        rows.append([name, summary["unit"], f"{summary['count']:,}", *shown])
    print_table(rows)
    if table.text_columns:
        notes.append(f"Text, so not used: {', '.join(map(repr, table.text_columns))}.")
    if notes:
        print()
        print_notes(notes)


def _stops(table: Table, max_gap: float | None) -> list[str]:
    if table.times is None:
        return []
    rows = aligned(table, table.columns, max_gap, [])
    # With times, a silent lab would count as a sign, and here no column is known for the lab's.
    stops = find_stops(Dataset(None, rows, np.empty((len(rows), 0)), tuple(table.names), ()))
    if not stops.signal:
        return []
    first = int(stops.rows.argmax())
    since = table.time_text(table.times[first]) if table.dated else f"row {first + 1}"
    return [
        f"The plant looks stopped in {counted(int(stops.rows.sum()), 'row')}, first at {since}: "
        f"{stops.signal.name!r} near zero."
    ]


def _summary(column: Column) -> dict[str, Any]:
    values = column.readings[np.isfinite(column.readings)]
    known = len(values) > 0
    with np.errstate(over="ignore"):  # a sentinel may be the greatest number that there is
        mean = float(values.mean()) if known else None
    return {
        "count": len(values),
        "mean": mean,
        "min": float(values.min()) if known else None,
        "max": float(values.max()) if known else None,
        "unit": column.unit,
        "unusable": dict(column.unusable.most_common(20)),
    }
