"""What training takes, and what it gives back."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.running import RunningCondition

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Dataset:
    """Plant history in time order. NaN marks a missing input, and a row with no lab value."""

    times: Floats | None  # (n,) seconds since 1970; None if the rows are in no known order
    inputs: Floats  # (n, d)
    targets: Floats  # (n, m)
    input_names: tuple[str, ...]
    target_names: tuple[str, ...]
    units: dict[str, str] = field(default_factory=dict)  # by name; absent where unknown
    running: RunningCondition | None = None  # as the user stated it
    signal: Floats | None = None  # (n,) the values of its tag
    stopped: Mask | None = None  # (n,) the rows that are stops; None leaves training to find them
    excluded: Mask | None = None  # (n,) the rows that the user left out

    def head(self, rows: int) -> "Dataset":
        return self.take(slice(rows))

    def take(self, rows: slice | NDArray[Any]) -> "Dataset":
        """Only these rows."""
        tables = ("times", "inputs", "targets", "signal", "stopped", "excluded")
        found = {name: getattr(self, name) for name in tables}
        return replace(self, **{k: table[rows] for k, table in found.items() if table is not None})

    @property
    def left_out(self) -> Mask:
        """The rows that the user has marked, as stops or as excluded."""
        marks = [mark for mark in (self.stopped, self.excluded) if mark is not None]
        return np.asarray(np.logical_or.reduce([np.zeros(len(self.inputs), bool), *marks]))

    def narrowed(self, columns: list[int]) -> "Dataset":
        """Only these inputs."""
        if columns == list(range(len(self.input_names))):
            return self
        names = tuple(self.input_names[column] for column in columns)
        return replace(self, inputs=self.inputs.take(columns, axis=1), input_names=names)


@dataclass(frozen=True, eq=False)
class Gain:
    """What a lasting rise of one input does to one target's estimate."""

    name: str
    unit: str
    swing: float  # the input's standard deviation
    slope: float  # the mean change of the estimate for each unit of the input
    effect: float  # the usual size of the change, for a rise by `swing`
    one_way: bool  # False where its sign depends on the operating point
    lag: float  # seconds, the mean delay of the change
    agreeing: int  # of the `blocks` of time, those in which the data show the same sign
    blocks: int
    levels: Floats  # of the input, and the mean estimate at each
    response: Floats


@dataclass(frozen=True, eq=False)
class Training:
    """A model, and how it did on rows that played no part in fitting or choosing it."""

    model: Model
    held_out_rows: NDArray[np.intp]  # (h,) rising indices into the dataset
    held_out_values: Floats  # (h, m); NaN where there is none, or training left it out
    held_out_estimates: Floats  # (h, m)
    linear_estimates: Floats  # (h, m): linear regression's, fitted on the same rows
    # (nodes tried + 1, m): RMSE in the targets' units from 0 nodes on. For "auto" on its validation
    # blocks, for the other methods on the training rows.
    error_by_nodes: Floats
    notes: tuple[str, ...]  # sentences for the user: what was chosen, what was left out and why
    gains: tuple[tuple[Gain, ...], ...]  # for each target, the strongest first
    stopped: Mask  # (n,) the rows that were left out as stops, stated or found
    stop_signal: RunningCondition | None = None  # a condition that tells the stops that were found
