"""Where a table's data begin, and which rows above them are its header."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.dates import split_stamp
from lgcn_runtime.tables.headers import read_header
from lgcn_runtime.tables.names import (
    TAG_WORDS,
    TIME_WORDS,
    TOTAL_WORDS,
    is_called,
    is_unit,
    mentions,
    tidy,
)
from lgcn_runtime.tables.numbers import spelling
from lgcn_runtime.tables.quality import is_status

SAMPLE_ROWS = 300  # titles and headers must end well within these
MAX_COLUMNS = 2000
_PROFILE_ROWS = 40
_SEARCHED_ROWS = 1_100_000  # for the first numbers; a spreadsheet has no more
# Rows that PI DataLink and Ignition put between the names and the data.
_BOOKKEEPING = frozenset({"Number of Values:", "#NAMES", "#TYPES", "#ROWS"})
Row = tuple[int, list[str]]  # the number of the line that it starts on, from 1, and its cells
_Rows = Sequence[Sequence[str]]


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    TIME = auto()  # a date, a time of day, or both
    TEXT = auto()


@dataclass(frozen=True)
class Layout:
    line: int  # the number of the first line of data
    names: tuple[str, ...]  # they may repeat; a column with none is c1, c2, ...
    units: tuple[str, ...]
    header: tuple[str, ...]  # the row of names as it stands; empty if there is none
    header_rows: frozenset[tuple[str, ...]] = frozenset()  # the filled cells of each such row
    empty_rows: int = 0  # between the header and the data


def kind_of(cell: str) -> Kind:
    if not cell.strip():
        return Kind.EMPTY
    if spelling(cell):
        return Kind.NUMBER
    is_time = split_stamp(cell) or split_stamp(cell, clock_alone=True)
    return Kind.TIME if is_time else Kind.TEXT


def is_total(cell: str) -> bool:
    return is_called(cell, TOTAL_WORDS | {"grand"}) and not re.search(r"\d", cell)


def first_rows(rows: Iterable[Row]) -> list[Row]:
    """The rows that show a table's layout: the first, and further ones until some hold numbers.

    Of empty rows that follow one another only one is kept, so that any number of them may come.
    """
    sample: list[Row] = []
    numbered, was_empty = 0, False
    for row in islice(rows, _SEARCHED_ROWS):
        empty = not "".join(row[1]).strip()
        if empty and (was_empty or len(sample) >= SAMPLE_ROWS):
            continue
        was_empty = empty
        if len(sample) >= SAMPLE_ROWS - _PROFILE_ROWS and any(map(spelling, row[1])):
            numbered += 1
        elif len(sample) >= SAMPLE_ROWS:
            continue
        sample.append(row)
        if len(sample) >= SAMPLE_ROWS and numbered >= _PROFILE_ROWS // 4:
            break
    return sample


def find_layout(numbered: Sequence[Row], *, spaced: bool = False) -> Layout:
    """Tell titles, header rows and a row of units from the data, in a table's `first_rows`."""
    sample = _without_bookkeeping([cells for _, cells in numbered])
    width = max(map(len, sample), default=0)
    rows = [[*row, *[""] * (width - len(row))] for row in sample]
    profile = _profile(rows)
    valued = [i for i, kind in profile.items() if kind is not Kind.TEXT]
    first = next((i for i, row in enumerate(rows) if _is_data(row, profile)), None)
    if first is None or not valued:
        raise InputError("has no rows of numbers")
    while first and _has_lost_its_time(rows[first - 1], rows[first:], profile):
        first -= 1
    headers = [i for i in range(first) if _is_header(rows[i], profile)]
    start = first
    usual = Counter(len(row) for row in sample[first:] if any(row)).most_common(1)[0][0]
    full = min(usual, len(sample[first]))
    for index in reversed(range(headers[0] + 1 if headers else 0, first)):
        if _is_thin_data(rows[index], profile, len(sample[index]) >= full):
            start = index
        elif any(map(str.strip, rows[index])):
            break
    if start >= SAMPLE_ROWS:
        raise InputError(f"has no rows of numbers in its first {SAMPLE_ROWS}; remove those above")
    line = numbered[start][0]
    headers = [i for i in headers if i < start]
    if not headers:
        return Layout(line, tuple(f"c{i + 1}" for i in range(usual)), ("",) * usual, ())
    # Rows that touch the header belong to it: group names above, units and descriptions below.
    top = headers[-1]
    while top > 0 and any(map(str.strip, rows[top - 1][1:])):
        top -= 1
    block = [[tidy(cell) for cell in rows[i]] for i in range(top, start) if any(rows[i])]
    if spaced:
        usual = max(usual, *map(len, sample[headers[-1] : start]))
        block = [_under_date_and_clock(row, rows[first]) for row in block]
    # Cells past the header's end are a fault of their rows, not further columns.
    widest = usual if spaced else max(len(sample[i]) for i in range(top, start))
    profile = {i: kind for i, kind in profile.items() if i < widest}
    numeric, times = ([i for i in profile if profile[i] is k] for k in (Kind.NUMBER, Kind.TIME))
    header, names, units = read_header(block, list(profile), numeric, times)
    named = max((i + 1 for i, cell in enumerate(header) if cell), default=0)
    if spaced and named != max(profile) + 1:
        raise InputError(
            f"has {named} names over {max(profile) + 1} columns; export it with tabs or commas"
        )
    last = max(i for i in range(start) if "".join(numbered[i][1]).strip())
    empty_rows = line - numbered[last + 1][0]
    header_rows = frozenset(tuple(filter(None, row)) for row in block)
    return Layout(line, tuple(names), tuple(units), tuple(header), header_rows, empty_rows)


