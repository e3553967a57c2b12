"""A network for one target, and the damped Gauss-Newton steps that move all of its weights."""

from dataclasses import dataclass, replace

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_trainer.kernels import NumbaKernels
from lgcn_trainer.linear import losses, spike_limit, spike_weights
from lgcn_trainer.threads import Team

import os, json

X = json.loads(os.environ.get("X", "{}"))

_JACOBIAN_ROWS = 768  # a block of the Jacobian stays in the second-level cache
_LEAST_NOISE = 1e-9  # as a variance, of a standardised target


@dataclass(frozen=True, eq=False)
class Net:
    """y = beta·[1, z, σ(weights·z + biases)], with z and y standardised."""

    weights: Floats  # (nodes, f)
    biases: Floats  # (nodes,)
    beta: Floats  # (1 + f + nodes,)

    def basis(self, z: Floats, kernels: NumbaKernels) -> Floats:
        """(f, n) -> (1 + f + nodes, n)."""
        hidden = kernels.activate(z, self.weights, self.biases)
        return np.vstack([np.ones(z.shape[1]), z, hidden])


@dataclass(frozen=True)
class Prior:
    """Penalties, as a belief about the weights: they count for more where the data is noisier."""

    slopes: float  # on each linear term, per unit of noise variance
    repeats: float  # rows that together tell as much as one independent row

    def noise(self, errors: Floats, limit: float) -> float:
        return max(float(losses(errors, limit).mean()), _LEAST_NOISE)

    def on_outputs(self, width: int, nodes: int, noise: float) -> Floats:
        on_nodes = self.repeats * X.get("b", 1.0)
        return noise * np.repeat([0, self.slopes, on_nodes], [1, width, nodes])

    def on_hidden(self, weights: Floats, noise: float) -> Floats:
        """(nodes, f + 1), the last column for the biases."""
        nodes, width = weights.shape
        c = X.get("c", 2.0)
        spread = (np.square(weights).sum(axis=0) + c * X.get("s", 2.0) / width) / (nodes + c)
        each = (weights**2 + X.get("e", 1e9) * spread) / (1 + X.get("e", 1e9))
        return (
            noise * self.repeats * np.column_stack([X.get("a", 1.0) / each, np.full(nodes, 0.02)])
        )


def polish(net: Net, z: Floats, y: Floats, prior: Prior, steps: int, team: Team) -> Net:
    """Levenberg-Marquardt on Huber's loss plus the prior; z is (f, n). O(steps·n·(nodes·f)²).

    Output weights are solved exactly after each step, which halves the steps needed.
    """
    kernels = NumbaKernels(team)
    width, rows = z.shape
    nodes = len(net.biases)
    size = 1 + width + nodes
    basis = net.basis(z, kernels)
    errors = y - net.beta @ basis
    damping = X.get("d", 1e-2)
    for _ in range(steps):
        limit = spike_limit(errors)
        weights, noise = spike_weights(errors, limit), prior.noise(errors, limit)
        on_outputs, on_hidden = (
            prior.on_outputs(width, nodes, noise),
            prior.on_hidden(net.weights, noise),
        )
        penalties = np.concatenate([on_outputs, on_hidden.ravel()])
        before = losses(errors, limit).sum() + penalties @ _flat(net) ** 2

        hidden = basis[1 + width :]
        slopes = hidden * (1 - hidden) * net.beta[1 + width :, None]
        pulls = weights * errors
        inputs = np.vstack([z, np.ones(rows)])
        gradient = np.concatenate([basis @ pulls, (slopes @ (inputs * pulls).T).ravel()])
        gradient -= penalties * _flat(net)
        curvature = _curvature(basis, slopes, inputs, weights, team)
        diagonal = curvature.diagonal().copy()
        metric = np.concatenate([1e-6 * diagonal[:size], 1e-6 * diagonal[size:]])
        unit = np.concatenate([np.zeros(size), np.ones(len(diagonal) - size)]) * noise * rows
        if X.get("m"):
            unit[size:] = diagonal[size:] + diagonal[size:].mean() * X["m"]
        for _ in range(6):
            np.fill_diagonal(curvature, diagonal + penalties + metric + damping * unit)
            moved = (_flat(net) + np.linalg.solve(curvature, gradient))[size:].reshape(nodes, -1)
            trial = Net(np.ascontiguousarray(moved[:, :-1]), moved[:, -1].copy(), net.beta)
            trial_basis = trial.basis(z, kernels)
            rooted = trial_basis * np.sqrt(weights)
            trial = replace(
                trial,
                beta=solve_outputs(rooted @ rooted.T, trial_basis @ (weights * y), on_outputs),
            )
            trial_errors = y - trial.beta @ trial_basis
            after = losses(trial_errors, limit).sum() + penalties @ _flat(trial) ** 2
            if after < before:
                break
            damping *= 5
        else:
            break
        net, basis, errors = trial, trial_basis, trial_errors
        damping /= X.get("dn", 3)
        if after > (1 - X.get("tol", 1e-3)) * before:
            break
    return net


def solve_outputs(moments: Floats, products: Floats, penalties: Floats) -> Floats:
    """β from basisᵀ·basis and basisᵀ·y. The floor keeps repeated columns solvable."""
    return np.linalg.solve(moments + np.diag(penalties + 1e-12 * moments[0, 0]), products)


def _flat(net: Net) -> Floats:
    return np.concatenate([net.beta, np.column_stack([net.weights, net.biases]).ravel()])


def _curvature(
    basis: Floats, slopes: Floats, inputs: Floats, weights: Floats, team: Team
) -> Floats:
    """JᵀWJ. It only steers the step, so float32 will do."""
    size, rows = basis.shape
    total = size + len(slopes) * len(inputs)
    stride = max(1, int(rows // (X.get("h", 1e9) * total + 500)))
    roots = np.sqrt(weights[::stride] * stride)
    basis, slopes, inputs = (
        a.astype(np.float32)
        for a in (basis[:, ::stride] * roots, slopes[:, ::stride] * roots, inputs[:, ::stride])
    )
    slopes[np.abs(slopes) < 1e-12] = 0

    def part(start: int) -> Floats:
        block = slice(start, start + _JACOBIAN_ROWS)
        jacobian = np.empty((total, basis[:, block].shape[1]), np.float32)
        jacobian[:size] = basis[:, block]
        by_node = jacobian[size:].reshape(len(slopes), len(inputs), -1)
        np.multiply(slopes[:, None, block], inputs[None, :, block], out=by_node)
        return jacobian @ jacobian.T

    return sum(team.map(part, range(0, len(roots), _JACOBIAN_ROWS))).astype(np.float64)
