"""Whether a table is long, and which columns then name each row's tag.

A name such as TagName only proposes a column. The rows decide: a tag has one value at a time, and
its values belong together.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lgcn_runtime.base.errors import InputError, suggestion
from lgcn_runtime.network.history import Floats
from lgcn_runtime.tables import names
from lgcn_runtime.tables.layout import MAX_COLUMNS
from lgcn_runtime.tables.quality import is_quality_name, is_verdict
from lgcn_trainer.read.grid import Grid
from lgcn_trainer.read.series import is_numeric
from lgcn_trainer.read.stamps import GridCells
from lgcn_trainer.read.table import ReadOptions

Codes = NDArray[np.int64]
_APART = 5  # times the usual move of a tag; a greater one from row to row is another tag
_DESCRIBED_ROWS = 20_000  # from all over the file; several of each of the most tags allowed
_NEARLY_ALL = 0.8
_BURST = 0.1  # of the step that evenly spread rows would have; closer rows are one scan


def tag_columns(grid: Grid, walls: Floats, others: list[int], options: ReadOptions) -> list[int]:
    """The columns that together say what each row is a reading of; none if the table is wide."""
    titles = grid.layout.names
    if options.tag:
        return _chosen_tags(titles, options.tag)
    numeric = [i for i in others if is_numeric(grid, i)]
    samples = {i: grid.sample(i) for i in others}
    labels = [i for i in others if i not in numeric and not all(map(is_verdict, samples[i]))]
    labels += [i for i in numeric if names.words(titles[i])[-1:] == ["id"]]
    called = [i for i in others if names.is_tag_name(titles[i])]
    called.sort(key=lambda index: (index in numeric, len(set(samples[index])) == 1))
    values = [i for i in others if names.is_called(titles[i], names.VALUE_WORDS)]
    measured = [i for i in numeric if i not in labels and not is_quality_name(titles[i])]
    found = called[:1] if values or (len(measured) == 1 and called[:1] != measured) else []
    if not (values or measured):
        return []
    single = values[0] if values else measured[0] if len(measured) == 1 else None
    if single is not None and not found and options.wants(titles[single]):
        return []  # what is asked for by name is one quantity, whatever grade each row is of
    unnamed = len(numeric) == 1 and names.is_anonymous(titles[numeric[0]])
    labels = [i for i in labels if not (found and _describes(grid, i, found[0]))]
    for index in sorted(labels, key=lambda i: i not in called):
        count = GridCells(grid).distinct([*found, index])
        if count == (GridCells(grid).distinct(found) if found else 1):
            continue
        if count > len(walls) / 2 or grid.cells(index).n_unique() > MAX_COLUMNS:
            continue  # tags come again and again, and serial numbers do not
        if not found and not unnamed and _only_lasts(grid.cells(index), walls):
            continue
        tags, finer = _codes(grid, found), _codes(grid, [*found, index])
        readings = None if single is None else GridCells(grid).numbers(single)
        if (unnamed and not found) or _are_own_series(walls, tags, finer, readings):
            found = [*found, index]
        elif not found and _run_side_by_side(walls, finer):
            grid.notes.append(
                f"The rows are grouped by {titles[index]!r}, over the same times, and are read as "
                f"one series. If each is another tag or unit, give --tag {titles[index]!r}."
            )
    numbered = [i for i in measured if i not in values and _may_number_tags(grid, i)]
    crossed = _crossed(grid, walls, found, [*labels, *numbered])
    return [*found, *crossed] if set(values or measured) - set(crossed) else found


def _describes(grid: Grid, index: int, tag: int) -> bool:
    """Whether a column only says more about each row's tag, as its unit or description does."""
    title = grid.layout.names[index]
    if index == tag or names.is_called(title, names.UNIT_WORDS) or is_quality_name(title):
        return True
    pairs = grid.frame.select(str(tag), str(index))
    pairs = pairs.sample(min(pairs.height, _DESCRIBED_ROWS), seed=0)
    return pairs.n_unique() == pairs.n_unique(str(tag))


def _may_number_tags(grid: Grid, index: int) -> bool:
    finer_time = names.SECOND_WORDS | names.MINUTE_WORDS | {"seconds", "ms"}
    whole = all(cell.removesuffix(".0").isdigit() for cell in grid.sample(index))
    return whole and not names.mentions(grid.layout.names[index], finer_time)


