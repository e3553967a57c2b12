"""What reading takes, and what it gives: numeric columns in time order."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.base.errors import InputError, suggestion
from lgcn_runtime.network.history import Floats
from lgcn_runtime.tables.names import matches

# Stands in `Column.readings` for a status word or a bad quality. NaN only says that nothing was
# logged: an earlier value may be held over NaN, but never over this.
UNUSABLE = np.inf
MAX_CELLS = 250_000_000  # rows times columns; 2 GB as numbers


@dataclass(frozen=True)
class ReadOptions:
    """What the user may say about a file, by the options of the same names."""

    time: str | None = None
    period: float | None = None
    missing: tuple[str, ...] = ()
    day_first: bool | None = None
    timezone: tzinfo | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    good: tuple[str, ...] = ()
    max_gap: float | None = None
    tag: str | None = None
    lab_offset: float = 0.0
    wanted: tuple[str, ...] = ()  # the inputs and targets; such a name is kept as the file has it

    def wants(self, name: str) -> bool:
        return any(matches(wanted, [name]) for wanted in self.wanted)


@dataclass(eq=False)
class Column:
    name: str
    unit: str
    readings: Floats
    unusable: Counter[str] = field(default_factory=Counter)  # what such cells said
    own_times: bool = False  # logged at times of its own, so that a row without it is no fault

    @property
    def values(self) -> Floats:
        """The readings, with NaN wherever there is no usable one."""
        return np.where(np.isfinite(self.readings), self.readings, np.nan)


@dataclass(frozen=True, eq=False)
class Part:
    """One of several files that were joined by time, or the one file that a device gave."""

    name: str
    times: Floats
    logged: dict[str, NDArray[np.bool_]]  # by column: at which of these times it has a value
    pulled: bool  # it is written as `pull` writes


@dataclass(eq=False)
class Table:
    """Numeric columns of equal length; `times` are seconds since 1970, rising."""

    times: Floats | None
    columns: list[Column]
    dated: bool = False  # the times are on the calendar, not counted from the first row
    zone: tzinfo | None = None  # None where no zone is known; wall times then stand for UTC
    text_columns: list[str] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)  # how each file was understood
    notes: list[str] = field(default_factory=list)  # what was left out, or had to be judged
    parts: list[Part] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.columns[0].readings)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def column(self, name: str) -> Column:
        found = matches(name, self.names)
        if len(found) == 1:
            return self.columns[found[0]]
        if found:
            raise InputError(f"{name!r} may be " + " or ".join(repr(self.names[i]) for i in found))
        if matches(name, self.text_columns):
            raise InputError(f"column {name!r} holds no numbers")
        raise InputError(f"the data have no column {name!r}; {suggestion(name, self.names)}")

    def array(self, names: list[str] | None = None) -> Floats:
        """(rows, columns) as logged, with NaN for what is missing."""
        columns = self.columns if names is None else [self.column(name) for name in names]
        return np.column_stack([column.values for column in columns])

    def time_text(self, seconds: float) -> str:
        """ISO 8601, with an offset where the zone is known."""
        moment = datetime(1970, 1, 1) + timedelta(milliseconds=round(seconds * 1000))
        if self.zone:
            moment = moment.replace(tzinfo=UTC).astimezone(self.zone)
        return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")


def check_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{rows:,} rows of {columns} columns are past the limit of {MAX_CELLS:,} cells; "
            "export fewer tags, a shorter time or a slower rate"
        )


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
