"""Fits a network anew to rows of one target, with its own columns and new nodes."""

import math
from dataclasses import replace

import numpy as np

from lgcn_runtime.learning.kernel import VARIANCE_FLOOR
from lgcn_runtime.learning.polish import Fit, polished
from lgcn_runtime.network.draws import Draws
from lgcn_runtime.network.growth import grow
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model, moment_root

_NEW_NODES = 10  # at most, in one refit
MOST_WEIGHTS = 512  # in a network that is refitted; the cost grows with their cube
_WEIGHT_PRICE = 2.5  # what each weight of a node must take off n·log(error); by chance it takes 1
_PATIENCE = 2  # nodes in a row that do not pay
_NODE_FREEDOM = 10.0  # times that of all the model's own weights together


def refitted(
    model: Model,
    target: int,
    features: Floats,
    values: Floats,
    *,
    freedom: float,
    most: int,
    rng: Draws,
    levels: Floats | None = None,
    enough: float = 0.0,
) -> Model:
    """With up to `most` new nodes: as many as pay their way, until the RMSE is `enough`.

    `freedom` is the prior variance of the change in the estimate, over that of the values' noise.
    `levels` are further columns that are fitted but not kept.
    """
    basis = model.basis(features)
    count, size = basis.shape
    # Whitened, so that one ridge holds every change of β back by its effect on the estimate.
    moment = model.moment_root.T @ model.moment_root + VARIANCE_FLOOR * np.eye(size)
    whiten = np.linalg.inv(np.linalg.cholesky(moment))
    levels = np.empty((count, 0)) if levels is None else levels
    start = np.hstack([basis @ whiten.T, levels])
    ridges = np.r_[1e-9, np.full(size - 1, size / freedom), np.ones(levels.shape[1])]
    z, missing = basis[:, 1 : 1 + len(model.scale)], values - basis @ model.beta[:, target]
    node_ridge = 1 / (_NODE_FREEDOM * freedom)
    outer = np.linalg.solve(start.T @ start + np.diag(ridges), start.T @ missing)
    fit = best = Fit(np.empty((0, z.shape[1] + 1)), outer)
    lowest, most = math.inf, min(_NEW_NODES, most, count // 6)
    while True:
        columns, nodes = fit.basis(start, z), len(fit.hidden)
        error = float(np.mean((missing - columns @ fit.outer) ** 2)) + 1e-300
        cost = count * math.log(error) + _WEIGHT_PRICE * nodes * (z.shape[1] + 2)
        if cost < lowest:
            best, lowest = fit, cost
        if nodes >= min(most, len(best.hidden) + _PATIENCE) or error <= enough**2:
            break
        growth = grow(
            z,
            missing[:, None],
            max_nodes=1,
            rng=rng,
            start=columns,
            ridge=node_ridge / count,
            start_ridge=ridges / count,
        )
        if not len(growth.biases):
            break
        hidden = np.vstack([fit.hidden, np.append(growth.weights, growth.biases)])
        ridges = np.append(ridges, node_ridge)
        fit = polished(Fit(hidden, growth.beta()[:, 0]), start, z, missing, ridges)

    beta = np.vstack([model.beta, np.zeros((len(best.hidden), len(model.targets)))])
    beta[:size, target] += whiten.T @ best.outer[:size]
    beta[size:, target] = best.outer[start.shape[1] :]
    weights = np.vstack([model.weights, best.hidden[:, :-1]])
    biases = np.concatenate([model.biases, best.hidden[:, -1]])
    return replace(model, weights=weights, biases=biases, beta=beta)


def pruned(model: Model, target: int, features: Floats, count: int) -> Model:
    """Without the `count` nodes that the other columns best stand in for, on these rows."""
    first_node = 1 + len(model.scale)
    root = moment_root(model.basis(features))
    moment = root.T @ root + 1e-6 * np.eye(len(root))
    beta, kept = model.beta.copy(), np.arange(len(root))
    needed = np.delete(beta, target, axis=1).any(axis=1) | (kept < first_node)
    for _ in range(min(count, int((~needed).sum()))):
        inverse = np.linalg.inv(moment[np.ix_(kept, kept)])
        losses = np.where(needed[kept], np.inf, beta[kept, target] ** 2 / inverse.diagonal())
        least = int(losses.argmin())
        beta[kept, target] -= inverse[:, least] * beta[kept[least], target] / inverse[least, least]
        kept = np.delete(kept, least)
    nodes = kept[first_node:] - first_node
    return replace(model, weights=model.weights[nodes], biases=model.biases[nodes], beta=beta[kept])


def with_ranges(model: Model, low: Floats, high: Floats) -> Model:
    """It clamps its inputs no closer than to these."""
    inputs = [
        replace(each, low=min(each.low, least), high=max(each.high, most))
        for each, least, most in zip(model.inputs, low.tolist(), high.tolist(), strict=True)
    ]
    return replace(model, inputs=tuple(inputs))
