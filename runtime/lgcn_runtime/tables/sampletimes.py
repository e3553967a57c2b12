"""When a lab sheet's samples were taken and reported."""

from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables import names
from lgcn_runtime.tables.cells import Cells, cell_stamp
from lgcn_runtime.tables.dates import DAY
from lgcn_runtime.tables.rowtime import (
    is_paired_by_name,
    is_report_time,
    is_start_or_end,
    narrowed,
    owned_columns,
    row_times,
    title_of,
)
from lgcn_runtime.tables.timecolumns import (
    TimeColumns,
    find_time_columns,
    is_time_name,
    refuse_unread_time,
)
from lgcn_runtime.tables.times import read_times
from lgcn_runtime.tables.zones import offsets, wall_text


class Wall(NamedTuple):
    """What the clock showed, and its offset from UTC where the sheet states one."""

    seconds: float
    offset: float | None

    def utc(self, zone: tzinfo | None) -> float:
        if self.offset is not None:
            return self.seconds - self.offset
        try:
            before, after = offsets(self.seconds, zone)
        except (OSError, OverflowError):  # Windows knows no local time before 1970
            raise InputError(f"{wall_text(self.seconds)} is too far from today") from None
        if before != after:
            fate = "came twice" if before > after else "was skipped"
            raise InputError(
                f"{wall_text(self.seconds)} {fate} when the clocks changed; "
                "add its offset, as in +01:00"
            )
        return self.seconds - before


def dated_columns(cells: Cells) -> list[TimeColumns]:
    groups = [group for group in find_time_columns(cells) if group.dated]
    if not groups:
        refuse_unread_time(cells)
        raise InputError("has no column with the date and time when each sample was taken")
    return groups


def sample_and_report(
    cells: Cells, groups: list[TimeColumns], column: int, numeric: list[int], notes: list[str]
) -> tuple[TimeColumns, TimeColumns | None]:
    """The times at which the results in `column` were sampled, and became known."""
    early = narrowed(groups, lambda group: not is_report_time(cells, group))
    late = [group for group in groups if group not in early]
    owned = owned_columns(early, numeric, numeric)
    if is_paired_by_name(cells, owned):
        return next(group for group, columns in owned.items() if column in columns), None
    early = narrowed(early, lambda g: names.mentions(title_of(cells, g), names.SAMPLED_WORDS))
    early = row_times(cells, early)
    if sum(is_start_or_end(cells, group) for group in early) > 1:  # of a period that holds the time
        early = narrowed(early, lambda group: is_time_name(title_of(cells, group)))
    written = [[cells.texts(index) for index in group.columns] for group in early]
    early = [group for i, group in enumerate(early) if written[i] not in written[:i]]
    if len(early) > 1:
        shown = " or ".join(repr(title_of(cells, group)) for group in early)
        if not all(is_start_or_end(cells, group) for group in early):
            raise InputError(f"the sample time may be {shown}; name that column 'sample time'")
        notes.append(
            f"The sample time may be {shown}; the first is used, unless one is named 'sample time'."
        )
    return early[0], late[-1] if late else None


def read_walls(
    cells: Cells, group: TimeColumns, day_first: bool | None, notes: list[str]
) -> list[Wall | None]:
    """Each row's time, where it has one."""
    times = read_times(cells, group, day_first, notes)
    seconds = times.walls.copy()
    if group.form == "date" and not group.clock and (seconds % DAY > 0).any():
        # Among rows with a time of day, a bare date is a time that someone forgot, not midnight.
        stamps = map(cell_stamp, cells.texts(group.first[0]))
        seconds[[not stamp or stamp.clock is None for stamp in stamps]] = np.nan
    stated = np.full(len(seconds), np.nan) if times.offsets is None else times.offsets
    return [
        None if np.isnan(wall) else Wall(wall, None if np.isnan(offset) else offset)
        for wall, offset in zip(seconds.tolist(), stated.tolist(), strict=True)
    ]
