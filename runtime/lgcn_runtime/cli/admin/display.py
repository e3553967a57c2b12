"""A device's reports as lines for people."""

import time
from collections.abc import Iterable, Sequence
from datetime import datetime

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.records import Proposal
from lgcn_runtime.base.text import one_line
from lgcn_runtime.device.operations import Report

_CLOCK_TOLERANCE_SECONDS = 60.0  # more than this, and lab results meet the wrong inputs


def show(lines: Iterable[str]) -> None:
    """Names and reasons come from the device, and must not steer the terminal."""
    for line in lines:
        print(one_line(line))


def table(rows: Sequence[Sequence[object]]) -> list[str]:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def message(report: Report) -> list[str]:
    return [report["message"]]


def status(report: Report) -> list[str]:
    lines = [f"problem: {report['problem']}"] if report["problem"] else []
    ahead = datetime.fromisoformat(report["clock"]).timestamp() - time.time()
    if abs(ahead) > _CLOCK_TOLERANCE_SECONDS:
        side = "ahead of" if ahead > 0 else "behind"
        lines.append(
            f"the device's clock is {format_duration(round(abs(ahead)))} {side} this computer's; "
            "lab results are matched by time, so set it"
        )
    for name, sensor in report["sensors"].items():
        lines.append(f"{name}: {_quality(sensor)}")
        # A device of the first release gives no remedy, problems or proposal.
        if sensor.get("remedy") and sensor["scans"]:
            lines.append(f"  {sensor['remedy']}")
        for target, each in sensor["targets"].items():
            lines.append(f"  {_target(target, each)}")
            if any(
                t.get("reason", sensor["reason"]) != sensor["reason"]
                for t in sensor["targets"].values()
            ):
                lines.append(f"    {_quality(each)}")
        version = (
            f"model version {sensor['model_version']}" if sensor["model_version"] else "no model"
        )
        lines.append(
            f"  {version}; drift: {sensor['drift']}; "
            f"{sensor['scans']} scans, {sensor['missed_scans']} missed"
        )
        if sensor["store_problem"]:
            lines.append(f"  not saving: {sensor['store_problem']}")
        lines += [f"  problem: {text}" for text in sensor.get("problems", ())]
        if sensor.get("proposal"):
            lines.append(f"  {Proposal(**sensor['proposal'])}; `approve` makes it live")
    return lines


def history(report: Report) -> list[str]:
    versions = [
        (
            f"{each['version']}{' (live)' if each['live'] else ''}",
            _local(each["time"]),
            each["origin"],
            each["who"],
            each["note"],
        )
        for each in report["versions"]
    ]
    events = [(_local(e["time"]), e["kind"], e["who"], e["text"]) for e in report["events"]]
    return [
        f"Models of {report['sensor']}",
        *table([("version", "time", "origin", "by", "note"), *versions]),
        "",
        "Events",
        *table([("time", "kind", "by", "what"), *events]),
    ]


def _quality(of: Report) -> str:
    code = f" (code {of['reason_code']})" if of.get("reason_code") else ""
    return f"{of['quality']}, {of['reason']}{code}"


def _target(name: str, target: Report) -> str:
    if target["value"] is None:
        parts = [f"{name} has no value"]
    else:
        parts = [f"{name} = {target['value']:.5g} {target['unit']}".rstrip()]
    if target["low"] is not None and target["high"] is not None:
        parts.append(f"90% interval {target['low']:.5g} to {target['high']:.5g}")
    if target["recent_error"] is not None:
        parts.append(f"recent error {target['recent_error']:.3g}")
    if lab := target["last_lab"]:
        parts.append(f"last lab {lab['value']:g} at {_local(lab['time'])}")
    return "; ".join(parts)


def _local(moment: str) -> str:
    return f"{datetime.fromisoformat(moment).astimezone():%Y-%m-%d %H:%M:%S}"
