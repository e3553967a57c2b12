"""From what a plant's clock showed to UTC, through the hours that clocks skip and repeat."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from lgcn_runtime.base.errors import InputError

_START = datetime(1970, 1, 1)


def parse_zone(name: str) -> tzinfo:
    """A zone by its name, such as `Europe/Berlin`, or a fixed offset, such as `+02:00`."""
    if name.strip().upper() in ("UTC", "Z", "GMT"):
        return UTC
    if fixed := re.fullmatch(r"(?:UTC|GMT)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", name.strip()):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    from zoneinfo import ZoneInfo, ZoneInfoNotFoundError  # most devices have no need of it

    try:
        return ZoneInfo(name.strip())
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"{name!r} is not a time zone; write it like Europe/Berlin, UTC or +02:00"
        ) from None


def named_offset(title: str) -> float | None:
    """The offset that a time column's name states, as `Time (UTC)` and `time GMT+2` do."""
    if minutes := re.search(r"(?i)(?<![a-z])(?:utc|gmt) ?([-+]?\d{1,3}) ?min", title):
        return int(minutes[1]) * 60
    match = re.search(r"(?<![A-Za-z])(?i:utc|gmt)(?: ?([-+])(\d\d?):?(\d\d)?)?(?![A-Za-z])", title)
    if not match:
        return None
    offset = int(match[2] or 0) * 3600 + int(match[3] or 0) * 60
    return -offset if match[1] == "-" else offset


def wall_text(wall: float) -> str:
    return (_START + timedelta(seconds=round(wall))).isoformat(" ")


def offsets(wall: float, zone: tzinfo | None) -> tuple[float, float]:
    """Seconds east of Greenwich before and after a change of the clocks; None is the local zone.

    They are equal at most times. The first is greater in the hour that comes twice, and less in
    the hour that is skipped.
    """
    shown = (_START + timedelta(seconds=wall)).replace(tzinfo=zone)
    return round(wall - shown.timestamp()), round(wall - shown.replace(fold=1).timestamp())


def second_pass(walls: Sequence[float]) -> list[bool] | None:
    """Which of one repeated hour's times, in logged order, are from its second pass.

    None if the order does not show it.
    """
    back = [i for i in range(1, len(walls)) if walls[i] < walls[i - 1]]
    if len(back) == 1:
        return [i >= back[0] for i in range(len(walls))]
    if not back and len(set(walls)) < len(walls):  # sorted by the clock, or one row an hour
        return [i > 0 and walls[i] == walls[i - 1] for i in range(len(walls))]
    return None
