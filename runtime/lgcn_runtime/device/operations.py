"""What can be asked of a device, the same over OPC UA and by the local commands.

Each operation takes the device, the name of who asks, and the arguments of the OPC UA method
whose name it has in `OPERATIONS`. It gives a JSON-ready dict or a file's content.
"""

import math
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import LabResult, SensorStatus
from lgcn_runtime.version import __version__

if TYPE_CHECKING:
    from lgcn_runtime.device.device import Device

Report = dict[str, Any]


async def _status(device: "Device", who: str) -> Report:
    return {
        "software": __version__,
        "clock": _iso(time.time()),
        "problem": device.problem(),
        "sensors": {name: _sensor(status) for name, status in device.statuses().items()},
    }


async def _history(device: "Device", who: str, sensor: str, limit: int) -> Report:
    return await (device.history(sensor, limit) if limit else device.history(sensor))


async def _pull_model(device: "Device", who: str, sensor: str) -> bytes:
    return await device.live_model(sensor)


async def _pull_samples(device: "Device", who: str, sensor: str) -> bytes:
    return await device.samples_csv(sensor)


async def _lab(
    device: "Device", who: str, sensor: str, target: str, value: float, taken: datetime
) -> Report:
    if taken.timestamp() <= 0:  # an OPC UA client that leaves the time out sends the year 1601
        raise InputError("the sample time is missing; give the time at which the sample was taken")
    if not math.isfinite(value):
        raise InputError(f"a lab result must be a finite number, not {value}")
    return await device.lab(sensor, LabResult(target, taken.timestamp(), value), who=who)


async def _push(
    device: "Device", who: str, sensor: str, model: bytes, force: bool, dry_run: bool
) -> Report:
    return await device.push(sensor, model, who=who, force=force, dry_run=dry_run)


async def _rollback(device: "Device", who: str, sensor: str, version: int) -> Report:
    return await device.rollback(sensor, who=who, to=version or None)


OPERATIONS: dict[str, Callable[..., Awaitable[Report | bytes]]] = {
    "Status": _status,
    "History": _history,
    "PullModel": _pull_model,
    "PullSamples": _pull_samples,
    "EnterLabResult": _lab,
    "Push": _push,
    "Rollback": _rollback,
}


def _sensor(status: SensorStatus) -> dict[str, Any]:
    estimate = status.estimate
    targets = zip(
        status.targets,
        estimate.values,
        estimate.lows,
        estimate.highs,
        status.recent_errors,
        status.last_labs,
        strict=False,
    )
    return {
        "time": _iso(estimate.time),
        "quality": estimate.quality.word,
        "reason": estimate.reason,
        "model_version": status.model_version,
        "drift": status.drift.value,
        "scans": status.scans,
        "missed_scans": status.missed_scans,
        "store_problem": status.store_problem,
        "targets": {
            target.name: {
                "value": _number(value),
                "unit": target.unit,
                "low": _number(low),
                "high": _number(high),
                "recent_error": _number(error),
                "last_lab": lab and {"value": _number(lab.value), "time": _iso(lab.time)},
            }
            for target, value, low, high, error, lab in targets
        },
        "inputs": {
            variable.name: {
                "value": _number(reading.value),
                "unit": variable.unit,
                "quality": reading.quality.word,
                "reason": reading.reason,
            }
            for variable, reading in zip(status.inputs, status.readings, strict=False)
        },
    }


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
