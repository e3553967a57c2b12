"""A model's features at chosen rows of a table that may be too long to expand at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.network.delays import DelayLine
from lgcn_runtime.network.history import Floats, with_history
from lgcn_runtime.network.model import Model

Rows = NDArray[np.intp]

_BLOCK_ROWS = 16384


@dataclass(frozen=True, eq=False)
class Features:
    """Gives what `Model.features` gives for the whole table."""

    inputs: Floats  # (n, d)
    times: Floats | None
    low: Floats
    high: Floats
    history: tuple[float, ...] = ()
    delays: tuple[float, ...] = ()

    def blocks(self, rows: Rows) -> Iterator[tuple[Rows, Floats]]:
        """Some of the rising `rows` at a time, with their features. None of them may hold a NaN."""
        if not (self.history or self.delays) or self.times is None:
            for start in range(0, len(rows), _BLOCK_ROWS):
                some = rows[start : start + _BLOCK_ROWS]
                # By column, because NumPy is slow along short rows and the kernels want columns.
                columns = self.inputs.take(some, axis=0).T.copy()
                yield some, columns.clip(self.low[:, None], self.high[:, None], out=columns).T
            return
        whole = np.flatnonzero(~np.isnan(self.inputs[: rows[-1] + 1]).any(axis=1))
        elapsed = np.diff(self.times[whole], prepend=self.times[whole[0]])
        before, line = None, DelayLine(self.delays)
        for start in range(0, len(whole), _BLOCK_ROWS):
            block = whole[start : start + _BLOCK_ROWS]
            steps = elapsed[start:][: len(block)]
            delayed = line.feed(steps, np.clip(self.inputs[block], self.low, self.high))
            features = with_history(delayed, steps, self.history, before)
            before = features[-1]
            some = rows[rows.searchsorted(block[0]) : rows.searchsorted(block[-1], "right")]
            if len(some):
                yield some, features[block.searchsorted(some)]

    def at(self, rows: Rows) -> Floats:
        out = np.empty((len(rows), len(self.low) * (1 + len(self.history))), order="F")
        done = 0
        for some, features in self.blocks(rows):
            out[done : done + len(some)] = features
            done += len(some)
        return out


def features_of(model: Model, inputs: Floats, times: Floats | None) -> Features:
    low, high = np.array([(variable.low, variable.high) for variable in model.inputs]).T
    return Features(inputs, times, low, high, model.history, model.delays)


def thinned(rows: Rows, most: int) -> Rows:
    """At most so many of `rows`, spread evenly."""
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]


def standard_scaling(features: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Each column's offset and scale, and whether it varies by more than rounding."""
    offset, scale = features.mean(axis=0), features.std(axis=0)
    varies = scale > 1e-11 * np.abs(offset)
    return offset, np.where(varies, scale, np.maximum(1, np.abs(offset))), varies
