"""The default method beside ridge, scikit-learn's MLP and LightGBM: error, time and size."""

import os
import pickle
import time
import warnings

import numpy as np
from lightgbm import LGBMRegressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import RidgeCV
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from benchmarks import regression_sets as sets
from lgcn_runtime.network.modelfile import encode_model
from lgcn_sim import process
from lgcn_trainer import LightGCNetRegressor
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.training import train

LEARNERS = {
    "auto": lambda seed, threads: LightGCNetRegressor(random_state=seed, n_jobs=threads),
    "ridge": lambda seed, threads: make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 3, 13))),
    "MLP": lambda seed, threads: TransformedTargetRegressor(
        make_pipeline(StandardScaler(), MLPRegressor(random_state=seed)),
        transformer=StandardScaler(),
    ),
    "LightGBM": lambda seed, threads: LGBMRegressor(random_state=seed, n_jobs=threads, verbose=-1),
}


def size(name, fitted):
    """Bytes of what prediction needs: the model file, the MLP's weights, or a pickle."""
    if name == "auto":
        return len(encode_model(fitted.model_))
    if name == "MLP":
        net = fitted.regressor_[-1]
        return sum(array.nbytes for array in net.coefs_ + net.intercepts_)
    return len(pickle.dumps(fitted))


def measure(name, seed, data, threads):
    """Test RMSE, seconds, KiB and nodes."""
    inputs, target, test_inputs, test_target = data
    with threadpool_limits(threads):
        started = time.perf_counter()
        fitted = LEARNERS[name](seed, threads).fit(inputs, target)
        seconds = time.perf_counter() - started
        error = sets.rmse(fitted.predict(test_inputs), test_target)
    return error, seconds, size(name, fitted) / 1024, getattr(fitted, "n_nodes_", 0)


def compare(folder, seeds):
    """Mean figures by set and learner, each learner with the threads that suit it on that set."""
    results = {}
    for problem in (*sets.PUBLIC, "gt_2011"):
        first, *others = sets.splits(folder, problem, seeds)
        results[problem] = {}
        for name in LEARNERS:
            tried = {threads: measure(name, *first, threads) for threads in {1, os.cpu_count()}}
            best = min(tried, key=lambda threads: tried[threads][1])
            figures = [tried[best], *(measure(name, *case, best) for case in others)]
            results[problem][name] = np.mean(figures, axis=0)
    results["geometric mean"] = {
        name: [sets.geometric_mean(row[name][i] for row in results.values()) for i in range(3)]
        for name in LEARNERS
    }
    return results


def on_the_function():
    rows = []
    for label, options in (("defaults", {}), ("tol=0.01", {"tol": 0.01})):
        errors, nodes = [], []
        for seed, (x, y, test_x, test_y) in sets.splits(None, "function", range(30)):
            fitted = LightGCNetRegressor(random_state=seed, **options).fit(x, y)
            errors.append(sets.rmse(fitted.predict(test_x), test_y))
            nodes.append(fitted.n_nodes_)
        rows.append(
            [
                label,
                f"{np.mean(errors):.2g}",
                f"{max(errors):.2g}",
                f"{np.mean(nodes):.1f}",
                max(nodes),
            ]
        )
    sets.print_table("Test function, 30 seeds", ["auto", "RMSE", "Worst", "Nodes", "Most"], rows)


def on_the_mill():
    times, tags, truth = process.simulate(7 * 24, seed=0)
    measured = truth + np.random.default_rng(0).normal(0, process.LAB.noise, len(truth))
    names = tuple(tag.name for tag in process.TAGS)
    rows = []
    for label, every in (("every row", 1), ("every 30 min", 129)):
        lab = np.where(np.arange(len(truth)) % every == 0, measured, np.nan)
        model = train(Dataset(times, tags, lab[:, None], names, ("PS",))).model
        errors = (f"{error[0]:.3f}" for error in (model.held_out_rmse, model.linear_rmse))
        rows.append([label, *errors, model.nodes, len(model.history), len(encode_model(model))])
    header = ["PS known", "Held-out RMSE", "Linear", "Nodes", "Time constants", "Bytes"]
    sets.print_table("Simulated mill, 7 days", header, rows)


def main():
    args = sets.parser(__doc__, seeds=5).parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.filterwarnings("ignore", "X does not have valid feature names")
    on_the_function()
    results = compare(args.data, range(args.seeds))
    for index, title in enumerate(("Test RMSE", "Seconds to fit", "Size, KiB")):
        rows = [[name, *(f"{v[index]:.3g}" for v in row.values())] for name, row in results.items()]
        sets.print_table(f"{title}, {args.seeds} seeds", ["Set", *LEARNERS], rows)
    means = results.pop("geometric mean")
    worst = max(row["auto"][0] / row["ridge"][0] for row in results.values())
    print(
        f"\nauto's RMSE is {means['auto'][0] / means['MLP'][0]:.3f} of the MLP's, "
        f"{means['auto'][0] / means['LightGBM'][0]:.3f} of LightGBM's, and at worst {worst:.3f} of "
        f"ridge's. It fits {means['MLP'][1] / means['auto'][1]:.1f} times as fast as the MLP.\n"
        "Nodes: " + ", ".join(f"{name} {row['auto'][3]:.0f}" for name, row in results.items())
    )
    on_the_mill()


if __name__ == "__main__":
    main()
