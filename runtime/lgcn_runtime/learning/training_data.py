"""What a model file tells of the data that it was trained on."""

import numpy as np

from lgcn_runtime.network.draws import PythonDraws
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model


def feature_moments(model: Model, width: int) -> tuple[Floats, Floats]:
    """The mean and covariance of the first `width` standardised features."""
    root = model.moment_root[: 1 + width, : 1 + width]
    moment = root.T @ root
    return moment[0, 1:], moment[1:, 1:] - np.outer(moment[0, 1:], moment[0, 1:])


def like_training(model: Model, count: int) -> Floats:
    """Made-up features with that mean and covariance; always the same ones."""
    width = len(model.scale)
    root = model.moment_root[: 1 + width, : 1 + width]
    drawn = PythonDraws("training").standard_normal((count, width))
    z = root[0, 0] * root[0, 1:] + drawn @ root[1:, 1:]
    features = (model.offset + z * model.scale).reshape(-1, len(model.inputs))
    return model.clamp(features).reshape(count, width)


def input_ranges(model: Model) -> Floats:
    """(2, d): the lowest and highest inputs, to which the model clamps."""
    return np.array([(each.low, each.high) for each in model.inputs], float).T


def target_ranges(model: Model, target: int) -> Floats:
    """(2, d): the inputs that one target's data has covered. Another's lab results may have widened
    the model's own ranges, but they say nothing about this one."""
    try:
        numbers = str(model.provenance[ranges_key(target)]).split()
        return np.array(numbers, float).reshape(2, len(model.inputs))
    except (KeyError, ValueError):
        return input_ranges(model)


def ranges_key(target: int) -> str:
    return f"ranges_{target}"
