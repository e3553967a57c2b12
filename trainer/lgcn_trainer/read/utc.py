"""From the times that a plant's clock showed to UTC."""

from datetime import tzinfo

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.network.history import Floats
from lgcn_runtime.tables.cells import Times
from lgcn_runtime.tables.dates import DAY
from lgcn_runtime.tables.zones import offsets, second_pass, wall_text

_CLOCK_CHANGES = 900  # seconds; every zone changes its clocks on a quarter of an hour


def to_utc(times: Times, zone: tzinfo | None, notes: list[str]) -> Floats:
    """Seconds since 1970 for one series of known times, in logged order."""
    walls = times.walls
    stated = np.full(len(walls), np.nan) if times.offsets is None else times.offsets.copy()
    local = np.flatnonzero(np.isnan(stated))
    if len(local) == len(walls) and (zone is None or not times.dated):
        return walls
    if len(local):
        if zone is None:
            raise InputError("some times state their zone and others do not; give --timezone")
        stated[local] = _zone_offsets(walls[local], zone, notes)
    return walls - stated


def _zone_offsets(walls: Floats, zone: tzinfo, notes: list[str]) -> Floats:
    quarters, inverse = np.unique(walls // _CLOCK_CHANGES, return_inverse=True)
    before, after = np.array([offsets(q * _CLOCK_CHANGES, zone) for q in quarters], float)[
        inverse
    ].T
    if (before < after).any():
        raise InputError(
            f"{wall_text(walls[before < after][0])} never came in {zone}, as the clocks went "
            "forward; if this clock ignores summer time, give its offset, as in --timezone=+01:00"
        )
    twice = np.flatnonzero(before > after)
    steps = np.diff(walls)
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):  # newest first
        twice = twice[::-1]
    nights = (walls[twice] + DAY / 2) // DAY
    for night in np.unique(nights):
        rows = twice[nights == night]
        second = second_pass(walls[rows].tolist())
        if second is None:
            notes.append(
                f"The hour of {wall_text(walls[rows[0]])[:16]} came twice, and the rows do not "
                "show which is which; they are taken for the first."
            )
        else:
            before[rows[second]] = after[rows[second]]
    return np.asarray(before)
