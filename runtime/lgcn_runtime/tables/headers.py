"""The columns' names and units, from a header of one row or several."""

import re
from collections import Counter

from lgcn_runtime.tables.names import (
    QUALITY_WORDS,
    TIME_WORDS,
    TOTAL_WORDS,
    UNIT_WORDS,
    VALUE_WORDS,
    is_called,
    is_unit,
    mentions,
    split_unit,
)
from lgcn_runtime.tables.numbers import spelling

# Words that say which side of a tag a column shows, and are no name by themselves.
_ASPECTS = TOTAL_WORDS | QUALITY_WORDS | {"smp", "sp", "op", "out", "raw"}
_SURELY_A_UNIT = re.compile(r"[%/°(\[]")
_Row = list[str]


def read_header(
    block: list[_Row], filled: list[int], numeric: list[int], times: list[int]
) -> tuple[_Row, _Row, _Row]:
    """The row of names as it stands, the names completed, and the units.

    The other arguments are the columns that hold anything, numbers and times.
    """

    def worded(row: _Row) -> set[str]:
        return {row[i] for i in numeric if re.search(r"[^\W\d]", row[i])}

    def merit(row: _Row) -> tuple[int, ...]:
        cells = [row[i] for i in filled if re.search(r"\w", row[i])]
        timed = any(mentions(row[i], TIME_WORDS) for i in times)
        return (
            not _is_units(row, numeric) and bool(worded(row) or timed),
            len(worded(row)),
            timed,
            len(cells),
            -sum(cell.count(" ") for cell in cells),  # a tag's name rather than its description
        )

    header = max(reversed(block), key=merit)
    if _is_units(header, numeric):  # then every row looks like units, as the names A, V and T do
        header = next(filter(worded, block), block[0])
    place = next(index for index, row in enumerate(block) if row is header)
    above, below = block[:place], block[place + 1 :]
    units = [""] * len(header)
    if above and _has_groups(above[-1], header, numeric):
        # Under a name that spans both rows, the lower one may hold its unit.
        units = [
            cell if top and _SURELY_A_UNIT.search(cell) and _looks_like_a_unit(cell) else ""
            for top, cell in zip(above[-1], header, strict=True)
        ]
        header = [
            top if unit else cell for top, cell, unit in zip(above[-1], header, units, strict=True)
        ]
    while below and _has_groups(header, below[0], numeric):
        groups, header = _ungrouped(header, below.pop(0), units, numeric)
        above.append(groups)
    others = [*above, *below]
    if unit_row := next((row for row in [*below, *above] if _is_units(row, numeric)), None):
        others = [row for row in others if row is not unit_row]
        units = [own or cell for own, cell in zip(units, unit_row, strict=True)]
    width = max((i + 1 for i, cell in enumerate(header) if cell or i in filled), default=1)
    names = header[:width]
    for row in reversed(others):
        names = _qualified(names, row, numeric)
    units = [
        "" if i in times or unit == "-" else unit.strip("()[] ") or split_unit(name)[1]
        for i, (name, unit) in enumerate(zip(names, units, strict=False))
    ]
    return header[:width], [name or f"c{i + 1}" for i, name in enumerate(names)], units


def _looks_like_a_unit(cell: str) -> bool:
    return is_unit(cell) or cell == "-" or cell[:1] + cell[-1:] in ("()", "[]")


def _is_no_name(cell: str) -> bool:
    """Whether a cell is a unit, and not one that also names a column, as T and pH do."""
    return _looks_like_a_unit(cell) and not re.fullmatch(r"(?i)[a-z]|ph|brix", cell)


def _is_units(row: _Row, numeric: list[int]) -> bool:
    cells = [row[i] for i in numeric if row[i]]
    labelled = is_called(row[0], UNIT_WORDS) and 0 not in numeric
    known = sum(map(_looks_like_a_unit, cells))
    numbers = sum(cell != "1" and bool(spelling(cell)) for cell in cells)  # details of the export
    return bool(cells) and (labelled or (2 * known >= len(cells) and 4 * numbers <= len(cells)))


def _has_groups(upper: _Row, lower: _Row, numeric: list[int]) -> bool:
    """Whether a cell of the upper row stands over several columns that the lower one names.

    A merged cell is filled only at its left end, or else repeated.
    """
    head = None  # the column in which the upper row's present cell begins
    for index in numeric:
        cell = lower[index]
        named = is_called(cell, _ASPECTS) or (cell and not spelling(cell) and not _is_no_name(cell))
        if upper[index] and (head is None or upper[index] != upper[head] or upper[index - 1] == ""):
            head = index if named else None
        elif named and head is not None and cell != lower[head]:
            return True
    # Sieve sizes and the like are numbers, under a name that leaves the next cell empty.
    return any(
        upper[i - 1] and not upper[i] and lower[i - 1] != lower[i] and i - 1 in numeric
        for i in numeric
        if spelling(lower[i]) and spelling(lower[i - 1])
    )


def _ungrouped(upper: _Row, lower: _Row, units: _Row, numeric: list[int]) -> tuple[_Row, _Row]:
    """The row of groups and the row of names. A cell that spans both rows is a name.

    Units that stand in the lower row are put in `units`.
    """
    groups, names, group = [], [], ""
    for index, (top, cell) in enumerate(zip(upper, lower, strict=True)):
        group = top or group
        spread = index + 1 < len(upper) and upper[index + 1] in ("", top) and lower[index + 1]
        if top and not spread and index in numeric and _is_no_name(cell):
            units[index], cell = cell, ""
        if group and is_called(cell, VALUE_WORDS):
            name = group
        elif group and (is_called(cell, _ASPECTS) or spelling(cell)):
            name = group if top and not spread else f"{group} {cell}"
        else:
            name = cell or top
        names.append(name)
        groups.append(group if name == cell else "")
    return groups, names


def _qualified(names: _Row, row: _Row, numeric: list[int]) -> _Row:
    """Names that are missing or repeated, completed from another header row."""
    counts = Counter(names[i] for i in numeric)
    result, group = [], ""
    for name, cell in zip(names, row, strict=False):
        group = cell or group  # a merged cell stands over the columns to its right
        repeated = counts[name] > 1 and group != name
        result.append(cell if not name else f"{group} {name}".strip() if repeated else name)
    return result
