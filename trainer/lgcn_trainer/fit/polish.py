"""A network for one target, and the damped Gauss-Newton steps that move all of its weights."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from lgcn_runtime.network.history import Floats
from lgcn_trainer.base.linear import losses, spike_limit, spike_weights
from lgcn_trainer.base.threads import Team
from lgcn_trainer.fit.kernels import NumbaKernels

# The prior, for standardised features and target.
_BETA_VARIANCE = 3.0
_BIAS_VARIANCE = 500.0
_WEIGHT_VARIANCE = 1.5  # summed over the features; the nodes' own weights soon outvote it
_OWN_SAY = 0.35  # the share of a hidden weight's variance that is its own square
_LEAST_NOISE = 1e-9  # as a variance

_MOST_PARAMETERS = 2000  # a step costs their cube; a larger net is left as it was grown
_FIRST_DAMPING = 0.01  # the share of the loss that moving one hidden weight by 1 must earn
_RETRIES = 6  # of one step, each with five times the damping
_CONVERGED = 1e-3  # a fall in the objective by less than this share
_ROWS_PER_PARAMETER = 3  # and 500 more are enough for the curvature; the gradient uses all rows
_JACOBIAN_ROWS = 768  # a block of the Jacobian stays in the second-level cache


@dataclass(frozen=True, eq=False)
class Net:
    """y = beta·[1, z, σ(weights·z + biases)]."""

    weights: Floats  # (nodes, f)
    biases: Floats  # (nodes,)
    beta: Floats  # (1 + f + nodes,)

    @classmethod
    def linear(cls, beta: Floats) -> "Net":
        return cls(np.zeros((0, len(beta) - 1)), np.zeros(0), beta)

    @classmethod
    def blend(cls, parts: list[tuple[float, "Net"]]) -> "Net":
        """The one net that gives the sum of each share times its net."""
        end = 1 + parts[0][1].weights.shape[1]
        linear = np.sum([share * net.beta[:end] for share, net in parts], axis=0)
        return cls(
            np.vstack([net.weights for _, net in parts]),
            np.concatenate([net.biases for _, net in parts]),
            np.concatenate([linear, *(share * net.beta[end:] for share, net in parts)]),
        )

    def basis(self, z: Floats, kernels: NumbaKernels) -> Floats:
        """(f, n) -> (1 + f + nodes, n)."""
        hidden = kernels.activate(z, self.weights, self.biases)
        return np.vstack([np.ones(z.shape[1]), z, hidden])

    def parameters(self) -> Floats:
        """beta, then each node's weights and bias."""
        return np.concatenate([self.beta, np.column_stack([self.weights, self.biases]).ravel()])


@dataclass(frozen=True)
class Prior:
    """Penalties on squared weights. They grow with the noise, and vanish on exact data."""

    slopes: float  # on each linear term, per unit of noise variance
    caution: float  # a factor on all that concerns nodes; 1 for independent rows
    ridge: float | None = None  # the user's, per row, in place of those on beta

    def on_beta(self, width: int, nodes: int, errors: Floats) -> Floats:
        if self.ridge is not None:
            return np.repeat([0, self.ridge * len(errors)], [1, width + nodes])
        each = [0, self.slopes, self.caution / _BETA_VARIANCE]
        return np.repeat(_noise(errors) * np.array(each), [1, width, nodes])

    def on_hidden(self, weights: Floats, errors: Floats) -> Floats:
        """In the order of `Net.parameters`. The prior has heavy tails: a feature that few nodes
        use is pressed towards zero in the others, while a steep node may stay steep."""
        nodes, width = weights.shape
        squares, first = np.square(weights), _WEIGHT_VARIANCE / width
        usual = np.exp((np.log(squares + 0.3 * first).sum(axis=0) + np.log(first)) / (nodes + 1))
        variances = (1 - _OWN_SAY) * usual + _OWN_SAY * squares
        variances = np.column_stack([variances, np.full(nodes, _BIAS_VARIANCE)])
        penalties: Floats = _noise(errors) * self.caution / variances.ravel()
        return penalties


