"""Drives the device's sensor core over a file, beside the simple things that it must beat."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import Event, LabResult, Quality, Reading
from lgcn_runtime.core.sensor import Sensor
from lgcn_runtime.core.settings import Settings
from lgcn_runtime.learning.kernel import Learning
from lgcn_runtime.learning.versions import LearningState, Version
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.modelfile import encode_model
from lgcn_runtime.network.stream import lead_time
from lgcn_runtime.network.subset import without_unused
from lgcn_trainer.base.dataset import Dataset, Mask

BIAS_GAIN = 0.3  # the share of each lab error that a commercial soft sensor feeds back
# Training rows that the device is shown first, so that its history is full: at least, and at most.
_LEAD_ROWS = 2000, 16384
_MISSING = Reading(quality=Quality.BAD, reason="missing in the file")

Arrival = tuple[float, LabResult]  # when the device hears of it, and the result


@dataclass(frozen=True, eq=False)
class Backtest:
    """Arrays have a row for each row after the training rows, and a column for each target."""

    times: Floats
    running: Mask  # (rows,): neither a stated stop nor excluded
    truth: Floats  # NaN where unknown
    estimates: dict[str, Floats]  # device, frozen, net_bias, linear_bias, hold_last_lab
    lows: Floats
    highs: Floats
    qualities: NDArray[np.intp]  # (rows,): the worst target's
    codes: NDArray[np.intp]  # each target's reason code; its quality is the code // 100
    rmse: dict[str, Floats]  # all on the same rows: those with a truth and a device's estimate
    coverage: Floats  # the share of those rows inside the 90% interval
    labs: list[tuple[LabResult, str]]  # each with the reason it was set aside, or ""
    events: list[Event]

    def share_good(self, good: Mask) -> Floats:
        """Of the running rows, for each target."""
        shares: Floats = good[self.running].sum(axis=0) / max(np.count_nonzero(self.running), 1)
        return shares

    def with_rival(self, name: str, estimates: Floats) -> "Backtest":
        """Scored on the device's rows, as far as it has a value there."""
        error = _rmse(estimates, self.truth, np.isfinite(self.estimates["device"] + estimates))
        return replace(
            self, estimates={**self.estimates, name: estimates}, rmse={**self.rmse, name: error}
        )


def scheduled_results(
    dataset: Dataset, train_rows: int, every: int, delay_rows: int
) -> list[Arrival]:
    """Of the rows after training, the lab sees the first of `every`, `delay_rows` late."""
    times = times_of(dataset)
    return [
        (float(times[row + delay_rows]), LabResult(name, float(times[row]), value))
        for row in range(train_rows, len(times) - delay_rows, every)
        for name, value in zip(dataset.target_names, dataset.targets[row].tolist(), strict=True)
        if not math.isnan(value)
    ]


