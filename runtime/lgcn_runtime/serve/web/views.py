"""What the status page shows, as plain values for JSON."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lgcn_runtime.base.errors import InputError, suggestion
from lgcn_runtime.base.records import Quality, Reading, SensorStatus, Trend
from lgcn_runtime.core.quality import ROWS, not_scanning
from lgcn_runtime.version import __version__

_SPANS = {"1h": 3600.0, "8h": 8 * 3600.0, "24h": 86400.0, "7d": 7 * 86400.0}
_LATE_PERIODS, _LATE_SECONDS = 2, 5.0  # added together: an older estimate is no longer current
_MOST_LABS = 600  # an online analyser may give far more than can be told apart on a screen


def span_seconds(name: str) -> float:
    if name not in _SPANS:
        raise InputError(f"there is no span {name!r}; {suggestion(name, _SPANS)}")
    return _SPANS[name]


def if_fresh(status: SensorStatus, now: float) -> SensorStatus:
    """The status as it stands, or Bad if its last scan is too old to be shown as current."""
    if abs(now - status.estimate.time) <= _LATE_PERIODS * status.period + _LATE_SECONDS:
        return status
    reason = "no recent scan"
    estimate = not_scanning(status.estimate.time, len(status.targets), reason)
    readings = (Reading(quality=Quality.BAD, reason=reason),) * len(status.inputs)
    return replace(status, estimate=estimate, readings=readings)


def overview(statuses: Sequence[SensorStatus], chosen: str, problem: str) -> dict[str, Any]:
    """Every sensor's quality, and the chosen one, or else the first, in full."""
    status = next((status for status in statuses if status.name == chosen), statuses[0])
    return {
        "now": time.time(),
        "version": __version__,
        "problem": " ".join(
            filter(None, (problem or status.store_problem, *needs_attention(statuses)))
        ),
        "sensors": [{"name": s.name, "quality": s.estimate.quality.word} for s in statuses],
        "sensor": _sensor(status),
    }


def needs_attention(statuses: Sequence[SensorStatus]) -> list[str]:
    return [f"{status.name}: {text}." for status in statuses for text in status.problems]


def _sensor(status: SensorStatus) -> dict[str, Any]:
    estimate = status.estimate
    targets = zip(
        status.targets, estimate.values, estimate.lows, estimate.highs,
        status.recent_errors, status.last_labs, strict=True,
    )  # fmt: skip
    return {
        "name": status.name,
        "period": status.period,
        "time": estimate.time,
        "quality": estimate.quality.word,
        "reason": estimate.reason,
        "code": estimate.code,
        "remedy": ROWS[estimate.code].remedy,
        "proposal": str(status.proposal or ""),
        "drift": status.drift.value,
        "model": status.model_version,
        "scans": status.scans,
        "missed": status.missed_scans,
        "targets": [
            {
                "name": target.name,
                "unit": target.unit,
                "range": target.high - target.low,
                "quality": estimate.reason_of(index).quality.word,
                "reason": estimate.reason_of(index).text,
                "code": estimate.reason_of(index).code,
                "value": _number(value),
                "low": _number(low),
                "high": _number(high),
                "error": _number(error),
                "lab": lab and {"time": lab.time, "value": _number(lab.value)},
            }
            for index, (target, value, low, high, error, lab) in enumerate(targets)
        ],
        "inputs": [
            {
                "name": variable.name,
                "unit": variable.unit,
                "low": _number(variable.low),
                "high": _number(variable.high),
                "value": None if reading.quality is Quality.BAD else _number(reading.value),
                "quality": reading.quality.word,
                "reason": reading.reason,
            }
            for variable, reading in zip(status.inputs, status.readings, strict=True)
        ],
    }


def trend(past: Trend) -> dict[str, Any]:
    labs = sorted(past.labs, key=lambda lab: lab[0].time)
    return {
        "estimates": [
            [
                e.time,
                int(e.quality),
                *([_number(x) for x in part] for part in (e.values, e.lows, e.highs)),
            ]
            for e in past.estimates
        ],
        "labs": [
            {"target": lab.target, "time": lab.time, "value": _number(lab.value), "aside": reason}
            for lab, reason in labs[:: len(labs) // _MOST_LABS + 1]
        ],
        "events": [
            {"time": event.time, "kind": event.kind, "text": event.text, "who": event.who}
            for event in past.events
        ],
    }


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None
