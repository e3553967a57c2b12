"""A sensor's past for those outside it: as a trend to draw, and as a CSV to train on.

Times are by the clock as it is set now.
"""

import csv
import heapq
import io
import math
from bisect import bisect_left
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from lgcn_runtime.base.records import Estimate, LabResult, Quality
from lgcn_runtime.base.text import as_cell
from lgcn_runtime.core.scan_log import FOOTING, QUALITY, TIME
from lgcn_runtime.core.sensor import Sensor
from lgcn_runtime.learning.results import Aside, Footing, LabRecord
from lgcn_runtime.network.model import Model

_TREND_POINTS = 600  # about one to a pixel
_WORTH_TRAINING_ON = (Footing.SOUND, Footing.UNFAMILIAR, Footing.RESTING)
_MILLISECOND = 1e-3  # the CSV's resolution


def iso_time(seconds: float, timespec: str = "seconds") -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec=timespec).replace("+00:00", "Z")


def trend_estimates(sensor: Sensor, since: float) -> list[Estimate]:
    """Thinned to the worst scan of each stretch, so that a short Bad spell stays visible."""
    rows, date = sensor.log.rows, sensor.clock.date
    rows = rows[bisect_left(rows[:, TIME], since, key=date) :]
    if len(rows) > _TREND_POINTS:
        stretches = np.array_split(rows[:-1], _TREND_POINTS - 1)
        rows = np.array([*(part[part[:, QUALITY].argmax()] for part in stretches), rows[-1]])
    values, halves = sensor.log.estimates(rows)
    bands = (map(tuple, part.tolist()) for part in (values, values - halves, values + halves))
    return [
        Estimate(date(float(row[TIME])), value, low, high, Quality(int(row[QUALITY])), "")
        for row, value, low, high in zip(rows, *bands, strict=True)
    ]


def trend_labs(sensor: Sensor, since: float) -> list[tuple[LabResult, str]]:
    records = sensor.history.records()
    return [(each.result, each.aside.text) for each in records if each.result.time >= since]


def samples_page(
    sensor: Sensor, model: Model, after: float, size: float
) -> tuple[bytes, float | None]:
    """About `size` bytes of the CSV, from after a steady time; and where the next page begins.

    Each usable scan has a row, with any believed lab result that was matched to it. An input that
    was read with other wiring is left empty.
    """
    names, targets = sensor.log.inputs, model.target_names
    page = io.BytesIO()
    if after == -math.inf:
        units = {variable.name: variable.unit for variable in (*model.inputs, *model.targets)}
        header = [["time", *map(as_cell, (*names, *targets))]]
        if any(units.values()):
            header.append(["", *(as_cell(units.get(name, "")) for name in (*names, *targets))])
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(header)
        page.write(text.getvalue().encode())
    for time, inputs, results in _rows(sensor, after):
        if page.tell() >= size:
            return page.getvalue(), after
        cells = map(_cell, (*inputs, *(results.get(name, math.nan) for name in targets)))
        stamp = iso_time(sensor.clock.date(time), "milliseconds")
        page.write(f"{stamp},{','.join(cells)}\n".encode())
        after = time
    return page.getvalue(), None


def _rows(sensor: Sensor, after: float) -> Iterator[tuple[float, list[float], dict[str, float]]]:
    log, results = sensor.log, _results_by_time(sensor)
    rows = log.rows
    usable = np.flatnonzero(np.isin(rows[:, FOOTING], _WORTH_TRAINING_ON) & (rows[:, TIME] > after))
    scans = zip(rows[usable, TIME].tolist(), usable.tolist(), strict=True)
    sampled = ((time, -1) for time in sorted(results) if time > after)
    last = -math.inf
    for time, row in heapq.merge(sampled, scans):
        if time != last and row < 0:
            record = results[time][0]
            read = dict(zip(record.channels, record.inputs.tolist(), strict=True))
            values = {each.result.target: each.result.value for each in results[time]}
            yield time, [read.get(channel, math.nan) for channel in log.channels], values
        elif time != last:
            yield time, log.input_values(rows[row]).tolist(), {}
        last = time


def _results_by_time(sensor: Sensor) -> dict[float, list[LabRecord]]:
    """Where two results for one target share a scan, the second gets a row just after it."""
    results: dict[float, list[LabRecord]] = {}
    for record in sensor.history.records():
        wanted = record.aside in (Aside.NO, Aside.FORGOTTEN)
        if record.matched and wanted and record.footing <= Footing.SUSPECT:
            time, target = record.at, record.result.target
            while any(other.result.target == target for other in results.get(time, ())):
                time += _MILLISECOND
            results.setdefault(time, []).append(record)
    return results


def _cell(value: float) -> str:
    return f"{value:.9g}" if math.isfinite(value) else ""
