"""Spans of time as users write them: `500ms`, `14s`, `10m`, `1h30m`, `2d`."""

import re

from lgcn_runtime.base.errors import InputError

_SECONDS = {"d": 86400.0, "h": 3600.0, "min": 60.0, "ms": 0.001, "m": 60.0, "s": 1.0}
_PART = re.compile(r"(\d{1,12}(?:\.\d{1,12})?)\s*(d|h|min|ms|m|s)\s*")


def parse_duration(text: str) -> float:
    """The seconds in `text`."""
    spelled = text.strip().lower()
    if not spelled or _PART.sub("", spelled):
        raise InputError(f"{text!r} is not a duration; write it like 500ms, 14s, 10m, 1h or 2d")
    return sum(float(number) * _SECONDS[unit] for number, unit in _PART.findall(spelled))


def format_duration(seconds: float) -> str:
    """`seconds` in the largest unit that gives a short number, as `parse_duration` reads it."""
    for unit in ("d", "h", "m"):
        count = seconds / _SECONDS[unit]
        if count >= 1 and (count == int(count) or count >= 10):
            return f"{round(count, 1):g}{unit}"
    return f"{round(seconds, 3):g}s"