def _without_bookkeeping(sample: _Rows) -> _Rows:
    """Such rows are emptied, so that the others keep their places."""
    labels = ["", *(row[0].strip() if row else "" for row in sample)]
    return [
        [] if label in _BOOKKEEPING or above == "#TYPES" else row
        for row, above, label in zip(sample, labels, labels[1:], strict=False)
    ]


def _profile(rows: _Rows) -> dict[int, Kind]:
    """What each column holds, from the last rows that have a value. Empty columns are absent."""
    kinds: list[list[Kind]] = []
    for row in reversed(rows):
        found = [kind_of(cell) for cell in row]
        if {Kind.NUMBER, Kind.TIME} & set(found) and not any(map(is_total, row[:2])):
            kinds.append(found)
            if len(kinds) == _PROFILE_ROWS:
                break
    # In a short file, details of the export may outnumber the rows; they have fewer cells.
    fullest = max((len(row) - row.count(Kind.EMPTY) for row in kinds), default=0)
    while len(kinds) > 1 and len(kinds[-1]) - kinds[-1].count(Kind.EMPTY) < min(3, fullest):
        kinds.pop()
    profile = {}
    for index, column in enumerate(zip(*kinds, strict=True)):
        counts = Counter(kind for kind in column if kind is not Kind.EMPTY)
        best = max((Kind.TIME, Kind.NUMBER), key=counts.__getitem__)
        if counts:
            profile[index] = best if 3 * counts[best] >= counts.total() else Kind.TEXT
    return profile


def _is_data(row: Sequence[str], profile: dict[int, Kind]) -> bool:
    """Whether the row surely holds data: a time and a number, or else mostly numbers."""
    times = [kind_of(row[i]) is kind for i, kind in profile.items() if kind is Kind.TIME]
    numbers = [kind_of(row[i]) is kind for i, kind in profile.items() if kind is Kind.NUMBER]
    if times:
        return any(times) and (any(numbers) or not numbers)
    first = min(profile, default=0)
    labelled = profile.get(first) is Kind.NUMBER and _is_label(row[first])
    return 2 * sum(numbers) > len(numbers) and not labelled


def _has_lost_its_time(row: Sequence[str], below: _Rows, profile: dict[int, Kind]) -> bool:
    """Whether a row just above the data has their numbers, and so is no header of numbered tags."""
    times = [row[i].strip() for i, kind in profile.items() if kind is Kind.TIME]
    numeric = [i for i, kind in profile.items() if kind is Kind.NUMBER]
    filled = [i for i in numeric if row[i].strip() and not is_status(row[i])]
    own = {i: number.with_point for i in filled if (number := spelling(row[i]))}
    if not times or 2 * len(own) <= len(filled) or 2 * len(own) < len(numeric):
        return False
    if all(is_status(cell) or len(re.findall(r"\d", cell)) >= 4 for cell in times) and any(times):
        return True
    if any(mentions(cell, TIME_WORDS | TAG_WORDS) for cell in times):
        return False
    alike = 0
    for index, value in own.items():
        column = [n.with_point for other in below if (n := spelling(other[index]))] or [value]
        room = max(max(column) - min(column), 0.2 * abs(column[0]))
        whole = "." not in row[index] and "," not in row[index]
        tag_like = whole and sum(other % 1 > 0 for other in column) > len(column) / 2
        alike += min(column) - room <= value <= max(column) + room and not tag_like
    return 2 * alike >= len(own)


def _is_label(cell: str) -> bool:
    return kind_of(cell) is Kind.TEXT and not is_status(cell)


def _is_thin_data(row: Sequence[str], profile: dict[int, Kind], full_width: bool) -> bool:
    """Whether a row just above the data is data too, with its values missing."""
    if times := [i for i, kind in profile.items() if kind is Kind.TIME]:
        return full_width and any(kind_of(row[i]) is Kind.TIME for i in times)
    cells = [row[i] for i, kind in profile.items() if kind is Kind.NUMBER and row[i].strip()]
    if not full_width or not cells or all(cell.strip() == "-" or is_unit(cell) for cell in cells):
        return False
    return not any(map(_is_label, cells)) or 2 * sum(map(bool, map(spelling, cells))) > len(cells)


def _is_header(row: Sequence[str], profile: dict[int, Kind]) -> bool:
    numeric = [i for i, kind in profile.items() if kind is Kind.NUMBER] or list(profile)
    filled = [row[i] for i in numeric if row[i].strip()]
    over_times = [row[i] for i, kind in profile.items() if kind is Kind.TIME]
    if len(over_times) > 1 and all(map(_is_label, over_times)):
        return True  # each tag's name may stand over its times
    if len(profile) > 1 and sum(bool(cell.strip()) for cell in row) < 2 and row[0].strip():
        return False
    if any(kind_of(row[i]) is Kind.TIME for i in profile) or not filled:
        return False
    if 2 * len(filled) < len(numeric) and not any(mentions(c, TIME_WORDS) for c in over_times):
        return False
    # Tags may be numbered, but then the time column has a name.
    named_time = any(kind is Kind.TIME and row[i].strip() for i, kind in profile.items())
    return named_time or 2 * sum(map(_is_label, filled)) >= len(filled)


def _under_date_and_clock(header: list[str], data: Sequence[str]) -> list[str]:
    """In spaced text, one name may stand over a date and a time of day."""
    filled = sum(map(bool, header))
    if filled == sum(map(bool, data)) - 1 and all(kind_of(c) is Kind.TIME for c in data[:2]):
        return [header[0], "", *header[1:-1]]
    return header
