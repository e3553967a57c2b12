"""The growth loop: every method, in the trainer and on the device, adds its nodes here.

For node L, draw pools of candidates until one meets the constraint cos²θ ≥ γ_L for every output,
θ being its angle to the residual e. Such a node leaves ‖e_L‖² ≤ (1 - γ_L)·‖e_(L-1)‖². If none
does, the best candidate seen is taken and recorded as relaxed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.network.draws import Draws
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.kernels import Kernels, NumpyKernels
from lgcn_runtime.network.qr import IncrementalQR, Stagewise

TAU = MU = 0.5  # of γ_L = τ/(L^μ + τ); the paper says only that they lie in (0, 1)
SCN_LEVELS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)  # 1 - r, loosened step by step
_DEAD = 1e-8  # a mean square output under this is within the screening's error of nothing
_EXACT = 1e-26  # a residual with this share of the target's energy is rounding
# A random direction has cos²θ = 1/n. A later pool must do better by so many times that, or else a
# wide search would fill the net with the sharpest nodes, each fitting a few rows' noise.
_CHANCE = 4.0
_TRIES = 8  # nodes in a row that may turn out dependent before growth gives up


@dataclass(frozen=True)
class Recipe:
    """How candidates are drawn and judged, and how output weights follow."""

    scales: tuple[float, ...]
    pool_size: int = 20
    pools: int = 10  # at most so many for one node, and no more than there are scales
    constraint: Literal["angle", "scn", "none"] = "angle"
    refit: bool = True  # all output weights by least squares, or only the new node's
    # False: w and b uniform in ±scale, a scale to a pool. True: each candidate has its own
    # scale/√f, and its slope passes through a training row.
    centred: bool = False
    # So many of a pool's best have their angle measured outside the span of the earlier columns.
    shortlist: int = 0
    # Half of a centred pool are steps along one feature, with these slopes: a threshold in one
    # tag among many is all but never drawn by chance.
    steps: tuple[float, ...] = ()


AUTO = Recipe(scales=(0.5, 1.0, 2.0, 3.5, 6.0), pool_size=64, pools=1, centred=True, shortlist=8)


@dataclass(frozen=True, eq=False)
class Growth:
    """New nodes σ(weights·z + biases) in the order grown, after s starting columns."""

    weights: Floats  # (nodes, f), exact in float32
    biases: Floats  # (nodes,), likewise
    errors: Floats  # (nodes + 1, m): weighted mean square error plus ridge, from 0 nodes on
    rmse: Floats  # (nodes + 1, m): the root of that, without the ridge
    relaxed: NDArray[np.bool_]  # (nodes,): no candidate met the constraint
    pool_cosines: tuple[Floats, ...]  # for each node, cos²θ of the candidates scored in its pool
    _inverse: Floats
    _steps: Floats

    @property
    def falls(self) -> Floats:
        """(nodes, m): what each node took off `errors`."""
        return -np.diff(self.errors, axis=0)

    def beta(self, nodes: int | None = None) -> Floats:
        """(s + nodes, m) output weights of the starting columns and the first `nodes` nodes."""
        size = len(self._steps) - (0 if nodes is None else len(self.biases) - nodes)
        return self._inverse[:size, :size] @ self._steps[:size]


def angle_bound(node: int) -> float:
    """γ_L, for the L-th node counted from 1."""
    return float(TAU / (node**MU + TAU))


def grow(
    z: Floats,
    targets: Floats,
    *,
    max_nodes: int,
    rng: Draws,
    start: Floats | None = None,
    row_weights: Floats | None = None,
    ridge: float = 1e-6,
    start_ridge: Floats | None = None,
    tol: Floats | float = 0.0,
    recipe: Recipe = AUTO,
    kernels: Kernels | None = None,
    on_node: Callable[[int], None] | None = None,
) -> Growth:
    """Grow up to `max_nodes` nodes on (n, f) features towards (n, m) targets.

    Minimises the weighted mean square error plus ridge·‖β‖². `start` is (n, s): columns that are
    fitted before and with the nodes, such as `Model.basis`. `start_ridge` (s,) gives each of them a
    ridge of its own. Growth ends early once every output's RMSE is within `tol`, or when candidates
    add nothing new. All numbers must be finite, and outputs of like size.
    """
    rows = len(z)
    kernels = kernels or NumpyKernels()
    columns = np.zeros((0, rows)) if start is None else start.T
    roots = None if row_weights is None else np.sqrt(row_weights / row_weights.mean())
    goal = targets.T if roots is None else targets.T * roots
    fit = (
        IncrementalQR(goal, len(columns) + max_nodes, kernels)
        if recipe.refit
        else Stagewise(goal, kernels)
    )
    enough = np.maximum(rows * np.square(tol), _EXACT * fit.energy)
    ridges = np.full(len(columns), ridge) if start_ridge is None else start_ridge
    used = [
        fit.append(np.array(column, float) if roots is None else column * roots, rows * own)
        for column, own in zip(columns, ridges, strict=True)
    ]
    search = _Search(z, roots, rows * ridge, recipe, kernels, rng)
    energies, misfits = [fit.energy], [fit.misfit]
    nodes: list[_Candidate] = []
    relaxed: list[bool] = []
    failures = 0
    while len(nodes) < max_nodes and failures < _TRIES and any(unfinished := fit.misfit > enough):
        before = fit.energy
        levels = _levels(recipe, len(nodes) + 1)
        best = search.best(fit, np.where(unfinished, before, np.inf), levels)
        if not fit.append(best.column, rows * ridge):
            failures += 1
            continue
        failures = 0
        energies.append(fit.energy)
        misfits.append(fit.misfit)
        # Screening is approximate, so its verdict is checked against what the node really did.
        held = best.passed and all((fit.energy <= (1 - levels[-1]) * before)[unfinished])
        relaxed.append(not held)
        best.column = np.zeros(0)
        nodes.append(best)
        if on_node:
            on_node(len(nodes))

    kept = np.flatnonzero(used + [True] * len(nodes))
    size = len(columns) + len(nodes)
    inverse, steps = np.zeros((size, size)), np.zeros((size, len(goal)))
    inverse[np.ix_(kept, kept)], steps[kept] = fit.path()
    return Growth(
        weights=np.reshape([node.weights for node in nodes], (len(nodes), z.shape[1])),
        biases=np.array([node.bias for node in nodes]),
        errors=np.array(energies) / rows,
        rmse=np.sqrt(np.array(misfits) / rows),
        relaxed=np.array(relaxed, bool),
        pool_cosines=tuple(node.pool_cosines for node in nodes),
        _inverse=inverse,
        _steps=steps,
    )


def _levels(recipe: Recipe, node: int) -> tuple[float, ...]:
    """The bounds on cos²θ to try for this node, strictest first."""
    if recipe.constraint == "scn":
        return SCN_LEVELS
    return (angle_bound(node) if recipe.constraint == "angle" else 0.0,)


@dataclass
class _Candidate:
    weights: Floats
    bias: float
    column: Floats  # its weighted output on every row
    passed: bool
    pool_cosines: Floats


class _Search:
    """Draws and scores the pools of one training set."""

    def __init__(
        self,
        z: Floats,
        roots: Floats | None,
        penalty: float,
        recipe: Recipe,
        kernels: Kernels,
        rng: Draws,
    ) -> None:
        self._z = np.ascontiguousarray(z.T, np.float64)
        self._roots, self._penalty = roots, penalty
        self._recipe, self._kernels, self._rng = recipe, kernels, rng
        self._scales = np.array(recipe.scales)

    def best(
        self, fit: IncrementalQR | Stagewise, energy: Floats, levels: tuple[float, ...]
    ) -> _Candidate:
        """The candidate at the smallest angle, among those at the strictest level that any meets.

        An output of infinite `energy` is finished, and has no say.
        """
        residual = np.ascontiguousarray(
            fit.residual if self._roots is None else fit.residual * self._roots
        )
        best_rank, rising = -np.inf, np.array(levels[::-1])
        for weights, biases in self._pools():
            cosines = self._screen(residual, weights, biases) / energy
            columns = None
            if self._recipe.shortlist:
                top = np.argsort(-cosines.sum(axis=1), kind="stable")[: self._recipe.shortlist]
                weights, biases = weights[top], biases[top]
                columns = self._columns(weights, biases)
                cosines = fit.falls(columns, self._penalty) / energy
            worst, ranks = cosines[:, 0], cosines[:, 0]
            if len(energy) > 1:
                worst, ranks = cosines[:, np.isfinite(energy)].min(axis=1), cosines.sum(axis=1)
            met = rising.searchsorted(worst, "right")
            ranks = ranks + len(energy) * met  # a level met outweighs any angle
            i = ranks.argmax()
            if ranks[i] > best_rank + _CHANCE / residual.shape[1]:
                best_rank, pool_cosines = ranks[i], worst
                chosen = weights[i : i + 1], biases[i : i + 1]
                column, passed = None if columns is None else columns[i], bool(met[i])
            if met[i] == len(levels):
                break
        column = self._columns(*chosen)[0] if column is None else column
        return _Candidate(chosen[0][0], chosen[1][0], column, passed, pool_cosines)

    def _pools(self) -> Iterator[tuple[Floats, Floats]]:
        """Weights (p, f) and biases (p,), rounded to the float32 that a model file holds."""
        recipe, rng, scales = self._recipe, self._rng, self._scales
        width, rows = self._z.shape
        if len(scales) > recipe.pools and not recipe.centred:
            shuffled = rng.uniform(0, 1, (len(scales) - 1,)).argsort()
            later = 1 + np.sort(shuffled[: recipe.pools - 1])
            scales = scales[np.append(0, later)]
        for scale in scales[: recipe.pools]:
            if recipe.centred:
                drawn = rng.standard_normal((recipe.pool_size, width + 1))
                drawn *= scales[rng.integers(0, len(scales), (len(drawn), 1))] / width**0.5
                if recipe.steps:
                    half = len(drawn) // 2
                    slopes = np.take(recipe.steps, rng.integers(0, len(recipe.steps), (half,)))
                    drawn[:half] = 0
                    drawn[np.arange(half), rng.integers(0, width, (half,))] = slopes
                centres = self._z[:, rng.integers(0, rows, (len(drawn),))]
                drawn[:, -1] = -np.einsum("pf,fp->p", drawn[:, :-1], centres)
            else:
                drawn = rng.uniform(-scale, scale, (recipe.pool_size, width + 1))
            rounded = drawn.astype(np.float32)
            yield rounded[:, :-1].astype(np.float64), rounded[:, -1].astype(np.float64)

    def _screen(self, residual: Floats, weights: Floats, biases: Floats) -> Floats:
        """⟨e,g⟩²/‖g‖², with row weights left out of ‖g‖: (p, m)."""
        dots, sums, squares = self._kernels.screen(self._z, residual, weights, biases)
        rows = residual.shape[1]
        if self._recipe.shortlist:  # a candidate's mean is the largest part that is not new
            squares = np.maximum(squares - sums * sums / rows, 0)
        falls: Floats = dots * dots / (squares + max(self._penalty, _DEAD * rows))[:, None]
        return falls

    def _columns(self, weights: Floats, biases: Floats) -> Floats:
        columns = self._kernels.activate(self._z, weights, biases)
        return columns if self._roots is None else columns * self._roots
