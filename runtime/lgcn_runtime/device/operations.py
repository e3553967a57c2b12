"""What can be asked of a device, the same over OPC UA and by the local commands.

Each operation takes the device, the name of who asks, and the arguments of the OPC UA method
whose name it has in `OPERATIONS`. It gives a JSON-ready dict or a file's content.
"""

import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import LabResult, Reason, SensorStatus
from lgcn_runtime.core.quality import ROWS
from lgcn_runtime.version import __version__

if TYPE_CHECKING:
    from lgcn_runtime.device.device import Device

Report = dict[str, Any]

_PAGE_BYTES = 2**19  # each is copied several times on its way out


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


async def _pull_samples_page(device: "Device", who: str, sensor: str, cursor: str) -> bytes:
    """A line with the next page's cursor, empty on the last; then a part of the CSV."""
    try:
        after = float(cursor or "-inf")
    except ValueError:
        raise InputError("the cursor must be empty, or the first line of a page") from None
    page, following = await device.samples_page(sensor, after, _PAGE_BYTES)
    return f"{'' if following is None else following}\n".encode() + page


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


async def _forget(device: "Device", who: str, sensor: str, since: datetime) -> Report:
    # An OPC UA client that leaves the time out sends the year 1601.
    return await device.forget(sensor, who=who, since=max(since.timestamp(), 0) or None)


async def _approve(device: "Device", who: str, sensor: str) -> Report:
    return await device.approve(sensor, who=who)


OPERATIONS: dict[str, Callable[..., Awaitable[Report | bytes]]] = {
    "Status": _status,
    "History": _history,
    "PullModel": _pull_model,
    "PullSamples": _pull_samples,
    "PullSamplesPage": _pull_samples_page,
    "EnterLabResult": _lab,
    "Push": _push,
    "Rollback": _rollback,
    "Forget": _forget,
    "Approve": _approve,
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
        "reason_code": estimate.code,
        "remedy": ROWS[estimate.code].remedy,
        "model_version": status.model_version,
        "drift": status.drift.value,
        "scans": status.scans,
        "missed_scans": status.missed_scans,
        "store_problem": status.store_problem,
        "problems": list(status.problems),
        "proposal": status.proposal and asdict(status.proposal),
        "targets": {
            target.name: {
                "value": _number(value),
                "unit": target.unit,
                **_reason(estimate.reason_of(index)),
                "low": _number(low),
                "high": _number(high),
                "recent_error": _number(error),
                "last_lab": lab and {"value": _number(lab.value), "time": _iso(lab.time)},
            }
            for index, (target, value, low, high, error, lab) in enumerate(targets)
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


def _reason(reason: Reason) -> Report:
    return {"quality": reason.quality.word, "reason": reason.text, "reason_code": reason.code}


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
