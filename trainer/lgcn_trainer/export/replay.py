"""Runs the exported sensor's own description in Python, as a controller would run its code."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.base.records import LabResult, Quality
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.stream import lead_time
from lgcn_trainer.export.languages.to_python import load
from lgcn_trainer.export.sensor.assembly import Calculation, whole_sensor
from lgcn_trainer.export.sensor.lab import default_lab_age

_MATCHED = 0.95  # of the lab's results, that the sensor's memory is made long enough for
_UNDATED_ROWS = 360  # that the sensor remembers, of a table with no times
_LEAD_ROWS = 1000  # at least, so that it knows how lively its inputs are


class ExportedSensor:
    """The C's functions, by the same names. `values` holds every variable of the description."""

    def __init__(self, calculation: Calculation, *, single: bool = False) -> None:
        routines = {key: getattr(calculation, key) for key in ("start", "forget", "step", "lab")}
        self.values: dict[str, Any] = load(calculation.program, routines, single=single)
        self._real = np.float32 if single else float
        self.values["forget"]()
        self.resume(0.0)

    def resume(self, off_seconds: float) -> None:
        self.values["off_seconds"] = self._real(off_seconds)
        self.values["start"]()

    def step(self, inputs: Sequence[Any], elapsed: float, running: float = math.nan) -> list[float]:
        values = self.values
        values["inputs"], values["elapsed_seconds"] = inputs, self._real(elapsed)
        values["running_tag"] = running
        values["step"]()
        pairs = zip(values["estimate"], values["quality"], strict=True)
        return [math.nan if quality == Quality.BAD else value for value, quality in pairs]

    def lab(self, target: int, result: float, age: float) -> int:
        """Gives what became of the result."""
        self.values.update(target=target, result=self._real(result), age_seconds=self._real(age))
        self.values["lab"]()
        return int(self.values["lab_status"][target])


@dataclass(frozen=True, eq=False)
class Replay:
    """Arrays have a row for each row from `first` on, and a column for each target."""

    estimates: Floats  # NaN where Bad
    margins: Floats  # half of the 90% interval
    qualities: NDArray[np.intp]
    reasons: NDArray[np.intp]
    notes: list[str]


def replay(
    model: Model,
    times: Floats,
    inputs: Floats,
    due: Mapping[int, Sequence[LabResult]],
    first: int = 0,
    running: Floats | None = None,
) -> Replay:
    """What the exported sensor would have published.

    `inputs` are in the model's order, and `running` is the tag of its running condition if that is
    no input. Results in `due[row]` count from that row on. Rows before `first` fill the history.
    """
    steps = np.diff(times, prepend=times[:1])
    max_age = default_lab_age(model.period)
    if not (dated := bool(model.period)):  # rows with no times have no hours either
        model = replace(model, period=float(np.median(steps)) or 1.0)
        max_age = _UNDATED_ROWS * model.period
    ages = [times[row] - each.time for row in due if row < len(times) for each in due[row]]
    notes = []
    if (late := float(np.quantile(ages or [0], _MATCHED))) > max_age:
        max_age = 3600.0 * math.ceil(late / 3600) if dated else late
        if dated:
            notes.append(
                f"The exported sensor needs --max-lab-age {max_age / 3600:g}h for this lab."
            )
    sensor = ExportedSensor(whole_sensor(model, "0", max_age))
    values, places = sensor.values, {name: place for place, name in enumerate(model.target_names)}
    start = min(
        int(times.searchsorted(times[first] - lead_time(model))), max(first - _LEAD_ROWS, 0)
    )
    with np.errstate(over="ignore"):
        single = inputs[start:].astype(np.float32)
    tag = [math.nan] * len(times) if running is None else running.tolist()
    table = np.empty((len(times) - first, 4 * len(places)))
    for row, elapsed in enumerate(steps[start:].tolist(), start):
        # Between two rows, so its age is taken at the last one.
        for result in due.get(row, ()):
            age = max(float(times[max(row - 1, 0)]) - result.time, 0.0)
            sensor.lab(places[result.target], result.value, age)
        estimates = sensor.step(single[row - start].tolist(), elapsed, tag[row])
        if row >= first:
            table[row - first] = estimates + values["margin"] + values["quality"] + values["reason"]
    estimated, margins, qualities, reasons = np.hsplit(table, 4)
    return Replay(estimated, margins, qualities.astype(np.intp), reasons.astype(np.intp), notes)
