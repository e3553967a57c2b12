"""Finds each input's dead time, by trying every lag of one input at a time beside the others."""

from dataclasses import dataclass

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_trainer.prepare.features import Rows
from lgcn_trainer.prepare.past import Past, Results, Table, autocorrelation

_RESULTS = 1500  # of each target, at most
_MOST_SEARCHED = 12  # inputs, the most useful first; the others keep no dead time
_MOST_BESIDE = 48
_SWEEPS = 4
_MEMORY = 10  # results over which errors may be alike
# In units of χ²: what a dead time must earn, and each running mean beside the delayed value.
_DELAY_PRICE, _MEAN_PRICE = 12.0, 4.0
_LEAST_ERROR = 1e-5  # of the target's variance: below it lies float32's rounding


@dataclass(frozen=True)
class DeadTimes:
    delays: dict[int, float]  # seconds by column, for those that have one
    error: float  # the share of the targets' short-term variance that is left


def find_dead_times(past: Past, columns: list[int], ahead: float = 0.0) -> DeadTimes:
    """`columns` come with the most useful first. Samples count as taken `ahead` seconds later."""
    targets, lags = past.results(_RESULTS), past.lags
    if not targets:
        return DeadTimes({}, 1.0)
    freedom = min(results.freedom for results in targets)
    columns = columns[: int(np.clip(freedom / 6, 1, _MOST_BESIDE))]
    searched = columns[:_MOST_SEARCHED]
    fits = [_Regression(past, results, columns, lags - ahead) for results in targets]
    views = [(means, lag) for means in (False, True) for lag in range(len(lags))]
    prices = np.array([_DELAY_PRICE * bool(lag) + _MEAN_PRICE * len(past.widths) * means
                       for means, lag in views])  # fmt: skip
    chosen = dict.fromkeys(searched, 0)
    for _ in range(_SWEEPS):
        before = dict(chosen)
        for column in searched:
            costs = np.sum([fit.costs(column) for fit in fits], axis=0)
            chosen[column] = int((costs + prices).argmin())
            for fit in fits:
                fit.use(column, *views[chosen[column]])
        if chosen == before:
            break
    delays = {column: float(lags[views[view][1]]) for column, view in chosen.items()}
    error = float(np.mean([fit.error() for fit in fits]))
    return DeadTimes({column: delay for column, delay in delays.items() if delay}, error)


class _Regression:
    """One target on each input's delayed value, with or without the running means behind it."""

    def __init__(self, past: Past, results: Results, columns: list[int], lags: Floats) -> None:
        self._past, self._results = past, results
        self._rows: Rows = past.rows_before(results.rows, lags)
        now = results.without_drift(past.values[self._rows[0]][:, columns])
        self._used = {column: now[:, [place]] for place, column in enumerate(columns)}
        self._views: dict[int, Table] = {}

    def costs(self, column: int) -> Floats:
        """The deviance at each lag without the means, and then at each lag with them."""
        basis, errors = self._fitted(but=column)
        views = self._views_of(column)  # (lags, terms, results)
        inside = (views.reshape(-1, len(errors)) @ basis).reshape(*views.shape[:2], -1)
        squares = np.asarray(views @ views.transpose(0, 2, 1), np.float64)
        floor = 1e-4 * squares.max(axis=(1, 2), keepdims=True) + 1e-9
        squares += floor * np.eye(views.shape[1]) - inside @ inside.transpose(0, 2, 1)
        dots = np.asarray(views @ errors, np.float64)
        slopes = np.linalg.solve(squares, dots[..., None])[..., 0]
        falls = np.append(dots[:, 0] ** 2 / squares[:, 0, 0], (slopes * dots).sum(axis=1))
        best = int(falls[len(views) :].argmax())
        own = slopes[best] @ views[best]
        alike = autocorrelation(errors - own + basis @ (own @ basis), _MEMORY)
        repeats = 1 + 2 * np.minimum.accumulate(alike).clip(0).sum()
        left = np.maximum(errors @ errors - falls, _LEAST_ERROR * len(errors))
        costs: Floats = (self._results.freedom - basis.shape[1]) / repeats * np.log(left)
        return costs

    def use(self, column: int, means: bool, lag: int) -> None:
        self._used[column] = self._views_of(column)[lag, : None if means else 1].T

    def error(self) -> float:
        return float(np.mean(self._fitted(but=-1)[1] ** 2)) + _LEAST_ERROR

    def _fitted(self, but: int) -> tuple[Table, Table]:
        """An orthonormal basis of the other inputs' terms, and what they leave of the target."""
        moves = self._results.moves.astype(np.float32)
        others = [terms for column, terms in self._used.items() if column != but]
        table = np.hstack([np.ones((len(moves), 1)), *others])
        values, vectors = np.linalg.eigh(table.T @ table)
        kept = values > 1e-8 * values[-1]
        basis = (table @ (vectors[:, kept] / np.sqrt(values[kept]))).astype(np.float32)
        return basis, moves - basis @ (moves @ basis)

    def _views_of(self, column: int) -> Table:
        if column not in self._views:
            means = self._past.means(self._rows.T, np.array([column]), [1, *self._past.widths])
            moves = self._results.without_drift(means[..., 0])
            self._views[column] = np.ascontiguousarray(moves.transpose(1, 2, 0))
        return self._views[column]
