import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from sklearn.datasets import make_friedman1
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from threadpoolctl import threadpool_info, threadpool_limits

from lgcn_runtime import load_model
from lgcn_runtime.network.model import sigmoid
from lgcn_runtime.network.modelfile import encode_model
from lgcn_trainer import LightGCNetRegressor
from lgcn_trainer.fit.settings import METHODS


def rmse(estimates, actual):
    return np.sqrt(np.mean(np.square(estimates - actual), axis=0))


def two_peaks(rows, seed):
    x = np.random.default_rng(seed).uniform(0, 1, (rows, 1))
    y = 1 / ((x - 0.3) ** 2 + 0.01) + 1 / ((x - 0.9) ** 2 + 0.04) - 6
    return x, (y[:, 0] - 50.84) / 45.66  # about [-1, 1]


@pytest.mark.parametrize("method", METHODS)
def test_scikit_learns_checks_pass(method):
    check_estimator(LightGCNetRegressor(method, max_nodes=30), on_skip=None)


def test_it_is_searched_inside_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), LightGCNetRegressor(random_state=0))
    search = GridSearchCV(pipeline, {"lightgcnetregressor__max_nodes": [0, 6]}, cv=2)
    search.fit(*make_friedman1(400, random_state=0))
    assert search.best_params_ == {"lightgcnetregressor__max_nodes": 6}
    assert search.best_score_ > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_auto_fits_the_papers_function_with_twelve_nodes(seed):
    fitted = LightGCNetRegressor(random_state=seed).fit(*two_peaks(2000, seed))
    x, y = two_peaks(400, 99)
    assert fitted.n_nodes_ <= 12
    assert rmse(fitted.predict(x), y) < 0.01


def test_the_papers_methods_rank_as_in_the_paper():
    x, y = two_peaks(400, 99)

    def error(method):
        scales = [150] if method == "cfn-rw" else range(150, 201, 10)
        estimator = LightGCNetRegressor(method, max_nodes=200, scales=scales, random_state=0)
        return rmse(estimator.fit(*two_peaks(2000, 0)).predict(x), y)

    assert error("cfn-rw") > error("lightgcnet-i") > 0.0008 > error("lightgcnet-ii")
    assert error("scn") < 0.0008


def test_with_no_ridge_lightgcnet_ii_is_least_squares():
    x, y = make_friedman1(500, noise=1, random_state=0)
    fitted = LightGCNetRegressor("lightgcnet-ii", max_nodes=40, ridge=0, random_state=0).fit(x, y)
    model = fitted.model_
    hidden = sigmoid((x - model.offset) / model.scale @ model.weights.T + model.biases)
    expected = np.linalg.lstsq(hidden, y - (y.min() + y.max()) / 2, rcond=None)[0]
    np.testing.assert_allclose(model.beta[-40:, 0], expected, rtol=1e-7)
    np.testing.assert_allclose(model.training_rmse, rmse(fitted.predict(x), y))


@pytest.mark.parametrize("method", ["auto", "lightgcnet-ii"])
def test_the_tolerance_is_in_the_targets_unit(method):
    x, y = two_peaks(1000, 0)
    loose, tight = (
        LightGCNetRegressor(method, tol=tol, scales=[3, 30], random_state=0).fit(x, 1000 * y)
        for tol in (100, 3)
    )
    assert loose.n_nodes_ < tight.n_nodes_
    assert rmse(loose.predict(x), 1000 * y) <= 100


@pytest.mark.parametrize("method", ["auto", "lightgcnet-ii"])
def test_several_targets_of_unlike_size_share_the_node_limit(method):
    x = np.random.default_rng(0).uniform(-1, 1, (600, 2))
    y = np.column_stack([1e4 * x[:, 0] ** 2, 1e-3 * np.sin(3 * x[:, 1])])
    fitted = LightGCNetRegressor(method, max_nodes=31, random_state=0).fit(x, y)
    assert fitted.n_nodes_ <= 31
    assert (rmse(fitted.predict(x), y) < 0.15 * y.std(axis=0)).all()


def test_threads_change_no_byte_of_the_model():
    x, y = make_friedman1(2400, noise=1, random_state=0)

    def model_bytes(n_jobs):
        estimator = LightGCNetRegressor(max_nodes=12, random_state=0, n_jobs=n_jobs)
        return encode_model(estimator.fit(x, y).model_)

    with threadpool_limits(1):
        alone = model_bytes(1)
    with threadpool_limits(2):
        assert model_bytes(2) == alone
    before = threadpool_info()
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(model_bytes, [1, 3])) == [alone, alone]
    assert threadpool_info() == before


def test_a_saved_model_keeps_its_names_and_its_numbers(tmp_path):
    x, y = make_friedman1(300, 5, random_state=0)
    table = pl.DataFrame(x, schema=list("abcde"))
    fitted = LightGCNetRegressor(random_state=0).fit(table, pl.Series("PS", y))
    fitted.save(tmp_path / "model.msgpack")
    model = load_model(tmp_path / "model.msgpack")
    assert (model.input_names, model.target_names) == (list("abcde"), ["PS"])
    np.testing.assert_array_equal(model.predict(x), fitted.predict(table))
    with pytest.raises(ValueError, match="feature names"):
        fitted.predict(table.select(list("edcba")))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("method", "lightgcnet-2", "did you mean 'lightgcnet-i"),
        ("max_nodes", 2.5, "max_nodes .* got 2.5"),
        ("max_nodes", 1001, "max_nodes .* got 1001"),
        ("pool_size", 0, "pool_size .* got 0"),
        ("scales", [], r"scales .* got \[\]"),
        ("scales", "wide", "scales .* got 'wide'"),
        ("tol", float("nan"), "tol .* got nan"),
        ("ridge", -1, "ridge .* got -1"),
        ("n_jobs", 0, "n_jobs .* got 0"),
    ],
)
def test_a_bad_parameter_is_named_with_its_value(name, value, message):
    with pytest.raises(ValueError, match=message):
        LightGCNetRegressor(**{name: value}).fit(*two_peaks(20, 0))


def test_heavy_libraries_load_only_when_needed_and_their_absence_names_the_extra():
    program = """
import sys, lgcn_trainer.base.dataset
assert not {"numba", "sklearn"} & set(sys.modules)
import lgcn_trainer.training
assert "sklearn" not in sys.modules
sys.modules["sklearn"] = None
from lgcn_trainer import LightGCNetRegressor
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "pip install 'lightgcnet[train]'" in done.stderr.splitlines()[-1]
