"""What a model says each input does, in terms that an engineer can check against the process."""

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_trainer.base.dataset import Gain
from lgcn_trainer.base.linear import BLOCKS, blocks
from lgcn_trainer.prepare.features import thinned
from lgcn_trainer.prepare.training_set import TrainingSet

_RESULTS = 4000
_POINTS = 300  # real operating points at which each input is nudged
_CURVE = 13  # points on a response curve
_ONE_WAY = 0.8  # the share of an input's effect that must go one way for it to have a direction
_BLOCK_RESULTS = 12  # at least
_BLOCK_RIDGE = 0.05  # per row: tags that move together must not trade signs freely


def gains_of(model: Model, prepared: TrainingSet) -> tuple[tuple[Gain, ...], ...]:
    """For each target of a model that was fitted on `prepared`."""
    samples = [thinned(rows, _RESULTS) for rows in prepared.screened.rows]
    return tuple(
        gains(model, prepared.features.at(rows), prepared.dataset.targets[rows, target], target)
        for target, rows in enumerate(samples)
    )


def gains(model: Model, features: Floats, values: Floats, target: int) -> tuple[Gain, ...]:
    """The strongest first. `features` are those of the target's `values`, in time order.

    An average with time constant τ lags its input by τ on the mean. So an input's lag is its dead
    time plus the mean of the time constants, weighted by the effect that comes through each.
    """
    points = features[thinned(np.arange(len(features)), _POINTS)]
    count, constants = len(model.inputs), np.array([0.0, *model.history])
    by_input = features.reshape(len(features), -1, count)

    def moved(columns: slice | int, by: Floats | float) -> Floats:
        shifted = points.copy()
        shifted[:, columns] += by
        return model.outputs(shifted)[:, target]

    def change(columns: slice | int, swing: float) -> Floats:
        return moved(columns, swing / 2) - moved(columns, -swing / 2)

    swings = by_input[:, 0].std(axis=0)
    parts = np.array(
        [np.abs(change(column, swings[column % count])).mean() for column in range(points.shape[1])]
    ).reshape(-1, count)
    shares = parts / (parts.sum(axis=0) + 1e-300)
    slopes = _block_slopes((by_input * shares).sum(axis=1), values)
    found = []
    for index, variable in enumerate(model.inputs):
        own, swing = slice(index, None, count), float(swings[index])
        whole = change(own, swing)
        if effect := float(np.abs(whole).mean()):
            low, high = np.quantile(by_input[:, 0, index], [0.01, 0.99])
            levels = np.linspace(low, high, _CURVE)
            gain = Gain(
                name=variable.name,
                unit=variable.unit,
                swing=swing,
                slope=float(whole.mean()) / swing,
                effect=effect,
                one_way=bool(abs(whole.mean()) > _ONE_WAY * effect),
                lag=(model.delays[index] if model.delays else 0) + shares[:, index] @ constants,
                agreeing=int(np.count_nonzero(slopes[:, index] * whole.mean() > 0)),
                blocks=len(slopes),
                levels=levels,
                response=np.array([moved(own, at - points[:, own]).mean() for at in levels]),
            )
            found.append(gain)
    return tuple(sorted(found, key=lambda gain: -gain.effect))


def _block_slopes(inputs: Floats, values: Floats) -> Floats:
    """(blocks, inputs), by a regression within each block; no blocks if there would be but one."""
    count = min(BLOCKS, len(values) // _BLOCK_RESULTS)
    spread = inputs.std(axis=0)
    slopes = []
    for block in blocks(len(values), count) if count > 1 else ():
        z = (inputs[block] - inputs[block].mean(axis=0)) / np.where(spread > 0, spread, 1)
        moments = z.T @ z
        ridge = _BLOCK_RIDGE * moments.diagonal() + 1e-6 * len(z)
        slopes.append(np.linalg.solve(moments + np.diag(ridge), z.T @ values[block]))
    return np.reshape(slopes, (-1, inputs.shape[1]))
