"""Times that leave out the year, and maybe the month: `31-04:00`, `13 Aug 22:00`, `Mon 04:00`.

They cannot be put on the calendar, but they give the rows' order and spacing. Such a label is
believed only if the times that it gives run one way.
"""

import re
from collections.abc import Sequence

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.cells import Cells, Floats, written_clocks
from lgcn_runtime.tables.dates import DAY, read_dates

_LABEL = re.compile(
    r"(.{1,16}?)[-\s/.,_Tdd日]+(\d\d?(?::\d\d(?::\d\d(?:\.\d+)?)?|h\d\d|h|\.\d\d)(?: ?[AaPp][Mm])?)"
)
_DAY_NUMBER = re.compile(r"[^\W\d]*\s*(\d{1,3})")
# These may as well be the numbers of batches: 31-04, 31_0400, 31日04时, and 04:00 31.
_TERSE = re.compile(r"(\d\d?)[-_/ 日] ?(\d\d?)(\d\d)?[时時]?|(\d\d?):(\d\d) (\d\d?)")
_DAYS_OF_A_WEEK = 7
_IN_TURN = 0.9  # the share of steps that must go the same way


class UnorderedLabels(InputError):
    """Labels that look like times do not run one way."""


def is_yearless(cells: Cells, index: int, sample: Sequence[str]) -> bool:
    if all(map(_TERSE.fullmatch, sample)):
        return _passes_midnight_in_step(cells.texts(index))
    labels = [match for cell in sample if (match := _LABEL.fullmatch(cell))]
    # 1-2.50 is no time; and with a point before the minutes, only a space sets the day apart.
    labels = [m for m in labels if ":" in m[2] or "h" in m[2] or m[0][m.start(2) - 1] == " "]
    if 2 * len(labels) <= len(sample) or len(labels) < 2:
        return False
    clocks = _clocks([match[2] for match in labels])
    days = [match[1] for match in labels]
    return not np.isnan(clocks).all() and bool(_may_be_weekdays(days) or _day_readings(days, None))


def _passes_midnight_in_step(texts: Sequence[str]) -> bool:
    try:
        times = yearless_times(texts, None)
    except UnorderedLabels:
        return False
    times = np.unique(times[~np.isnan(times)])
    steps, new_day = np.diff(times), np.diff(times // DAY) > 0
    if new_day.all() or not new_day.any():
        return False
    return bool(np.median(steps[new_day]) == np.median(steps[~new_day]))


def _spelled_out(text: str) -> str:
    if not (terse := _TERSE.fullmatch(text)):
        return text
    day, hour, minute = terse.group(1, 2, 3) if terse[1] else terse.group(6, 4, 5)
    return f"{day} {hour}:{minute or '00'}"


def yearless_times(texts: Sequence[str], day_first: bool | None) -> Floats:
    """Seconds from a midnight, and NaN for a cell of another form."""
    labels = map(_LABEL.fullmatch, map(_spelled_out, texts))
    found = {row: match for row, match in enumerate(labels) if match}
    clocks = _clocks([match[2] for match in found.values()])
    written = [match[1] for match in found.values()]
    readings = [days * DAY + clocks for days in _day_readings(written, day_first)]
    readings = readings or [days * DAY + clocks for days in _weekdays(written, clocks)]
    readings = [seconds for seconds in readings if _runs_one_way(seconds)]
    if not readings:
        raise UnorderedLabels(
            f"times like {texts[next(iter(found))]!r} tell no year, and these are not in "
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
    steps = steps[steps != 0]
    return bool(len(steps) and max(np.mean(steps >= 0), np.mean(steps <= 0)) >= _IN_TURN)


def _day_readings(labels: list[str], day_first: bool | None) -> list[Floats]:
    """Each way to number the days: with the oldest or the newest first, day or month first."""
    distinct = list(dict.fromkeys(labels))
    readings = []
    for days, cycle in _calendars(distinct, day_first):
        numbers = np.array([days.get(label, np.nan) for label in labels], float)
        readings += [_unwound(numbers, cycle), _unwound(numbers[::-1], cycle)[::-1]]
    return readings


def _may_be_weekdays(labels: list[str]) -> bool:
    return len(set(labels)) <= _DAYS_OF_A_WEEK and all(map(str.isalpha, labels))


def _weekdays(labels: list[str], clocks: Floats) -> list[Floats]:
    """Names in any language: each new one is the next day, and comes again after a week."""
    days = np.cumsum([a != b for a, b in zip([labels[0], *labels], labels, strict=False)])
    count = len(set(labels))
    weekly = len(set(zip((days % _DAYS_OF_A_WEEK).tolist(), labels, strict=True))) == count
    several_a_day = len(set(zip(labels, clocks.tolist(), strict=True))) > count
    if _may_be_weekdays(labels) and weekly and (several_a_day or count == _DAYS_OF_A_WEEK):
        return [days.astype(float), -days.astype(float)]
    return []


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
        last = max(numbered.values())
        calendars.append((numbered, 0 if last <= 31 else max(365, last)))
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
