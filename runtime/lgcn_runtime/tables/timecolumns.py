"""Which columns tell a time, and in what form."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lgcn_runtime.base.errors import InputError, suggestion
from lgcn_runtime.tables import names
from lgcn_runtime.tables.cells import Cells, is_midnight
from lgcn_runtime.tables.dates import DAY, compact_clocks, counted_time, split_stamp
from lgcn_runtime.tables.numbers import spelling
from lgcn_runtime.tables.yearless import is_yearless

# "count" is a spreadsheet's day number or Unix time, "calendar" is year, month and day in columns
# of their own, "ordinal" a year and a day of the year, "yearless" a label such as 31-04:00.
Form = Literal["date", "count", "calendar", "ordinal", "clock", "elapsed", "yearless"]

ELAPSED = {"ms": 0.001, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0, "d": 86400.0}
_LEAST_COUNT = 29000  # a spreadsheet's day number in 1979
_UNIX_2000 = 946_684_800
_PROOF_ROWS = 10  # fewer numbers may look like times by chance
_TIME_NAMES = names.TIME_WORDS | {"utc", "local", "unix", "elapsed", "ms", "ns", "s", "string"}
_TIME_NAMES |= {"t", "event", "source", "server", "log", "record", "de", "da", "der", "of", "at"}
_TIME_NAMES |= names.SAMPLED_WORDS | names.REPORTED_WORDS
_TIME_VERBS = frozenset({"sampled", "collected", "taken", "reported"})


@dataclass(frozen=True)
class TimeColumns:
    """The columns that make up one time."""

    form: Form
    first: tuple[int, ...]  # the whole time, or its date
    clock: tuple[int, ...] = ()  # a time of day, or else hour, minute and maybe second

    @property
    def columns(self) -> tuple[int, ...]:
        return self.first + self.clock

    @property
    def dated(self) -> bool:
        return self.form in ("date", "count", "calendar", "ordinal")


def find_time_columns(cells: Cells) -> list[TimeColumns]:
    """The times with a date; if there are none, those without."""
    forms = {i: form for i in range(len(cells.layout.names)) if (form := _form(cells, i, False))}
    forms = {i: form for i, form in forms.items() if not _is_early_clock(cells, i, forms)}
    if "date" not in forms.values():
        forms |= {i: "date" for i in range(len(cells.layout.names)) if _is_compact(cells, i)}
    if "date" not in forms.values():
        forms |= {i: "count" for i in range(len(cells.layout.names)) if _counts_time(cells, i)}
        forms |= dict.fromkeys(_counted_starts_and_ends(cells, forms), "count")
    groups = _grouped(cells, forms)
    dated = [group for group in groups if group.dated]
    if not dated and (calendar := _calendar(cells, forms)):
        return [calendar]
    return dated or groups


def chosen_time_columns(cells: Cells, chosen: str) -> list[TimeColumns]:
    """The times that `--time` names."""
    titles, forms = cells.layout.names, {}
    for name in [chosen] if names.matches(chosen, titles) else chosen.split(","):
        if not (found := names.matches(name, titles)):
            raise InputError(f"has no column {name!r} for --time; {suggestion(name, titles)}")
        if form := _form(cells, found[0], True):
            forms[found[0]] = form
        elif found[0] - 1 not in forms or not _clock_columns(cells, found[0], True):
            raise InputError(
                f"column {name!r} holds no dates or times; for evenly spaced rows give --period"
            )
        else:
            return [TimeColumns(forms[found[0] - 1], (found[0] - 1,), (found[0],))]
    if len(forms) > 1:
        return _grouped(cells, forms)
    index = next(iter(forms))  # a date or a clock still needs its other half
    beside = (i for i in (index - 1, index + 1) if 0 <= i < len(titles))
    near = {i: form for i in beside if (form := _form(cells, i, False))}
    return [group for group in _grouped(cells, forms | near) if index in group.columns]


def is_time_name(name: str) -> bool:
    known = names.is_called(name, _TIME_NAMES)
    return known and names.mentions(name, names.TIME_WORDS | _TIME_VERBS)


def repeats_the_time(cells: Cells, index: int) -> bool:
    """Whether a column such as Time_ms only counts the time once more."""
    title = cells.layout.names[index]
    if title.lower() in ("millitm", "ms", "msec", "milliseconds"):
        return True
    return is_time_name(title) and max(_sampled_numbers(cells, index), default=0) > _LEAST_COUNT


def refuse_unread_time(cells: Cells, remedy: str = "") -> None:
    for index, title in enumerate(cells.layout.names):
        written = [cell for cell in cells.sample(index) if re.search(r"\d", cell)]
        if is_time_name(title) and written and not any(map(spelling, written)):
            raise InputError(
                f"column {title!r} holds {written[0][:40]!r}, which is not a known way to write "
                f"a time; export times like 2025-08-13 22:00:00{remedy}"
            )


def _sampled_numbers(cells: Cells, index: int) -> list[float]:
    return [number.with_point for cell in cells.sample(index) if (number := spelling(cell))]


def _form(cells: Cells, index: int, chosen: bool) -> Form | None:
    title = cells.layout.names[index]
    sample = [cell for cell in cells.sample(index) if re.search(r"\d", cell)]
    if not sample:
        return None
    numbers = _sampled_numbers(cells, index)
    worded = [cell for cell in sample if not spelling(cell)]
    dates = sum(bool((stamp := split_stamp(cell)) and stamp.date) for cell in worded)
    if dates:  # some of a spreadsheet's dates may have lost their format
        dates += sum(_LEAST_COUNT < number < 3 * _LEAST_COUNT for number in numbers)
    if 2 * len(numbers) > len(sample) >= 2 * dates:
        return _numeric_form(cells, index, numbers, chosen)
    clocks = sum(bool((s := split_stamp(cell, clock_alone=True)) and not s.date) for cell in sample)
    if 2 * max(dates, clocks) <= len(sample):
        return "yearless" if is_yearless(cells, index, sample) else None
    if dates == clocks:  # 22.10.05
        beside = index > 0 and _form(cells, index - 1, False) == "date"
        return "clock" if beside and not names.mentions(title, names.DATE_WORDS) else "date"
    return "clock" if clocks > dates else "date"


def _numeric_form(cells: Cells, index: int, numbers: list[float], chosen: bool) -> Form | None:
    title = cells.layout.names[index]
    named = chosen or names.mentions(title, names.TIME_WORDS | _TIME_VERBS)
    # TS is a time only if it is as large as Unix time; otherwise it is total solids.
    exact = chosen or is_time_name(title) or (title.lower() == "ts" and min(numbers) > 1e8)
    if named and 2 * sum(bool(split_stamp(f"{n:.0f}")) for n in numbers) > len(numbers):
        return "date"  # 20250813
    if exact and counted_time(*np.percentile(numbers, [10, 90])):
        return "count"
    return "elapsed" if exact and cells.layout.units[index].lower() in ELAPSED else None


def _is_early_clock(cells: Cells, index: int, forms: dict[int, Form]) -> bool:
    """Whether the likes of 63000 are 06:30:00 on another column's date, and no day number."""
    title = cells.layout.names[index]
    if forms[index] != "count" or len(forms) < 2 or not names.mentions(title, names.HOUR_WORDS):
        return False
    numbers = np.array(_sampled_numbers(cells, index))
    whole = not (numbers % 1).any() and not names.mentions(title, names.DATE_WORDS)
    return whole and not np.isnan(compact_clocks(numbers, 6)).any()


