"""Ridge regression judged on held-out blocks of rows, and the loss that keeps spikes harmless."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.network.history import Floats

BLOCKS = 5
RIDGES = np.logspace(-7, 1, 17)  # per row, on standardised features
_SPIKE = 4.0  # robust standard deviations; beyond them an error counts linearly (Huber's loss)
# In the target's standard deviations. Where most rows are fitted exactly, as with a target that
# moves in steps, the others would else all pass for spikes.
_LEAST_SPIKE = 0.75
_BATCHES = 20  # runs of rows that are taken as independent when a gain is tested


def spike_limit(errors: Floats) -> float:
    """Where Huber's loss turns linear: at a multiple of the RMS of errors clipped at 3 RMS.

    The errors are those of a standardised target.
    """
    squares = errors * errors
    variance = squares.mean()
    for _ in range(8):
        before, variance = variance, np.minimum(squares, 9 * variance).mean()
        if variance >= 0.99 * before or _SPIKE**2 * variance < _LEAST_SPIKE**2:
            break
    return max(_SPIKE * float(variance) ** 0.5, _LEAST_SPIKE)


def spike_weights(errors: Floats, limit: float) -> Floats:
    """The row weights with which least squares minimises `losses`."""
    return limit / np.maximum(np.abs(errors), limit)


def losses(errors: Floats, limit: float) -> Floats:
    """The squared errors, growing only linearly beyond `limit`."""
    sizes = np.abs(errors)
    clipped = np.minimum(sizes, limit)
    result: Floats = clipped * (2 * sizes - clipped)
    return result


def clearly_lower(new: Floats, old: Floats, share: float, standard_errors: float) -> bool:
    """Whether rows' losses fell by `share` of the RMSE, and by more than they do by chance."""
    if not new.mean() < (1 - share) ** 2 * old.mean():
        return False
    batches = min(_BATCHES, len(new))
    gains = np.add.reduceat(old - new, np.arange(batches) * len(new) // batches)
    return bool(gains.mean() >= standard_errors * gains.std(ddof=1) / batches**0.5)


def blocks(rows: int, count: int = BLOCKS) -> list[slice]:
    """Consecutive blocks, the latest first."""
    return [slice(rows * i // count, rows * (i + 1) // count) for i in reversed(range(count))]


@dataclass(frozen=True, eq=False)
class Ridge:
    ridge: float
    errors: Floats  # (n,) of each row, from the fit that left its block out


class Regressions:
    """Ridge regressions of y on any of z's columns, each costing only a few small matrices."""

    def __init__(self, z: Floats, y: Floats, weights: Floats) -> None:
        self._z, self._y, self._weights = z, y, weights
        self._blocks = blocks(len(y))
        moments = []
        for block in self._blocks:
            table = np.column_stack([np.ones(len(y[block])), z[block], y[block]])
            table *= np.sqrt(weights[block, None])
            moments.append(table.T @ table)
        self._moments = np.array(moments)

    def score(self, columns: NDArray[np.intp]) -> float:
        """The held-out mean square error at the best ridge."""
        return float(self._held_out(columns, RIDGES)[1].min())

    def best(self, columns: NDArray[np.intp], ridges: Floats = RIDGES) -> Ridge:
        betas, scores = self._held_out(columns, ridges)
        best = scores.argmin()
        errors = np.empty(len(self._y))
        for block, beta in zip(self._blocks, betas[:, :, best], strict=True):
            errors[block] = self._y[block] - beta[0] - self._z[block][:, columns] @ beta[1:]
        return Ridge(float(ridges[best]), errors)

    def beta(self, ridge: float) -> Floats:
        """The constant and every column's slope, from all rows."""
        return _solve(self._moments.sum(axis=0)[None], np.array([ridge]))[0, :, 0]

    def _held_out(self, columns: NDArray[np.intp], ridges: Floats) -> tuple[Floats, Floats]:
        chosen = np.concatenate([[0], 1 + columns, [-1]])
        moments = self._moments[:, chosen[:, None], chosen]
        betas = _solve(moments.sum(axis=0) - moments, ridges)
        contrasts = np.concatenate([betas, -np.ones_like(betas[:, :1])], axis=1)
        return betas, (contrasts * (moments @ contrasts)).sum(axis=(0, 1)) / self._weights.sum()


def robust_regressions(z: Floats, y: Floats) -> tuple[Regressions, Floats]:
    """Regressions in which rows with spikes in y count for little, and those row weights."""
    weights = np.ones(len(y))
    regressions = Regressions(z, y, weights)
    for _ in range(3):
        errors = regressions.best(np.arange(z.shape[1])).errors
        wanted = spike_weights(errors, spike_limit(errors))
        if np.abs(wanted - weights).max() < 0.2:
            break
        weights = wanted
        regressions = Regressions(z, y, weights)
    return regressions, weights


def _solve(moments: Floats, ridges: Floats) -> Floats:
    """(fits, 2 + f, 2 + f) moments of [1, z, y] -> (fits, 1 + f, ridges); the constant is free."""
    count = moments[:, :1, :1]
    means = moments[:, 1:, :1] / count
    covariance = moments[:, 1:, 1:] / count - means * means.transpose(0, 2, 1)
    values, vectors = np.linalg.eigh(covariance[:, :-1, :-1])
    along = vectors.transpose(0, 2, 1) @ covariance[:, :-1, -1:]
    slopes = vectors @ (along / (np.maximum(values, 0)[:, :, None] + ridges))
    constants = means[:, -1:] - means[:, :-1].transpose(0, 2, 1) @ slopes
    return np.concatenate([constants, slopes], axis=1)
