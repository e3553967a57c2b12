"""The device beside what an engineer could build in a day, each with a lab bias.

Each rival gets the training rows, the same lab results at the same times, and the averages that
the trainer chose. Its settings and the gain of its bias are the best of a grid on the very rows
that are scored, stream by stream. That flatters the rivals: the device has one set of defaults.
"""

import argparse
import warnings
from functools import partial

import lightgbm
import numpy as np
from river import forest
from sklearn.cross_decomposition import PLSRegression

from benchmarks import learning, streams
from benchmarks.regression_sets import print_table
from lgcn_runtime.network.history import with_history
from lgcn_sim.process import SCENARIOS

BIAS_GAINS = 0.0, 0.1, 0.3, 0.6, 1.0
PLS_WINDOWS, PLS_COMPONENTS, PLS_EVERY = (100, 400, 2000), (2, 5, 12), 10
TREE_WINDOWS, TREE_EVERY = (400, 4000), 100
FOREST_ROWS = 1000  # of training, since it forgets anyway


class Task:
    """Standardised rows; those with a target that is known first, then the scored ones."""

    def __init__(self, stream, model):
        data, start = stream.measured, stream.train_rows
        rows = with_history(data.inputs, np.diff(data.times, prepend=data.times[0]), model.history)
        self.z = (rows - rows[:start].mean(axis=0)) / (rows[:start].std(axis=0) + 1e-9)
        self.y, self.start = data.targets[:, 0], start
        self.trained = np.flatnonzero(np.isfinite(self.y[:start]))
        self.sampled = np.arange(start, len(rows) - stream.lab_delay, stream.lab_every)
        stride = max(stream.lab_every // 16, 1)  # the mill has hundreds of rows to a result
        self.scored = np.union1d(np.arange(start, len(rows), stride), self.sampled)
        # How many results have arrived by each scored row.
        self.known = (self.sampled + stream.lab_delay).searchsorted(self.scored, "right")
        self.truth = stream.truth[self.scored, 0]

    def labelled(self, results, most):
        return np.concatenate([self.trained, self.sampled[:results]])[-most:]

    def refitted(self, fit, every, window):
        """`fit` gives a function from rows to estimates, a column for each setting.

        Gives those estimates, and each model's own for the results that it goes on to meet.
        """
        estimates, at_results = [], []
        for first in range(0, len(self.sampled) + 1, every):
            rows = self.labelled(first, window)
            predict = fit(self.z[rows], self.y[rows])
            own = self.scored[(self.known >= first) & (self.known < first + every)]
            found = predict(self.z[np.concatenate([own, self.sampled[first : first + every]])])
            estimates.append(found[: len(own)])
            at_results.append(found[len(own) :])
        return np.vstack(estimates), np.vstack(at_results)

    def best_rmse(self, runs):
        best = np.inf
        for estimates, at_results in runs:
            errors = self.y[self.sampled, None] - at_results
            for gain in BIAS_GAINS:
                biases = np.zeros((len(errors) + 1, errors.shape[1]))
                for index, error in enumerate(errors):
                    biases[index + 1] = biases[index] + gain * (error - biases[index])
                missed = estimates + biases[self.known] - self.truth[:, None]
                best = min(best, np.sqrt(np.mean(missed**2, axis=0)).min())
        return best


def fit_pls(z, y):
    most = min(max(PLS_COMPONENTS), z.shape[1])
    pls = PLSRegression(most, scale=False).fit(z, y)
    slopes = np.cumsum(pls.x_rotations_ * pls.y_loadings_, axis=1)
    slopes = slopes[:, [min(count, most) - 1 for count in PLS_COMPONENTS]]
    return lambda rows: y.mean() + (rows - z.mean(axis=0)) @ slopes


def fit_trees(z, y):
    options = {"num_leaves": 15, "learning_rate": 0.08, "max_bin": 63, "feature_fraction": 0.5}
    options |= {"num_threads": 1, "verbose": -1}
    booster = lightgbm.train(options, lightgbm.Dataset(z, y), 100)
    return lambda rows: np.column_stack([booster.predict(rows, num_iteration=n) for n in (30, 100)])


def moving_pls(task):
    return task.best_rmse(map(partial(task.refitted, fit_pls, PLS_EVERY), PLS_WINDOWS))


def refitted_trees(task):
    every = min(TREE_EVERY, len(task.sampled) // 8)
    return task.best_rmse(map(partial(task.refitted, fit_trees, every), TREE_WINDOWS))


def adaptive_forest(task):
    return task.best_rmse(_forest(task, leaves) for leaves in ("mean", "adaptive"))


def _forest(task, leaves):
    trees = forest.ARFRegressor(leaf_prediction=leaves, seed=0)
    centre, scale = task.y[task.trained].mean(), task.y[task.trained].std()

    def learn(row):
        trees.learn_one(dict(enumerate(task.z[row].tolist())), (task.y[row] - centre) / scale)

    for row in task.trained[-FOREST_ROWS:]:
        learn(row)
    estimates, learned = [], 0
    for row, known in zip(task.scored, task.known, strict=True):
        for sampled in task.sampled[learned:known]:
            learn(sampled)
        learned = known
        estimates.append(
            [centre + scale * trees.predict_one(dict(enumerate(task.z[row].tolist())))]
        )
    return np.array(estimates), np.array(estimates)[task.scored.searchsorted(task.sampled)]


def errors_on(stream, model):
    task, outcome = Task(stream, model), learning.run(stream, model)
    simple = [
        learning.rms(outcome.estimates[name][task.scored - task.start, 0] - task.truth)
        for name in ("device", "hold_last_lab", "linear_bias")
    ]
    return np.array([*simple, moving_pls(task), refitted_trees(task), adaptive_forest(task)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    learning.add_stream_options(parser)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    found = {each.name: errors_on(each, learning.trained(each)) for each in learning.real(args)}
    mills = [streams.mill(scenario, 0) for scenario in SCENARIOS]
    model = learning.trained(mills[0])
    found |= {f"simulated mill, {each.name}": errors_on(each, model) for each in mills}
    rows = [
        [name, f"{errors[0]:.4g}", *(f"{each / errors[0]:.2f}" for each in errors[1:])]
        for name, errors in found.items()
    ]
    header = ["Stream", "Device's RMSE", "Hold last lab", "Linear + bias", "Moving-window PLS"]
    header += ["LightGBM, refitted", "Adaptive forest"]
    print_table("Each rival's RMSE over the device's; under 1 is a loss", header, rows)


if __name__ == "__main__":
    main()
