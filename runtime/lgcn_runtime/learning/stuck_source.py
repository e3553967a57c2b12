"""Notices an analyser or a lab tag that repeats one value while the inputs move."""

import math
from itertools import pairwise

import numpy as np

from lgcn_runtime.learning.lab_history import LabHistory
from lgcn_runtime.learning.results import Aside, LabRecord
from lgcn_runtime.network.model import Model

SHORTEST_RUN = 4  # equal results
_CLEAR_MOVE, _SOME_MOVE = 6.0, 0.5  # of the trained model's estimate, in its held-out errors
_BY_CHANCE = 1e-6  # a run that is less likely than this needs only some move
_HABIT = 200  # earlier results, which show how often this source repeats itself


def mark_repeats(
    history: LabHistory, changed: LabRecord, model: Model, target: int
) -> list[LabRecord]:
    """Judge the run of equal values around a new result. Gives the results whose mark changed.

    The first of a run stays in use: it may be the last true one.
    """
    records = history.matched(changed.result.target)
    index = history.index(changed.result.target, changed.position)
    run = [*_equal(records, index, -1)[::-1], changed, *_equal(records, index, 1)]
    if len(run) < SHORTEST_RUN:
        return []
    if not any(record.aside is Aside.REPEATS for record in run):
        before = records[: history.index(changed.result.target, run[0].position)]
        habit = [record.result.value for record in before if record.source == changed.source]
        if not _is_stuck(history, run, habit[-_HABIT:], model, target):
            return []
    marked = [r for r in run[1:] if r.aside not in (Aside.REPEATS, Aside.FORGOTTEN)]
    for record in marked:
        history.mark(record, Aside.REPEATS)
    return marked


def _equal(records: list[LabRecord], index: int, step: int) -> list[LabRecord]:
    """The neighbours on one side with the same source and value."""
    one, found = records[index], []
    for place in range(index + step, len(records) if step > 0 else -1, step):
        if (other := records[place]).source == one.source:
            if other.result.value != one.result.value:
                break
            found.append(other)
            if other.aside is Aside.REPEATS and len(found) >= SHORTEST_RUN:
                break  # the rest of this run has been judged
    return found


def _is_stuck(
    history: LabHistory, run: list[LabRecord], habit: list[float], model: Model, target: int
) -> bool:
    ends = history.usable(run[:_HABIT] + run[_HABIT:][-1:], model)
    if not ends:
        return False
    features = np.array([sample.features for sample in history.samples(ends, model, keep=False)])
    moved = float(np.ptp(model.outputs(features)[:, target]))
    chance = (sum(one == other for one, other in pairwise(habit)) + 1) / (len(habit) + 2)
    unlikely = (len(run) - 1) * math.log(chance) < math.log(_BY_CHANCE)
    return moved > (_SOME_MOVE if unlikely else _CLEAR_MOVE) * float(model.held_out_rmse[target])
