"""What a controller cannot take: too much memory, or numbers that 32-bit reals cannot hold."""

from dataclasses import replace

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.stream import settling_time
from lgcn_trainer.export.program import Place
from lgcn_trainer.export.replay import ExportedSensor
from lgcn_trainer.export.sensor.assembly import Calculation, Estimator, whole_sensor
from lgcn_trainer.export.sensor.numbers import spread_rows
from lgcn_trainer.export.sensor.self_test import TOLERANCE

# Bytes of the model's numbers and of state together. A block must fit the 64 KiB that the smaller
# controllers allow one instance; C must fit a microcontroller's flash.
LIMITS = {"c": 1024 * 1024, "st": 64 * 1024, "plcopen": 64 * 1024}
_TARGET_SIZES = (1e-12, 1e12)  # a width or an error within these can be squared and summed
_INPUT_SIZES = (1e-25, 1e25)  # an input is scaled before all else
_TRIED_ROWS = 32


def size_of(sensor: Estimator, *places: Place) -> int:
    """Bytes, at four for each value."""
    return 4 * sum(symbol.size or 1 for symbol in sensor.program.placed(*places))


def check_size(sensor: Calculation, language: str) -> None:
    size, limit, model = size_of(sensor, *Place), LIMITS.get(language), sensor.model
    if limit and size > limit:
        raise InputError(
            f"the model needs {size / 1024:,.0f} KiB ({len(sensor.needed)} inputs, "
            f"{len(model.history)} time constants, {np.count_nonzero(model.delays)} dead times, "
            f"{model.nodes} nodes), and the limit for --to {language} is {limit // 1024:,} KiB; "
            "fit it again with --max-inputs or --max-nodes"
        )


def check_precision(model: Model) -> None:
    """Runs the sensor in 32-bit reals, and refuses it unless it gives the model's own numbers."""
    inputs = [(model.inputs[i], _INPUT_SIZES) for i in np.flatnonzero(model.used)]
    for variable, (least, most) in (*inputs, *((each, _TARGET_SIZES) for each in model.targets)):
        size = max(abs(variable.low), abs(variable.high))
        if size and not least < size < most:
            raise InputError(
                f"{variable.name!r} reaches {size:.3g}, and a controller's reals need sizes from "
                f"{least:g} to {most:g}; change its unit and fit again"
            )
    rows, step = spread_rows(model, _TRIED_ROWS), settling_time(model) / 4
    wanted = model.predict(rows, np.arange(len(rows)) * step).reshape(len(rows), -1)
    with np.errstate(all="ignore"):
        single = ExportedSensor(whole_sensor(replace(model, running=None), "0"), single=True)
        found = np.array([single.step(list(row), step) for row in rows.astype(np.float32)])
    allowed = np.array(single.values["check_tolerance"], float)
    misses = np.nan_to_num(np.abs(found - wanted), nan=np.inf).max(axis=0) / allowed
    if misses.max() > 1:
        raise InputError(
            f"in a controller's 32-bit reals, {model.target_names[misses.argmax()]!r} would be off "
            f"by {misses.max() * TOLERANCE:.2g} of its range, and the limit is {TOLERANCE:g}; "
            f"{_remedy(model)}"
        )


def _remedy(model: Model) -> str:
    for variable in (*(model.inputs[i] for i in np.flatnonzero(model.used)), *model.targets):
        if 0 < variable.high - variable.low < 1e-3 * abs(variable.high):
            return (
                f"{variable.name!r} varies only in its last digits, so subtract a constant from it"
            )
    return "its weights nearly cancel, so fit it again with --method auto or fewer nodes"
