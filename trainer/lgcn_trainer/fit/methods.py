"""From the rows of a data set to a `Model`, by any method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lgcn_runtime.base.records import Variable
from lgcn_runtime.network.growth import Growth, grow
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model, moment_root
from lgcn_runtime.network.modelfile import MAX_NODES
from lgcn_runtime.version import __version__
from lgcn_trainer.base import linear
from lgcn_trainer.base.threads import Team
from lgcn_trainer.fit import auto
from lgcn_trainer.fit.kernels import NumbaKernels
from lgcn_trainer.fit.polish import Net, moments, solve_beta
from lgcn_trainer.fit.settings import Settings
from lgcn_trainer.prepare.features import Features, Rows, standard_scaling, thinned
from lgcn_trainer.prepare.lags import usual_period
from lgcn_trainer.prepare.training_set import TrainingSet

_PAPER_NODES = 100
_PAPER_RIDGE = 3e-5  # without it, nearly dependent nodes get huge output weights
_CHOOSING_ROWS = 12000  # choices are made on so many rows at most; output weights use them all
_TYPICAL_ROWS = 4000  # with a lab value or not, for the scaling and `moment_root`


@dataclass(frozen=True, eq=False)
class Fit:
    """A model whose `held_out_rmse` is still its training error, and `linear_rmse` from folds."""

    model: Model
    error_by_nodes: Floats  # "auto": on its validation blocks; otherwise on the training rows
    linear_targets: tuple[str, ...] = ()  # those that "auto" gave no nodes
    growth: Growth | None = None  # the paper's methods: in targets scaled to [-1, 1]


def fit_model(
    prepared: TrainingSet,
    settings: Settings,
    team: Team,
    on_share: Callable[[float], None] = lambda share: None,
) -> Fit:
    """Fit on the screened rows. `on_share` hears how much of the work is done, from 0 to 1."""
    job = _Job(prepared, settings, team, on_share)
    return job.by_auto() if settings.method == "auto" else job.by_paper()


@dataclass(frozen=True, eq=False)
class _Target:
    """One target's sample, standardised, with its linear model."""

    values: Floats  # (n,) the whole column, in its own unit
    rows: Rows
    mean: float
    spread: float
    z: Floats
    y: Floats
    baseline: linear.Ridge
    line: Net


