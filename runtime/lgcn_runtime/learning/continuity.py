"""Whether the estimate still rests on all that it rested on.

After a start or a change of model the learning is rebuilt. The new state is then held against a
witness of the last one that nobody had reason to question.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lgcn_runtime.learning.adaptive_model import CONFIRMATIONS, rms
from lgcn_runtime.learning.lab_history import LAB_TAG, LabHistory
from lgcn_runtime.learning.predictor import Predictor
from lgcn_runtime.learning.results import SOUND_FOOTINGS, Aside
from lgcn_runtime.learning.screened_model import DISAGREEMENT
from lgcn_runtime.learning.silence import Silence
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.stream import steady_features

LONG_AGO = -1e18  # before any scan, but later than "never"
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
    rescued: bool = False  # the witnesses were found, and can tell whether anything is missing
    targets: Sequence[str] = ()  # empty for all

    def is_open(self, target: str, confirmed_at: float) -> bool:
        return confirmed_at < self.since and target in (self.targets or [target])


class Standing(NamedTuple):
    """What is kept of one target from one model, wiring or start to the next."""

    witness: Witness | None = None
    silence: Silence = Silence()
    # Its newest result when it last was in question for a loss or a change; NaN if it never was.
    doubted_until: float = math.nan


def witness_of(history: LabHistory, target: str, predictor: Predictor) -> Witness:
    model, recent = predictor.model, history.matched(target)[-_LOOK_BACK:]
    believed = history.usable([record for record in recent if not record.aside], model)[-_PROBES:]
    if believed:
        rows = history.inputs(believed, model)
    else:  # the middle of the training data, and points around it
        width = len(model.inputs)
        around = np.sin(np.outer(np.arange(_PROBES), np.arange(1, width + 1)))
        rows = model.offset[:width] + around * model.scale[:width]
    taken = (
        r for r in reversed(history.matched(target)) if not r.aside and r.footing in SOUND_FOOTINGS
    )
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

    if _has_missed(history, target, witness, predictor.model):
        return math.inf
    gap = 0.0
    if not is_confirmed(witness.since) and (witness.since > -math.inf or standing_in):
        gap = departure(witness, predictor)
    rewired = _last_from_another_tag(history, target)
    if rewired > -math.inf and not is_confirmed(math.nextafter(rewired, math.inf)):
        # The old tag may have been the wrong one, and then so is all that was learned.
        features = steady_features(predictor.model, _rows(witness, predictor.model))
        trained = predictor.model.outputs(features)[:, predictor.model.target_names.index(target)]
        gap = max(gap, departure(witness._replace(estimates=trained), predictor))
    return 0.0 if gap < _SAME * predictor.half_interval else gap


def _has_missed(history: LabHistory, target: str, witness: Witness, model: Model) -> bool:
    """Whether the last results may have shown anything: this model and wiring cannot use them,
    and either the witness did not believe them, or they outdate results that can be used. A single
    one could not have changed the quality."""
    recent = [r for r in history.matched(target)[-_LOOK_BACK:] if r.aside is not Aside.FORGOTTEN]
    usable = history.usable(recent, model)
    believed = [record.at for record in usable if not record.aside]
    since = believed[-1] if believed else min([witness.latest, *(r.at for r in usable[:1])])
    return sum(record.at > since for record in set(recent).difference(usable)) >= DISAGREEMENT


def _last_from_another_tag(history: LabHistory, target: str) -> float:
    tag = history.lab_tags.get(target)
    for record in reversed(history.matched(target)[-_LOOK_BACK:] if tag else ()):
        if record.source.startswith(LAB_TAG) and record.source != tag and not record.aside:
            return record.at
    return -math.inf


def _rows(witness: Witness, model: Model) -> Floats:
    """An input that the witness did not know is taken at its usual value."""
    rows = np.tile(model.offset[: len(model.inputs)], (len(witness.rows), 1))
    for place, name in enumerate(model.input_names):
        if name in witness.names:
            rows[:, place] = witness.rows[:, witness.names.index(name)]
    return rows
