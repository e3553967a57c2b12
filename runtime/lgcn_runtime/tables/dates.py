"""Dates and times of day in the spellings of historians, spreadsheets and people.

A *wall* time is what a clock showed, counted in seconds as if that clock kept UTC.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.names import LOST, folded, unscrambled, with_lost_letters

DAY = 86400
OUT_OF_TURN = 3600  # seconds; a row so little out of order has not crossed midnight
# A date, a time of day, its fraction of a second, and what follows. The trainer gives this pattern
# to its table library as well, so it may use no look-around.
STAMP = (
    r"^(?:(.{5,}?[0-9日일]\.?)(?:\s+(?:at|à|um|г\.)\s+|[\sT_,:-]+))?"
    r"((?:[上下]午|午[前後]|오[전후])?\s*[0-9]{1,2}[:.h][0-9]{2}(?:[:.][0-9]{2})?)"
    r"([.,:][0-9]+)?\s*([^0-9].*)?$"
)
_STAMP = re.compile(STAMP)
_COMPACT = re.compile(r"((?:19|20)\d{6})[T_ :-]?(\d\d)(\d\d)(\d\d)?(Z|[-+]\d{4})?")
_HOUR_ALONE = re.compile(r"(^|\s)(\d{1,2}) ?([AaPp][Mm])$")
# C, Java and JavaScript put the year or a remark after the clock; some panels put the date there.
_REORDERED = (
    (re.compile(r"(.+) (\d\d:\d\d:\d\d(?: [A-Z]{3,4})?) (\d{4})"), r"\1 \3 \2"),
    (re.compile(r"(.+ GMT[-+]\d{4}) \(.+\)"), r"\1"),
    (re.compile(r"(\d\d?:[\d:.]+(?: [AP]M)?),? (\d+[-/.]\w+[-/.]\d+)"), r"\2 \1"),
    (re.compile(r"(\d{4}-\d\d-\d\d)[-_ T](\d\d)[-_](\d\d)[-_](\d\d)"), r"\1 \2:\3:\4"),
    (re.compile(r"(\d+[-/.]\w+[-/.]\d+)[ T_](\d\d)(\d\d)(\d\d)"), r"\1 \2:\3:\4"),
    (re.compile(r"(\d+[-/.]\w+[-/.]\d+)[ T_](\d\d)(\d\d)"), r"\1 \2:\3"),
    (re.compile(r"(\d{4}-\d\d-\d\dT[^/]+)/(?:\d{4}-.+|P.+)"), r"\1"),  # an interval's start
)
_SUFFIX = re.compile(
    r"(?:([ap])\.? ?m\.?|uhr|hrs|h)? ?([a-z]{1,4})? ?(?:([-+])(\d\d?):?([0-5]\d)?)?"
)
# Hours east of Greenwich. Abbreviations that several zones use (CST, IST) are left out.
_ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1,
    "mesz": 2, "eet": 2, "eest": 3, "msk": 3, "sast": 2, "jst": 9, "kst": 9, "awst": 8, "aest": 10,
    "aedt": 11, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
# English, German, French, Spanish, Portuguese, Italian, Dutch, Nordic, Polish, Turkish, Russian.
_MONTHS = (
    "january januar jänner janvier enero janeiro gennaio januari stycznia ocak января январь",
    "february februar février febrero fevereiro febbraio februari lutego şubat февраля февраль",
    "march märz mrz mars marzo março maart mrt marts marca mart марта",
    "april avril abril aprile kwietnia nisan апреля апрель",
    "may mai mayo maio maggio mei maj maja mayıs мая май",
    "june juni juin junio junho giugno czerwca haziran июня июнь",
    "july juli juillet julio julho luglio lipca temmuz июля июль",
    "august août agosto augustus augusti sierpnia ağustos августа",
    "september septembre septiembre setembro settembre września eylül сентября сентябрь",
    "october oktober octobre octubre outubro ottobre października ekim октября октябрь",
    "november novembre noviembre novembro listopada kasım ноября ноябрь",
    "december dezember décembre diciembre dezembro dicembre grudnia aralık декабря декабрь",
)
_PLAIN_MONTHS = tuple(folded(names).replace("ı", "i") for names in _MONTHS)
# What is left where a program has dropped the letters outside ASCII: fvr, aot, Mr.
_STRIPPED_MONTHS = tuple(
    {
        name[:end].encode("ascii", "ignore").decode()
        for name in names.split()
        for end in range(3, len(name) + 1)
        if not name[:end].isascii()
    }
    for names in _MONTHS
)
_FILLERS = frozenset({"de", "del", "of", "st", "nd", "rd", "th", "er", "г", *"年月日년월일"})
_GREEK_HALVES = {"πμ": "am", "μμ": "pm"}
_EPOCH = date(1970, 1, 1).toordinal()
_LONGEST = 80  # characters; no longer cell is a time
_CENTURY_TURN = 69  # a two-digit year from here on is in the 1900s, as in POSIX
_SERIAL_EPOCH = 25569  # 1970-01-01 as a spreadsheet counts days


class AmbiguousDates(InputError):
    """Day and month cannot be told apart. The caller adds the remedy."""


class Stamp(NamedTuple):
    date: str  # as written; empty for a time of day alone
    clock: float | None  # seconds since midnight
    offset: float | None  # seconds east of Greenwich


class _Fields(NamedTuple):
    year: int
    first: int  # the month, unless `open`
    second: int
    open: bool  # the spelling leaves the order of day and month open
    short: bool = False  # and the year has two digits, so it might come first


def split_stamp(cell: str, *, clock_alone: bool = False) -> Stamp | None:
    """A cell's parts, if it is a date, a time of day or both.

    `22.10.05` is taken for a date, unless a time of day is expected: `clock_alone`.
    """
    return None if len(cell := cell.strip()) > _LONGEST else _split(cell, clock_alone)


@lru_cache(maxsize=256)  # a table's first rows and its samples are asked about again and again
def _split(cell: str, clock_alone: bool) -> Stamp | None:
    text = unicodedata.normalize("NFKC", unscrambled(cell)).removeprefix("'")
    for spelled, usual in _REORDERED:
        if found := spelled.fullmatch(text):
            text = found.expand(usual)
    if compact := _COMPACT.fullmatch(text):
        text = "{} {}:{}:{}{}".format(*compact.groups("")[:3], compact[4] or "00", compact[5] or "")
    match = _STAMP.match(_HOUR_ALONE.sub(r"\1\2:00 \3", text))
    if not match or not (match[1] or clock_alone or "." not in match[2]):
        return Stamp(text, None, None) if _fields(text) else None
    clock = read_clock(match[2], match[4] or "")
    if clock is None or (match[1] and not _fields(match[1])):
        return None
    if match[3] and len(re.findall("[:.h]", match[2])) < 2:  # minutes and seconds, with no hour
        return None
    return Stamp(match[1] or "", clock[0] + read_fraction(match[3] or ""), clock[1])


def read_fraction(text: str) -> float:
    """`.25` is a quarter of a second; after a colon, controllers write milliseconds."""
    return int(text[1:]) / 1000 if text[:1] == ":" and len(text) < 5 else float("0." + text[1:])


def read_clock(clock: str, suffix: str) -> tuple[float, float | None] | None:
    """Seconds since midnight and the zone's offset, from the second and last groups of STAMP."""
    hour, minute, second = (*map(int, re.findall("[0-9]+", clock)), 0)[:3]
    suffix = " ".join(suffix.lower().split())
    match = _SUFFIX.fullmatch(_GREEK_HALVES.get(suffix.replace(".", ""), suffix))
    if not match or (match[2] and match[2] not in _ZONES):
        return None
    half = match[1] or ("p" if re.search("[下後후]", clock) else "a" if clock[0] > "~" else "")
    if half and hour <= 12:
        hour = hour % 12 + (12 if half == "p" else 0)
    seconds = hour * 3600 + minute * 60 + second
    if minute > 59 or second > 60 or seconds > DAY or (half == "a" and hour > 12):
        return None
    if match[3]:
        offset = int(match[4]) * 3600 + int(match[5] or 0) * 60
        return None if offset > 14 * 3600 else (seconds, -offset if match[3] == "-" else offset)
    return seconds, _ZONES[match[2]] * 3600 if match[2] else None


