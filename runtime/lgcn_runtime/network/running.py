"""The condition under which a model's plant runs."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.network.history import Floats


@dataclass(frozen=True)
class RunningCondition:
    """The plant runs while `name`, an input or another tag, is strictly between the limits."""

    name: str
    above: float = -math.inf
    below: float = math.inf

    def holds(self, values: Floats) -> NDArray[np.bool_]:
        """False for a NaN."""
        return (values > self.above) & (values < self.below)

    def __str__(self) -> str:
        """As `--running` takes it."""
        if self.below == math.inf:
            return f"{self.name} > {self.above:.12g}"
        start = "" if self.above == -math.inf else f"{self.above:.12g} < "
        return f"{start}{self.name} < {self.below:.12g}"
