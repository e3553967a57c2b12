"""Gaussian-process regression of a model's error, over a window of lab results.

See Rasmussen and Williams, "Gaussian Processes for Machine Learning", chapters 2 and 5.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lgcn_runtime.learning.kernel import STEPS, Kernel
from lgcn_runtime.network.history import Floats

PRIOR_RESULTS = 0.5  # what a part's prior variance counts for, against the results
# A result that is this many deviations from what all the others say is moved in to the second.
_STRAY, _STRAY_KEPT = 4.5, 2.0
_JITTER = 1e-9  # of a point's own variance; it keeps the factor real
_BLOCK_ROWS = 32  # the parts of a whole window at once would take the device 3 MiB more


@dataclass(frozen=True, eq=False)
class Posterior:
    """With K = L·Lᵀ the covariance of the window's errors r, and k their covariance with a new one:

        mean = v·u,  variance = k₀ - v·v,  where v = L⁻¹·k and u = L⁻¹·r.

    The first terms of those sums give the answer as it was before the last results came. It never
    changes: each method gives a new one. Adding a result costs n², and all else n³.
    """

    kernel: Kernel
    variances: Floats  # of the kernel's parts
    points: Floats
    errors: Floats  # r
    inverse: Floats  # L⁻¹
    surprises: Floats  # u: how far each result was from its forecast, in deviations

    @classmethod
    def of(cls, kernel: Kernel, variances: Floats, points: Floats, errors: Floats) -> "Posterior":
        covariance = _covariance(kernel, variances, points, points)
        np.fill_diagonal(covariance, (1 + _JITTER) * kernel.own_variance(points, variances))
        inverse = np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
        return cls(kernel, variances, points, errors, inverse, inverse @ errors)

    def project(self, points: Floats) -> tuple[Floats, Floats]:
        """v (m, n) and k₀ (m,) for new points."""
        covariance = _covariance(self.kernel, self.variances, points, self.points)
        own = (1 + _JITTER) * self.kernel.own_variance(points, self.variances)
        return covariance.dot(self.inverse.T), own

    def added(self, point: Floats, error: float, v: Floats, own: float) -> "Posterior":
        """`v` and `own` are from `project`."""
        count, deviation = len(v), np.sqrt(max(own - v.dot(v), _JITTER * own))
        inverse = np.zeros((count + 1, count + 1))
        inverse[:count, :count] = self.inverse
        inverse[count, :count] = v.dot(self.inverse) / -deviation
        inverse[count, count] = 1 / deviation
        surprises = np.append(self.surprises, (error - v.dot(self.surprises)) / deviation)
        points, errors = np.vstack([self.points, point]), np.append(self.errors, error)
        return Posterior(self.kernel, self.variances, points, errors, inverse, surprises)

    def tuned(self, keep: int) -> "Posterior":
        """With variances nearer the likeliest, and only the last `keep` results.

        One step of MacKay's update. With α = K⁻¹·r, part j explains θ²·αᵀKⱼα of the errors with
        θ·trace(K⁻¹Kⱼ) degrees of freedom, and its new variance θ is their ratio.
        """
        precision = self.inverse.T @ self.inverse
        errors = _without_stray(self.errors, precision)
        weights = precision @ errors
        old = self.variances
        explained, freedom = np.zeros((2, len(old)))
        explained[0], freedom[0] = weights.dot(weights), precision.trace()
        for rows, parts in _parts(self.kernel, self.points, self.points):
            explained[1:] += parts @ np.outer(weights[rows], weights).ravel()
            freedom[1:] += parts @ precision[rows].ravel()
        del precision
        variances = (old**2 * np.abs(explained) + PRIOR_RESULTS * self.kernel.prior) / (
            old * np.abs(freedom) + PRIOR_RESULTS
        )
        points = self.points[-keep:].copy()
        if len(points) < len(self.points):
            # All that went before the window is one step, to the level that the errors then had.
            points[:, STEPS] += errors[:-keep].mean() ** 2 - points[0, STEPS]
        return Posterior.of(self.kernel, variances, points, errors[-keep:])

    def likeliest_step(self, among: int) -> tuple[int, float, float]:
        """Of the last results: how many came after the likeliest step in the errors, its size,
        and that size in its own standard errors. This is the generalised likelihood ratio test."""
        shapes = self.inverse[-among:, -among:][:, ::-1].cumsum(axis=1)
        norms = np.sqrt(np.einsum("ij,ij->j", shapes, shapes))
        scores = self.surprises[-among:].dot(shapes) / norms
        best = int(np.abs(scores).argmax())
        return best + 1, float(scores[best] / norms[best]), abs(float(scores[best]))

    def stepped(self, count: int, size: float) -> "Posterior":
        """With the last `count` errors free to differ from the others by about `size`."""
        points = self.points.copy()
        points[-count:, STEPS] += size**2
        return Posterior.of(self.kernel, self.variances, points, self.errors)

    def learned_gains(self) -> Floats:
        """(d,): how far one unit of each input moves the mean, through the slopes."""
        return self.kernel.learned_gains(
            self.points, self.surprises.dot(self.inverse), self.variances
        )


def _parts(kernel: Kernel, one: Floats, other: Floats) -> Iterator[tuple[slice, Floats]]:
    """For a few rows of `one` at a time: the kernel's parts, each as one flat row."""
    for first in range(0, len(one), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        parts = kernel.parts(one[rows], other)
        yield rows, parts.reshape(len(parts), len(one[rows]) * len(other))


def _covariance(kernel: Kernel, variances: Floats, one: Floats, other: Floats) -> Floats:
    total: Floats = np.minimum(one[:, STEPS, None], other[:, STEPS])
    for rows, parts in _parts(kernel, one, other):
        total[rows] += variances[1:].dot(parts).reshape(total[rows].shape)
    return total


def _without_stray(errors: Floats, precision: Floats) -> Floats:
    """A typing slip that passed the checks shows once later results have failed to follow it.

    Left out in turn, result i is missed by αᵢ/K⁻¹ᵢᵢ, with a variance of 1/K⁻¹ᵢᵢ.
    """
    roots = np.sqrt(precision.diagonal())
    scores = precision @ errors / roots
    usual = np.sqrt(np.minimum(scores**2, _STRAY**2 / 2).mean())
    scores[-2:] = 0.0
    worst = int(np.abs(scores).argmax())
    if abs(scores[worst]) <= _STRAY * max(usual, 1 / _STRAY):
        return errors
    errors = errors.copy()
    errors[worst] -= (scores[worst] - np.copysign(_STRAY_KEPT * usual, scores[worst])) / roots[
        worst
    ]
    return errors