def read_dates(texts: Iterable[str], day_first: bool | None) -> tuple[dict[str, int], bool | None]:
    """The wall time at which each readable date begins, and whether days came first.

    One order holds for all of `texts`. The second result is None where none was needed.
    """
    fields = {text: found for text in texts if (found := _fields(text))}
    unsure = {text: found for text, found in fields.items() if found.open}
    if day_first is None and _year_comes_first(unsure.values()):
        fields |= {
            t: _Fields(2000 + f.first, f.second, f.year % 100, False) for t, f in unsure.items()
        }
        unsure = {}
    order = _order(unsure, day_first) if unsure else None
    days = {}
    for text, (year, first, second, is_open, _) in fields.items():
        month, day = (second, first) if is_open and order else (first, second)
        if (number := _day_number(year, month, day)) is not None:
            days[text] = number * DAY
    return days, order


def _order(dates: dict[str, _Fields], day_first: bool | None) -> bool:
    by_day = next((text for text, f in dates.items() if f.first > 12 >= f.second), None)
    by_month = next((text for text, f in dates.items() if f.second > 12 >= f.first), None)
    if by_day and by_month:
        raise InputError(f"{by_day!r} has the day first and {by_month!r} the month; use one order")
    if proof := by_day or by_month:
        if day_first is not None and day_first != bool(by_day):
            raise InputError(f"{proof!r} cannot have the {'day' if day_first else 'month'} first")
        return bool(by_day)
    if day_first is not None:
        return day_first
    # No country writes the month first with dots.
    for text, found in dates.items():
        if found.first != found.second and "." not in text and found.first <= 12:
            months = [_MONTHS[n - 1].split()[0].title() for n in (found.second, found.first)]
            raise AmbiguousDates(
                f"{text!r} may be {found.first} {months[0]} or {found.second} {months[1]}"
            )
    return True


