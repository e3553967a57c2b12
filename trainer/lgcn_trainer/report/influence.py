"""How much each input moves a model's estimate, and how long after it changes."""

from dataclasses import dataclass

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model

_SAMPLE_ROWS = 2000
_ONE_WAY = 0.8  # the share of an input's effect that must go one way for it to have a direction


@dataclass(frozen=True)
class Influence:
    name: str
    effect: float  # the usual size of the estimate's change when the input rises by its usual swing
    direction: int  # 1 or -1, or 0 where it depends on the other inputs
    lag: float  # seconds, the mean delay of that change


def influences(model: Model, features: Floats, target: int) -> list[Influence]:
    """By nudging each input at real operating points, the strongest first.

    An average with time constant τ lags its input by τ on the mean, so the lag is the mean of the
    time constants, weighted by the effect that comes through each.
    """
    points = features[np.isfinite(features).all(axis=1)]
    points = points[:: len(points) // _SAMPLE_ROWS + 1]
    count, delays = len(model.inputs), np.array([0.0, *model.history])

    def change(columns: list[int], swing: float) -> Floats:
        step = np.zeros(points.shape[1])
        step[columns] = swing / 2
        return (model.outputs(points + step) - model.outputs(points - step))[:, target]

    found = []
    for index, name in enumerate(model.input_names):
        own, swing = list(range(index, points.shape[1], count)), float(points[:, index].std())
        whole = change(own, swing)
        effect = float(np.abs(whole).mean())
        direction = int(np.sign(whole.mean())) if abs(whole.mean()) > _ONE_WAY * effect else 0
        parts = np.array([np.abs(change([column], swing)).mean() for column in own])
        lag = float(parts @ delays / parts.sum()) if parts.any() else 0.0
        found.append(Influence(name, effect, direction, lag))
    return sorted(found, key=lambda influence: -influence.effect)
