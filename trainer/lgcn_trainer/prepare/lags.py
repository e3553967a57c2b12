"""Chooses the time constants of the history features, by ridge regression on blocks of time."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_trainer.base.linear import (
    Regressions,
    clearly_lower,
    losses,
    robust_regressions,
    spike_limit,
)
from lgcn_trainer.prepare.features import Features, Rows, standard_scaling, thinned

_LADDER = (1, 3, 10, 30, 100, 300, 1000, 3000, 10000)  # in periods
_MOST_CONSTANTS = 3
_MOST_FEATURES = 256  # inputs and averages: the device's learning costs their square
_MOST_COLUMNS = 1024  # the same, with those of unused inputs: the file holds their square
_MOST_ROWS = 8000
# The data must span so many of a constant. A slower average follows the calendar, not the process.
_SPANS = 30
_GAIN = 0.02  # of the RMSE, for each further constant
_EVIDENCE = 1.0  # standard errors of that gain, before any history is used
# Each rung of the slowest constant must earn this share of the RMSE, and more with few lab rows:
# slow averages fit drift by chance, and the device is not Good until they have filled.
_PRICE, _PRICE_ROWS = 0.005, 1.5


def usual_period(times: Floats | None) -> float:
    """The median step between rows; 0 if time does not pass."""
    steps = np.zeros(0) if times is None else np.diff(times)
    steps = steps[steps > 0]
    return float(f"{np.median(steps):.6g}") if len(steps) else 0.0


def choose_history(
    features: Features, targets: Floats, usable: list[Rows], candidates: int
) -> tuple[float, ...]:
    """The fewest and shortest time constants that longer lists do not clearly beat.

    The model will have so many `candidates`, the unused ones included.
    """
    period, width = usual_period(features.times), len(features.low)
    # Counted in rows, so that a gap adds nothing to the span.
    ladder = [period * steps for steps in _LADDER if steps * _SPANS <= len(targets)]
    most = min(_MOST_CONSTANTS, _MOST_FEATURES // width - 1, len(ladder))
    most = min(most, _MOST_COLUMNS // candidates - 1)
    if most < 1 or period < 1e-6:
        return ()
    expanded = replace(features, history=tuple(ladder))
    regressions, weights = [], []
    for target, rows in zip(targets.T, usable, strict=True):
        z, y = _standardised(expanded, target, rows)
        weights.append(robust_regressions(z[:, :width], y)[1])
        regressions.append(Regressions(z, y, weights[-1]))

    def columns(rungs: tuple[int, ...]) -> Rows:
        return np.concatenate([np.arange(width) + (1 + rung) * width for rung in (-1, *rungs)])

    price = (1 + max(_PRICE, _PRICE_ROWS / min(map(len, usable)))) ** 2

    def priced(rungs: tuple[int, ...]) -> float:
        return sum(fit.score(columns(rungs)) for fit in regressions) * price ** rungs[-1]

    def row_losses(rungs: tuple[int, ...]) -> Floats:
        pairs = zip(regressions, weights, strict=True)
        return np.concatenate([w * fit.best(columns(rungs)).errors ** 2 for fit, w in pairs])

    chosen: tuple[int, ...] = ()
    chosen_losses = row_losses(chosen)
    if chosen_losses.mean() < 1e-10:  # the inputs alone give the target exactly
        return ()
    for count in range(1, most + 1):
        option = min(combinations(range(len(ladder)), count), key=priced)
        option_losses = row_losses(option)
        dearer = price ** (option[-1] - chosen[-1]) if chosen else 1.0
        gain = _GAIN * (count - len(chosen))
        if clearly_lower(dearer * option_losses, chosen_losses, gain, 0 if chosen else _EVIDENCE):
            chosen, chosen_losses = option, option_losses
    return tuple(ladder[rung] for rung in chosen)


def linear_losses(features: Features, targets: Floats, usable: list[Rows]) -> Floats:
    """Each row's loss under ridge regression on the other blocks of time."""
    found = []
    for target, rows in zip(targets.T, usable, strict=True):
        z, y = _standardised(features, target, rows)
        errors = robust_regressions(z, y)[0].best(np.arange(z.shape[1])).errors
        found.append(losses(errors, spike_limit(errors)))
    return np.concatenate(found)


def _standardised(features: Features, target: Floats, rows: Rows) -> tuple[Floats, Floats]:
    sample = thinned(rows, _MOST_ROWS)
    z, y = features.at(sample), target[sample]
    offset, scale, _ = standard_scaling(z)
    return (z - offset) / scale, (y - y.mean()) / (y.std() or 1)
