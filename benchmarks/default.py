"""The default method beside ridge, scikit-learn's MLP and LightGBM: error, time and size."""

import pickle
import time
import warnings

import numpy as np
from lightgbm import LGBMRegressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.datasets import load_diabetes, make_friedman1, make_friedman3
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
    "auto": lambda seed: LightGCNetRegressor(random_state=seed, n_jobs=1),
    "ridge": lambda seed: make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 3, 13))),
    "MLP": lambda seed: TransformedTargetRegressor(
        make_pipeline(StandardScaler(), MLPRegressor(random_state=seed)),
        transformer=StandardScaler(),
    ),
    "LightGBM": lambda seed: LGBMRegressor(random_state=seed, n_jobs=1, verbose=-1),
}


def size(name, fitted):
    """Bytes of what prediction needs: the model file, the MLP's weights, or a pickle."""
    if name == "auto":
        return len(encode_model(fitted.model_))
    if name == "MLP":
        net = fitted.regressor_[-1]
        return sum(array.nbytes for array in net.coefs_ + net.intercepts_)
    return len(pickle.dumps(fitted))


def measure(name, seed, data):
    """Test RMSE, processor seconds on one thread, KiB and nodes."""
    inputs, target, test_inputs, test_target = data
    with threadpool_limits(1):
        started = time.process_time()
        fitted = LEARNERS[name](seed).fit(inputs, target)
        seconds = time.process_time() - started
        error = sets.rmse(fitted.predict(test_inputs), test_target)
    return error, seconds, size(name, fitted) / 1024, getattr(fitted, "n_nodes_", 0)


def compare(folder, seeds):
    """Mean figures by set and learner."""
    results = {}
    for problem in (*sets.PUBLIC, "gt_2011"):
        cases = list(sets.splits(folder, problem, seeds))
        results[problem] = {
            name: np.mean([measure(name, *case) for case in cases], axis=0) for name in LEARNERS
        }
    results["geometric mean"] = {
        name: [sets.geometric_mean(row[name][i] for row in results.values()) for i in range(3)]
        for name in LEARNERS
    }
    return results


def on_other_sets(folder, seeds):
    """Sets that played no part in choosing the method's constants."""
    tables = {
        "diabetes": np.column_stack(load_diabetes(return_X_y=True)),
        "Friedman 1": np.column_stack(make_friedman1(3000, noise=1, random_state=0)),
        "Friedman 3": np.column_stack(make_friedman3(3000, noise=0.1, random_state=0)),
        "debutanizer, shuffled": np.loadtxt(folder / "debutanizer_data.txt"),
        "gt_2015": sets.load(folder, "gt_2015"),
    }
    ratios = {}
    for problem, table in tables.items():
        cases = [(s, sets.split(sets.unit_range(table), int(0.7 * len(table)), s)) for s in seeds]
        own, peer = ([measure(name, *case)[0] for case in cases] for name in ("auto", "LightGBM"))
        ratios[problem] = np.mean(own) / np.mean(peer)
    ratios["geometric mean"] = sets.geometric_mean(ratios.values())
    rows = [[name, f"{ratio:.2f}"] for name, ratio in ratios.items()]
    sets.print_table("Sets that it was not tuned on", ["Set", "RMSE over LightGBM's"], rows)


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
    for index, title in enumerate(("Test RMSE", "Processor seconds to fit", "Size, KiB")):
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
    on_other_sets(args.data, range(args.seeds))
    on_the_mill()


if __name__ == "__main__":
    main()
