"""A sensor's recent scans, in bounded memory, so that a late lab result finds its inputs."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from enum import IntEnum

import numpy as np

from lgcn_runtime.network.history import Floats, with_history
from lgcn_runtime.network.model import Model

# Rows. The newer half is always whole: 32 hours at a 14 s period. The older half is thinned.
CAPACITY = 16384
# Seconds that the older half reaches back: a lab's long weekend, with room to spare.
RETENTION = 7 * 86400.0
# Averages are rebuilt from this many time constants of samples; the rest weighs under 1e-5.
_WARM_UP = 12.0
_BLOCK_ROWS = 1024  # whose features are held at a time

TIME, STATE, QUALITY = range(3)


class State(IntEnum):
    """Whether a scan's inputs can be learned from."""

    USABLE = 0
    BAD = 1
    STOPPED = 2
    FROZEN = 3


class ScanLog:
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
            self._set(_thinned(self.rows), self.rows[CAPACITY // 2 :])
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

    def readings(self) -> tuple[Floats, Floats]:
        """Every scan's time, and a row of its raw values for each input."""
        return self.rows[:, TIME], self.rows[:, QUALITY + 1 :][:, : len(self.inputs)].T

    def usable(self, model: Model, start: float, end: float) -> tuple[Floats, Floats]:
        """The times, and the model's raw inputs, of the usable scans from `start` to `end`."""
        rows = self.rows
        rows = rows[max(_count_until(rows, start) - 1, 0) : _count_until(rows, end)]
        columns = [QUALITY + 1 + self.inputs.index(name) for name in model.input_names]
        keep = (rows[:, STATE] == State.USABLE) & np.isfinite(rows)[:, columns].all(axis=1)
        return rows[keep, TIME], rows[np.ix_(keep, columns)]

    def lead(self, model: Model) -> float:
        """The seconds of scans that the model's averages are rebuilt from."""
        return _WARM_UP * max(model.history, default=0.0) / self.speed

    def features(self, model: Model, start: float, end: float, most: int) -> tuple[Floats, Floats]:
        """The times and features of up to `most` usable scans, evenly spread from the last at or
        before `start` to the last at or before `end`, which is always among them."""
        times, values = self.usable(model, start - self.lead(model), end)
        first = max(int(times.searchsorted(start, "right")) - 1, 0)
        stride = (len(times) - first - 1) // most + 1 or 1
        wanted = np.zeros(len(times), bool)
        wanted[first:][::-stride] = True
        elapsed = np.diff(times, prepend=times[:1]) * self.speed
        found, before = [np.empty((0, len(model.scale)))], None
        for row in range(0, len(times), _BLOCK_ROWS):
            block = slice(row, row + _BLOCK_ROWS)
            some = with_history(model.clamp(values[block]), elapsed[block], model.history, before)
            found.append(some[wanted[block]])
            before = some[-1]
        return times[wanted], np.vstack(found)

    def _set(self, *parts: Floats) -> None:
        self._buffer = np.empty((CAPACITY, parts[0].shape[1]))
        self.rows = np.concatenate(parts, out=self._buffer[: sum(map(len, parts))])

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
    """About half or less of the older half, evenly spaced in time."""
    older = rows[_count_until(rows, rows[-1, TIME] - RETENTION) : CAPACITY // 2]
    if len(older) > CAPACITY // 4:
        # The grids nest, so thinning again and again opens no wider gaps than thinning once.
        span = max(older[-1, TIME] - older[0, TIME], 1e-3)
        step = RETENTION / (CAPACITY // 4) / 2 ** math.floor(math.log2(RETENTION / span))
        older = older[np.diff(older[:, TIME] // step, prepend=-np.inf) > 0]
    return older
