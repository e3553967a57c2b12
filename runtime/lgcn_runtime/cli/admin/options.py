"""The values that the commands take from their user, as argparse `type`s."""

import math
import re
import time
from argparse import ArgumentTypeError
from datetime import UTC, datetime

from lgcn_runtime.base.durations import parse_duration
from lgcn_runtime.base.errors import InputError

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


def time_option(text: str) -> datetime:
    """When a sample was taken. A time with no zone is this computer's local time."""
    spelled = text.strip().lower()
    try:
        if spelled == "now":
            seconds = time.time()
        elif spelled.endswith(" ago"):
            seconds = time.time() - parse_duration(spelled.removesuffix(" ago"))
        else:
            from lgcn_runtime.tables.labsheet import (
                parse_time,  # the service should not load it for this
            )

            seconds = parse_time(text)
        return datetime.fromtimestamp(seconds, UTC)
    except InputError as error:
        raise ArgumentTypeError(str(error)) from None
    except (ValueError, OverflowError, OSError):
        raise ArgumentTypeError(f"{text!r} is too far from today") from None
