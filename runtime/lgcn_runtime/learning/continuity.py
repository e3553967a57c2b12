"""Whether the estimate still rests on all that it rested on.

After a start or a change of model the learning is rebuilt. The new state is then held against a
witness of the last one that nobody had reason to question.
"""

import math
from typing import NamedTuple

import numpy as np

from lgcn_runtime.learning.adaptive_model import CONFIRMATIONS, rms
from lgcn_runtime.learning.lab_history import LabHistory
from lgcn_runtime.learning.predictor import Predictor
from lgcn_runtime.learning.results import Aside
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.stream import steady_features

_PROBES = 8  # rows of inputs
_LOOK_BACK = 64  # results among which they are sought
_SAME = 0.1  # of the half interval: two states that differ by less are one


class Witness(NamedTuple):
    """What one target's estimate was, at the inputs of its last results."""

    names: list[str]
    rows: Floats
    estimates: Floats
    since: float  # results from this time on can confirm another state; -inf if there were none
    latest: float  # the time of the newest result that was believed on sound inputs


class Loss(NamedTuple):
    """Stored learning is missing, or may be."""

    text: str
    since: float  # results from this time on can confirm the estimate
    rescued: bool  # the witnesses were found, so they can tell whether anything is missing


def witness_of(history: LabHistory, target: str, predictor: Predictor) -> Witness:
    model, recent = predictor.model, history.matched(target)[-_LOOK_BACK:]
    believed = history.usable([record for record in recent if not record.aside], model)[-_PROBES:]
    if believed:
        rows = history.inputs(believed, model)
    else:  # the middle of the training data, and points around it
        width = len(model.inputs)
        around = np.sin(np.outer(np.arange(_PROBES), np.arange(1, width + 1)))
        rows = model.offset[:width] + around * model.scale[:width]
    taken = (r for r in reversed(history.matched(target)) if not r.aside and not r.footing)
    latest = next((record.at for record in taken), -math.inf)
    since = believed[-CONFIRMATIONS:][0].at if believed else -math.inf
    estimates = predictor.estimate(steady_features(model, rows), latest)
    return Witness(model.input_names, rows, estimates, since, latest)


def departure(witness: Witness, predictor: Predictor) -> float:
    """The RMS distance between an estimate and the witness, at the witness's inputs."""
    model = predictor.model
    estimates = predictor.estimate(steady_features(model, _rows(witness, model)), witness.latest)
    return rms(estimates - witness.estimates)


def open_gap(
    history: LabHistory, target: str, witness: Witness, predictor: Predictor, standing_in: bool
) -> float:
    """How far the estimate may be off for what it has lost; 0 once that question is closed.

    With no results behind the witness, training is the evidence of any model that was chosen. One
    that is only `standing_in` for another was not chosen.
    """

    def is_confirmed(since: float) -> bool:
        return predictor.confirmed_at > -math.inf and predictor.confirmed_at >= since

    missed = _last_missed(history, target, witness, predictor.model)
    if missed > -math.inf and not is_confirmed(missed):
        return math.inf
    if is_confirmed(witness.since) or (witness.since == -math.inf and not standing_in):
        return 0.0
    gap = departure(witness, predictor)
    return 0.0 if gap < _SAME * predictor.half_interval else gap


def _last_missed(history: LabHistory, target: str, witness: Witness, model: Model) -> float:
    """The time of the last result that may have shown anything: this model and wiring cannot use
    it, and either the witness did not believe it, or it outdates results that they do use."""
    recent = [r for r in history.matched(target)[-_LOOK_BACK:] if r.aside is not Aside.FORGOTTEN]
    usable = history.usable(recent, model)
    since = min([witness.latest, *(record.at for record in usable[:1])])
    return max((r.at for r in set(recent).difference(usable) if r.at > since), default=-math.inf)


def _rows(witness: Witness, model: Model) -> Floats:
    """An input that the witness did not know is taken at its usual value."""
    rows = np.tile(model.offset[: len(model.inputs)], (len(witness.rows), 1))
    for place, name in enumerate(model.input_names):
        if name in witness.names:
            rows[:, place] = witness.rows[:, witness.names.index(name)]
    return rows
