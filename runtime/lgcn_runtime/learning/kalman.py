"""Level 1: each lab result updates bias and β, through a blend of Kalman filters.

Every filter takes β for a random walk. They differ in how fast they let the bias and the other
weights wander, and in whether they start from the network or from linear regression. They are
blended by their recent error on results that they had not yet seen, so the user tunes nothing.
"""

from enum import StrEnum
from itertools import product
from typing import ClassVar

import numpy as np

from lgcn_runtime.learning.checkpoint import Items
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model


class Learning(StrEnum):
    OFF = "off"
    BIAS = "bias"
    FULL = "full"


# Variances are in units of the lab error's variance. Wander is per result.
BIAS_WANDER = (0.003, 0.1, 1.0)  # alone, these settle at gains of 0.05, 0.27 and 0.62
WEIGHT_WANDER = (0.0, 0.01, 0.1, 1.0)
BIAS_DOUBT = 0.3  # at the start, and again at each confirmed shift
WEIGHT_DOUBT = (0.3, 30.0)  # at the start: for the trainer's model, and at most for one grown here
# Directions that the training rows barely excite would otherwise be free to run wild.
MOMENT_FLOOR = 0.01
# The covariance shrinks by this share before wander is added, so it never exceeds 1/LEAK steps'
# worth, however long the plant stands still.
LEAK = 0.005
SCORE_MEMORY = 100.0  # results
SHARPNESS = 0.5  # 1 would weigh the filters by their likelihood, as if errors were independent
PRIOR_RESULTS = 3.0  # the held-out error counts as this many results
# The trainer's comparison with linear regression sets the first shares, and fades as results come.
_TRAINER_SAY, _TRAINER_SAY_KEPT = 20.0, 0.9
# Only so many leading weights adapt: a filter's memory grows with their square.
MAX_WEIGHTS = 256


def bounded_doubt(doubt: float) -> float:
    return min(max(doubt, WEIGHT_DOUBT[0]), WEIGHT_DOUBT[1])


class FilterBank:
    """Works on the basis whitened by the training moment, where the wander is diagonal.

    An update costs filters·k². It subtracts a symmetric rank-one term from a bounded covariance
    and adds a positive diagonal, so the covariance stays positive without a square-root form.
    """

    STATE: ClassVar[Items] = dict.fromkeys(
        ("_changes", "_covariance", "_count", "_losses", "_handicaps", "_shares")
    )

    def __init__(self, model: Model, target: int, mode: Learning, noise: float, doubt: float):
        size = len(model.beta)
        free = min(size, MAX_WEIGHTS) if mode is Learning.FULL else 1
        root = model.moment_root[:, :free]
        lower = np.linalg.cholesky(root.T @ root + MOMENT_FLOOR * np.eye(free))
        self._whiten = np.linalg.inv(lower)

        # A start is a β and how many of its leading weights may move.
        self._own: Floats = model.beta[:, target]
        starts = [(self._own, free)]
        if mode is Learning.FULL and model.nodes:
            linear = np.concatenate([model.linear_beta[:, target], np.zeros(model.nodes)])
            starts.append((linear, min(free, len(model.linear_beta))))
        bias_wander = (0.0,) if mode is Learning.OFF else BIAS_WANDER
        weight_wander = WEIGHT_WANDER if mode is Learning.FULL else (0.0,)
        members = list(product(starts, bias_wander, weight_wander))

        self._adapts = mode is not Learning.OFF
        self._starts = np.array([beta for (beta, _), _, _ in members])
        self._changes = np.zeros((len(members), free))
        self._wander = np.zeros((len(members), free))
        self._covariance = np.zeros((len(members), free, free))
        for index, ((_, moving), bias, weights) in enumerate(members):
            self._wander[index, :moving] = weights / moving
            self._wander[index, 0] += bias
            # So for a trainer's model, the plain bias update that we must beat is in the blend.
            own_doubt = doubt if weights else doubt - WEIGHT_DOUBT[0]
            self._diagonal[index, :moving] = own_doubt / moving if mode is Learning.FULL else 0.0
        self.shift(0.0)
        self._count = PRIOR_RESULTS
        self._losses = np.full(len(members), PRIOR_RESULTS * noise**2)
        is_linear = np.arange(len(members)) >= len(members) // len(starts)
        lead = noise / max(float(model.linear_rmse[target]), noise)
        self._handicaps = is_linear * _TRAINER_SAY * np.log(lead)
        self._shares = ~is_linear / (~is_linear).sum()

    @property
    def beta(self) -> Floats:
        """The blend, which is again one β. Until a result has moved it, it is the model's own."""
        if not self._changes.any():
            return self._own.copy()
        beta: Floats = self._own + self._shares @ (self._starts - self._own)
        beta[: len(self._whiten)] += self._shares @ self._changes @ self._whiten
        return beta

    @property
    def _diagonal(self) -> Floats:
        count, free, _ = self._covariance.shape
        return self._covariance.reshape(count, -1)[:, :: free + 1]

    def shift(self, step: float) -> None:
        """Move the bias by `step`, and let the next results move it quickly."""
        if self._adapts:
            self._changes[:, 0] += step / self._whiten[0, 0]
            self._diagonal[:, 0] += BIAS_DOUBT

    def update(self, basis: Floats, value: float, limit: float) -> None:
        """Score, then learn. A result more than `limit` from the blend counts as that far."""
        white = self._whiten @ basis[: len(self._whiten)]
        estimates = self._starts @ basis + self._changes @ white
        blend = self._shares @ estimates
        errors = min(max(value, blend - limit), blend + limit) - estimates

        self._covariance *= 1 - LEAK
        self._diagonal[...] += self._wander
        spread = self._covariance @ white
        root = np.sqrt(1 + spread @ white)
        gain = spread / root[:, None]
        self._changes += gain * (errors / root)[:, None]
        self._covariance -= gain[:, :, None] * gain[:, None, :]

        keep = 1 - 1 / SCORE_MEMORY
        self._count = keep * self._count + 1
        self._losses = np.maximum(keep * self._losses + errors**2, np.finfo(float).tiny)
        self._handicaps *= _TRAINER_SAY_KEPT
        scores = self._handicaps - SHARPNESS * self._count / 2 * np.log(self._losses)
        shares = np.exp(scores - scores.max())
        self._shares = shares / shares.sum()