def backtest(
    model: Model,
    dataset: Dataset,
    train_rows: int,
    results: Sequence[Arrival],
    *,
    learning: str = "full",
    retrain: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> Backtest:
    """What the device would have published.

    A result counts from the first row at or after its arrival, but never for its own row: an
    estimate is always made before the lab's value for it is known. `retrain=False` leaves out
    level 3, to show what it adds.
    """
    times = times_of(dataset)
    if not 0 < train_rows < len(times):
        raise InputError(f"--train-rows must leave rows to test: there are {len(times)} in all")
    model = without_unused(model)
    inputs, due = model_inputs(model, dataset), due_rows(dataset, train_rows, results)
    signal = dataset.signal if model.running else None

    period = float(np.median(np.diff(times))) or 1.0
    settings = Settings(
        tuple(model.input_names), period, learning=Learning(learning), retrain=retrain
    )
    sensor = Sensor(settings, LearningState(Version(1, encode_model(model)), last_number=1))
    estimates, codes, events, labs = [], [], [], {}
    for row in range(_first_row(model, times, train_rows), len(times)):
        time = float(times[row])
        readings = [_MISSING if math.isnan(x) else Reading(x) for x in inputs[row].tolist()]
        if row in due:
            events += sensor.learn(due[row], time)[1]
            changed = filter(None, sensor.history.unsaved.values())
            labs.update({record.number: record for record in changed})
            sensor.history.unsaved.clear()
        running = None
        if model.running and signal is not None:
            runs = float(model.running.holds(signal[row]))
            running = _MISSING if math.isnan(signal[row]) else Reading(runs)
        estimate, happened = sensor.scan(time, readings, running)
        if row >= train_rows:
            estimates.append((*estimate.values, *estimate.lows, *estimate.highs))
            codes.append([reason.code for reason in estimate.reasons])
            events += happened
            if progress and (row % 512 == 0 or row == len(times) - 1):
                progress(row + 1 - train_rows, len(times) - train_rows)

    device, lows, highs = np.hsplit(np.array(estimates), 3)
    held = _held(inputs, train_rows + np.flatnonzero(np.isfinite(device).any(axis=1)))
    series = {"device": device, **_baselines(model, dataset, held, train_rows, due)}
    counted = ~dataset.left_out[train_rows:]
    truth = np.where(counted[:, None], dataset.targets[train_rows:], np.nan)
    scored = np.isfinite(truth) & np.isfinite(device)
    counts = np.where(scored.any(axis=0), scored.sum(axis=0), np.nan)
    return Backtest(
        times=times[train_rows:],
        running=counted,
        truth=truth,
        estimates=series,
        lows=lows,
        highs=highs,
        qualities=np.max(codes, axis=1) // 100,
        codes=np.array(codes),
        rmse={name: _rmse(values, truth, scored) for name, values in series.items()},
        coverage=((lows <= truth) & (truth <= highs)).sum(axis=0) / counts,
        labs=sorted(((r.result, r.aside.text) for r in labs.values()), key=lambda lab: lab[0].time),
        events=events,
    )


def _first_row(model: Model, times: Floats, train_rows: int) -> int:
    if not model.remembers:
        return train_rows
    needed = train_rows - times.searchsorted(times[train_rows - 1] - 2 * lead_time(model))
    return max(0, train_rows - int(np.clip(needed, *_LEAD_ROWS)))


def times_of(dataset: Dataset) -> Floats:
    if dataset.times is None:
        return np.arange(len(dataset.inputs), dtype=np.float64)
    return dataset.times


def model_inputs(model: Model, dataset: Dataset) -> Floats:
    """In the model's order. In an excluded period they are missing."""
    inputs = dataset.inputs[:, [dataset.input_names.index(name) for name in model.input_names]]
    if dataset.excluded is not None:
        inputs[dataset.excluded] = np.nan
    return inputs


def _held(inputs: Floats, rows: NDArray[np.intp]) -> Floats:
    """With each gap in `rows` filled by the last reading: the rivals' answer to a failed input."""
    known, held = np.isfinite(inputs), inputs.copy()
    last = np.maximum.accumulate(np.where(known, np.arange(len(inputs))[:, None], 0))
    held[rows] = np.take_along_axis(inputs, last[rows], axis=0)
    return held


def _rmse(estimates: Floats, truth: Floats, rows: Mask) -> Floats:
    rows = rows & np.isfinite(truth)
    counts = np.where(rows.any(axis=0), rows.sum(axis=0), np.nan)
    errors: Floats = np.sqrt((np.where(rows, estimates - truth, 0) ** 2).sum(axis=0) / counts)
    return errors


def due_rows(
    dataset: Dataset, train_rows: int, results: Sequence[Arrival]
) -> dict[int, list[LabResult]]:
    """The results to hand over before each row's scan: none from training or an excluded period."""
    times = times_of(dataset)
    due: dict[int, list[LabResult]] = {}
    for arrival, result in sorted(results, key=lambda pair: pair[0]):
        if result.time > times[train_rows - 1]:
            after = int(times.searchsorted(result.time, side="right"))
            if dataset.excluded is None or not dataset.excluded[after - 1]:
                due.setdefault(max(int(times.searchsorted(arrival)), after), []).append(result)
    return due


def _baselines(
    model: Model, dataset: Dataset, inputs: Floats, train_rows: int, due: dict[int, list[LabResult]]
) -> dict[str, Floats]:
    times = times_of(dataset)
    left_out = dataset.left_out[:, None]
    finite = np.where(np.isfinite(inputs) & ~left_out, inputs, np.nan)
    targets = np.where(left_out, np.nan, dataset.targets)
    features = model.features(finite, times)[train_rows:]
    frozen = model.outputs(features)
    linear = (features - model.offset) / model.scale @ model.linear_beta[1:] + model.linear_beta[0]
    times = times[train_rows:]

    # Steps at the rows where results arrive; their running sums are the biases and the held value.
    steps = np.zeros((3, *frozen.shape))
    for target, name in enumerate(model.target_names):
        known = targets[:train_rows, target]
        known = known[np.isfinite(known)]
        state = np.array([0.0, 0.0, known[-1] if len(known) else model.beta[0, target]])
        steps[:, 0, target] = state
        for row in sorted(row for row in due if row - train_rows < len(times)):
            for result in (result for result in due[row] if result.target == name):
                at = max(int(times.searchsorted(result.time, side="right")) - 1, 0)
                if math.isnan(targets[train_rows + at, target]):
                    continue  # a typing slip is not scored, so it must not spoil the rivals either
                errors = result.value - state - (frozen[at, target], linear[at, target], 0.0)
                step = np.nan_to_num(errors * (BIAS_GAIN, BIAS_GAIN, 1.0))
                state += step
                steps[:, row - train_rows, target] += step
    net_bias, linear_bias, held = steps.cumsum(axis=1)
    return {
        "frozen": frozen,
        "net_bias": frozen + net_bias,
        "linear_bias": linear + linear_bias,
        "hold_last_lab": held,
    }
