"""Runs one job on devices, one after another, with a result for each."""

import asyncio
from collections.abc import Callable

from lgcn_deploy import link
from lgcn_deploy.devices import KnownDevice
from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.cli.admin.actions import Call, Job, refusal
from lgcn_runtime.device.operations import Report

_Failure = InputError | OperationError
_LOOK_SECONDS = 1.0


async def run_on(
    devices: list[KnownDevice], job: Job, *, stop_at_failure: bool, done: Callable[[Report], None]
) -> _Failure | None:
    """Hand each device's result to `done` as it comes, and return the first failure."""
    failure: _Failure | None = None
    error: _Failure | None
    for device in devices:
        if failure and stop_at_failure:
            report = {
                "outcome": "skipped",
                "message": "not tried, because an earlier device failed",
            }
            done({"device": device.name, "ok": False, **report})
            continue
        try:
            async with link.connected(device) as call:
                report = await job(call)
                problem = refusal(report)
                if report.get("outcome") == "switched" and device is not devices[-1]:
                    problem = await _unproven(call, report)
            error = OperationError(problem) if problem else None
        except (InputError, OperationError) as caught:
            report, error = {"outcome": "failed", "message": str(caught)}, caught
        done({**report, "device": device.name, "ok": error is None})
        if error and not failure:
            kind = InputError if isinstance(error, InputError) else OperationError
            failure = kind(f"{device.name}: {error}")
    return failure


async def _unproven(call: Call, push: Report) -> str:
    """Why a switch gives no ground to go on to the next device, else nothing."""
    status = await call("Status")
    sensor = status["sensors"][push["sensor"]]
    # With a long period the device confirms before its first scan on the new model.
    scans = sensor["scans"] if sensor["model_version"] != push["version"] else None
    while sensor["scans"] == scans and not status["problem"]:
        await asyncio.sleep(_LOOK_SECONDS)
        status = await call("Status")
        sensor = status["sensors"][push["sensor"]]
    problem = status["problem"]
    if not problem and sensor["quality"] == "Bad":
        problem = f"its tag is Bad ({sensor['reason']})"
    if not problem:
        return ""
    return (
        f"it switched, but {problem}, so the other devices were left alone; "
        "roll it back, or push again to go on"
    )
