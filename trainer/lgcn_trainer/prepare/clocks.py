"""Notices a lab whose clock differs from the historian's by an hour or a time zone."""

from collections.abc import Collection

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_trainer.base.linear import clearly_lower
from lgcn_trainer.prepare.dead_times import find_dead_times
from lgcn_trainer.prepare.features import Rows
from lgcn_trainer.prepare.past import Past, Results

_HOUR = 3600.0
_ZONES = np.array([*range(1, 15), 3.5, 4.5, 5.5, 5.75, 6.5, 9.5, 10.5]) * _HOUR
_RESULTS, _LEAST_RESULTS = 600, 20
_TERMS = 6  # that stand in for a model at each offset
_SMOOTHING = 900.0  # seconds
_GAIN, _EVIDENCE = 0.08, 3.0  # of the RMSE, and its standard errors over blocks of time
_CHANCE = 20.0  # χ² that the best of all the offsets must gain
_SAME = 1.4  # mean square errors within this factor are a tie
_PROCESS_ROWS = 3  # a lab that seems late by so few rows more likely shows the process's own lag


def clock_offset(past: Past, barred: Collection[int] = ()) -> float:
    """The seconds to add to the lab's times for them to fit clearly better; mostly 0.

    The `barred` columns have no say: a copy of the lab's results fits best when they are reported.
    """
    allowed = np.setdiff1d(np.arange(past.values.shape[1]), list(barred))
    targets = [results for results in past.results(_RESULTS) if len(results.rows) >= _LEAST_RESULTS]
    on_a_row = np.abs(_ZONES - past.period * np.round(_ZONES / (past.period or 1))) <= _SMOOTHING
    zones = _ZONES[on_a_row & (past.period <= _ZONES)]
    if past.times is None or not targets or not len(zones) or not len(allowed):
        return 0.0
    offsets = np.concatenate([[0], zones, -zones])
    fits = [_errors(past, results, allowed, offsets) for results in targets]
    losses = np.hstack([losses for losses, _ in fits])
    best = int(losses.mean(axis=1).argmin())
    gain = max(_GAIN, -np.expm1(-_CHANCE / 2 / sum(results.freedom for results in targets)))
    if not clearly_lower(losses[best], losses[0], gain, _EVIDENCE):
        return 0.0
    # Dead times make the lab seem later than it is. With them, any offset above the true one fits
    # too, so the true one is the lowest that does.
    useful, lowest = fits[0][1], offsets[best]
    columns = list(dict.fromkeys(useful[best] + useful[0]))
    near = {0.0, *offsets[(offsets >= lowest) & (offsets <= lowest + _HOUR)].tolist()}
    left = {offset: find_dead_times(past, columns, offset).error for offset in near}
    offset = min(offset for offset, error in left.items() if error < _SAME * min(left.values()))
    return 0.0 if -_PROCESS_ROWS * past.period <= offset <= 0 else offset


def _errors(
    past: Past, results: Results, columns: Rows, offsets: Floats
) -> tuple[Floats, list[list[int]]]:
    """At each offset, the square errors that the few best inputs leave, and which they are."""
    widths = [1, max(2, round(_SMOOTHING / past.period))]
    errors, useful = [], []
    for means in past.means(past.rows_before(results.rows, -offsets), columns, widths):
        terms = results.without_drift(means.reshape(len(means), -1))
        left, taken = results.moves.astype(np.float32), []
        floor = 1e-4 * np.square(terms).sum(axis=0) + 1e-9
        for _ in range(min(_TERMS, len(left) // 10)):
            squares = np.einsum("np,np->p", terms, terms) + floor
            best = int((np.square(left @ terms) / squares).argmax())
            new = terms[:, best] / np.sqrt(squares[best])
            left -= (new @ left) * new
            terms -= np.outer(new, new @ terms)
            taken.append(int(columns[best % len(columns)]))
        errors.append(left**2 + 1e-4)
        useful.append(taken)
    return np.array(errors), useful
