"""Dates whose day and month an earlier program has swapped.

A spreadsheet that expects the month first turns 01/03/2025 to 12/03/2025 into 3 January to
3 December, and leaves 13/03/2025 as text. Each cell then looks sound. The fault shows only in the
whole column: its dates leap about the year, and lie together once they are swapped back.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.cells import Floats, Times, cell_stamp
from lgcn_runtime.tables.dates import DAY, AmbiguousDates, could_be_swapped, leaves_order_open
from lgcn_runtime.tables.zones import wall_text

_LEAP = 15 * DAY  # a swap sets a date further than this from its neighbours
_CLEARLY = 3  # one reading is taken if the other's way through the calendar is so many times longer
_SEVERAL = 3  # dates; fewer might lie far from the others for good reasons


def unswapped(
    times: Times,
    clocks: Times | None,
    sample: Sequence[str],
    day_first: bool | None,
    notes: list[str],
) -> Times:
    """`times` are those of a column with cells like `sample`; `clocks` any that stand beside it."""
    known = ~np.isnan(times.walls)
    walls = times.walls if known.all() else times.walls[known]
    if times.offsets is not None or not (np.abs(np.diff(walls)) > _LEAP).any():
        return times
    days = walls // DAY
    turned, late = _turned(days)
    moved = turned != days
    if not moved.any():
        return times
    as_read, as_turned = (float(np.abs(np.diff(d)).sum()) for d in (days, turned))
    first, meant = (wall_text(d[moved][0] * DAY)[:10] for d in (days, turned))
    repaired = walls + (turned - days) * DAY
    if _is_half_converted(sample):
        swap = _CLEARLY * as_turned < as_read
        if not swap and _CLEARLY * as_read >= as_turned:
            raise InputError(
                f"some dates are text and others were converted by a spreadsheet, so {first} may "
                f"mean {meant}; export the file again, with dates like 2025-08-13"
            )
    elif _CLEARLY * as_turned >= as_read:
        swap = False
    elif late.any():
        mends, breaks = _in_order(turned) > _in_order(days), _in_order(turned) < _in_order(days)
        swap = mends or (len(np.unique(days[moved])) >= _SEVERAL and not breaks)
    else:  # every date was converted, or else the plant logged one day of each month
        shown = 0 if clocks is None else clocks.walls[known]
        if times.day_first is not None or not _runs_through_midnight(repaired + shown):
            return times
        if day_first is None:
            raise AmbiguousDates(
                f"the dates leap a month at each midnight, so {first} may mean {meant}, as when a "
                "spreadsheet has swapped day and month"
            )
        swap = day_first
        if not swap:
            notes.append(f"The dates leap a month at each midnight; {first} is taken as it stands.")
    if not swap:
        return times
    notes.append(
        f"Day and month were swapped back in {moved.sum():,} of the dates, as a spreadsheet seems "
        f"to have misread them: {first} is taken for {meant}."
    )
    result = times.walls.copy()
    result[known] = repaired
    return replace(times, walls=result)


def _turned(days: Floats) -> tuple[Floats, np.ndarray]:
    """The days with day and month swapped, and those past the 12th, which stay as they are."""
    dates = days.astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    day, month = (dates - months).astype(np.int64), months.astype(np.int64) % 12  # both from 0
    turned = (months + (day - month)).astype("datetime64[D]").astype(np.int64) + month
    return np.where(day < 12, turned, days), day >= 12


def _in_order(days: Floats) -> bool:
    steps = np.diff(days)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _is_half_converted(sample: Sequence[str]) -> bool:
    """Whether just the dates that could be misread are in another spelling than the rest."""
    dates = [stamp.date for cell in sample if (stamp := cell_stamp(cell)) and stamp.date]
    kinds = {(leaves_order_open(date), could_be_swapped(date)) for date in dates}
    return kinds == {(True, False), (False, True)}


def _runs_through_midnight(walls: Floats) -> bool:
    """Whether there are several rows a day, and the step into a new day is like the others."""
    walls = np.unique(walls[~np.isnan(walls)])
    steps, new_day = np.diff(walls), np.diff(walls // DAY) > 0
    if new_day.all() or not new_day.any():
        return False
    return bool(np.median(steps[new_day]) <= 1.5 * np.median(steps[~new_day]))
