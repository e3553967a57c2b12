"""A device's state as plain JSON, the same over OPC UA and for the local command."""

import math
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from lgcn_runtime.records import SensorStatus
from lgcn_runtime.version import __version__

if TYPE_CHECKING:
    from lgcn_runtime.device import Device


def device_status(device: "Device") -> dict[str, Any]:
    return {
        "software": __version__,
        "clock": _iso(datetime.now(UTC).timestamp()),
        "problem": device.problem(),
        "sensors": {name: _sensor(status) for name, status in device.statuses().items()},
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


def _iso(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="seconds")
