"""Where a table's data begin, and what its columns are called, judged from its first rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.dates import split_stamp
from lgcn_runtime.tables.names import (
    TIME_WORDS,
    TOTAL_WORDS,
    UNIT_WORDS,
    is_called,
    is_unit,
    mentions,
    split_unit,
    tidy,
)
from lgcn_runtime.tables.numbers import spelling
from lgcn_runtime.tables.quality import is_status

SAMPLE_ROWS = 300  # titles and headers must end well within these
MAX_COLUMNS = 2000
_PROFILE_ROWS = 40
# Rows that PI DataLink and Ignition put between the names and the data.
_BOOKKEEPING = frozenset({"Number of Values:", "#NAMES", "#TYPES", "#ROWS"})
_Rows = Sequence[Sequence[str]]


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    TIME = auto()  # a date, a time of day, or both
    TEXT = auto()


@dataclass(frozen=True)
class Layout:
    start: int  # the index of the first row of data
    names: tuple[str, ...]  # they may repeat; a column with none is c1, c2, ...
    units: tuple[str, ...]
    header: tuple[str, ...]  # the row of names as it stands; empty if there is none


def kind_of(cell: str) -> Kind:
    if not cell.strip():
        return Kind.EMPTY
    if spelling(cell):
        return Kind.NUMBER
    is_time = split_stamp(cell) or split_stamp(cell, clock_alone=True)
    return Kind.TIME if is_time else Kind.TEXT


def is_total(cell: str) -> bool:
    return is_called(cell, TOTAL_WORDS | {"grand"}) and not re.search(r"\d", cell)


def find_layout(sample: _Rows, *, spaced: bool = False) -> Layout:
    """Tell titles, header rows and a row of units from the data below them."""
    sample = _without_bookkeeping(sample)
    width = max(map(len, sample), default=0)
    rows = [[*row, *[""] * (width - len(row))] for row in sample]
    profile = _profile(rows)
    valued = [i for i, kind in profile.items() if kind is not Kind.TEXT]
    first = next((i for i, row in enumerate(rows) if _is_data(row, profile)), None)
    if first is None or not valued:
        raise InputError("has no rows of numbers")
    headers = [i for i in range(first) if _is_header(rows[i], profile)]
    start = first
    for index in reversed(range(headers[0] + 1 if headers else 0, first)):
        if _is_thin_data(rows[index], profile, len(sample[index]) >= len(sample[first])):
            start = index
        elif any(map(str.strip, rows[index])):
            break
    headers = [i for i in headers if i < start]
    if not headers:
        width = Counter(len(row) for row in sample[start:] if row).most_common(1)[0][0]
        return Layout(start, tuple(f"c{i + 1}" for i in range(width)), ("",) * width, ())
    # Rows that touch the header belong to it: group names above, units and descriptions below.
    top = headers[-1]
    while top > 0 and any(map(str.strip, rows[top - 1][1:])):
        top -= 1
    block = [[tidy(cell) for cell in rows[i]] for i in range(top, start) if any(rows[i])]
    if spaced:
        block = [_under_date_and_clock(row, rows[first]) for row in block]
    # Cells past the header's end are a fault of their rows, not further columns.
    widest = width if spaced else max(len(sample[i]) for i in range(top, start))
    profile = {i: kind for i, kind in profile.items() if i < widest}
    return _name_columns(block, profile, start, spaced)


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


def _name_columns(
    block: list[list[str]], profile: dict[int, Kind], start: int, spaced: bool
) -> Layout:
    numeric = [i for i, kind in profile.items() if kind is Kind.NUMBER]
    times = [i for i, kind in profile.items() if kind is Kind.TIME]

    def merit(row: list[str]) -> tuple[int, ...]:
        cells = [row[i] for i in profile if re.search(r"\w", row[i])]
        return (
            not _is_units(row, numeric),
            len({row[i] for i in numeric if re.search(r"[^\W\d]", row[i])}),
            any(mentions(row[i], TIME_WORDS) for i in times),
            len(cells),
            -sum(cell.count(" ") for cell in cells),  # a tag's name rather than its description
        )

    header = max(reversed(block), key=merit)
    if _is_units(header, numeric):  # then every row looks like units, as the names A, V and T do
        header = block[0]
    others = [row for row in block if row is not header]
    below = block[block.index(header) + 1 :]
    unit_row = next((row for row in [*below, *others] if _is_units(row, numeric)), None)
    others = [row for row in others if row is not unit_row]
    width = max((i + 1 for i, cell in enumerate(header) if cell or i in profile), default=1)
    named = max((i + 1 for i, cell in enumerate(header) if cell), default=0)
    if spaced and named != max(profile) + 1:
        raise InputError(
            f"has {named} names over {max(profile) + 1} columns; export it with tabs or commas"
        )
    names = header[:width]
    for row in reversed(others):
        names = _qualified(names, row, numeric)
    units = [cell.strip("()[] ") for cell in (unit_row or [""] * width)[:width]]
    units = [
        "" if i in times or unit == "-" else unit or split_unit(name)[1]
        for i, (name, unit) in enumerate(zip(names, units, strict=True))
    ]
    names = [name or f"c{i + 1}" for i, name in enumerate(names)]
    return Layout(start, tuple(names), tuple(units), tuple(header[:width]))


def _is_units(row: list[str], numeric: list[int]) -> bool:
    cells = [row[i] for i in numeric if row[i]]
    known = sum(
        is_unit(cell) or cell == "-" or cell[0] + cell[-1] in ("()", "[]") for cell in cells
    )
    labelled = is_called(row[0], UNIT_WORDS) and 0 not in numeric
    return bool(cells) and (labelled or 2 * known >= len(cells))


def _qualified(names: list[str], row: list[str], numeric: list[int]) -> list[str]:
    """Names that are missing or repeated, completed from another header row."""
    counts = Counter(names[i] for i in numeric)
    result, group = [], ""
    for name, cell in zip(names, row, strict=False):
        group = cell or group  # a merged cell stands over the columns to its right
        result.append(cell if not name else f"{group} {name}".strip() if counts[name] > 1 else name)
    return result
