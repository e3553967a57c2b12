"""Model files, state databases and pickled estimators that the release wrote open whole."""

import csv
import json
import pickle
import shutil

import numpy as np
import polars as pl
import pytest
from sklearn.base import clone

import lgcn_runtime
import lgcn_trainer
from tests.released.surface import SAMPLES, command

RICH = SAMPLES / "state-1-rich"
ESTIMATORS = json.loads((SAMPLES / "estimators-1/expected.json").read_text())


def test_the_declared_names_are_kept(tmp_path):
    assert {"ModelError", "__version__", "load_model"} <= set(lgcn_runtime.__all__)
    assert "LightGCNetRegressor" in lgcn_trainer.__all__
    assert lgcn_runtime.__version__ in command("lgcn-runtime", "--version").out
    unset = "max_nodes", "pool_size", "scales", "tol", "ridge", "random_state", "n_jobs"
    defaults = {"method": "auto", **dict.fromkeys(unset)}
    assert defaults.items() <= lgcn_trainer.LightGCNetRegressor().get_params().items()
    (tmp_path / "model").write_text("not a model")
    with pytest.raises(lgcn_runtime.ModelError):
        lgcn_runtime.load_model(tmp_path / "model")


def test_a_model_file_gives_the_same_numbers():
    model = lgcn_runtime.load_model(SAMPLES / "model-1.msgpack")
    assert (model.input_names, model.target_names) == (["a", "b"], ["PS"])
    estimates = model.predict(rows=[[10, 20], [80, 40]], times=[0, 60])
    np.testing.assert_allclose(estimates, [43.532773804094234, 52.457156312417524], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickled_estimator_predicts_the_same_saves_and_pickles_again(name, tmp_path):
    then = ESTIMATORS[name]
    regressor = pickle.loads((SAMPLES / f"estimators-1/{name}.pkl").read_bytes())
    assert type(regressor) is lgcn_trainer.LightGCNetRegressor
    rows = then["rows"]
    table = pl.DataFrame(rows, schema=then["columns"], orient="row") if then["columns"] else rows
    for each in (regressor, pickle.loads(pickle.dumps(regressor))):
        np.testing.assert_allclose(each.predict(table), then["estimates"], rtol=1e-9, strict=True)
    assert regressor.n_nodes_ == then["n_nodes"]
    assert regressor.error_by_nodes_.tolist() == then["error_by_nodes"]
    assert np.asarray(regressor.relaxed_).tolist() == then["relaxed"]
    # A parameter that was added later must have a value in an old pickle too.
    assert then["params"].items() <= json.loads(json.dumps(clone(regressor).get_params())).items()

    regressor.save(tmp_path / "model.msgpack")
    model = lgcn_runtime.load_model(tmp_path / "model.msgpack")
    assert (model.input_names, model.target_names) == (then["input_names"], then["target_names"])
    np.testing.assert_allclose(model.predict(rows), then["estimates"], rtol=1e-9)


def opened(folder, database, model):
    """The history, the pulled model and the pulled rows of a stopped device."""
    config = shutil.copy(RICH / "config.toml", folder)
    shutil.copy(database, folder / "state.db")
    shutil.copy(model, folder / "model.msgpack")
    history = command("lgcn-runtime", "history", config, "--limit", 500, "--json").json
    files = "--model", folder / "pulled.msgpack", "--samples", folder / "pulled.csv"
    done = command("lgcn-runtime", "pull", config, *files)
    assert done.code == 0, done.err
    assert not list(folder.glob("*damaged*"))
    _units, *rows = csv.DictReader((folder / "pulled.csv").read_text("utf-8-sig").splitlines())
    return history, lgcn_runtime.load_model(folder / "pulled.msgpack"), rows


def test_the_plain_database_opens_whole(tmp_path):
    history, model, rows = opened(tmp_path, SAMPLES / "state-1.db", SAMPLES / "model-1.msgpack")
    versions = [(each["origin"], each["live"]) for each in history["versions"]]
    assert versions == [("config", False), ("pushed", False), ("learned", True)]
    assert any(event["who"] == "engineer" for event in history["events"])
    assert (len(rows), sum(bool(row["PS"]) for row in rows)) == (100, 37)
    assert model.predict([[70, 30]]) == pytest.approx([54], abs=1.5)  # its plant's true value


def test_the_rich_database_opens_whole(tmp_path):
    then = json.loads((RICH / "expected.json").read_text())
    history, model, rows = opened(tmp_path, RICH / "state.db", RICH / "model.msgpack")
    for old, new in zip(then["versions"], history["versions"], strict=True):
        assert old.items() <= new.items()
    for old in then["events"]:
        # The history lists only some changes of quality.
        assert old["kind"] == "quality" or any(old.items() <= e.items() for e in history["events"])
    scan = then["last_scan"]
    for index, target in enumerate(then["targets"]):
        used = [r["value"] for r in then["results"] if r["target"] == target and not r["reason"]]
        assert [float(row[target]) for row in rows if row[target]] == used
        # Learning may improve, but not by more than the interval that the release gave.
        reach = scan["highs"][index] - scan["values"][index]
        for point in then["steady"]:
            estimate = model.predict([point["inputs"]])[0, index]
            assert estimate == pytest.approx(point["learned"][index], abs=reach)
