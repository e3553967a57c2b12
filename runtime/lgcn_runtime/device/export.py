"""A sensor's past for those outside it: as a trend to draw, and as a CSV to train on."""

import csv
import io
import math
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from lgcn_runtime.base.records import Estimate, Quality
from lgcn_runtime.base.text import as_cell
from lgcn_runtime.learning.lab_history import LabRecord
from lgcn_runtime.learning.scan_log import QUALITY, STATE, TIME, ScanLog, State
from lgcn_runtime.network.model import Model

_TREND_POINTS = 600  # about one to a pixel


def iso_time(seconds: float, timespec: str = "seconds") -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec=timespec).replace("+00:00", "Z")


def trend_estimates(samples: ScanLog, since: float) -> list[Estimate]:
    """Thinned to the worst scan of each stretch, so that a short Bad spell stays visible."""
    rows = samples.rows
    rows = rows[rows[:, TIME] >= since]
    if len(rows) > _TREND_POINTS:
        stretches = np.array_split(rows[:-1], _TREND_POINTS - 1)
        rows = np.array([*(part[part[:, QUALITY].argmax()] for part in stretches), rows[-1]])
    values, halves = np.hsplit(rows[:, QUALITY + 1 + len(samples.inputs) :], 2)
    bands = (map(tuple, part.tolist()) for part in (values, values - halves, values + halves))
    return [
        Estimate(float(row[TIME]), value, low, high, Quality(int(row[QUALITY])), "")
        for row, value, low, high in zip(rows, *bands, strict=True)
    ]


def samples_csv(
    samples: ScanLog, records: Sequence[LabRecord], model: Model, tolerance: float
) -> bytes:
    """A row for each usable scan, with each believed lab result on the scan it was matched to.

    A result older than the scans gets a row of its own, from the inputs that it was matched to.
    """
    names, targets = samples.inputs, model.target_names
    rows = samples.rows
    table = {
        round(float(row[TIME]), 3): samples.input_values(row)
        for row in rows[rows[:, STATE] == State.USABLE]
    }
    results: dict[float, dict[str, float]] = {}
    for record in records:
        if not record.reason:
            scan = samples.at(record.result.time, tolerance)
            same = scan is not None and scan[STATE] == State.USABLE
            time = round(float(scan[TIME]), 3) if scan is not None and same else record.result.time
            table.setdefault(time, record.inputs)
            results.setdefault(time, {})[record.result.target] = record.result.value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", *map(as_cell, (*names, *targets))])
    units = {variable.name: variable.unit for variable in (*model.inputs, *model.targets)}
    if any(units.values()):
        writer.writerow(["", *(as_cell(units.get(name, "")) for name in (*names, *targets))])
    for time, inputs in sorted(table.items()):
        cells = [_cell(inputs.get(name)) for name in names]
        cells += [_cell(results.get(time, {}).get(name)) for name in targets]
        writer.writerow([iso_time(time, "milliseconds"), *cells])
    return text.getvalue().encode()


def _cell(value: float | None) -> str:
    return f"{value:.9g}" if value is not None and math.isfinite(value) else ""
