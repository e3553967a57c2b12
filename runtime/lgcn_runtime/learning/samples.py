"""A sensor's recent scans, in bounded memory, so that a late lab result finds its inputs."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from enum import IntEnum

import numpy as np

from lgcn_runtime.network.history import Floats, history_features
from lgcn_runtime.network.model import Model

# Rows. The newer half is always whole: 32 hours at a 14 s period. The older half is thinned.
CAPACITY = 16384
# Seconds that the older half reaches back: a lab's long weekend, with room to spare.
RETENTION = 7 * 86400.0
# Averages are rebuilt from this many time constants of samples; the rest weighs under 1e-5.
_WARM_UP = 12.0

TIME, STATE, QUALITY = range(3)


class State(IntEnum):
    """Whether a scan's inputs can be learned from."""

    USABLE = 0
    BAD = 1
    STOPPED = 2
    FROZEN = 3


class SampleLog:
    """One row a scan: time, state, quality, the raw inputs, then the values and half intervals.

    A row never changes once it is in `rows`, so another thread may read `rows` with no lock.
    While `rows.base` stays the same array, the log has only grown at its end.
    """

    def __init__(self, inputs: Sequence[str], speed: float = 1.0) -> None:
        self.inputs = tuple(inputs)
        self.speed = speed  # plant seconds to a clock second; 1 but for a simulation
        self.columns = _column_names(inputs, ())
        self._set(np.empty((0, len(self.columns))))
        self._ahead = self.rows

    def append(self, row: Sequence[float]) -> None:
        if len(self.rows) and row[TIME] < self.rows[-1, TIME]:
            self._step_back(row[TIME])
        elif len(self._ahead) and row[TIME] > self._ahead[-1, TIME]:
            self._catch_up()
        if len(self.rows) == CAPACITY:
            self._set(_thinned(self.rows))
        count = len(self.rows)
        self._buffer[count] = row
        self.rows: Floats = self._buffer[: count + 1]

    def load(self, blocks: Iterable[tuple[Sequence[str], Floats]]) -> None:
        """Start from blocks of rows, each with its column names; a column they lack is NaN."""
        tables = [np.empty((0, len(self.columns)))]
        for columns, rows in blocks:
            tables.append(np.full((len(rows), len(self.columns)), np.nan))
            for place, name in enumerate(self.columns):
                if name in columns:
                    tables[-1][:, place] = rows[:, columns.index(name)]
        self._set(np.vstack(tables)[-CAPACITY:])

    def set_targets(self, targets: Sequence[str]) -> None:
        columns, self.columns = self.columns, _column_names(self.inputs, targets)
        if columns != self.columns:
            self.load([(columns, self.rows)])
            self._ahead = self.rows[:0]

    def at(self, time: float, tolerance: float) -> Floats | None:
        """The last row at or before `time`, if it is no more than `tolerance` older."""
        rows = self.rows
        index = _count_until(rows, time) - 1
        return rows[index] if index >= 0 and time - rows[index, TIME] <= tolerance else None

    def input_values(self, row: Floats) -> dict[str, float]:
        return dict(zip(self.inputs, row[QUALITY + 1 :].tolist(), strict=False))

    def usable(self, model: Model, start: float, end: float) -> tuple[Floats, Floats]:
        """The times, and the model's raw inputs, of the usable scans from `start` to `end`."""
        rows = self.rows
        rows = rows[max(_count_until(rows, start) - 1, 0) : _count_until(rows, end)]
        values = rows[:, [QUALITY + 1 + self.inputs.index(name) for name in model.input_names]]
        keep = (rows[:, STATE] == State.USABLE) & np.isfinite(values).all(axis=1)
        return rows[keep, TIME], values[keep]

    def features(self, model: Model, start: float, end: float) -> tuple[Floats, Floats]:
        """The times and features of the usable scans, from early enough to be right at `start`."""
        start -= _WARM_UP * max(model.history, default=0.0) / self.speed
        times, values = self.usable(model, start, end)
        return times, history_features(model.clamp(values), times * self.speed, model.history)

    def _set(self, rows: Floats) -> None:
        self._buffer = np.empty((CAPACITY, rows.shape[1]))
        self._buffer[: len(rows)] = rows
        self.rows = self._buffer[: len(rows)]

    def _step_back(self, time: float) -> None:
        """The clock went back. Rows that now lie ahead are kept aside, in case it is put right."""
        kept = _count_until(self.rows, time)
        if len(self.rows) - kept > len(self._ahead):
            self._ahead = self.rows[kept:]
        self._set(self.rows[:kept])

    def _catch_up(self) -> None:
        """The clock passed the rows kept aside. If it leapt there, they were the right ones."""
        ahead, self._ahead = self._ahead, self.rows[:0]
        if self.rows[-1, TIME] < (ahead[0, TIME] + ahead[-1, TIME]) / 2:
            earlier = self.rows[self.rows[:, TIME] < ahead[0, TIME]]
            self._set(np.vstack([earlier, ahead])[-CAPACITY:])


def _column_names(inputs: Sequence[str], targets: Sequence[str]) -> tuple[str, ...]:
    return (
        *("time", "state", "quality"),
        *(f"input:{name}" for name in inputs),
        *(f"value:{name}" for name in targets),
        *(f"half_interval:{name}" for name in targets),
    )


def _count_until(rows: Floats, time: float) -> int:
    # Not searchsorted, which would copy the whole strided column.
    return bisect_right(rows[:, TIME], time)


def _thinned(rows: Floats) -> Floats:
    """The newer half, and about half or less of the older half, evenly spaced in time."""
    older, newer = rows[: CAPACITY // 2], rows[CAPACITY // 2 :]
    older = older[older[:, TIME] >= newer[-1, TIME] - RETENTION]
    if len(older) > CAPACITY // 4:
        # The grids nest, so thinning again and again opens no wider gaps than thinning once.
        span = max(older[-1, TIME] - older[0, TIME], 1e-3)
        step = RETENTION / (CAPACITY // 4) / 2 ** math.floor(math.log2(RETENTION / span))
        older = older[np.unique(older[:, TIME] // step, return_index=True)[1]]
    return np.vstack([older, newer])
