"""Series in time order, with one row per time, and several of them as one table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.text import name_key
from lgcn_runtime.network.history import Floats
from lgcn_runtime.tables.names import same_unit
from lgcn_runtime.tables.zones import wall_text
from lgcn_trainer.read.table import Column, check_size, counted

_MANY = 0.2  # if a greater share of readings clash, they are not corrections
_AUTUMN = (3, 4, 9, 10, 11)  # the months in which clocks go back, south and north
Timed = tuple[Floats, list[Column]]


def in_order(times: Floats, columns: list[Column], zoned: bool, notes: list[str]) -> Timed:
    """Sort by time. Of rows with one time, repeats count once and a later value wins."""
    steps = np.diff(times)
    if (steps > 0).all():
        return times, columns
    in_sequence = bool((steps >= 0).all() or (steps <= 0).all())
    newest_first = bool((steps <= 0).all() and (steps < 0).any())
    order = np.argsort(times, kind="stable")
    if not (steps >= 0).all():
        notes.append("Rows were sorted by time.")
    stamps, rows = np.unique(times, return_inverse=True)
    if len(stamps) == len(times):
        return stamps, [replace(column, readings=column.readings[order]) for column in columns]
    merged, clashes = _gathered(len(stamps), rows, columns)
    clashing = stamps[clashes]
    if not zoned:
        _refuse_repeated_hour(clashing, stamps)
    if np.count_nonzero(clashes[rows]) > max(2, 2 * _MANY * len(times)):
        if not in_sequence or len(stamps) < 2:
            raise InputError(
                f"many rows share a time but differ, as at {wall_text(clashing[0])}; name a finer "
                "time column with --time or the tags' column with --tag, or use a 24-hour clock"
            )
        order = np.arange(len(times))[:: -1 if newest_first else 1]
        columns = [replace(column, readings=column.readings[order]) for column in columns]
        return _spread(times[order], stamps, notes), columns
    if len(clashing):
        notes.append(
            f"{counted(len(clashing), 'time')} came with different values, first "
            f"{wall_text(clashing[0])}; the row further down was used."
        )
    else:
        notes.append("Rows with the same time were counted once.")
    return stamps, merged


def _gathered(
    size: int, rows: NDArray[np.intp], columns: Sequence[Column]
) -> tuple[list[Column], NDArray[np.bool_]]:
    clashes = np.zeros(size, bool)
    merged = []
    for column in columns:
        readings = np.full(size, np.nan)
        usable = np.isfinite(column.readings)
        for chosen in (np.isinf(column.readings), usable):
            readings[rows[chosen]] = column.readings[chosen]  # the last of equal indices stays
        clashes[rows[usable & (readings[rows] != column.readings)]] = True
        merged.append(replace(column, readings=readings))
    return merged, clashes


def _refuse_repeated_hour(clashing: Floats, stamps: Floats) -> None:
    """All of one night hour's times twice over, on a weekend in autumn, is a change of clocks."""
    for hour in np.unique(clashing // 3600)[:1000]:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(hours=hour)
        twice, logged = (
            np.ptp(t.searchsorted([hour * 3600, hour * 3600 + 3600])) for t in (clashing, stamps)
        )
        alone = np.count_nonzero(np.abs(clashing - hour * 3600) < 6 * 3600) == twice
        at_night = moment.weekday() >= 5 and (moment.hour < 4 or moment.hour == 23)
        if moment.month in _AUTUMN and at_night and alone and 2 * twice >= logged:
            raise InputError(
                f"the hour from {wall_text(hour * 3600)[:16]} comes twice, as when clocks go back; "
                "name the plant's zone, as in --timezone Europe/Berlin"
            )


def _spread(times: Floats, stamps: Floats, notes: list[str]) -> Floats:
    """Times that are coarser than the rows, as when a spreadsheet has dropped the seconds."""
    step = float(np.diff(stamps).min())
    first, last = times.searchsorted(times), times.searchsorted(times, "right")
    notes.append(
        f"Times are given only to {format_duration(step)}; "
        "rows that share one are spread evenly up to the next. If they are different tags, "
        "name their column with --tag."
    )
    return np.asarray(times + step * (np.arange(len(times)) - first) / (last - first))


def joined(parts: Sequence[Timed], notes: list[str]) -> Timed:
    """One table with every time and every name. Where parts overlap, the later one wins."""
    if len(parts) == 1:
        return parts[0]
    times = np.unique(np.concatenate([part[0] for part in parts]))
    by_name: dict[str, list[tuple[NDArray[np.intp], Column]]] = {}
    for own, columns in parts:
        rows = times.searchsorted(own)
        for column in columns:
            by_name.setdefault(name_key(column.name), []).append((rows, column))
    check_size(len(times), len(by_name))
    result = []
    for pieces in by_name.values():
        rows = np.concatenate([piece[0] for piece in pieces])
        whole = stacked([piece[1] for piece in pieces])
        (column,), clashes = _gathered(len(times), rows, [whole])
        if clashes.sum() > max(2, _MANY * len(rows)):
            raise InputError(
                f"the files give {column.name!r} different values for the same times, as at "
                f"{wall_text(times[clashes][0])}; if these are different tags, name them apart"
            )
        if clashes.any():
            notes.append(
                f"The files differ on {column.name!r} at {counted(int(clashes.sum()), 'time')}; "
                "the later file was used."
            )
        column.own_times |= len(np.unique(rows)) < len(times)
        result.append(column)
    return times, result


def stacked(pieces: Sequence[Column]) -> Column:
    """Pieces of one column, end to end."""
    unit = next((piece.unit for piece in pieces if piece.unit), "")
    for piece in pieces:
        if not same_unit(piece.unit, unit):
            raise InputError(f"{piece.name!r} is in {unit} in one file and {piece.unit} in another")
    return Column(
        pieces[0].name,
        unit,
        np.concatenate([piece.readings for piece in pieces]),
        sum((piece.unusable for piece in pieces), Counter()),
        any(piece.own_times for piece in pieces),
    )
