"""A model without the inputs that it does not use, and with them again."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.base.records import Variable
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model


def without_unused(model: Model) -> Model:
    """The same estimates from fewer inputs. A model that uses none keeps them all."""
    used = model.used
    if used.all() or not used.any():
        return model
    features, columns = _kept(model, used, model.nodes)
    return replace(
        model,
        inputs=tuple(each for each, keep in zip(model.inputs, used, strict=True) if keep),
        delays=tuple(delay for delay, keep in zip(model.delays, used, strict=False) if keep),
        offset=model.offset[features],
        scale=model.scale[features],
        weights=model.weights[:, features],
        beta=model.beta[columns],
        linear_beta=model.linear_beta[columns[: 1 + len(features)]],
        moment_root=np.linalg.qr(model.moment_root[:, columns])[1],
    )


def with_unused(model: Model, unused: dict[int, Variable]) -> Model:
    """The same estimates from more inputs. `unused` gives each by its place among them all."""
    if not unused:
        return model
    count, copies = len(model.inputs) + len(unused), 1 + len(model.history)
    own, own_delays = iter(model.inputs), iter(model.delays)
    inputs = tuple(unused.get(place) or next(own) for place in range(count))
    delays = tuple(0.0 if place in unused else next(own_delays, 0.0) for place in range(count))
    features, columns = _kept(model, ~np.isin(np.arange(count), list(unused)), model.nodes)
    low, high = np.tile(np.array([(each.low, each.high) for each in inputs], float).T, copies)
    offset, scale = (low + high) / 2, np.where(high - low > 1e-100, (high - low) / 4, 1)
    offset[features], scale[features] = model.offset, model.scale
    root = np.eye(1 + len(scale) + model.nodes)
    root[np.ix_(columns, columns)] = model.moment_root
    return replace(
        model,
        inputs=inputs,
        delays=delays if model.delays else (),
        offset=offset,
        scale=scale,
        weights=_spread(model.weights.T, features, len(scale)).T,
        beta=_spread(model.beta, columns, len(root)),
        linear_beta=_spread(model.linear_beta, columns[: 1 + len(features)], 1 + len(scale)),
        moment_root=root,
    )


def with_inputs_of(whole: Model, part: Model) -> Model:
    """`part` came from `without_unused(whole)`, and may have other weights and nodes by now."""
    if len(part.inputs) == len(whole.inputs):
        return part
    unused = {int(place): whole.inputs[place] for place in np.flatnonzero(~whole.used)}
    kept = {key: getattr(whole, key) for key in ("delays", "offset", "scale", "linear_beta")}
    return replace(with_unused(part, unused), **kept)


def _kept(
    model: Model, used: NDArray[np.bool_], nodes: int
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The places of the used inputs' features, and of all that stays in the basis."""
    features = np.tile(used, 1 + len(model.history))
    basis = np.concatenate([[True], features, np.ones(nodes, bool)])
    return np.flatnonzero(features), np.flatnonzero(basis)


def _spread(rows: Floats, places: NDArray[np.intp], count: int) -> Floats:
    spread = np.zeros((count, rows.shape[1]))
    spread[places] = rows
    return spread
