"""The paper's kinds of plots, from the runs of `benchmarks.paper`."""

import numpy as np
from matplotlib.figure import Figure

from lgcn_runtime.network.growth import angle_bound

_USEFUL_RMSE = 0.05  # the paper's tolerance


def draw(function, grinding, path):
    """`function` and `grinding` hold each method's runs."""
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    (error, seconds, used), (angles, density, boxes) = figure.subplots(2, 3)
    for method, runs in function.items():
        error.semilogy(_mean([run.growth.rmse[:, 0] for run in runs]), label=method)
        seconds.plot(1e3 * _mean([run.seconds for run in runs]), label=method)
        shares = [np.mean(run.growth.rmse[:-1, 0] > _USEFUL_RMSE) for run in runs]
        used.bar(method, np.mean(shares))
    error.set(title="Test function: error", xlabel="Nodes", ylabel="Training RMSE")
    error.legend()
    seconds.set(title="Test function: time", xlabel="Nodes", ylabel="Milliseconds")
    used.set(title=f"Test function: nodes used to reach {_USEFUL_RMSE}", ylabel="Share of 200")

    pools = function["lightgcnet-ii"][0].growth.pool_cosines[:30]
    nodes = np.arange(1, len(pools) + 1)
    degrees = _degrees(pools)
    angles.plot(nodes, degrees, ".", color="silver")
    angles.plot(nodes, degrees.min(axis=1), "o", color="C3", label="chosen")
    angles.plot(nodes, _degrees([angle_bound(node) for node in nodes]), "k--", label="constraint")
    angles.set(title="lightgcnet-ii: angles in each node's pool", xlabel="Node", ylabel="Degrees")
    angles.legend()

    for runs in grinding.values():
        errors = np.concatenate([run.errors for run in runs])
        density.hist(errors, bins=80, range=(-1, 1), density=True, histtype="step")
    density.set(title="Simulated grinding: test errors", xlabel="Error", ylabel="Density")
    boxes.boxplot([[run.rmse for run in runs] for runs in grinding.values()])
    boxes.set(title="Simulated grinding: seeds", ylabel="Test RMSE", xticklabels=list(grinding))
    figure.savefig(path, dpi=80, metadata={"Software": None})


def _mean(curves):
    shortest = min(map(len, curves))
    return np.mean([curve[:shortest] for curve in curves], axis=0)


def _degrees(squared_cosines):
    return np.degrees(np.arccos(np.sqrt(np.minimum(squared_cosines, 1))))
