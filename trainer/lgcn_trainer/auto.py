"""The default method for one target: ridge regression, then nodes for as long as they pay.

Nodes are grown and polished in stages, on one or more folds. After each stage the folds' held-out
blocks say how much of the net's departure from the linear model to trust, and whether to go on.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lgcn_runtime.network.growth import AUTO, Recipe, grow
from lgcn_runtime.network.history import Floats
from lgcn_trainer import linear
from lgcn_trainer.kernels import NumbaKernels
from lgcn_trainer.polish import X, Net, Prior, polish
from lgcn_trainer.threads import Team

_MOST_NODES = 32
_MOST_WEIGHTS = 400  # hidden weights by default: this keeps a 20-feature model under 8 KiB
_MOST_POLISHED = 2000  # weights; a step costs their cube
_LEAST_ROWS = 30  # with fewer, no held-out block could show that a node helps
_JUDGING_ROWS = X.get("j", 500)  # held-out rows that are enough, where they are independent
_FIRST_GAIN = 0.005  # of the RMSE, over the linear model
_STAGE_GAIN = 0.005  # of the RMSE, over a smaller net
_PATIENCE = 2  # stages with no gain
EXACT_ENOUGH = 0.002  # of the target's standard deviation; no plant measurement is finer


@dataclass(frozen=True)
class Plan:
    """What `select` may do. The benchmark's ablation turns these off one by one."""

    recipe: Recipe = AUTO
    polish_steps: int = X.get("st", 6)  # at each stage
    validate: bool = True  # False grows every node allowed, and trusts them fully
    ridge: float | None = None  # on output weights, per row; None chooses it


@dataclass(frozen=True, eq=False)
class Selection:
    """What the last solve over all rows starts from."""

    net: Net
    penalties: Floats  # on the net's beta, per row
    share: float  # of the net in the blend with the linear model
    curve: Floats  # held-out RMSE from 0 nodes on


