"""Notices an analyser or a lab tag that repeats one value while the inputs move."""

import math
from itertools import pairwise

import numpy as np

from lgcn_runtime.learning.lab_history import LabHistory
from lgcn_runtime.learning.results import Aside, LabRecord
from lgcn_runtime.network.model import Model

SHORTEST_RUN = 4  # results, for each different value among them
_FLICKER = 3  # values among which a stuck analyser may jump, within the model's held-out error
_CLEAR_MOVE, _SOME_MOVE = 6.0, 0.5  # of the trained model's estimate, in its held-out errors
_BY_CHANCE = 1e-6  # a run that is less likely than this needs only some move
_HABIT = 200  # earlier results, which show how often this source repeats itself


def mark_repeats(
    history: LabHistory, changed: LabRecord, model: Model, target: int
) -> list[LabRecord]:
    """Judge the run of equal values around a new result. Gives the results whose mark changed.

    The first of a run stays in use: it may be the last true one.
    """
    records, noise = history.matched(changed.result.target), float(model.held_out_rmse[target])
    index = history.index(changed.result.target, changed.position)
    for most in (1, _FLICKER):
        values = {changed.result.value}
        before, after = (_alike(records, index, step, values, most, noise) for step in (-1, 1))
        run = [*before[::-1], changed, *after]
        if len(run) < SHORTEST_RUN * len(values):
            continue
        if any(r.aside is Aside.REPEATS for r in run) or _is_stuck(history, run, model, target):
            marked = [r for r in run[1:] if r.aside not in (Aside.REPEATS, Aside.FORGOTTEN)]
            for record in marked:
                history.mark(record, Aside.REPEATS)
            return marked
    return []


def _alike(
    records: list[LabRecord], index: int, step: int, values: set[float], most: int, width: float
) -> list[LabRecord]:
    """The neighbours on one side from the same source, while they keep to `most` close values."""
    source, found = records[index].source, []
    for place in range(index + step, len(records) if step > 0 else -1, step):
        if (other := records[place]).source == source:
            if (value := other.result.value) not in values:
                if len(values) == most or any(abs(value - each) > width for each in values):
                    break
                values.add(value)
            found.append(other)
            if len(found) >= (SHORTEST_RUN * most if other.aside is Aside.REPEATS else _HABIT):
                break  # enough to judge by
    return found


def _is_stuck(history: LabHistory, run: list[LabRecord], model: Model, target: int) -> bool:
    usable, values = history.usable(run, model), {record.result.value for record in run}
    if len(usable) < SHORTEST_RUN:
        return False
    features = np.array([sample.features for sample in history.samples(usable, model, keep=False)])
    estimates = np.sort(model.outputs(features)[:, target]) / (model.held_out_rmse[target] or 1.0)
    if len(values) > 1:  # a coarse lab does this too, so a spike of the estimate must not count
        return bool(estimates[-2] - estimates[1] > _CLEAR_MOVE)
    earlier = history.matched(run[0].result.target)
    earlier = earlier[: history.index(run[0].result.target, run[0].position)]
    habit = [record.result.value for record in earlier if record.source == run[0].source][-_HABIT:]
    chance = (sum(one == other for one, other in pairwise(habit)) + 1) / (len(habit) + 2)
    unlikely = (len(run) - 1) * math.log(chance) < math.log(_BY_CHANCE)
    return bool(estimates[-1] - estimates[0] > (_SOME_MOVE if unlikely else _CLEAR_MOVE))