def _is_compact(cells: Cells, index: int) -> bool:
    """Whether all cells are the likes of 20250813223000, or of 20250813 before a time of day."""
    sample = cells.sample(index)
    if not sample or not all(cell.isdigit() and split_stamp(cell) for cell in sample):
        return False
    return min(map(len, sample)) >= 12 or bool(_clock_columns(cells, index + 1, False))


def _counts_time(cells: Cells, index: int) -> bool:
    """Whether numbers run like a clock through the whole file, where their name leaves a doubt.

    A residence time does not keep rising, and a totalizer does not rise in even steps.
    """
    title = cells.layout.names[index]
    hinted = names.mentions(title, names.TIME_WORDS | _TIME_VERBS)
    if not (hinted or index == 0) or not (sample := _sampled_numbers(cells, index)):
        return False
    scale = counted_time(min(sample), max(sample))
    if not scale or min(sample) * scale[0] + scale[1] < _UNIX_2000:
        return False
    numbers = cells.numbers(index)
    steps = np.diff(numbers[~np.isnan(numbers)])
    steps = steps[steps != 0]
    # Numbers of a spreadsheet's size may as well count rows or running hours.
    dated = names.mentions(title, names.DATE_WORDS)
    if scale[1] and (cells.layout.units[index] or not (dated or (numbers % 1 > 0).any())):
        return False
    if hinted:
        return bool(not scale[1] or min(np.sum(steps < 0), np.sum(steps > 0)) <= 0.2 * len(steps))
    if len(steps) < _PROOF_ROWS:
        return False
    return bool(np.mean(np.abs(steps - np.median(steps)) < 0.01 * abs(np.median(steps))) > 0.9)


def _counted_starts_and_ends(cells: Cells, forms: dict[int, Form]) -> list[int]:
    """The columns with such a name whose numbers are within a week of the counted time's."""
    counted = [_sampled_numbers(cells, i) for i, form in forms.items() if form == "count"]
    if not counted or not (scale := counted_time(*np.percentile(counted[0], [10, 90]))):
        return []
    return [
        index
        for index, title in enumerate(cells.layout.names)
        if names.mentions(title, names.START_WORDS | names.END_WORDS)
        and (own := _sampled_numbers(cells, index))
        and max(abs(min(own) - min(counted[0])), abs(max(own) - max(counted[0]))) * scale[0]
        < 7 * DAY
    ]


