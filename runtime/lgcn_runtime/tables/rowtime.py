"""What several time columns in one table mean: a time for each tag, or several for each row."""

import re
from collections.abc import Callable, Collection, Sequence

from lgcn_runtime.tables import names
from lgcn_runtime.tables.cells import Cells, is_midnight
from lgcn_runtime.tables.timecolumns import TimeColumns, is_time_name

Owned = dict[TimeColumns, list[int]]
FINER = 1.5  # with so many times more different values, a time tells rows apart that another cannot


def title_of(cells: Cells, group: TimeColumns) -> str:
    return " ".join(cells.layout.names[index] for index in group.columns)


def is_report_time(cells: Cells, group: TimeColumns) -> bool:
    return names.mentions(cells.layout.names[group.first[0]], names.REPORTED_WORDS)


def is_start_or_end(cells: Cells, group: TimeColumns) -> bool:
    return names.mentions(title_of(cells, group), names.START_WORDS | names.END_WORDS)


def narrowed(groups: list[TimeColumns], test: Callable[[TimeColumns], bool]) -> list[TimeColumns]:
    """Those that pass the test, unless none does."""
    return [group for group in groups if test(group)] or groups


def row_times(cells: Cells, groups: list[TimeColumns]) -> list[TimeColumns]:
    """Those that may be the rows' own time, the likeliest first.

    The time of the export, or the start of a row's shift, is shared by rows that another time
    tells apart. The time of storing may tell all rows apart, and is still not theirs.
    """
    if len(groups) == 1:
        return groups
    counts = {group: cells.distinct(group.columns) for group in groups}

    def coarse(group: TimeColumns, among: Collection[TimeColumns]) -> bool:
        return any(counts[other] >= FINER * counts[group] for other in among)

    def plain(group: TimeColumns) -> bool:
        title = cells.layout.names[group.first[0]]
        timed = group.clock or not all(map(is_midnight, cells.sample(group.first[0])))
        return bool(timed) and is_time_name(title)

    left = narrowed(groups, lambda g: counts[g] > 1)
    left = narrowed(left, lambda g: not (is_start_or_end(cells, g) and coarse(g, groups)))
    left = narrowed(left, lambda g: not is_report_time(cells, g))
    named = [group for group in left if plain(group)]
    most = max((counts[group] for group in named), default=0)
    left = narrowed(left, lambda g: not (is_start_or_end(cells, g) and counts[g] < most))
    left = [group for group in left if not coarse(group, named if group in named else left)]
    left = narrowed(left, lambda g: g.form != "count")  # the same time once more
    left = narrowed(left, lambda g: "utc" in names.words(title_of(cells, g)))
    return sorted(left, key=lambda g: names.mentions(title_of(cells, g), names.END_WORDS))


def owned_columns(groups: Sequence[TimeColumns], others: list[int], numeric: list[int]) -> Owned:
    """Each time with the columns that follow it, or that lead up to it, if any holds numbers."""
    if not numeric:
        return {}
    trailing = numeric[-1] < groups[-1].first[0] and numeric[0] < groups[0].first[0]
    owned: Owned = {}
    for index in others:
        after = [group for group in groups if group.first[0] > index]
        before = [group for group in groups if group.first[0] < index]
        owner = after[0] if (trailing and after) or not before else before[-1]
        owned.setdefault(owner, []).append(index)
    return {group: columns for group, columns in owned.items() if set(columns) & set(numeric)}


def is_paired_by_name(cells: Cells, owned: Owned) -> bool:
    """Whether the times are all called alike, or each is called after a column that it owns."""
    titles = cells.layout.names
    if len(owned) < 2:
        return False
    if not cells.layout.header:
        return len({len(columns) for columns in owned.values()}) == 1
    own = {group: _parts(title_of(cells, group)) for group in owned}
    common = set.intersection(*own.values())
    telling = {group: parts - common for group, parts in own.items()}
    if any(parts and parts <= names.START_WORDS | names.END_WORDS for parts in telling.values()):
        return False
    if all(part.isdigit() for parts in telling.values() for part in parts):
        return True
    return all(
        names.is_anonymous(titles[columns[0]])
        or any(telling[g] & _parts(titles[i]) for i in columns)
        for g, columns in owned.items()
    )


def _parts(title: str) -> set[str]:
    return {*names.words(title), *re.findall(r"\d+", title)}
