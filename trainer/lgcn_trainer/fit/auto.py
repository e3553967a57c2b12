"""The default method for one target: ridge regression, then nodes for as long as they pay.

Nodes are grown and polished in stages, on one or more folds. After each stage the folds' held-out
blocks say how much of the net's departure from the linear model to trust, and whether to go on.
The model is the mean of several folds' nets, which is again a net with one hidden layer.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lgcn_runtime.network.growth import AUTO, Recipe, grow
from lgcn_runtime.network.history import Floats
from lgcn_trainer.base import linear
from lgcn_trainer.base.threads import Team
from lgcn_trainer.fit.kernels import NumbaKernels
from lgcn_trainer.fit.polish import Net, Prior, moments, polish, solve_beta

EXACT_ENOUGH = 0.002  # an RMSE, in the target's standard deviations: no plant measures finer
_MOST_NODES = 32
_MOST_WEIGHTS = 400  # hidden weights by default: this keeps a 20-feature model under 8 KiB
_MOST_NETS = 3  # in the mean; a fourth buys little
_FIRST_STAGE = 3  # nodes; each stage doubles them
_LEAST_ROWS = 30  # with fewer, no held-out block could show that a node helps
_JUDGING_ROWS = 500  # held-out rows that are enough, where they are independent
_GAIN = 0.005  # of the RMSE, that a stage must bring
_EVIDENCE = 1.25  # standard errors of that gain, before the linear model is given up
_TIMED_EVIDENCE = 1.75  # a plant drifts out of its data, where a bend fitted by chance costs more
_PATIENCE = 2  # stages in a row with no gain
# From so many nodes on, a stage costs as much as all before it. One miss then ends growth, and
# polishing takes two thirds of its steps.
_DEAR_STAGE = 12

RECIPE = replace(AUTO, steps=(2.0, 4.0, 8.0, 16.0))


@dataclass(frozen=True)
class Plan:
    """What `select` does. The ablation benchmark turns these off one by one."""

    recipe: Recipe = RECIPE
    polish_steps: int = 6  # at each stage, and twice as many at the end, shared among the nets
    nets: int = _MOST_NETS
    validate: bool = True  # False grows every node allowed, and trusts them fully
    ridge: float | None = None  # on output weights, per row; None chooses it


@dataclass(frozen=True, eq=False)
class Selection:
    """One net of the mean, as the last solve over all rows finds it."""

    net: Net
    penalties: Floats  # on the net's beta, per row
    share: float  # of the net in the model; the linear model has what the nets leave


def default_nodes(width: int) -> int:
    return max(_FIRST_STAGE, min(_MOST_NODES, _MOST_WEIGHTS // width))


def select(
    z: Floats,
    y: Floats,
    baseline: linear.Ridge,
    *,
    timed: bool,
    max_nodes: int,
    room: int,
    tol: float,
    plan: Plan,
    rng: np.random.Generator,
    team: Team,
    on_nodes: Callable[[int], None],
) -> tuple[list[Selection], Floats]:
    """The nets, none if nodes do not help; and one net's held-out RMSE from 0 nodes on.

    Each net has at most `max_nodes`, and all together at most `room`.
    z (n, f) and y are standardised. Their rows are in time order if `timed`, and else shuffled.
    """
    rows, width = z.shape
    blocks = linear.blocks(rows)
    if not timed:
        blocks = blocks[: max(min(2, plan.nets), -(-_JUDGING_ROWS * len(blocks) // rows))]
    plain = np.concatenate([baseline.errors[block] for block in blocks])
    curve = [_rms(plain)]
    if rows < _LEAST_ROWS:
        return [], np.array(curve)
    prior = Prior(
        slopes=baseline.ridge * rows / max(_rms(baseline.errors) ** 2, 1e-12),
        # The linear model's errors are alike from row to row partly for want of nodes, so the
        # whole count of repeats would be too cautious.
        caution=_repeats(baseline.errors) ** 0.5 if timed else 1.0,
        ridge=plan.ridge,
    )
    folds = [
        _Fold(z, y, block, baseline.ridge, prior, plan, np.random.default_rng(seed), team)
        for block, seed in zip(blocks, rng.integers(2**63, size=len(blocks)), strict=True)
    ]
    evidence = _TIMED_EVIDENCE if timed else _EVIDENCE
    best: list[Net] = []
    best_share, best_errors, misses = 0.0, plain, 0
    for size in _stages(max_nodes):
        if _rms(best_errors) <= tol or misses >= _PATIENCE:
            break
        stage = np.hstack(team.map(partial(_Fold.grow_to, size=size), folds))
        curve.extend(map(_rms, stage))
        on_nodes(size)
        share = _share(plain, stage[-1]) if plan.validate else 1.0
        errors = plain + share * (stage[-1] - plain)
        limit = 2 * linear.spike_limit(best_errors)
        new, old = linear.losses(errors, limit), linear.losses(best_errors, limit)
        if not plan.validate or linear.clearly_lower(new, old, _GAIN, 0 if best else evidence):
            best = [fold.net for fold in folds[: min(plan.nets, room // size)]]
            best_share, best_errors, misses = share, errors, 0
        else:
            misses += 1 if size < _DEAR_STAGE else _PATIENCE
    if _rms(best_errors) <= tol:  # there is no noise for a mean to cancel
        best = best[:1]
    columns = np.ascontiguousarray(z.T)

    def finished(net: Net) -> Selection:
        net = polish(net, columns, y, prior, 2 * plan.polish_steps // len(best), team)
        errors = y - net.beta @ net.basis(columns, NumbaKernels(team))
        penalties = prior.on_beta(width, len(net.biases), errors) / rows
        return Selection(net, penalties, best_share / len(best))

    return team.map(finished, best), np.array(curve)


class _Fold:
    """A net that grows on all rows but one block."""

    def __init__(
        self,
        z: Floats,
        y: Floats,
        block: slice,
        ridge: float,
        prior: Prior,
        plan: Plan,
        rng: np.random.Generator,
        team: Team,
    ) -> None:
        self._z, self._y = np.ascontiguousarray(np.delete(z, block, 0).T), np.delete(y, block)
        self._held_z, self._held_y = np.ascontiguousarray(z[block].T), y[block]
        self._prior, self._plan, self._rng, self._team = prior, plan, rng, team
        ones = np.ones(len(self._y))
        penalties = np.repeat([0, ridge * len(ones)], [1, len(self._z)])
        products = moments(np.vstack([ones, self._z]), self._y, ones)
        self.net = Net.linear(solve_beta(products, penalties))

    def grow_to(self, size: int) -> Floats:
        """The held-out errors after each new node; those of the last one after polishing."""
        net, kernels = self.net, NumbaKernels(self._team)
        wanted = size - len(net.biases)
        start = net.basis(self._z, kernels)
        errors = self._y - net.beta @ start
        ridges = self._prior.on_beta(len(self._z), len(net.biases) + 1, errors) / len(errors)
        growth = grow(
            self._z.T,
            self._y[:, None],
            max_nodes=wanted,
            rng=self._rng,
            start=start.T,
            row_weights=linear.spike_weights(errors, linear.spike_limit(errors)),
            ridge=ridges[-1],
            start_ridge=ridges[:-1],
            recipe=self._plan.recipe,
            kernels=kernels,
        )
        weights = np.vstack([net.weights, growth.weights])
        net = Net(weights, np.append(net.biases, growth.biases), growth.beta()[:, 0])
        basis = net.basis(self._held_z, kernels)
        betas = [growth.beta(min(nodes, len(growth.biases)))[:, 0] for nodes in range(1, wanted)]
        estimates = [beta @ basis[: len(beta)] for beta in betas]
        steps = self._plan.polish_steps * (3 if size < _DEAR_STAGE else 2) // 3
        self.net = polish(net, self._z, self._y, self._prior, steps, self._team)
        estimates.append(self.net.beta @ self.net.basis(self._held_z, kernels))
        return self._held_y - np.array(estimates)


def _stages(max_nodes: int) -> Iterator[int]:
    size = _FIRST_STAGE
    while size * 1.25 < max_nodes:  # a stage just short of the last one is not worth its time
        yield size
        size *= 2
    if max_nodes:
        yield max_nodes


def _share(plain: Floats, errors: Floats) -> float:
    """The share of the net, from 0 to 1, at which its blend with the linear model errs least."""
    change = plain - errors
    weighted = change * linear.spike_weights(errors, 2 * linear.spike_limit(errors))
    return float(np.clip(weighted @ plain / (weighted @ change + 1e-300), 0, 1))


def _repeats(errors: Floats) -> float:
    """Rows that tell as much as one independent row: 1 + 2·Σ autocorrelation, to its first zero."""
    limit = linear.spike_limit(errors)
    centred = np.clip(errors - errors.mean(), -limit, limit)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(errors))) ** 2)[: len(errors)]
    if not covariance[0] > 0:
        return 1.0
    return float(1 + 2 * covariance[1 : np.argmax(covariance <= 0)].sum() / covariance[0])


def _rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))
