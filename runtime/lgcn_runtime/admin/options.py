"""The values that the commands take from their user, as argparse `type`s."""

import math
import re
from argparse import ArgumentTypeError
from datetime import UTC, datetime, timedelta

from lgcn_runtime.durations import parse_duration

_TIME_OF_DAY = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d))?")
_DATE_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d.*")
_LARGEST_COUNT = 2**32 - 1  # counts travel as OPC UA's UInt32
_LONGEST_NAME = 256


def name_option(text: str) -> str:
    if not text.isprintable() or len(text) > _LONGEST_NAME:
        raise ArgumentTypeError(f"must be at most {_LONGEST_NAME} printable characters")
    return text


def count_option(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,10}", text) or not 1 <= int(text) <= _LARGEST_COUNT:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def number_option(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in text:
        raise ArgumentTypeError(f"{text!r} is not a number; write it like 58.2")
    return value


def time_option(text: str, now: datetime | None = None) -> datetime:
    """When a sample was taken. A time with no zone is this computer's local time."""
    now = now or datetime.now(UTC)
    spelled = text.strip()
    try:
        if spelled.lower() == "now":
            return now
        if spelled.lower().endswith(" ago"):
            return now - timedelta(seconds=parse_duration(spelled[: -len(" ago")]))
        if clock := _TIME_OF_DAY.fullmatch(spelled):
            return _latest(text, now, *map(int, clock.groups("0")))
        if _DATE_AND_TIME.fullmatch(spelled):
            return _in_utc(text, datetime.fromisoformat(spelled))
    except (ValueError, OverflowError, OSError):
        pass
    raise ArgumentTypeError(
        f'{text!r} is not a time; write it like "2025-03-01 14:30", 2025-03-01T14:30+01:00, '
        '14:30, "45m ago" or now'
    )


def _latest(text: str, now: datetime, hour: int, minute: int, second: int) -> datetime:
    """The last time that the clock showed this: at ten past midnight, 23:50 was yesterday."""
    local = now.astimezone().replace(tzinfo=None)
    today = local.replace(hour=hour, minute=minute, second=second, microsecond=0)
    # A little ahead is a watch that runs fast. The device then judges it; yesterday's inputs
    # would be matched to it without a word.
    return _in_utc(text, today - timedelta(days=today > local + timedelta(hours=2)))


def _in_utc(text: str, moment: datetime) -> datetime:
    if moment.tzinfo is None and moment.replace(fold=0).timestamp() != (
        moment.replace(fold=1).timestamp()
    ):
        raise ArgumentTypeError(
            f"{text!r} falls in the hour when the clocks change; add the date and the offset "
            "from UTC, as in 2025-10-26T02:30+02:00"
        )
    return moment.astimezone(UTC)