def _year_comes_first(dates: Collection[_Fields]) -> bool:
    """Whether the likes of 25/08/13, 25/08/14 are days in a row rather than years apart."""
    if len({f.year for f in dates}) < 2 or not all(f.short for f in dates):
        return False
    days = [_day_number(2000 + f.first, f.second, f.year % 100) for f in dates]
    known = [day for day in days if day is not None]
    years = [f.year for f in dates]
    # A log that merely crosses New Year spans two years as it stands, and many more if turned.
    return len(known) == len(days) and max(known) - min(known) < 100 * (max(years) - min(years))


def _day_number(year: int, month: int, day: int) -> int | None:
    try:
        return date(year, month, day).toordinal() - _EPOCH if 1900 <= year <= 2200 else None
    except ValueError:
        return None


@lru_cache(maxsize=1024)
def _fields(text: str) -> _Fields | None:
    text = unscrambled(text).removeprefix("DT#")  # as IEC 61131 controllers write it
    if re.fullmatch(r"(?:19|20)\d{6}", text):
        year, month, day = int(text[:4]), int(text[4:6]), int(text[6:])
        return None if _day_number(year, month, day) is None else _Fields(year, month, day, False)
    if re.search(rf"[^\w\s.,/'()?{LOST}-]|\d,\d|\d{{5}}", text):
        return None
    parts = re.findall(rf"\d+|(?:[^\W\d_]|[?{LOST}])+", folded(text).replace("ı", "i"))
    parts = [part for part in parts if part not in _FILLERS]
    if len(parts) == 4 and not (parts[0] + parts[3]).isdecimal():  # with a day of the week
        parts = parts[:3] if parts[0].isdecimal() else parts[1:]
    numbers = [part for part in parts if part.isdecimal()]
    if len(parts) != 3 or len(numbers) < 2:
        return None
    year_first = len(numbers[0]) == 4
    year_text = numbers.pop(0 if year_first else -1)
    if len(year_text) not in (2, 4) or not all(len(n) < 3 and 0 < int(n) < 32 for n in numbers):
        return None
    year = int(year_text)
    if short := len(year_text) == 2:
        year += 1900 if year >= _CENTURY_TURN else 2000
    if len(numbers) == 2:
        return _Fields(year, int(numbers[0]), int(numbers[1]), not year_first, short)
    months = _months(next(part for part in parts if not part.isdecimal()))
    return _Fields(year, months[0], int(numbers[0]), False) if len(months) == 1 else None