class _Job:
    def __init__(
        self,
        prepared: TrainingSet,
        settings: Settings,
        team: Team,
        on_share: Callable[[float], None],
    ) -> None:
        dataset, screened, features = prepared.dataset, prepared.screened, prepared.features
        self._dataset, self._screened, self._features = dataset, screened, features
        self._settings, self._team, self._on_share = settings, team, on_share
        self._kernels = NumbaKernels(team)
        self._rng = np.random.default_rng(settings.seed)
        self._rows = screened.any_target()
        self._linear_rmse: list[float] = []
        self._sample = features.at(thinned(screened.ordinary, _TYPICAL_ROWS))
        self._offset, self._scale, self._varies = standard_scaling(self._sample)

    def by_auto(self) -> Fit:
        settings, outputs = self._settings, len(self._screened.rows)
        plan = replace(settings.plan, recipe=settings.recipe(), ridge=settings.ridge)
        timed = self._dataset.times is not None
        if settings.max_nodes is None:
            each = auto.default_nodes(len(self._scale))
            # A device goes on learning every output weight, so a plant's model stays small.
            rooms = [min(each if timed else 2 * each, MAX_NODES // outputs)] * outputs
            budgets = [min(each, room) for room in rooms]
        else:
            rooms = budgets = [(settings.max_nodes + i) // outputs for i in range(outputs)][::-1]

        def report(index: int, nodes: int) -> None:
            self._on_share((index + 0.8 * nodes / budgets[index]) / outputs)

        lines, nets, curves = [], [], []
        for index, budget in enumerate(budgets):
            target = self._target(index, plan.ridge)
            chosen, curve = auto.select(
                target.z,
                target.y,
                target.baseline,
                timed=timed,
                max_nodes=budget if self._varies.any() else 0,
                room=rooms[index],
                tol=auto.EXACT_ENOUGH if settings.tol is None else settings.tol / target.spread,
                plan=plan,
                rng=self._rng,
                team=self._team,
                on_nodes=partial(report, index),
            )
            lines.append(self._last_line(target))
            parts = [(c.share, self._last_solve(target, c.net, c.penalties)) for c in chosen]
            nets.append(Net.blend([(1 - sum(c.share for c in chosen), lines[-1]), *parts]))
            curves.append(curve * target.spread)

        linear_end = 1 + len(self._scale)
        ends = linear_end + np.cumsum([len(net.biases) for net in nets])
        beta = np.zeros((ends[-1], outputs))
        for index, (net, end) in enumerate(zip(nets, ends, strict=True)):
            beta[:linear_end, index] = net.beta[:linear_end]
            beta[end - len(net.biases) : end, index] = net.beta[linear_end:]
        weights = np.vstack([net.weights for net in nets])
        model = self._model(weights, np.concatenate([net.biases for net in nets]), beta, lines)
        longest = max(map(len, curves))
        padded = [np.pad(curve, (0, longest - len(curve)), "edge") for curve in curves]
        names = zip(self._dataset.target_names, nets, strict=True)
        return Fit(model, np.transpose(padded), tuple(n for n, net in names if not len(net.biases)))

    def by_paper(self) -> Fit:
        settings, rows = self._settings, self._screened.every_target()
        z = np.empty((len(self._scale), len(rows)))
        for some, features in self._features.blocks(rows):
            z[:, rows.searchsorted(some[0]) :][:, : len(some)] = features.T
        offset, scale = _to_unit_range(z)
        y = np.ascontiguousarray(self._dataset.targets[rows].T)
        middle, half = _to_unit_range(y)
        budget = _PAPER_NODES if settings.max_nodes is None else settings.max_nodes
        growth = grow(
            z.T,
            y.T,
            max_nodes=budget,
            rng=self._rng,
            ridge=_PAPER_RIDGE if settings.ridge is None else settings.ridge,
            tol=(settings.tol or 0) / half,
            recipe=settings.recipe(),
            kernels=self._kernels,
            on_node=lambda nodes: self._on_share(nodes / budget),
        )
        del z
        lines = []
        for index in range(len(y)):
            beta = self._last_line(self._target(index, None)).beta
            slopes = beta[1:] / self._scale
            constant = beta[0] + slopes @ (offset - self._offset)
            lines.append(Net.linear(np.append(constant, slopes * scale)))
        self._offset, self._scale = offset, scale
        beta = np.vstack([middle, np.zeros((len(scale), len(y))), growth.beta() * half])
        model = self._model(growth.weights, growth.biases, beta, lines, growth.rmse[-1] * half)
        return Fit(model, growth.rmse * half, growth=growth)

    def _z(self, features: Floats) -> Floats:
        return (features - self._offset) / self._scale * self._varies

    def _target(self, index: int, ridge: float | None) -> _Target:
        rows, values = self._screened.rows[index], self._dataset.targets[:, index]
        sample = thinned(rows, _CHOOSING_ROWS)
        z, y = self._z(self._features.at(sample)), values[sample]
        mean, spread = float(y.mean()), float(y.std()) or 1.0
        y = (y - mean) / spread
        if self._dataset.times is None:
            order = self._rng.permutation(len(y))
            z, y = z[order], y[order]
        regressions = linear.robust_regressions(z, y)[0]
        ridges = linear.RIDGES if ridge is None else np.array([max(ridge, 1e-12)])
        baseline = regressions.best(np.arange(z.shape[1]), ridges)
        line = Net.linear(regressions.beta(baseline.ridge))
        self._linear_rmse.append(spread * float(np.sqrt(np.mean(baseline.errors**2))))
        return _Target(values, rows, mean, spread, z, y, baseline, line)

    def _last_line(self, target: _Target) -> Net:
        penalties = np.repeat([0, target.baseline.ridge], [1, len(self._scale)])
        return self._last_solve(target, target.line, penalties)

    def _last_solve(self, target: _Target, net: Net, penalties: Floats) -> Net:
        """Round the hidden weights as the file does, and fit β in the target's unit to all rows."""
        weights, biases = (
            array.astype(np.float32).astype(np.float64)
            for array in (net.weights * self._varies, net.biases)
        )
        net = Net(weights, biases, net.beta)
        sampled = net.basis(np.ascontiguousarray(target.z.T), self._kernels)
        limit = linear.spike_limit(target.y - net.beta @ sampled)
        products = np.zeros((len(net.beta), len(net.beta) + 1))
        for rows, features in self._features.blocks(target.rows):
            basis = net.basis(np.ascontiguousarray(self._z(features).T), self._kernels)
            y = (target.values[rows] - target.mean) / target.spread
            products += moments(basis, y, linear.spike_weights(y - net.beta @ basis, limit))
        beta = solve_beta(products, penalties * len(target.rows)) * target.spread
        beta[0] += target.mean
        return replace(net, beta=beta)

    def _model(
        self,
        weights: Floats,
        biases: Floats,
        beta: Floats,
        lines: list[Net],
        training_rmse: Floats | None = None,
    ) -> Model:
        dataset, screened = self._dataset, self._screened

        def variable(name: str, low: float, high: float) -> Variable:
            return Variable(name, dataset.units.get(name, ""), float(low), float(high))

        seen = [dataset.targets[rows, index] for index, rows in enumerate(screened.rows)]
        unknown = np.zeros(len(seen))
        model = Model(
            inputs=tuple(map(variable, dataset.input_names, screened.low, screened.high)),
            targets=tuple(
                map(variable, dataset.target_names, map(np.min, seen), map(np.max, seen))
            ),
            history=self._features.history,
            delays=self._features.delays,
            period=usual_period(dataset.times),
            offset=self._offset,
            scale=self._scale,
            weights=weights,
            biases=biases,
            beta=beta,
            linear_beta=np.transpose([line.beta for line in lines]),
            moment_root=np.eye(len(beta)),
            training_rmse=unknown,
            held_out_rmse=unknown,
            linear_rmse=np.array(self._linear_rmse),
            provenance={
                "method": self._settings.method,
                "seed": self._settings.seed,
                "rows": len(self._rows),
                "kernels": "numba",
                "lightgcnet": __version__,
            },
        )
        if training_rmse is None:
            estimates = estimate(model, self._features, self._rows, self._team)[0]
            training_rmse = rmse(estimates, screened.targets_at(dataset, self._rows))
        z = np.ascontiguousarray(((self._sample - self._offset) / self._scale).T)
        return replace(
            model,
            moment_root=moment_root(Net(weights, biases, beta).basis(z, self._kernels).T),
            training_rmse=training_rmse,
            held_out_rmse=training_rmse,
        )


def estimate(model: Model, features: Features, rows: Rows, team: Team) -> tuple[Floats, Floats]:
    """The model's estimates at `rows`, and its linear regression's."""
    kernels, linear_end = NumbaKernels(team), len(model.linear_beta)
    own, plain = [], []
    for _, block in features.blocks(rows):
        z = np.ascontiguousarray(((block - model.offset) / model.scale).T)
        hidden = kernels.activate(z, model.weights, model.biases)
        own.append(model.beta[0] + z.T @ model.beta[1:linear_end])
        own[-1] += hidden.T @ model.beta[linear_end:]
        plain.append(model.linear_beta[0] + z.T @ model.linear_beta[1:])
    return np.vstack(own), np.vstack(plain)


def rmse(estimates: Floats, actual: Floats) -> Floats:
    """Of each column, over the rows where `actual` is not NaN."""
    errors: Floats = np.sqrt(np.nanmean(np.square(estimates - actual), axis=0))
    return errors


def _to_unit_range(columns: Floats) -> tuple[Floats, Floats]:
    """Scale each row of `columns` to [-1, 1], in place. Gives the offsets and scales."""
    low, high = columns.min(axis=1), columns.max(axis=1)
    offset, scale = (low + high) / 2, (high - low) / 2
    scale = np.where(scale > 1e-11 * np.abs(offset), scale, np.maximum(1, np.abs(offset)))
    columns -= offset[:, None]
    columns /= scale[:, None]
    return offset, scale
