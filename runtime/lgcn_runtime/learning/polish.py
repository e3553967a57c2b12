"""Moves a few new nodes to where they fit best, by Levenberg and Marquardt's method.

Randomly drawn nodes lie only roughly along a bend, and lab results are too few to make up for that
with many of them.
"""

from typing import NamedTuple

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import sigmoid

_STEPS = 12
_MOST_UNKNOWNS = 400  # a step costs rows × their square
_BLOCK_ROWS = 64  # of the Jacobian, which whole would set the device's peak of memory
_STEEPNESS = 5.0  # the prior length of a node's weights, on standardised features
_OUTLYING = 3.0  # RMS errors, at which a row counts half


class Fit(NamedTuple):
    """values ≈ [columns, σ([z, 1]·hiddenᵀ)]·outer"""

    hidden: Floats  # (nodes, f + 1), with the biases last
    outer: Floats

    def basis(self, columns: Floats, z: Floats) -> Floats:
        return np.hstack([columns, sigmoid(z @ self.hidden[:, :-1].T + self.hidden[:, -1])])


def polished(fit: Fit, columns: Floats, z: Floats, values: Floats, ridges: Floats) -> Fit:
    """Minimises Σ w·error² + Σ ridges·outer² + the prior on `hidden`, with Cauchy's weights w.

    Those keep a few results from before the change from bending the nodes.
    """
    nodes, size = len(fit.hidden), len(fit.outer)
    if size + fit.hidden.size > _MOST_UNKNOWNS:
        return fit
    inputs, damping = np.column_stack([z, np.ones(len(z))]), 1e-3
    steepness = np.tile(np.append(np.full(z.shape[1], z.shape[1]), 1.0), nodes) / _STEEPNESS**2
    for _ in range(_STEPS):
        basis = fit.basis(columns, z)
        errors = values - basis @ fit.outer
        variance = float(np.mean(errors**2)) + 1e-300
        weights = 1 / (1 + errors**2 / (_OUTLYING**2 * variance))
        penalties = np.append(ridges, variance * steepness)
        unknowns = np.append(fit.outer, fit.hidden)
        outputs = basis[:, size - nodes :]
        slopes = outputs * (1 - outputs) * fit.outer[size - nodes :]
        normal, gradient = np.diag(penalties), -penalties * unknowns
        for first in range(0, len(z), _BLOCK_ROWS):
            rows = slice(first, first + _BLOCK_ROWS)
            inner = slopes[rows, :, None] * inputs[rows, None]
            jacobian = np.hstack([basis[rows], inner.reshape(len(inner), -1)])
            weighted = jacobian.T * weights[rows]
            normal += weighted @ jacobian
            gradient += weighted @ errors[rows]
        normal[np.diag_indices_from(normal)] *= 1 + damping
        moved = unknowns + np.linalg.solve(normal, gradient)
        trial = Fit(moved[size:].reshape(fit.hidden.shape), moved[:size])
        missed = values - trial.basis(columns, z) @ trial.outer
        better = weights @ (missed**2 - errors**2) + penalties @ (moved**2 - unknowns**2) < 0
        fit, damping = (trial, damping / 5) if better else (fit, damping * 10)
    return fit
