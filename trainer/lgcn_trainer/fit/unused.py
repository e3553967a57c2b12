"""Puts the candidates that say nothing back into a model, as inputs with no weight at all."""

from dataclasses import replace

import numpy as np

from lgcn_runtime.base.records import Variable
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model


def with_unused(model: Model, unused: dict[int, Variable]) -> Model:
    """`unused` gives each one by its place among all inputs. Estimates stay as they are."""
    if not unused:
        return model
    count, copies = len(model.inputs) + len(unused), 1 + len(model.history)
    own, own_delays = iter(model.inputs), iter(model.delays)
    inputs = tuple(unused.get(place) or next(own) for place in range(count))
    delays = [0.0 if place in unused else next(own_delays, 0.0) for place in range(count)]
    features = np.tile([place not in unused for place in range(count)], copies)
    linear = np.append(True, features)
    basis = np.append(linear, np.ones(model.nodes, bool))

    def spread(array: Floats, kept: np.ndarray, rest: Floats | float = 0.0) -> Floats:
        out = np.zeros((len(kept), *array.shape[1:])) + rest
        out[kept] = array
        return out

    low, high = np.tile([[v.low for v in inputs], [v.high for v in inputs]], copies)
    root = np.eye(len(basis))
    root[np.ix_(basis, basis)] = model.moment_root
    return replace(
        model,
        inputs=inputs,
        delays=tuple(delays) if model.delays else (),
        offset=spread(model.offset, features, (low + high) / 2),
        scale=spread(model.scale, features, np.where(high - low > 1e-100, (high - low) / 4, 1)),
        weights=spread(model.weights.T, features).T,
        beta=spread(model.beta, basis),
        linear_beta=spread(model.linear_beta, linear),
        moment_root=root,
    )
