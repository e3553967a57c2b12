"""What a trained model's error is made of: the parts of its covariance between two moments.

With Δ the distance in time, counted in usual gaps between lab results:

    noise      the lab's own, and all else that lasts for one result
    offsets    exp(-Δ/τ), for a fast, a middle and a slow τ
    slopes     u·u' on the standardised features, and w·w' on the whitened ones
    scale      y·y' on the model's own output, which may be too strong or too weak
    bend       b·b' on what its nodes add to linear regression, likewise
    beyond     e·e' on what the inputs beyond the training range would have added
    local      (1 + r)·exp(-r), with r = √3·|u - u'|: like inputs have like errors

The last five also fade with the slow τ. Everything is in units of the model's held-out error.
"""

from enum import StrEnum
from itertools import pairwise

import numpy as np

from lgcn_runtime.learning.training_data import feature_moments, input_ranges, like_training
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model, sigmoid


class Learning(StrEnum):
    OFF = "off"
    BIAS = "bias"
    FULL = "full"


# Each part's variance before any result, in the order above.
PRIOR = np.array([0.35, 0.2, 0.1, 0.3, 0.05, 0.3, 0.05, 0.1, 0.2, 0.05])
_PRIORS = {Learning.OFF: np.ones(1), Learning.BIAS: PRIOR[:4], Learning.FULL: PRIOR}
FADING = np.array([1.5, 12.0, 300.0])  # τ, in results
# Of a standardised feature's variance. Directions that training barely excited would run wild.
VARIANCE_FLOOR = 0.001
_FURTHEST = 100.0  # training ranges; it keeps a sentinel such as 1e30 out of the sums
_PROBES = 32  # made-up rows over which the model's gains are averaged

CLOCK, STEPS = 0, 1  # the first columns of a point


