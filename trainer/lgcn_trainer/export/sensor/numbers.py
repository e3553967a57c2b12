"""A model's numbers, rearranged for 32-bit reals and for the inputs that it uses.

A controller centres and scales each input first, so that a large raw value loses no digits, and
delays and averages the result. The scaling of each average is folded into the weights.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.learning.familiar import Pattern
from lgcn_runtime.learning.kernel import Kernel, Learning
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.subset import without_unused

_HUGE = 1e30  # well within what 32 bits hold


@dataclass(frozen=True, eq=False)
class Numbers:
    """With u used inputs and f = u·(1 + time constants) features."""

    used: NDArray[np.intp]  # (u,): their places among the model's inputs
    lows: Floats  # (u,)
    highs: Floats  # (u,)
    centres: Floats  # (u,)
    factors: Floats  # (u,): scaled = (input - centre)·factor
    delays: Floats  # (u,)
    weights: Floats  # (nodes, f)
    biases: Floats  # (nodes,)
    constants: Floats  # (targets,)
    slopes: Floats  # (targets, f)
    node_weights: Floats  # (targets, nodes)
    gains: Floats  # (targets, u): how far one scaled unit of an input moves a target
    means: Floats  # (u,): of the scaled inputs in training
    pattern: Floats  # (u, u): times (scaled - means), how far each is from what the others say
    deviations: Floats  # (u,): the unit of that distance, scaled
    spans: Floats  # (targets,): the width of the training range
    errors: Floats  # (targets,): one standard error, before any lab result


def rearranged(model: Model) -> Numbers:
    repeats = 1 + len(model.history)
    # A constant is never exported, but a backtest may meet one.
    used = np.flatnonzero(model.used if model.used.any() else ~model.used)
    columns = (np.arange(repeats)[:, None] * len(model.inputs) + used).ravel()
    centres = _single(model.offset[used].clip(-_HUGE, _HUGE))
    factors = _single((1 / model.scale[used]).clip(1 / _HUGE, _HUGE))
    # The model's z is `stretch·scaled + shift`.
    stretch = 1 / (np.tile(factors, repeats) * model.scale[columns])
    shift = (np.tile(centres, repeats) - model.offset[columns]) / model.scale[columns]
    weights, slopes = model.weights[:, columns], model.beta[1 + columns].T
    spans = np.array([(v.high - v.low) or max(abs(v.high), 1.0) for v in model.targets], float)
    # The device's own, before any lab result.
    pattern = Pattern.of(without_unused(model), np.zeros((0, len(used))))
    kernels = [Kernel(model, target, Learning.BIAS) for target in range(len(model.targets))]
    return Numbers(
        used=used,
        lows=np.array([model.inputs[index].low for index in used], float),
        highs=np.array([model.inputs[index].high for index in used], float),
        centres=centres,
        factors=factors,
        delays=np.array(model.delays or [0.0] * len(model.inputs), float)[used],
        weights=weights * stretch,
        biases=model.biases + weights @ shift,
        constants=model.beta[0] + slopes @ shift,
        slopes=slopes * stretch,
        node_weights=model.beta[1 + len(model.scale) :].T,
        gains=np.array([kernel.gains[used] for kernel in kernels]) / factors,
        means=(pattern.mean - centres) * factors,
        pattern=pattern.scorer / factors,
        deviations=pattern.alone * factors,
        spans=spans,
        errors=np.maximum(model.held_out_rmse, 1e-4 * spans),
    )


def spread_rows(model: Model, count: int) -> Floats:
    """Rows of inputs that fill the training ranges evenly, the same at every call."""
    low, high = np.array([(v.low, v.high) for v in model.inputs], float).T
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def _single(values: Floats) -> Floats:
    return values.astype(np.float32).astype(np.float64)
