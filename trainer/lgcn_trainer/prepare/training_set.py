"""A data set that is ready to fit: the inputs and rows to use, and the features to make of them."""

from dataclasses import dataclass, field, replace

import numpy as np

from lgcn_runtime.base.records import Variable
from lgcn_runtime.network.modelfile import MAX_INPUTS
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.base.linear import clearly_lower
from lgcn_trainer.prepare.choice import choose_inputs
from lgcn_trainer.prepare.dead_times import find_dead_times
from lgcn_trainer.prepare.features import Features, thinned
from lgcn_trainer.prepare.lags import choose_history, linear_losses
from lgcn_trainer.prepare.past import Past
from lgcn_trainer.prepare.ranges import measured
from lgcn_trainer.prepare.screening import Screened, screen
from lgcn_trainer.prepare.suspects import suspects

_UNASKED_INPUTS = 32  # chosen at most, where there are more candidates than a model can hold
# Dead times need a newer device and a longer start, so they must take this share off the RMSE, by
# so many standard errors.
_DELAY_GAIN, _DELAY_EVIDENCE = 0.05, 2.0
_RANGE_ROWS = 20_000


@dataclass(frozen=True)
class Wishes:
    """What the user asks of the inputs and their features."""

    history: tuple[float, ...] | None = ()  # None has the time constants chosen
    dead_times: bool = False
    prune: bool = False  # give no weight to candidates that say nothing
    max_inputs: int | None = None


@dataclass(frozen=True, eq=False)
class TrainingSet:
    dataset: Dataset  # with the inputs in use alone
    screened: Screened
    features: Features
    # The model's other inputs, by their place among all of its inputs.
    unused: dict[int, Variable] = field(default_factory=dict)
    suspects: dict[str, str] = field(default_factory=dict)  # by candidate, what is wrong with it


def training_set(
    dataset: Dataset, screened: Screened, history: tuple[float, ...] = ()
) -> TrainingSet:
    """Every input as it is, with nothing to choose."""
    features = Features(dataset.inputs, dataset.times, screened.low, screened.high, history)
    return TrainingSet(dataset, screened, features)


def with_inputs(dataset: Dataset, past: Past, wishes: Wishes) -> tuple[TrainingSet, list[int]]:
    """The inputs to use, screened; and their columns in `dataset`, the most useful first."""
    width, doubtful = len(dataset.input_names), suspects(dataset)
    most = min(wishes.max_inputs or width, MAX_INPUTS)
    if width > MAX_INPUTS and not wishes.max_inputs:
        most = _UNASKED_INPUTS
    order = list(range(width))
    if wishes.prune or most < width:
        order = choose_inputs(past, doubtful, most)
    elif wishes.dead_times and width > 1:
        order = list(dict.fromkeys(choose_inputs(past, (), width) + order))
    narrow = dataset.narrowed(sorted(order))
    chosen = bool(wishes.max_inputs) or width > MAX_INPUTS
    unused = {} if chosen else {c: _variable(dataset, c) for c in range(width) if c not in order}
    named = {dataset.input_names[column]: why for column, why in sorted(doubtful.items())}
    return replace(training_set(narrow, screen(narrow)), unused=unused, suspects=named), order


def with_features(plain: TrainingSet, past: Past, order: list[int], wishes: Wishes) -> TrainingSet:
    """With time constants, and with dead times where they clearly pay."""
    targets, rows = plain.dataset.targets, plain.screened.rows

    def with_history(features: Features) -> Features:
        if wishes.history is not None:
            return replace(features, history=wishes.history)
        width = len(order) + len(plain.unused)
        return replace(features, history=choose_history(features, targets, rows, width))

    features = with_history(plain.features)
    if wishes.dead_times and (found := find_dead_times(past, order).delays):
        delays = tuple(found.get(column, 0.0) for column in sorted(order))
        delayed = with_history(replace(plain.features, delays=delays))
        new, old = (linear_losses(option, targets, rows) for option in (delayed, features))
        if clearly_lower(new, old, _DELAY_GAIN, _DELAY_EVIDENCE):
            features = delayed
    return replace(plain, features=features)


def _variable(dataset: Dataset, column: int) -> Variable:
    name, values = dataset.input_names[column], dataset.inputs[:, column]
    values = values[thinned(np.arange(len(values)), _RANGE_ROWS)]
    values = values[measured(values)]
    low, high = (values.min(), values.max()) if len(values) else (0, 0)
    return Variable(name, dataset.units.get(name, ""), float(low), float(high))
