"""Notices inputs that stay away from their joint training pattern, even if each is in range."""

import math
from dataclasses import dataclass, field

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model

# The inputs count as off their pattern beyond this normal quantile of the Mahalanobis distance.
_OFF_PATTERN = 4.0
_VARIANCE_FLOOR = 0.02  # of a standardised input, so that a near-constant tag is not a hair trigger
_FLAG_ABOVE, _CLEAR_BELOW = 0.6, 0.2  # the share of recent time spent off the pattern
# Inputs on the edge go in and out. Once the lab has confirmed a target there, it is flagged anew
# only after they have been back for this many memories.
_CONFIRMED_MEMORIES = 24


class Pattern:
    def __init__(self, model: Model) -> None:
        width = len(model.inputs)
        root = model.moment_root[:, : 1 + width]
        moment = root.T @ root
        mean = moment[0, 1:]
        covariance = moment[1:, 1:] - np.outer(mean, mean)
        floor = _VARIANCE_FLOOR * max(float(covariance.trace()) / width, 1e-3)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance + floor * np.eye(width))).T
        self._whiten = whiten / model.scale[:width, None]
        self._centre = model.offset[:width] + mean * model.scale[:width]
        # The chi-squared quantile, by Wilson and Hilferty's cube.
        ninth = 2 / (9 * width)
        self._limit = math.sqrt(width * (1 - ninth + _OFF_PATTERN * math.sqrt(ninth)) ** 3)

    def is_off(self, inputs: Floats) -> bool:
        return math.hypot(*(inputs - self._centre).dot(self._whiten).tolist()) > self._limit


@dataclass(slots=True)
class Excursion:
    """How long the inputs have been off the pattern. Its fields are stored."""

    model: str = ""  # the checksum of the model whose pattern it is
    share: float = 0.0  # of recent time
    since: float = math.inf
    confirmed_for: dict[str, float] = field(default_factory=dict)  # memories left, by target

    def update(self, time: float, memories: float, off: bool) -> None:
        self.share -= math.expm1(-memories) * (off - self.share)
        if self.share < _CLEAR_BELOW:
            self.since = math.inf
        elif self.share > _FLAG_ABOVE:
            self.since = min(self.since, time)
        if self.confirmed_for:
            left = _CONFIRMED_MEMORIES if self.since < math.inf else None
            times = {name: left or each - memories for name, each in self.confirmed_for.items()}
            self.confirmed_for = {name: each for name, each in times.items() if each > 0}

    def unconfirmed(self, target: str, confirmed_at: float) -> bool:
        """Lab results confirm a move that began before `confirmed_at`."""
        if self.since <= confirmed_at and target not in self.confirmed_for:
            self.confirmed_for = {**self.confirmed_for, target: _CONFIRMED_MEMORIES}
        return self.since < math.inf and target not in self.confirmed_for
