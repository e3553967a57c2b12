"""Which cells of a lab sheet hold the targets' results, and whether they are of one process."""

from collections.abc import Sequence
from typing import NamedTuple

from lgcn_runtime.base.errors import InputError, suggestion
from lgcn_runtime.base.text import name_key
from lgcn_runtime.tables import names
from lgcn_runtime.tables.cells import ListCells
from lgcn_runtime.tables.layout import Kind, kind_of
from lgcn_runtime.tables.numbers import spelling
from lgcn_runtime.tables.sampletimes import Wall

REMARKS = frozenset({"comment", "comments", "remark", "remarks", "note", "notes", "analyst"})
_PLACES = frozenset({"point", "location", "stream", "mill", "circuit", "plant", "source"})


class ResultCell(NamedTuple):
    row: int
    column: int
    target: str


def is_text(cells: ListCells, column: int) -> bool:
    kinds = [kind_of(cell) for cell in cells.sample(column)]
    return kinds.count(Kind.TEXT) > kinds.count(Kind.NUMBER)


def result_cells(cells: ListCells, spare: list[int], targets: Sequence[str]) -> list[ResultCell]:
    """The filled cells under a target's name, or in the rows that name it. `spare` tell no time."""
    titles, columns = cells.layout.names, cells.columns
    rows = range(len(columns[0]))
    stems = [names.VALUE_SUFFIX.sub("", title) for title in titles]
    found: dict[int, str] = {}
    for target in targets:
        places = names.matches(target, titles) or names.matches(target, stems)
        places = [index for index in places if index in spare]
        if len(places) > 1:
            raise InputError(f"has {len(places)} columns named {target!r}; keep one")
        found |= dict.fromkeys(places, target)
    if found:
        return [ResultCell(r, c, name) for r in rows for c, name in found.items() if columns[c][r]]
    numeric = [i for i in spare if any(map(spelling, columns[i]))]
    numeric = [i for i in numeric if not _is_row_number(cells, i)] or numeric
    values = [i for i in spare if names.is_called(titles[i], names.VALUE_WORDS)]
    values = [i for i in values if i in numeric] or values
    tags = [i for i in spare if names.is_tag_name(titles[i]) or name_key(titles[i]) == "target"]
    if len(values or numeric) == 1:
        value = (values or numeric)[0]
        filled = [row for row in rows if columns[value][row]]
        for column in (columns[index] for index in spare):
            labels = list(dict.fromkeys(column))
            if named := {label: t for t in targets for label in _labels_of(t, labels)}:
                return [
                    ResultCell(r, value, named[column[r]]) for r in filled if column[r] in named
                ]
        headless = not cells.layout.header and len(spare) == 1
        if len(targets) == 1 and not tags and (values or headless):
            return [ResultCell(row, value, targets[0]) for row in filled]
    elif any(names.matches(targets[0], list(set(columns[index]))) for index in spare):
        raise InputError(
            f"has rows for {targets[0]!r}, but no one column of results; name that one 'Result'"
        )
    long = tags and len(values or numeric) == 1
    known = dict.fromkeys(columns[tags[-1]]) if long else [titles[i] for i in spare]
    raise InputError(f"has no results for {targets[0]!r}; {suggestion(targets[0], known)}")


def _is_row_number(cells: ListCells, column: int) -> bool:
    title = cells.layout.header[column] if cells.layout.header else "value"
    return names.words(title)[-1:] in ([], ["id"]) and all(map(str.isdigit, cells.columns[column]))


def _labels_of(target: str, labels: list[str]) -> list[str]:
    """The spellings of the one label that names the target, as PS or `line=1,signal=PS` does."""
    found = [labels[index] for index in names.matches(target, labels)] or [
        label
        for label in labels
        if names.matches(target, [value for _, value in names.label_pairs(label)])
    ]
    if len(keys := set(map(name_key, found))) > 1:
        raise InputError(f"{target!r} may be {found[0]!r} or {found[-1]!r}; keep the rows of one")
    # The unit may be written in some rows only.
    return [label for label in labels if name_key(label) in keys | {name_key(target)}]


def refuse_several_places(
    cells: ListCells, spare: list[int], results: list[ResultCell], taken: list[Wall | None]
) -> None:
    """Results from another sampling point would teach the sensor another process.

    A column tells points apart if its name says so, or if it is text that differs between results
    of one time, again and again.
    """
    moments = [(cell.target, wall) for cell, wall in zip(results, taken, strict=True)]
    count, targets = len(set(moments)), {cell.target for cell in results}
    for index in spare:
        title, column = cells.layout.names[index], cells.columns[index]
        labels = [names.folded(column[cell.row]) for cell in results]
        pairs = set(zip(moments, labels, strict=True))
        places = {(target, label) for (target, _), label in pairs if label}
        named = names.mentions(title, _PLACES) and names.is_called(
            title, _PLACES | names.SAMPLED_WORDS | {"name"}
        )
        named = named and not any((n := spelling(label)) and n.mark for _, label in places)
        judges = names.mentions(title, names.QUALITY_WORDS | REMARKS)
        parallel = len(pairs) >= max(1.5 * count, count + 2) and is_text(cells, index)
        if len(places) > len(targets) and (named or (parallel and not judges)):
            raise InputError(
                f"column {title!r} names several sampling points; keep the rows of one"
            )
