"""One target's estimate as the last lab result left it. It never changes, so scans can share it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lgcn_runtime.learning.familiar import Familiar
from lgcn_runtime.learning.kernel import CLOCK, STEPS
from lgcn_runtime.learning.posterior import Posterior
from lgcn_runtime.learning.silence import Silence
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model

RECENT = 24  # results: the memory of all that should follow the plant quickly


class Present(NamedTuple):
    """Places a moment after the last result.

    The clock counts usual gaps between results, and stops after `RECENT` of them: while the lab is
    silent the short-lived offsets fade, and the rest holds.
    """

    posterior: Posterior
    latest: float  # the last result's sample time
    gap: float  # the usual seconds between results; 0 until there have been two
    unrest: float  # the variance of a further step, soon after one

    def points(self, features: Floats, inputs: Floats, time: float) -> tuple[Floats, Floats]:
        """As `Kernel.points`, with their clock and steps."""
        points, outputs = self.posterior.kernel.points(features, inputs)
        if len(known := self.posterior.points):
            passed = min(max(time - self.latest, 0.0) / self.gap, RECENT) if self.gap else 1.0
            points[:, CLOCK] = known[-1, CLOCK] + passed
            points[:, STEPS] = known[-1, STEPS] + self.unrest
        return points, outputs


@dataclass(frozen=True, eq=False)
class Predictor:
    present: Present
    half_width: float  # of the interval, for a posterior deviation of 1
    spread: float  # the usual error, as a standard deviation
    half_interval: float  # the usual one
    familiar: Familiar
    silence: Silence
    drifting: bool
    confirmed_at: float  # the lab has confirmed the estimates since this time

    @property
    def model(self) -> Model:
        """As it was before any result."""
        return self.present.posterior.kernel.model

    def with_interval(self, features: Floats, inputs: Floats, time: float) -> tuple[Floats, Floats]:
        """(n, f) features and their (n, d) raw inputs -> (n,) values and half intervals."""
        posterior = self.present.posterior
        points, outputs = self.present.points(features, inputs, time)
        v, own = posterior.project(points)
        deviations = np.sqrt(np.abs(own - np.einsum("ij,ij->i", v, v)))
        values = outputs + posterior.kernel.unit * v.dot(posterior.surprises)
        return values, self.half_width * deviations

    def estimate(self, features: Floats, time: float) -> Floats:
        """(n, f) -> (n,), for raw inputs that are taken to be in the training range."""
        return self.with_interval(features, features[:, : len(self.model.inputs)], time)[0]
