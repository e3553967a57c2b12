"""Puts what was learned into a model file, as nearly as a network can hold it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lgcn_runtime.learning.adaptive_model import WINDOW, AdaptiveModel
from lgcn_runtime.learning.refit import MOST_WEIGHTS, refitted, with_ranges
from lgcn_runtime.learning.training_data import like_training
from lgcn_runtime.network.draws import PythonDraws
from lgcn_runtime.network.model import Model, moment_root

_NEAR = 0.05  # of the usual error
_FREEDOM = 1e4  # the estimates that are fitted have next to no noise


def distilled(targets: Sequence[AdaptiveModel], time: float, max_nodes: int) -> Model:
    """One network, fitted to each target's estimates at a time: at the inputs of the results that
    they rest on, and at made-up ones like those of training."""
    model = old = targets[0].model
    if not any(each.posterior.errors.size and each.adapts for each in targets):
        return model
    made_up = like_training(old, 2 * WINDOW)
    features = np.vstack([made_up, *(t.kernel.features(t.posterior.points) for t in targets)])
    inputs = np.vstack([made_up[:, : len(old.inputs)], *(each.inputs for each in targets)])
    refits = targets[0].kernel.has_slopes and len(old.beta) <= MOST_WEIGHTS
    for each in targets:
        if refits:
            model = with_ranges(model, *each.ranges)
    # An input beyond the old range is taken to have been there for as long as its averages reach.
    wider = features + np.tile(model.clamp(inputs) - old.clamp(inputs), 1 + len(old.history))
    for each in targets:
        values = each.predictor().with_interval(features, inputs, time)[0]
        if not refits:
            beta = model.beta.copy()
            beta[0, each.target] += np.mean(values - old.outputs(features)[:, each.target])
            model = replace(model, beta=beta)
            continue
        model = refitted(
            model,
            each.target,
            wider,
            values,
            freedom=_FREEDOM,
            most=max(max_nodes - model.nodes, 0),
            rng=PythonDraws("distil"),
            enough=_NEAR * each.spread,
        )
        model = replace(model, moment_root=moment_root(model.basis(wider)))
    return model