class Kernel:
    """A point is a row: its clock, the variance of all steps before it, then u, w, y, b and e."""

    def __init__(self, model: Model, target: int, mode: Learning) -> None:
        variable, width = model.targets[target], len(model.scale)
        span = variable.high - variable.low or 1.0
        self.model, self.target = model, target
        self.unit = max(float(model.held_out_rmse[target]), 1e-4 * span)
        self.prior = _PRIORS[mode]
        self.has_slopes = mode is Learning.FULL

        mean, covariance = feature_moments(model, width)
        self._centre = model.offset + mean * model.scale
        root = np.linalg.cholesky(covariance + VARIANCE_FLOOR * np.eye(width))
        self._whiten = np.linalg.inv(root).T / (model.scale[:, None] * width**0.5)
        slopes = _slopes(model, target, like_training(model, _PROBES))
        # Half of the distance is shared evenly, so a feature that has come to matter is not lost.
        sizes = np.sqrt(np.square(slopes).mean(axis=0))
        shares = 1 + sizes / (sizes.mean() or 1.0)
        self._stretch = np.sqrt(shares / shares.sum()) / model.scale
        # (d,): how far one unit of each input moves the trained model's estimate
        self.gains = self._per_input(slopes / model.scale)

        outputs = model.moment_root @ model.beta[:, target]
        self._usual = outputs[0] * np.sign(model.moment_root[0, 0])
        self._swing = max(float(np.linalg.norm(outputs[1:])), self.unit)
        # The rows of R after the features' hold what no plane in the features explains.
        bend = float(np.linalg.norm(outputs[1 + width :]))
        self._bend = max(bend, self.unit / 10)
        inner = model.moment_root[1 : 1 + width, 1 : 1 + width]
        self._linear = np.linalg.lstsq(inner, outputs[1 : 1 + width], rcond=None)[0] / model.scale
        low, high = input_ranges(model)
        self._limits = low - _FURTHEST * (high - low), high + _FURTHEST * (high - low)
        ends = np.cumsum([2, width, width, 1, 1, len(model.inputs)])
        self._groups = [slice(start, end) for start, end in pairwise(ends)]

    def points(self, features: Floats, inputs: Floats) -> tuple[Floats, Floats]:
        """(n, f) and (n, d) -> points with no clock or steps yet, and the model's outputs."""
        outputs = self.model.outputs(features)[:, self.target]
        centred = features - self._centre
        beyond = self.limited(inputs) - self.model.clamp(inputs)
        columns = (
            np.zeros((len(features), 2)),
            centred * self._stretch,
            centred.dot(self._whiten),
            (outputs[:, None] - self._usual) / self._swing,
            ((outputs - centred.dot(self._linear) - self._usual) / self._bend)[:, None],
            beyond * (self.gains / self.unit),
        )
        return np.concatenate(columns, axis=1), outputs

    def limited(self, inputs: Floats) -> Floats:
        limited: Floats = np.minimum(np.maximum(inputs, self._limits[0]), self._limits[1])
        return limited

    def features(self, points: Floats) -> Floats:
        """Those from which the points were made."""
        features: Floats = self._centre + points[:, self._groups[0]] / self._stretch
        return features

    def parts(self, one: Floats, other: Floats) -> Floats:
        """(parts but the noise, n, m), each for a variance of 1."""
        parts = np.empty((len(PRIOR) - 1, len(one), len(other)))
        apart = np.abs(one[:, CLOCK, None] - other[:, CLOCK])
        np.exp(apart / -FADING[:, None, None], out=parts[:3])
        if self.has_slopes:
            for part, group in zip(parts[3:], self._groups, strict=False):
                np.matmul(one[:, group], other[:, group].T, out=part)
            u, v = one[:, self._groups[0]], other[:, self._groups[0]]
            squares = np.einsum("ij,ij->i", u, u)[:, None] + np.einsum("ij,ij->i", v, v)
            distance = np.sqrt(3 * np.abs(squares - 2 * parts[3]))
            parts[-1] = (1 + distance) * np.exp(-distance)
            parts[3:] *= parts[2]
        return parts[: len(self.prior) - 1]

    def own_variance(self, points: Floats, variances: Floats) -> Floats:
        """(n,): the sum of all parts between each point and itself."""
        total: Floats = np.square(points).dot(self._by_column(variances)) + points[:, STEPS]
        total += variances[:4].sum() + variances[len(PRIOR) - 1 :].sum()
        return total

    def learned_gains(self, points: Floats, weights: Floats, variances: Floats) -> Floats:
        """(d,): `gains` of the slopes in Σ weight·covariance(point, ·), as of the last point."""
        faded = weights * np.exp((points[:, CLOCK] - points[-1:, CLOCK]) / FADING[-1])
        sums = faded.dot(points) * self._by_column(variances)
        plain, white, _, _, beyond = (sums[group] for group in self._groups)
        slopes = self.unit * (plain * self._stretch + self._whiten.dot(white))
        gains: Floats = np.maximum(self._per_input(slopes[None]), np.abs(beyond) * self.gains)
        return gains

    def _per_input(self, slopes: Floats) -> Floats:
        """(n, f) -> (d,): an input's RMS slope at once, or when its averages have followed,
        whichever is more."""
        steps = slopes.reshape(len(slopes), -1, len(self.model.inputs))
        sizes = [np.square(each).mean(axis=0) for each in (steps[:, 0], steps.sum(axis=1))]
        gains: Floats = np.sqrt(np.maximum(*sizes))
        return gains

    def _by_column(self, variances: Floats) -> Floats:
        columns = np.zeros(self._groups[-1].stop)
        for group, variance in zip(self._groups, variances[4:], strict=False):
            columns[group] = variance
        return columns


def _slopes(model: Model, target: int, features: Floats) -> Floats:
    """(n, f): the target's gradient in the standardised features."""
    linear, outer = np.split(model.beta[1:, target], [len(model.scale)])
    hidden = sigmoid((features - model.offset) / model.scale @ model.weights.T + model.biases)
    slopes: Floats = linear + (hidden * (1 - hidden) * outer) @ model.weights
    return slopes
