"""What training takes, and what it gives back."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model


@dataclass(frozen=True, eq=False)
class Dataset:
    """Plant history in time order. NaN marks a missing input, and a row with no lab value."""

    times: Floats | None  # (n,) seconds since 1970; None if the rows are in no known order
    inputs: Floats  # (n, d)
    targets: Floats  # (n, m)
    input_names: tuple[str, ...]
    target_names: tuple[str, ...]
    units: dict[str, str] = field(default_factory=dict)  # by name; absent where unknown

    def head(self, rows: int) -> "Dataset":
        times = None if self.times is None else self.times[:rows]
        names = self.input_names, self.target_names
        return Dataset(times, self.inputs[:rows], self.targets[:rows], *names, self.units)


@dataclass(frozen=True, eq=False)
class Training:
    """A model, and how it did on rows that played no part in fitting or choosing it."""

    model: Model
    held_out_rows: NDArray[np.intp]  # (h,) rising indices into the dataset
    held_out_estimates: Floats  # (h, m)
    linear_estimates: Floats  # (h, m): linear regression's, fitted on the same rows
    # (nodes tried + 1, m): RMSE in the targets' units from 0 nodes on. For "auto" on its validation
    # blocks, for the other methods on the training rows.
    error_by_nodes: Floats
    notes: tuple[str, ...]  # sentences for the user: what was chosen, what was left out and why
