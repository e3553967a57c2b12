"""A grid search on a local Dask cluster, held to the same search in this process."""

import joblib
import numpy as np
from dask.distributed import Client, LocalCluster
from sklearn.datasets import make_friedman1
from sklearn.model_selection import GridSearchCV

from lgcn_trainer import LightGCNetRegressor


def scores():
    grid = {"method": ["auto", "lightgcnet-ii"], "max_nodes": [5, 20]}
    search = GridSearchCV(
        LightGCNetRegressor(random_state=0, n_jobs=1), grid, cv=3, error_score="raise"
    )
    search.fit(*make_friedman1(1000, noise=1.0, random_state=0))
    return search.best_params_, search.cv_results_["mean_test_score"]


def main():
    _, here = scores()
    options = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask", n_jobs=-1):
            best, there = scores()
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    print(f"Best: {best}, R² {there.max():.3f}. Tasks on each worker: {list(tasks.values())}.")
    if not np.array_equal(here, there) or not any(tasks.values()):
        raise SystemExit(f"the cluster gave {there}, and this process {here}")
    print("The scores equal those computed in this process.")


if __name__ == "__main__":
    main()
