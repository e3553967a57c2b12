"""A sensor's recent scans, in bounded memory, so that a late lab result finds its inputs."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress

import numpy as np

from lgcn_runtime.learning.results import Footing
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.stream import FeatureStream, lead_time

# Rows. The newer half is always whole: 32 hours at a 14 s period. The older half is thinned.
CAPACITY = 16384
# Seconds that the older half reaches back: a lab's long weekend, with room to spare.
RETENTION = 7 * 86400.0
_BLOCK_ROWS = 1024  # whose features are held at a time

_INPUT = "input:"
TIME, FOOTING, QUALITY, INPUTS = range(4)

Block = tuple[Sequence[str], Floats]  # column names, and rows


class ScanLog:
    """One row a scan: steady time, footing, quality, the inputs, then values and half intervals.

    An input that was rebuilt has that value, and the footing says so.

    An input's column is named for its channel, so what was read with other wiring is never taken
    for it. Such columns stay at the end as long as their scans do, for results still in the lab.

    A row never changes once it is in `rows`, so another thread may read `rows` with no lock. While
    `rows.base` stays the same array, the log has only grown at its end.
    """

    def __init__(self, channels: Mapping[str, str], speed: float = 1.0) -> None:
        self.inputs, self.channels = tuple(channels), tuple(channels.values())
        self.speed = speed  # plant seconds to a clock second; 1 but for a simulation
        self.former: tuple[str, ...] = ()  # channels that are no longer read
        self._targets: Sequence[str] = ()
        self.columns = self._column_names()
        self._set(np.empty((0, len(self.columns))))

    def append(self, row: Sequence[float]) -> None:
        if len(self.rows) == CAPACITY:
            self._set(_thinned(self.rows), self.rows[CAPACITY // 2 :])
        count = len(self.rows)
        self._buffer[count] = [*row, *(math.nan for _ in self.former)] if self.former else row
        self.rows: Floats = self._buffer[: count + 1]

    def load(self, blocks: Iterable[Block]) -> None:
        """Start from blocks of rows; a column that they lack is NaN."""
        blocks = [(columns, rows) for columns, rows in blocks if len(rows)]
        read = {
            name.removeprefix(_INPUT): None
            for columns, rows in blocks
            for name, values in zip(columns, rows.T, strict=True)
            if name.startswith(_INPUT)
            and rows[-1, TIME] > blocks[-1][1][-1, TIME] - RETENTION
            and not np.isnan(values).all()
        }
        self.former = tuple(channel for channel in read if channel not in self.channels)
        self.columns = self._column_names()
        buffer, count = np.empty((CAPACITY, len(self.columns))), 0
        for columns, rows in blocks:
            rows = rows[-CAPACITY:]
            if (surplus := count + len(rows) - CAPACITY) > 0:
                count -= surplus
                buffer[:count] = buffer[surplus : surplus + count]
            places = {name: place for place, name in enumerate(columns)}
            for place, name in enumerate(self.columns):
                values = rows[:, places[name]] if name in places else np.nan
                buffer[count : count + len(rows), place] = values
            count += len(rows)
        self._buffer, self.rows = buffer, buffer[:count]

    def set_targets(self, targets: Sequence[str]) -> None:
        if targets != self._targets:
            self._targets = targets
            self.load([(self.columns, self.rows)])

    def at(self, time: float, tolerance: float) -> Floats | None:
        """The last row at or before `time`, if it is no more than `tolerance` older."""
        rows = self.rows
        index = _count_until(rows, time) - 1
        return rows[index] if index >= 0 and time - rows[index, TIME] <= tolerance else None

    def input_values(self, row: Floats) -> Floats:
        return row[..., INPUTS : INPUTS + len(self.inputs)]

    def read_at(self, row: Floats) -> tuple[tuple[str, ...], Floats]:
        """The channels that had a value at a scan, former ones too, and those values."""
        values = np.concatenate([self.input_values(row), row[len(row) - len(self.former) :]])
        known, channels = np.isfinite(values), self.channels + self.former
        return channels if known.all() else tuple(compress(channels, known)), values[known]

    def estimates(self, rows: Floats) -> tuple[Floats, Floats]:
        """The values and the half intervals that were published, (n, targets) each."""
        first, count = INPUTS + len(self.inputs), len(self._targets)
        return rows[:, first : first + count], rows[:, first + count : first + 2 * count]

    def recent(self, model: Model, most: int) -> tuple[Floats, Floats]:
        return self._with_inputs(model, self.rows[-most:])

    def last_inputs(self, model: Model) -> Floats | None:
        """Those of the last scan that the model ran on."""
        for end in range(len(self.rows), 0, -_BLOCK_ROWS):
            _, values = self._with_inputs(model, self.rows[max(end - _BLOCK_ROWS, 0) : end])
            if len(values):
                return np.array(values[-1])
        return None

    def blocks(self, model: Model, start: float, end: float) -> Iterator[tuple[Floats, Floats]]:
        """The times and the model's inputs of the scans that it ran on, a block at a time: from
        early enough for its features at `start`, to `end`."""
        rows, start = self.rows, start - lead_time(model) / self.speed
        rows = rows[max(_count_until(rows, start) - 1, 0) : _count_until(rows, end)]
        for first in range(0, len(rows), _BLOCK_ROWS):
            times, values = self._with_inputs(model, rows[first : first + _BLOCK_ROWS])
            if len(times):
                yield times, values

    def features_at(self, model: Model, times: Floats, inputs: Floats) -> list[Floats | None]:
        found: list[Floats | None] = [None] * len(times)
        if not len(self.rows) or times[-1] < self.rows[0, TIME]:
            return found
        for scanned, values, features in self._streamed(model, times[0], times[-1]):
            for index in range(int(times.searchsorted(scanned[0])), len(times)):
                row = int(scanned.searchsorted(times[index], "right")) - 1
                if (values[row] == inputs[index]).all():
                    found[index] = features[row].copy()
                if times[index] > scanned[-1]:
                    break
        return found

    def features(self, model: Model, start: float, end: float, most: int) -> tuple[Floats, Floats]:
        """Evenly spread from the last scan at or before `start` to the last at or before `end`,
        which is always among them."""
        times = np.concatenate([[], *(times for times, _ in self.blocks(model, start, end))])
        first = max(int(times.searchsorted(start, "right")) - 1, 0)
        stride = (len(times) - first - 1) // most + 1 or 1
        wanted = np.zeros(len(times), bool)
        wanted[first:][::-stride] = True
        kept, found = [np.empty(0)], [np.empty((0, len(model.scale)))]
        for scanned, _, features in self._streamed(model, start, end):
            # By time, since a scan may have thinned the log between the two passes.
            chosen = np.isin(scanned, times[wanted])
            kept.append(scanned[chosen])
            found.append(features[chosen])
        return np.concatenate(kept), np.vstack(found)

    def _streamed(
        self, model: Model, start: float, end: float
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        stream, last = FeatureStream(model), None
        for times, values in self.blocks(model, start, end):
            elapsed = np.diff(times, prepend=times[0] if last is None else last) * self.speed
            yield times, values, stream.feed(elapsed, values)
            last = times[-1]

    def _with_inputs(self, model: Model, rows: Floats) -> tuple[Floats, Floats]:
        values = rows[:, [INPUTS + self.inputs.index(name) for name in model.input_names]]
        ran = (rows[:, FOOTING] != Footing.BAD) & (rows[:, FOOTING] != Footing.STOPPED)
        ran &= np.isfinite(values).all(axis=1)
        return rows[ran, TIME], values[ran]

    def _set(self, *parts: Floats) -> None:
        self._buffer = np.empty((CAPACITY, parts[0].shape[1]))
        self.rows = np.concatenate(parts, out=self._buffer[: sum(map(len, parts))])

    def _column_names(self) -> tuple[str, ...]:
        return (
            *("time", "state", "quality"),
            *(_INPUT + channel for channel in self.channels),
            *(f"value:{name}" for name in self._targets),
            *(f"half_interval:{name}" for name in self._targets),
            *(_INPUT + channel for channel in self.former),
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
