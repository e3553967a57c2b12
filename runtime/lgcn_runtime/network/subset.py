"""A model without the inputs that it does not use, and with them again."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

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


def with_inputs_of(whole: Model, part: Model) -> Model:
    """`part` came from `without_unused(whole)`, and may have other weights and nodes by now."""
    if len(part.inputs) == len(whole.inputs):
        return part
    features, columns = _kept(whole, whole.used, part.nodes)
    width = len(whole.scale)
    root = np.eye(1 + width + part.nodes)
    root[np.ix_(columns, columns)] = part.moment_root
    changed = {each.name: each for each in part.inputs}
    return replace(
        part,
        inputs=tuple(changed.get(each.name, each) for each in whole.inputs),
        delays=whole.delays,
        offset=whole.offset,
        scale=whole.scale,
        weights=_spread(part.weights.T, features, width).T,
        beta=_spread(part.beta, columns, len(root)),
        linear_beta=whole.linear_beta,
        moment_root=root,
    )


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
