"""The inputs that training and the lab's results have covered, and what it costs to leave them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.learning.training_data import feature_moments
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model

Mask = NDArray[np.bool_]

OFF_PATTERN = 6.0  # deviations of an input from what the others say of it
OWN_NOISE = 0.02  # of an input's variance, so that twin tags are not a hair trigger


class Effect(NamedTuple):
    """How far the inputs may have put the estimate off, in the target's unit."""

    size: float
    place: int  # the input that does most of it


@dataclass(frozen=True, eq=False)
class Pattern:
    """The inputs as a normal distribution. Given the others, input i departs from what they say by
    (P·(x - mean))ᵢ/Pᵢᵢ, with a variance of 1/Pᵢᵢ, where P is the inverse of the covariance."""

    mean: Floats
    deviations: Floats
    precision: Floats  # P, of (x - mean)/deviations
    alone: Floats  # each input's deviation, given the others
    scorer: Floats  # from x - mean to each input's departure, in those

    @classmethod
    def of(cls, model: Model, inputs: Floats) -> "Pattern":
        """Half training, and half the (n, d) inputs of lab results, the n-th last weighing 1/n."""
        width = len(model.inputs)
        offset, scale = model.offset[:width], model.scale[:width]
        mean, covariance = feature_moments(model, width)
        if len(inputs):
            z, weights = (inputs - offset) / scale, 1 / np.arange(len(inputs), 0, -1)
            weights /= 2 * weights.sum()
            trained, mean = mean, mean / 2 + weights @ z
            covariance = (covariance + np.outer(trained - mean, trained - mean)) / 2
            covariance += ((z - mean).T * weights) @ (z - mean)
        roots = np.sqrt(np.maximum(covariance.diagonal(), 1.0))
        precision = np.linalg.inv(covariance / np.outer(roots, roots) + OWN_NOISE * np.eye(width))
        deviations, sharpness = roots * scale, np.sqrt(precision.diagonal())
        scorer = precision / np.outer(sharpness, deviations)
        return cls(offset + mean * scale, deviations, precision, deviations / sharpness, scorer)

    def rebuild(self, inputs: Floats, failed: Mask, before: Floats) -> tuple[Floats, Floats]:
        """The failed inputs, moved from where they were `before` by what the others' move implies;
        and the deviations of that guess, which carries the error of two moments."""
        covariance = np.linalg.inv(self.precision[np.ix_(failed, failed)])
        moves = np.where(failed, 0.0, inputs - before) / self.deviations
        scale = self.deviations[failed]
        moved = before[failed] - scale * (covariance @ (self.precision[failed] @ moves))
        return moved, scale * np.sqrt(2 * covariance.diagonal())


@dataclass(frozen=True, eq=False)
class Familiar:
    """For one target. An input counts by its gain: how far one unit of it moves the estimate."""

    low: Floats
    high: Floats
    gains: Floats
    pattern: Pattern

    def clamp(self, inputs: Floats) -> Floats:
        clamped: Floats = np.minimum(np.maximum(inputs, self.low), self.high)
        return clamped

    def far_outside(self, inputs: Floats) -> Mask:
        """Beyond the range by more than the input's own deviation."""
        far: Mask = np.abs(inputs - self.clamp(inputs)) > self.pattern.deviations
        return far

    def effects(self, inputs: Floats) -> tuple[Effect, Effect]:
        """Of leaving the ranges: √Σ(gain × distance beyond)². And of leaving the pattern: for the
        input that fits the others least, gain × its distance beyond what they allow."""
        inside, pattern = self.clamp(inputs), self.pattern
        beyond = np.abs(inputs - inside) * self.gains
        scores = np.abs(pattern.scorer.dot(inside - pattern.mean))
        odd = int(scores.argmax())
        off = max(scores[odd] - OFF_PATTERN, 0.0) * pattern.alone[odd] * self.gains[odd]
        return Effect(float(np.hypot.reduce(beyond)), int(beyond.argmax())), Effect(float(off), odd)
