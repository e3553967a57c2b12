"""Many candidates' values at any earlier time, for the searches that come before a fit.

The searches compare short-term moves. A slow average is taken out of inputs and target alike: a
device's bias removes that part anyway, and any two tags that drift would pass for related.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.network.history import Floats
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.prepare.features import Rows, thinned
from lgcn_trainer.prepare.lags import usual_period
from lgcn_trainer.prepare.ranges import input_range, measured

Table = NDArray[np.floating[Any]]

_TYPICAL_ROWS = 4000  # show a column's range and spread
_BLOCK_COLUMNS = 32
_WIDTHS = (4, 16, 64, 256)  # rows in the running means that stand in for a model's averages
_SPANS = 30  # the data must span so many of a lag or a width
_EVERY_LAG = 240  # rows; longer lags go up in steps of 2%
_LONG_LAG, _LONGEST_LAG = 4 * 3600.0, 2 * 86400.0  # seconds: tried at least, and at most
_SLOW_RESULTS, _SLOW_SPANS = 15, 50  # the slow average takes in so many results, or this part


@dataclass(frozen=True, eq=False)
class Results:
    """Some of a target's values, as short-term moves with a mean square of 1."""

    rows: Rows
    moves: Floats
    window: int  # results in the slow average; 0 for the plain mean

    def without_drift(self, table: Table) -> Table:
        """`table`, which has a row for each result, less its slow average."""
        return _without_drift(table, self.window)

    @property
    def freedom(self) -> float:
        """The degrees of freedom that the slow average leaves."""
        return len(self.rows) * (1 - 1 / (self.window or len(self.rows)))


class Past:
    """The inputs standardised, in float32, with missing values and spikes bridged."""

    def __init__(self, dataset: Dataset) -> None:
        count, width = dataset.inputs.shape
        self.period = usual_period(dataset.times)
        self.times = dataset.times if self.period >= 1e-3 else None
        self.values = np.zeros((count, width), np.float32)
        self.present = np.zeros((count, width), bool)
        self._targets = dataset.targets
        sample = thinned(np.arange(count), _TYPICAL_ROWS)
        for start in range(0, width, _BLOCK_COLUMNS):
            block = slice(start, start + _BLOCK_COLUMNS)
            columns = np.ascontiguousarray(dataset.inputs[:, block].T)
            cleaned = [self._cleaned(column, sample) for column in columns]
            self.values[:, block] = np.array([values for values, _ in cleaned], np.float32).T
            self.present[:, block] = np.transpose([present for _, present in cleaned])

    def results(self, most: int) -> list[Results]:
        """Up to `most` values of each target that varies."""
        found = []
        for target in self._targets.T:
            rows = thinned(np.flatnonzero(measured(target)), most)
            if len(rows) < 5:
                continue
            low, high = np.quantile(target[rows], [0.05, 0.95], method="nearest")
            reach = 0.75 * (high - low) or np.inf
            window = self._window(len(rows))
            moves = _without_drift(target[rows].clip(low - reach, high + reach), window)
            if spread := moves.std():
                found.append(Results(rows, moves / spread, window))
        return found

    def moves(self, most: int) -> Table:
        """The short-term moves of all inputs, in up to `most` rows."""
        rows = thinned(np.arange(len(self.values)), most)
        return _without_drift(self.values[rows], self._window(len(rows)))

    @property
    def widths(self) -> list[int]:
        return [w for w in _WIDTHS if self.times is not None and w * _SPANS <= len(self.times)]

    @property
    def lags(self) -> Floats:
        """The dead times worth trying, in seconds, from 0 up."""
        if self.times is None:
            return np.zeros(1)
        most = min(
            max(_EVERY_LAG, _LONG_LAG / self.period),
            _LONGEST_LAG / self.period,
            len(self.times) / _SPANS,
        )
        longer = _EVERY_LAG * 1.02 ** np.arange(1, math.log(max(most / _EVERY_LAG, 1), 1.02))
        return self.period * np.append(np.arange(int(min(most, _EVERY_LAG)) + 1), longer.round())

    def rows_before(self, rows: Rows, lags: Floats) -> Rows:
        """(lags, rows): the row at each lag before each of `rows`. A negative lag looks ahead."""
        if self.times is None:
            return np.tile(rows, (len(lags), 1))
        wanted = self.times[rows] - lags[:, None] + self.period / 2
        found: Rows = np.maximum(self.times.searchsorted(wanted) - 1, 0)
        found[lags == 0] = rows
        return found

    def means(self, rows: Rows, columns: Rows, widths: list[int]) -> Table:
        """(*rows.shape, widths, columns): the mean of each width's rows that end at `rows`."""
        out = np.empty((*rows.shape, len(widths), len(columns)), np.float32)
        for start in range(0, len(columns), _BLOCK_COLUMNS):
            block = slice(start, start + _BLOCK_COLUMNS)
            sums = np.zeros((len(self.values) + 1, len(columns[block])))
            np.cumsum(self.values.take(columns[block], axis=1), 0, np.float64, sums[1:])
            ends = sums[rows + 1]
            for place, width in enumerate(widths):
                first = np.maximum(rows + 1 - width, 0)
                out[..., place, block] = (ends - sums[first]) / (rows + 1 - first)[..., None]
        return out

    def _window(self, count: int) -> int:
        window = max(_SLOW_RESULTS, count // _SLOW_SPANS) | 1
        return window if self.times is not None and count >= 2 * window else 0

    def _cleaned(self, column: Floats, sample: Rows) -> tuple[Floats, NDArray[np.bool_]]:
        present = measured(column)
        if not present.any():
            return np.zeros(len(column)), present
        if np.count_nonzero(present[sample]) < len(sample) / 2:
            sample = thinned(np.flatnonzero(present), _TYPICAL_ROWS)
        low, high = input_range(column[sample], self._targets[sample], self.times is not None)
        sound = (column >= 2 * low - high) & (column <= 2 * high - low)
        if not sound.all():
            rows = np.where(sound, np.arange(len(column)), sound.argmax())
            column = column[np.maximum.accumulate(rows)]
        column = column.clip(low, high)
        centre, spread = column[sample].mean(), column[sample].std()
        varies = spread > max(1e-11 * abs(centre), 1e-150)
        return (column - centre) / spread if varies else np.zeros(len(column)), present


def _without_drift(table: Table, window: int) -> Table:
    centred: Table = table - table.mean(axis=0)
    if not window:
        return centred
    sums = np.zeros((len(table) + 1, *table.shape[1:]), table.dtype)
    np.cumsum(centred, axis=0, out=sums[1:])
    places = np.arange(len(table))
    first, last = (places - window // 2).clip(0), (places + window // 2 + 1).clip(0, len(table))
    counts = (last - first).astype(table.dtype).reshape(-1, *[1] * (table.ndim - 1))
    centred -= (sums[last] - sums[first]) / counts
    return centred


def autocorrelation(table: Table, most: int) -> Floats:
    """(most, ...): each column's, at lags of 1 to `most` rows."""
    squares = np.einsum("n...,n...->...", table, table) + 1e-30
    products = [np.einsum("n...,n...->...", table[k:], table[:-k]) for k in range(1, most + 1)]
    return np.reshape(products, (most, *table.shape[1:])) / np.asarray(squares, np.float64)