def default_nodes(width: int) -> int:
    return max(4, min(_MOST_NODES, _MOST_WEIGHTS // width))


def select(
    z: Floats,
    y: Floats,
    baseline: linear.Ridge,
    *,
    timed: bool,
    max_nodes: int,
    tol: float,
    plan: Plan,
    rng: np.random.Generator,
    team: Team,
    on_nodes: Callable[[int], None],
) -> tuple[Selection | None, Floats]:
    """The net for standardised (n, f) features, or None if nodes do not help; and the held-out
    RMSE from 0 nodes on. Rows are in time order, or else shuffled."""
    rows, width = z.shape
    variance = max(float(np.mean(baseline.errors**2)), 1e-12)
    prior = Prior(
        slopes=min(baseline.ridge * rows / variance, X.get("sl", 1e9)),
        repeats=_repeats(baseline.errors) if timed else 1.0,
    )
    blocks = linear.blocks(rows)
    if not timed:
        blocks = blocks[: -(-_JUDGING_ROWS * len(blocks) // rows)]
    held_out = np.concatenate([np.arange(rows)[block] for block in blocks])
    plain = baseline.errors[held_out]
    curve = [_rms(plain)]
    if rows < _LEAST_ROWS:
        return None, np.array(curve)
    folds = [
        _Fold(z, y, block, baseline.errors[block], prior, plan, np.random.default_rng(seed), team)
        for block, seed in zip(blocks, rng.integers(2**63, size=len(blocks)), strict=True)
    ]
    best: tuple[Net, float] | None = None
    best_errors, lowest, misses = plain, curve[0], 0
    for size in _stages(max_nodes):
        if _rms(best_errors) <= tol or misses == _PATIENCE:
            break
        stage = np.hstack(team.map(lambda fold, size=size: fold.grow_to(size), folds))
        curve.extend(np.sqrt(np.mean(stage**2, axis=1)))
        on_nodes(size)
        if not plan.validate:
            best = folds[0].net, 1.0
            continue
        share = _share(plain, stage[-1])
        errors = plain + share * (stage[-1] - plain)
        limit = X.get("vl", 2) * linear.spike_limit(best_errors)
        new, old = linear.losses(errors, limit), linear.losses(best_errors, limit)
        gain, standard_errors = (_FIRST_GAIN, 1.25) if best is None else (_STAGE_GAIN, 0.0)
        if linear.clearly_lower(new, old, gain, standard_errors):
            best, best_errors, misses = (folds[0].net, share), errors, 0
        else:
            misses += 1
    if best is None:
        return None, np.array(curve)

    net, share = best
    columns = np.ascontiguousarray(z.T)
    if net.weights.size <= _MOST_POLISHED:
        net = polish(net, columns, y, prior, X.get("fs", 2) * plan.polish_steps, team)
    errors = y - net.beta @ net.basis(columns, NumbaKernels(team))
    penalties = _penalties(prior, plan, width, len(net.biases), errors)
    return Selection(net, penalties, share, np.array(curve)), np.array(curve)


class _Fold:
    """A net that grows on all rows but one block."""

    def __init__(self, z, y, block, errors, prior, plan, rng, team):
        self._z, self._held_z = (
            np.ascontiguousarray(a.T) for a in (np.delete(z, block, 0), z[block])
        )
        self._y, self._held_y = np.delete(y, block), y[block]
        self._prior, self._plan, self._rng, self._team = prior, plan, rng, team
        width = z.shape[1]
        self.net = Net(np.zeros((0, width)), np.zeros(0), np.zeros(1 + width))

    def grow_to(self, size: int) -> Floats:
        """The held-out errors after each new node, those of the last one after polishing."""
        net, kernels = self.net, NumbaKernels(self._team)
        width, had = len(self._z), len(net.biases)
        start = net.basis(self._z, kernels)
        errors = self._y - net.beta @ start
        penalties = _penalties(self._prior, self._plan, width, had + 1, errors)
        growth = grow(
            self._z.T,
            self._y[:, None],
            max_nodes=size - had,
            rng=self._rng,
            start=start.T,
            row_weights=linear.spike_weights(errors, linear.spike_limit(errors)),
            ridge=penalties[-1],
            start_ridge=penalties[:-1],
            recipe=self._plan.recipe,
            kernels=kernels,
        )
        net = Net(
            np.vstack([net.weights, growth.weights]),
            np.append(net.biases, growth.biases),
            growth.beta()[:, 0],
        )
        basis = net.basis(self._held_z, kernels)
        betas = [growth.beta(min(n, len(growth.biases)))[:, 0] for n in range(1, size - had)]
        estimates = [beta @ basis[: len(beta)] for beta in betas]
        if 0 < net.weights.size <= _MOST_POLISHED:
            net = polish(net, self._z, self._y, self._prior, self._plan.polish_steps, self._team)
        self.net = net
        return self._held_y - np.array([*estimates, net.beta @ net.basis(self._held_z, kernels)])


def _penalties(prior: Prior, plan: Plan, width: int, nodes: int, errors: Floats) -> Floats:
    if plan.ridge is not None:
        return np.repeat([0, plan.ridge], [1, width + nodes])
    noise = prior.noise(errors, linear.spike_limit(errors))
    return prior.on_outputs(width, nodes, noise) / len(errors)


def _stages(max_nodes: int) -> Iterator[int]:
    size = X.get("s0", 3)
    while size * 1.25 < max_nodes:
        yield size
        size *= 2
    if max_nodes:
        yield max_nodes


def _share(plain: Floats, errors: Floats) -> float:
    """The share of the net, from 0 to 1, at which its blend with the linear model errs least."""
    change = plain - errors
    weighted = change * linear.spike_weights(errors, 2 * linear.spike_limit(errors))
    return float(np.clip(weighted @ plain / max(weighted @ change, 1e-300), 0, 1))


def _repeats(errors: Floats) -> float:
    """1 + 2·Σ autocorrelation, up to its first zero."""
    limit = linear.spike_limit(errors)
    centred = np.clip(errors - errors.mean(), -limit, limit)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(errors))) ** 2)[: len(errors)]
    if not covariance[0] > 0:
        return 1.0
    return float(1 + 2 * covariance[1 : np.argmax(covariance <= 0)].sum() / covariance[0]) ** X.get(
        "rp", 1
    )


def _rms(errors: Floats) -> float:
    return float(np.mean(errors**2)) ** 0.5