def _crossed(grid: Grid, walls: Floats, found: list[int], candidates: list[int]) -> list[int]:
    """Columns that have all their labels at each time, and together leave one row for each."""
    candidates = [index for index in candidates if index not in found]
    if not candidates or (np.diff(walls) > 0).all():
        return []
    frame = grid.frame.select(map(str, {*found, *candidates})).with_columns(time=walls)
    keys = ["time", *map(str, found)]
    crossed: list[int] = []
    count = frame.n_unique(keys)
    for index in candidates:
        labels = frame[str(index)].n_unique()
        if 1 < labels <= min(MAX_COLUMNS, len(walls) / count / _NEARLY_ALL):
            finer = frame.n_unique([*keys, str(index)])
            if finer >= _NEARLY_ALL * labels * count and frame["time"].n_unique() > 1:
                keys, crossed, count = [*keys, str(index)], [*crossed, index], finer
    return crossed if count >= 0.95 * len(walls) else []


def refuse_tags_with_no_time(grid: Grid, others: list[int], options: ReadOptions) -> None:
    """Their values would pass for those of one tag."""
    titles = grid.layout.names
    called = [i for i in others if names.is_tag_name(titles[i]) and not is_numeric(grid, i)]
    called = [i for i in called if 1 < grid.cells(i).n_unique() <= grid.frame.height / 2]
    if options.tag:
        called = _chosen_tags(titles, options.tag)
    elif called:
        numeric = [titles[i] for i in others if is_numeric(grid, i)]
        if len(numeric) > 1 or any(map(options.wants, numeric)):
            return
    if called:
        raise InputError(
            f"has a row for each {titles[called[0]]!r} but no times to join them by; export the "
            "times too, or give --tag none"
        )


def _chosen_tags(titles: tuple[str, ...], chosen: str) -> list[int]:
    if chosen.casefold() == "none" and not names.matches(chosen, titles):
        return []
    found = []
    for name in [chosen] if names.matches(chosen, titles) else chosen.split(","):
        if not (places := names.matches(name, titles)):
            raise InputError(f"has no column {name!r} for --tag; {suggestion(name, titles)}")
        found.append(places[0])
    return list(dict.fromkeys(found))


def _only_lasts(labels: pl.Series, walls: Floats) -> bool:
    """A quick answer for the usual wide table: rising times, and a label that seldom changes."""
    return bool((np.diff(walls) > 0).all() and (labels.rle().struct["len"] <= 2).sum() <= 2)


def _codes(grid: Grid, columns: list[int]) -> Codes:
    """0, 1, ... for the different labels that these columns make."""
    if not columns:
        return np.zeros(grid.frame.height, np.int64)
    hashes = grid.frame.select(map(str, columns)).hash_rows()
    return hashes.rank("dense").to_numpy().astype(np.int64) - 1


def _are_own_series(walls: Floats, tags: Codes, finer: Codes, readings: Floats | None) -> bool:
    """Whether the rows of each of `tags` are really several series, as `finer` has them."""
    order, own_order = np.lexsort((walls, tags)), np.lexsort((walls, finer))
    within, own_within = np.diff(tags[order]) == 0, np.diff(finer[own_order]) == 0
    steps, own_steps = np.diff(walls[order])[within], np.diff(walls[own_order])[own_within]
    if not len(own_steps):
        return False
    # Rows that share a time are told apart.
    shared, still_shared = np.count_nonzero(steps == 0), np.count_nonzero(own_steps == 0)
    if shared > max(1, 0.05 * len(walls)) and still_shared <= 0.2 * shared:
        return True
    changes = (np.diff(finer[order]) != 0) & within
    runs = np.diff(np.flatnonzero(np.r_[True, changes | ~within, True]))
    if changes.sum() < 2 * (finer.max() + 1) or np.mean(runs <= 2) < 0.4:
        return False  # the label lasts, as a shift or a grade does
    # The labels take turns: stamped moments apart in one scan, or with values far apart.
    even = np.median(own_steps) * (tags.max() + 1) / (finer.max() + 1)
    if np.quantile(steps, 0.4) < _BURST * even and np.quantile(own_steps, 0.1) > 2 * _BURST * even:
        return True
    if readings is None:
        return False
    across = np.abs(np.diff(readings[order]))[changes]
    along = np.abs(np.diff(readings[own_order]))[own_within]
    across, along = across[~np.isnan(across)], along[~np.isnan(along)]
    return bool(len(across) and len(along) and np.median(across) > _APART * np.median(along))


def _run_side_by_side(walls: Floats, codes: Codes) -> bool:
    """Whether the file gives all the rows of one label, and then goes back in time for the next."""
    changes = np.diff(codes) != 0
    steps = np.diff(walls)
    way = np.sign(np.median(steps))
    return bool(changes.sum() == codes.max() and (way * steps[changes] < 0).all())