def polish(net: Net, z: Floats, y: Floats, prior: Prior, steps: int, team: Team) -> Net:
    """Levenberg-Marquardt on Huber's loss plus the prior; z is (f, n). O(steps·n·(nodes·f)²).

    Output weights are solved exactly after each step, so only the hidden ones are damped.
    """
    nodes, width = net.weights.shape
    if not nodes or len(net.parameters()) > _MOST_PARAMETERS:
        return net
    kernels, size = NumbaKernels(team), len(net.beta)
    inputs = np.vstack([z, np.ones(len(y))])
    basis = net.basis(z, kernels)
    errors = y - net.beta @ basis
    damping = _FIRST_DAMPING
    for _ in range(steps):
        limit = spike_limit(errors)
        row_weights, loss = spike_weights(errors, limit), losses(errors, limit).sum()
        on_beta = prior.on_beta(width, nodes, errors)
        penalties = np.concatenate([on_beta, prior.on_hidden(net.weights, errors)])
        parameters = net.parameters()
        before = loss + penalties @ parameters**2

        hidden, pulls = basis[1 + width :], row_weights * errors
        slopes = hidden * (1 - hidden) * net.beta[1 + width :, None]
        gradient = np.concatenate([basis @ pulls, (slopes @ (inputs * pulls).T).ravel()])
        gradient -= penalties * parameters
        curvature = _curvature(basis, slopes, inputs, row_weights, team)
        # The additions cover float32 rounding, and columns of zeros.
        diagonal = curvature.diagonal() * (1 + 1e-6) + penalties + 1e-12 * len(y)
        damped = loss * (np.arange(len(parameters)) >= size)
        for _ in range(_RETRIES):
            np.fill_diagonal(curvature, diagonal + damping * damped)
            moved = (parameters + _solved(curvature, gradient))[size:].reshape(nodes, -1)
            trial = Net(moved[:, :-1].copy(), moved[:, -1].copy(), net.beta)
            trial_basis = trial.basis(z, kernels)
            trial = replace(trial, beta=solve_beta(moments(trial_basis, y, row_weights), on_beta))
            trial_errors = y - trial.beta @ trial_basis
            after = losses(trial_errors, limit).sum() + penalties @ trial.parameters() ** 2
            if after < before:
                break
            damping *= 5
        else:
            break
        net, basis, errors = trial, trial_basis, trial_errors
        damping /= 3
        if after > (1 - _CONVERGED) * before:
            break
    return net


def moments(basis: Floats, y: Floats, row_weights: Floats) -> Floats:
    """The weighted products of (k, n) `basis` with itself and then with y: (k, k + 1)."""
    rooted = basis * np.sqrt(row_weights)
    return np.column_stack([rooted @ rooted.T, basis @ (row_weights * y)])


def solve_beta(products: Floats, penalties: Floats) -> Floats:
    """Output weights from `moments`. The floor keeps repeated columns solvable."""
    floor = 1e-12 * products[0, 0]
    beta = np.linalg.solve(products[:, :-1] + np.diag(penalties + floor), products[:, -1])
    return np.asarray(beta, np.float64)


def _solved(curvature: Floats, gradient: Floats) -> Floats:
    """By Cholesky's method; no step at all where rounding has left the matrix indefinite."""
    _, step, failed = lapack.dposv(curvature.T, gradient, lower=True)
    return np.zeros_like(gradient) if failed else np.asarray(step)


def _noise(errors: Floats) -> float:
    return max(float(losses(errors, spike_limit(errors)).mean()), _LEAST_NOISE)


def _curvature(
    basis: Floats, slopes: Floats, inputs: Floats, row_weights: Floats, team: Team
) -> Floats:
    """JᵀWJ. It only steers the step, so a sample of the rows in float32 will do."""
    size, rows = basis.shape
    total = size + len(slopes) * len(inputs)
    stride = max(1, rows // (_ROWS_PER_PARAMETER * total + 500))
    roots = np.sqrt(row_weights[::stride] * stride)
    tables = basis[:, ::stride] * roots, slopes[:, ::stride] * roots, inputs[:, ::stride]
    for table in tables[:2]:
        table[np.abs(table) < 1e-12] = 0  # their products would be subnormal, and very slow
    outer, by_node, by_input = (table.astype(np.float32) for table in tables)

    def part(start: int) -> Floats:
        block = slice(start, start + _JACOBIAN_ROWS)
        jacobian = np.empty((total, len(roots[block])), np.float32)
        jacobian[:size] = outer[:, block]
        inner = jacobian[size:].reshape(len(slopes), len(inputs), -1)
        np.multiply(by_node[:, None, block], by_input[None, :, block], out=inner)
        product: Floats = jacobian @ jacobian.T
        return product

    curvature = np.zeros((total, total))
    for product in team.map(part, range(0, len(roots), _JACOBIAN_ROWS)):
        curvature += product
    return curvature
