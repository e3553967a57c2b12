"""Repeats the paper's experiments with its settings, and prints our figures beside its own."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import paper_plots
from benchmarks import regression_sets as sets
from lgcn_runtime.network.growth import Growth
from lgcn_sim.process import simulate
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.base.threads import team
from lgcn_trainer.fit.methods import fit_model
from lgcn_trainer.fit.settings import Settings
from lgcn_trainer.prepare.screening import unscreened
from lgcn_trainer.prepare.training_set import training_set

METHODS = ("cfn-rw", "scn", "lightgcnet-i", "lightgcnet-ii")  # the paper has TIC where we have scn
TOLERANCE = 0.05
REPRODUCED = 1.05  # our figure is at most this multiple of the paper's


@dataclass(frozen=True)
class Setup:
    fixed_scale: float  # for cfn-rw
    scales: tuple[float, float, float]  # first, step, last
    max_nodes: int
    printed: tuple[float | None, ...]  # the paper's test RMSE, in the order of METHODS


SETUPS = {
    "function": Setup(150, (150, 10, 200), 200, (None, None, 0.1, 0.0008)),
    "wine": Setup(0.5, (0.5, 0.1, 5), 100, (0.308, 0.159, 0.285, 0.155)),
    "ANACALT": Setup(1, (0.5, 0.1, 5), 150, (0.376, 0.234, 0.409, 0.284)),
    "delta ailerons": Setup(1, (1, 10, 100), 100, (0.149, 0.085, 0.085, 0.082)),
    "plastic": Setup(0.5, (0.5, 10, 200), 100, (0.559, 0.309, 0.348, 0.297)),
    "compactiv": Setup(0.5, (1, 10, 50), 100, (0.760, 0.106, 0.688, 0.100)),
    "grinding": Setup(150, (150, 1, 500), 100, (None, None, 0.114, 0.045)),
}
LEVELS = (0.01, 0.02, 0.03, 0.04, 0.1)
PRINTED_NODES = {
    "cfn-rw": (None,) * 5,
    "scn": (45.21, 36.33, 28.0, 18.0, 10.67),
    "lightgcnet-i": (None, None, None, None, 173.33),
    "lightgcnet-ii": (41.33, 32.33, 23.33, 15.0, 9.33),
}
PRINTED_POOLS = {
    10: (0.2084, 0.0011),
    20: (0.1852, 0.0011),
    30: (0.2381, 0.0004),
    50: (0.211, 0.0008),
}


@dataclass(frozen=True)
class Run:
    errors: np.ndarray  # on each test row
    growth: Growth
    seconds: np.ndarray  # from the start to each node

    @property
    def rmse(self):
        return sets.rmse(self.errors, 0)


def run(name, method, seed, data, pool_size=20):
    setup, (inputs, target, test_inputs, test_target) = SETUPS[name], data
    first, step, last = setup.scales
    scales = np.arange(first, last + step / 100, step)
    settings = Settings(
        method,
        seed=seed,
        max_nodes=setup.max_nodes,
        pool_size=pool_size,
        scales=(setup.fixed_scale,) if method == "cfn-rw" else tuple(scales),
        tol=None if name == "function" else TOLERANCE,  # the paper's plots go far below its 0.05
    )
    names = tuple(f"c{index}" for index in range(inputs.shape[1]))
    dataset = Dataset(None, inputs, target[:, None], names, ("y",))
    stamps = [time.perf_counter()]
    with team(1) as threads:
        fit = fit_model(
            training_set(dataset, unscreened(dataset)),
            settings,
            threads,
            lambda _: stamps.append(time.perf_counter()),
        )
    errors = fit.model.predict(test_inputs) - test_target
    return Run(errors, fit.growth, np.array(stamps[1:]) - stamps[0])


def problems(folder, name, seeds):
    if name != "grinding":
        return list(sets.splits(folder, name, seeds))
    _, tags, size = simulate(100, seed=0)
    train, test = np.split(sets.unit_range(np.column_stack([tags, size])[:25000]), [20000])
    return [(seed, (train[:, :-1], train[:, -1], test[:, :-1], test[:, -1])) for seed in seeds]


def beside(ours, printed, digits=3):
    """Our figure, then the paper's in brackets, and a star if that is not reproduced."""
    shown = "-" if ours is None else f"{ours:.{digits}g}"
    if printed is None:
        return shown
    missed = ours is None or ours > REPRODUCED * printed
    return f"{shown} ({printed:g})" + (" \\*" if missed else "")


def nodes_to(level, runs):
    """The mean, if every run reaches that training RMSE."""
    reached = [np.flatnonzero(each.growth.rmse[:, 0] <= level) for each in runs]
    return np.mean([nodes[0] for nodes in reached]) if all(map(len, reached)) else None


def main():
    parser = sets.parser(__doc__, seeds=30)
    parser.add_argument("--plots", type=Path, default=Path("build"), help="folder for paper.png")
    args = parser.parse_args()
    seeds = range(args.seeds)
    function = problems(args.data, "function", seeds)
    run("function", "lightgcnet-ii", *function[0])  # compiles the kernels
    runs, rows = {}, []
    for name, setup in SETUPS.items():
        cases = problems(args.data, name, seeds)
        runs[name] = {method: [run(name, method, *case) for case in cases] for method in METHODS}
        errors = [[each.rmse for each in runs[name][method]] for method in METHODS]
        relaxed = np.concatenate([each.growth.relaxed for each in runs[name]["lightgcnet-ii"]])
        means = map(beside, np.mean(errors, axis=1), setup.printed)
        rows.append(
            [name, *means, f"{max(errors[-1]) / np.mean(errors[-1]):.2f}", f"{relaxed.mean():.0%}"]
        )

    print(f"Means of {args.seeds} seeds. In brackets: the paper's figure (beside scn, its TIC).")
    print(f"* marks a figure that is not reproduced: ours is over {REPRODUCED} times the paper's.")
    sets.print_table("Test RMSE", ["Set", *METHODS, "II: worst seed / mean", "II: relaxed"], rows)
    rows = [
        [
            method,
            *map(beside, [nodes_to(level, runs["function"][method]) for level in LEVELS], printed),
        ]
        for method, printed in PRINTED_NODES.items()
    ]
    sets.print_table("Test function: nodes to each training RMSE", ["Method", *LEVELS], rows)
    rows = []
    for size, printed in PRINTED_POOLS.items():
        errors = [
            [run("function", method, *case, size).rmse for case in function]
            for method in METHODS[2:]
        ]
        rows.append([size, *map(beside, np.mean(errors, axis=1), printed)])
    sets.print_table("Test function: test RMSE by pool size", ["Pool", *METHODS[2:]], rows)
    args.plots.mkdir(parents=True, exist_ok=True)
    paper_plots.draw(runs["function"], runs["grinding"], args.plots / "paper.png")
    print(f"\nPlots: {args.plots / 'paper.png'}")


if __name__ == "__main__":
    main()
