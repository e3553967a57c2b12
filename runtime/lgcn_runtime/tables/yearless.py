"""Times that leave out the year, and maybe the month: `31-04:00`, `13 Aug 22:00`, `Mon 04:00`.

They cannot be put on the calendar, but they give the rows' order and spacing. Such a label is
believed only if the times that it gives run one way.
"""

import re
from collections.abc import Sequence

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.cells import Floats, written_clocks
from lgcn_runtime.tables.dates import DAY, read_dates

_LABEL = re.compile(
    r"(.{1,16}?)[-\s/.,_Tdd日]+(\d\d?(?::\d\d(?::\d\d(?:\.\d+)?)?|h\d\d|h|\.\d\d)(?: ?[AaPp][Mm])?)"
)
_DAY_NUMBER = re.compile(r"[^\W\d]*\s*(\d{1,3})")
_DAYS_OF_A_WEEK = 7
_IN_TURN = 0.9  # the share of steps that must go the same way


def is_yearless(sample: Sequence[str]) -> bool:
    labels = [match for cell in sample if (match := _LABEL.fullmatch(cell))]
    # 1-2.50 is no time; and with a point before the minutes, only a space sets the day apart.
    labels = [m for m in labels if ":" in m[2] or "h" in m[2] or m[0][m.start(2) - 1] == " "]
    if 2 * len(labels) <= len(sample) or len(labels) < 2:
        return False
    clocks = _clocks([match[2] for match in labels])
    known = not np.isnan(clocks).all() and _day_readings([m[1] for m in labels], None)
    return bool(known)


def yearless_times(texts: Sequence[str], day_first: bool | None) -> Floats:
    """Seconds from a midnight, and NaN for a cell of another form."""
    found = {row: match for row, text in enumerate(texts) if (match := _LABEL.fullmatch(text))}
    clocks = _clocks([match[2] for match in found.values()])
    readings = [
        days * DAY + clocks for days in _day_readings([m[1] for m in found.values()], day_first)
    ]
    readings = [seconds for seconds in readings if _runs_one_way(seconds)]
    if not readings:
        raise InputError(
            f"times like {next(iter(found.values()))[0]!r} tell no year, and these are not in "
            "order; export times like 2025-08-13 22:00:00"
        )
    seconds = min(readings, key=lambda s: (np.isnan(s).sum(), np.nanmax(s) - np.nanmin(s)))
    times = np.full(len(texts), np.nan)
    times[list(found)] = seconds - np.nanmin(seconds) // DAY * DAY
    return times


def _clocks(texts: list[str]) -> Floats:
    places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
    seconds = written_clocks([text + "00" * text.endswith("h") for text in places]).walls
    return seconds[[places[text] for text in texts]]


def _runs_one_way(seconds: Floats) -> bool:
    steps = np.diff(seconds[~np.isnan(seconds)])
    return bool(len(steps) and max(np.mean(steps >= 0), np.mean(steps <= 0)) >= _IN_TURN)


def _day_readings(labels: list[str], day_first: bool | None) -> list[Floats]:
    """Each way to number the days: with the oldest or the newest first, day or month first."""
    distinct = list(dict.fromkeys(labels))
    readings = []
    for days, cycle in _calendars(distinct, day_first):
        numbers = np.array([days.get(label, np.nan) for label in labels], float)
        readings += [_unwound(numbers, cycle), _unwound(numbers[::-1], cycle)[::-1]]
    if not readings and len(distinct) <= _DAYS_OF_A_WEEK and all(map(str.isalpha, distinct)):
        # Names of weekdays in any language: each new one is the next day.
        changes = np.cumsum([a != b for a, b in zip([labels[0], *labels], labels, strict=False)])
        readings = [changes.astype(float), -changes.astype(float)]
    return readings


def _calendars(labels: list[str], day_first: bool | None) -> list[tuple[dict[str, int], int]]:
    """The day of each label, with the days after which they start again; 0 stands for a month."""
    leap = any(re.search(r"(?i)29\W*(?:0?2\b|f)|(?:\b0?2|f\w+)\W*29", label) for label in labels)
    year, calendars = 2024 if leap else 2023, []
    for order in (True, False) if day_first is None else (day_first,):
        try:
            days = read_dates([f"{label} {year}" for label in labels], order)[0]
        except InputError:
            continue
        if 2 * len(days) > len(labels):
            calendars.append(({text[:-5]: wall // DAY for text, wall in days.items()}, 365 + leap))
    numbered = {label: int(m[1]) for label in labels if (m := _DAY_NUMBER.fullmatch(label))}
    if not calendars and 2 * len(numbered) > len(labels):
        calendars.append((numbered, 0 if max(numbered.values()) <= 31 else 365))
    return calendars


def _unwound(days: Floats, cycle: int) -> Floats:
    """Days that start again with each month or year, counted on. A row out of turn is no start."""
    known = np.flatnonzero(~np.isnan(days))
    before, after = days[known[:-1]], days[known[1:]]
    # A month ends with its last day in the file, or on the 30th if the rows pause before the 28th.
    length = np.full(len(before), cycle) if cycle else np.where(before >= 28, before, 30)
    added = np.zeros(len(days))
    added[known[1:]] = np.where(before - after > length / 2, np.maximum(length, before - after), 0)
    return np.asarray(days + added.cumsum())