def _calendar(cells: Cells, forms: dict[int, Form]) -> TimeColumns | None:
    titles = cells.layout.names
    year, month, day, ordinal = (
        next((i for i, title in enumerate(titles) if names.is_called(title, known)), None)
        for known in (names.YEAR_WORDS, names.MONTH_WORDS, names.DAY_WORDS, names.ORDINAL_WORDS)
    )
    if year is None or not (ordinal is not None or None not in (month, day)):
        return None
    parts = (year, ordinal) if None in (month, day) else (year, month, day)
    first = tuple(index for index in parts if index is not None)
    hours = [i for i, title in enumerate(titles) if names.is_called(title, names.HOUR_WORDS)]
    written = [i for i, form in forms.items() if form == "clock"]
    clock = tuple(written[:1]) or _clock_columns(cells, (hours or [max(first) + 1])[0], False)
    return TimeColumns("calendar" if len(first) == 3 else "ordinal", first, clock)


def _grouped(cells: Cells, forms: dict[int, Form]) -> list[TimeColumns]:
    """Give each column of bare dates the nearest time of day, but not that of the report."""
    titles = cells.layout.names
    bare = [
        index
        for index, form in sorted(forms.items())
        if form in ("date", "count") and all(map(is_midnight, cells.sample(index)))
        and (form == "date" or max(_sampled_numbers(cells, index)) < 3 * _LEAST_COUNT)
    ]  # fmt: skip
    free: list[tuple[int, ...]] = [(i,) for i, form in forms.items() if form == "clock"]
    free += [clock for index in bare if (clock := _clock_columns(cells, index + 1, False))]
    if len(bare) == 1 and not free:
        # Further off, a number called Time may be a duration, unless a day has several rows.
        free = [
            clock
            for index, title in enumerate(titles)
            if index not in forms
            and names.is_called(title, names.HOUR_WORDS)
            and (clock := _clock_columns(cells, index, False))
            and (
                cells.distinct([*bare, index]) >= 1.5 * cells.distinct(bare)
                or _is_typed_clock(cells.sample(index))
            )
            and not np.isnan(compact_clocks(np.array(_sampled_numbers(cells, index)), 0)).any()
        ]
    offers = sorted(
        (_is_report(titles[index]) != _is_report(titles[clock[0]]), abs(clock[0] - index - 0.1),
         index, clock)
        for index in bare
        for clock in free
    )  # fmt: skip
    clocks: dict[int, tuple[int, ...]] = {}
    for *_, index, clock in offers:
        if index not in clocks and clock not in clocks.values():
            clocks[index] = clock
    used = {index for clock in clocks.values() for index in clock}
    return [
        TimeColumns(form, (index,), clocks.get(index, ()))
        for index, form in sorted(forms.items())
        if index not in used
    ]


def _is_typed_clock(sample: list[str]) -> bool:
    """Whether the cells are written as no duration is: 0630, or in five or six digits."""
    padded = any(len(cell) >= 4 and cell[0] == "0" for cell in sample)
    return all(map(str.isdigit, sample)) and (padded or min(map(len, sample)) >= 5)


def _is_report(title: str) -> bool:
    return names.mentions(title, names.REPORTED_WORDS)


def _clock_columns(cells: Cells, index: int, chosen: bool) -> tuple[int, ...]:
    """This column, if it gives the time of day as a number, with any minutes and seconds."""
    titles = cells.layout.names
    if index >= len(titles) or cells.layout.units[index]:
        return ()
    numbers = _sampled_numbers(cells, index)
    if 2 * len(numbers) <= len(cells.sample(index)) or min(numbers) < 0 or max(numbers) > 240000:
        return ()
    # It may share words with its date, as Start time does with Start date.
    known = names.HOUR_WORDS | _TIME_NAMES | set(names.words(titles[index - 1]))
    named = names.mentions(titles[index], names.HOUR_WORDS) and names.is_called(
        titles[index], known
    )
    if not (chosen or named or _runs_like_a_clock(cells, index)):
        return ()
    found = [index]
    for known in (names.MINUTE_WORDS, names.SECOND_WORDS):
        beside = [i for i, other in enumerate(titles) if names.is_called(other, known)]
        # Further off, Min is more likely the least of something.
        beside = [i for i in beside if i == found[-1] + 1 or len(titles[i]) > len("min")]
        if not beside or max(numbers) > 24:
            break
        found.append(beside[0])
    return tuple(found)


def _runs_like_a_clock(cells: Cells, index: int) -> bool:
    """Whether all the numbers are the likes of 2230, and pass an hour in their usual step."""
    numbers = cells.numbers(index)
    numbers = numbers[~np.isnan(numbers)]
    if len(numbers) < _PROOF_ROWS or (numbers % 1).any() or numbers.max() < 100:
        return False
    clocks = compact_clocks(numbers, max(map(len, cells.sample(index))))
    steps = np.diff(clocks) % DAY
    usual = np.median(steps)
    if np.isnan(clocks).any() or not usual or np.mean(steps == usual) < 0.8:
        return False
    # A counter is as even, but it neither jumps from 59 to 100 nor starts again.
    return bool(len(np.unique(np.diff(numbers)[steps == usual])) > 1)