def _months(word: str) -> list[int]:
    """The months whose name may begin so. A letter that was lost can only have had an accent."""
    damaged = LOST in word or "?" in word
    begins = with_lost_letters(word).match if damaged else lambda name: name.startswith(word)
    return [
        number
        for number, names in enumerate(_MONTHS if damaged else _PLAIN_MONTHS, 1)
        if len(word) >= 3 and any(map(begins, names.split()))
    ] or [number for number, left in enumerate(_STRIPPED_MONTHS, 1) if word in left]


def is_date(text: str) -> bool:
    return _fields(text) is not None


def leaves_order_open(date: str) -> bool:
    """Whether a date is spelled like 13/03/2025, and not with its year first or a month's name."""
    return bool((fields := _fields(date)) and fields.open)


def could_be_swapped(date: str) -> bool:
    return bool((fields := _fields(date)) and max(fields.first, fields.second) <= 12)


def compact_clocks(numbers: np.ndarray, digits: int) -> np.ndarray:
    """Seconds since midnight from 22, 2230 or 223000, where the longest cell has these `digits`."""
    top = np.max(numbers, initial=0, where=numbers <= 240000)
    scale = 1 if digits > 4 or top > 2400 else 100 if digits > 2 or top > 24 else 10000
    if (
        scale == 1 and digits <= 4 and np.mean(numbers > 2400) < 0.2
    ):  # a slip among the likes of 2230
        scale = 100
    hours, rest = np.divmod(numbers * scale, 10000)
    minutes, seconds = np.divmod(rest, 100)
    clocks = hours * 3600 + minutes * 60 + seconds
    return np.where(
        (minutes < 60) & (seconds < 60) & (hours >= 0) & (clocks <= DAY), clocks, np.nan
    )


def day_number_stamp(number: float) -> Stamp | None:
    """The time that a spreadsheet's day number stands for."""
    if not (scale := counted_time(number, number)) or not scale[1]:
        return None
    day, clock = divmod(round(number * DAY + scale[1]), DAY)
    return Stamp(date.fromordinal(_EPOCH + day).isoformat(), clock or None, None)


def direction(clocks: np.ndarray, days: np.ndarray) -> int:
    """1 if rows with these times of day run forward, and -1 if the newest comes first.

    Falling `days` alone do not settle it, as each day's rows may still run forward.
    """
    steps = np.diff(clocks)
    steps = steps[np.abs(steps) < DAY / 2]  # a longer one may have crossed midnight
    doubt = 0 if len(days) and days[-1] < days[0] else 1
    return -1 if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0) + doubt else 1


def counted_time(low: float, high: float) -> tuple[float, float] | None:
    """If numbers from `low` to `high` can be times: the seconds in one, and the time of zero.

    They are a spreadsheet's days, which are wall times, or else Unix time, which begins at 0.
    """
    if 29221 <= low <= high <= 73051:  # 1980 to 2100
        return DAY, -_SERIAL_EPOCH * DAY
    for step in (1, 1e-3, 1e-6, 1e-9):
        if 3e8 <= low * step <= high * step <= 4.2e9:
            return step, 0
    return None
