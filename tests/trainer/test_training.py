import contextlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lgcn_runtime.base.errors import InputError, ModelError
from lgcn_runtime.network.history import with_history
from lgcn_runtime.network.modelfile import decode_model, encode_model
from lgcn_sim import process
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.base.threads import Team
from lgcn_trainer.fit.auto import Plan
from lgcn_trainer.fit.methods import fit_model
from lgcn_trainer.fit.settings import METHODS, Settings
from lgcn_trainer.prepare import features
from lgcn_trainer.prepare.screening import screen
from lgcn_trainer.prepare.training_set import training_set
from lgcn_trainer.training import train


def table(inputs, targets, period=60.0):
    targets = targets.reshape(len(inputs), -1)
    times = None if period is None else 1.7e9 + period * np.arange(len(inputs))
    names = tuple(f"x{index}" for index in range(inputs.shape[1]))
    return Dataset(times, inputs, targets, names, ("y", "w")[: targets.shape[1]])


def curved(rows=600, seed=0, noise=0.1):
    """Inputs, the true target and the measured one."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, (rows, 3))
    truth = 50 + x[:, 0] + np.sin(2 * x[:, 1])
    return x, truth, truth + rng.normal(0, noise, rows)


def rmse(estimates, actual):
    return np.sqrt(np.mean(np.square(estimates - actual), axis=0))


def says(training, words):
    return any(words in note for note in training.notes)


@pytest.mark.parametrize("seed", range(3))
def test_it_beats_linear_regression_on_a_real_plants_later_rows(data_dir, seed):
    rows = np.loadtxt(data_dir / "gt_2011.csv", delimiter=",")
    training = train(table(rows[:, :9], rows[:, 10], 3600), history=(), seed=seed)
    cut, basis = training.held_out_rows[0], np.column_stack([np.ones(len(rows)), rows[:, :9]])
    plain = basis[cut:] @ np.linalg.lstsq(basis[:cut], rows[:cut, 10], rcond=None)[0]
    assert training.model.held_out_rmse[0] < 0.8 * rmse(plain, rows[cut:, 10])
    assert training.model.held_out_rmse[0] < 0.8 * training.model.linear_rmse[0]


@pytest.mark.parametrize("method", METHODS)
def test_the_result_is_complete_and_the_same_every_time(method):
    x, _, y = curved(300)
    dataset, ticks = replace(table(x, y), units={"x1": "t/h"}), []
    options = {"method": method, "history": (120, 30), "max_nodes": 8}
    training = train(dataset, progress=lambda *tick: ticks.append(tick), **options)
    data = encode_model(training.model)
    assert data == encode_model(train(dataset, **options).model)
    model = decode_model(data)
    assert (model.history, model.period, model.inputs[1].unit) == ((30, 120), 60, "t/h")
    assert model.provenance.items() >= {"method": method, "rows": 300, "kernels": "numba"}.items()
    assert training.held_out_rows.tolist() == list(range(240, 300))
    assert model.held_out_rmse == pytest.approx(rmse(training.held_out_estimates, y[240:, None]))
    assert model.linear_rmse == pytest.approx(rmse(training.linear_estimates, y[240:, None]))
    assert model.training_rmse == pytest.approx(rmse(model.predict(x, dataset.times), y))
    linear = model.basis(model.features(x, dataset.times))[:, :10] @ model.linear_beta
    assert rmse(linear[:, 0], y) < 0.75
    assert ticks == sorted(ticks)
    assert (ticks[0], ticks[-1]) == ((0, 100), (100, 100))


@pytest.mark.parametrize("period", [60, None])
def test_held_out_targets_have_no_say_in_their_estimates_but_do_in_the_model(period):
    x, _, y = curved()
    first = train(table(x, y, period))
    y[first.held_out_rows] += 0.5
    second = train(table(x, y, period))
    np.testing.assert_array_equal(first.held_out_estimates, second.held_out_estimates)
    assert np.mean(second.model.predict(x) - first.model.predict(x)) > 0.03


@pytest.mark.parametrize("period", [60, None])
def test_a_linear_plant_gets_the_linear_model_and_is_told_so(period):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(500, 4))
        training = train(table(x, x @ [1, -2, 0, 3] + rng.normal(size=500), period), seed=seed)
        assert (training.model.nodes, training.model.history) == (0, ())
        np.testing.assert_array_equal(training.model.beta, training.model.linear_beta)
        assert says(training, "Nodes did not help with y")


def test_a_hundred_lab_rows_against_forty_collinear_tags():
    rng = np.random.default_rng(0)
    causes = rng.normal(size=(6000, 3))
    x = causes @ rng.normal(size=(3, 40)) + rng.normal(0, 0.05, (6000, 40))
    x[:, 39], truth = x[:, 0], causes @ [1, -1, 0.5]
    lab = np.where(np.arange(6000) % 50 == 0, truth + rng.normal(0, 0.3, 6000), np.nan)
    model = train(table(x[:5000], lab[:5000])).model
    assert model.provenance["rows"] == 100
    assert rmse(model.predict(x[5000:]), truth[5000:]) < 0.15
    assert (model.clamp(x[5000:]) == x[5000:]).all(axis=1).mean() > 0.99


@pytest.mark.parametrize("period", [60, None])
def test_spikes_gaps_and_a_constant_column_cost_little(period):
    x, _, y = curved(1500)
    rng = np.random.default_rng(1)
    x[:, 2] = 1e6 + 0.1
    x[rng.choice(1500, 30), 0] = rng.uniform(50, 900, 30)
    x[200:300, 1], x[400:420, 0], x[7, 1] = -9999, np.nan, np.inf
    y[rng.choice(1500, 30)] *= 10
    y[rng.choice(1500, 30)] += 4
    dataset = table(x, y, period)
    if period:
        dataset.times[800:] += 40 * 86400
    training = train(dataset)
    model = decode_model(encode_model(training.model))
    new, truth, _ = curved(seed=5)
    assert rmse(model.predict(new), truth) < 0.05
    assert all(-2.5 < v.low < v.high < 2.5 for v in model.inputs[:2])
    for words in ("no wiring: x2", "is missing", "has a spike", "far from all other"):
        assert says(training, words)


@pytest.mark.parametrize("period", [0.5, 14, 86400])
def test_a_lag_is_found_in_the_datas_own_time(period):
    x, _, _ = curved(1500)
    lagged = with_history(x, np.ones(1500), [10])[:, 3]
    y = lagged + np.random.default_rng(1).normal(0, 0.02, 1500)
    model = train(table(x, y, period)).model
    assert model.history == (10 * period,)
    assert model.held_out_rmse[0] < 0.025


def test_features_in_blocks_are_the_models(monkeypatch):
    monkeypatch.setattr(features, "_BLOCK_ROWS", 37)
    x, _, y = curved(300)
    x[[0, 50, 51], 1], x[90, 0] = np.nan, 1e4
    dataset = table(x, y)
    dataset.times[100:] += 500
    model = train(dataset, history=(100, 900), max_nodes=0).model
    model = replace(model, delays=(0.0, 600.0, 90.0))
    rows = np.arange(1, 300, 7)[np.arange(1, 300, 7) != 50]
    got = features.features_of(model, x, dataset.times).at(rows)
    np.testing.assert_allclose(got, model.features(x, dataset.times)[rows], atol=1e-12)


def test_targets_known_on_different_rows_are_all_learned():
    x, truth, y = curved(900)
    targets = np.column_stack([y, x[:, 2] ** 2])
    targets[::2, 0] = targets[1::2, 1] = np.nan
    model = train(table(x, targets)).model
    assert (rmse(model.predict(x), np.column_stack([truth, x[:, 2] ** 2])) < 0.06).all()
    with pytest.raises(InputError, match="every target at once"):
        train(table(x, targets), method="scn")
    targets[:800, 0] = targets[400:, 1] = np.nan
    with pytest.raises(InputError, match="a model for each target"):
        train(table(x, targets))


def test_the_default_grinding_model_fits_in_8_kib():
    times, tags, size = process.simulate(30, seed=0)
    names, units = (tuple(getattr(tag, key) for tag in process.TAGS) for key in ("name", "unit"))
    dataset = Dataset(
        times, tags, size[:, None], names, ("PS",), dict(zip(names, units, strict=True))
    )
    model = train(dataset).model
    assert model.history
    assert len(encode_model(model)) <= 8192


@pytest.mark.parametrize("constants", range(4))
def test_no_default_model_of_five_tags_can_outgrow_8_kib(constants):
    x = np.random.default_rng(0).normal(size=(100, 5))
    dataset = replace(table(x, x[:, 0] ** 2), input_names=tuple(t.name for t in process.TAGS))
    largest = Settings(plan=Plan(polish_steps=0, validate=False))
    prepared = training_set(dataset, screen(dataset), (60, 600, 6000)[:constants])
    model = fit_model(prepared, largest, Team()).model
    assert model.nodes >= 20
    assert len(encode_model(model)) <= 8192


@settings(max_examples=30)
@given(
    st.integers(0, 999),
    st.integers(10, 60),
    st.lists(
        st.sampled_from([0, 1, 1e-200, 1e-30, 1e30, 3e38, -1e308, np.nan, np.inf]), max_size=4
    ),
    st.sampled_from([1e-20, 1, 1e20]),
    st.sampled_from(["auto", "lightgcnet-ii"]),
)
def test_odd_numbers_give_a_valid_model_or_a_clear_refusal(seed, rows, odd, unit, method):
    rng = np.random.default_rng(seed)
    values = unit * rng.normal(size=(rows, 3)).round(seed % 3)
    for value in odd:
        values[rng.random(rows) < rng.choice([0.05, 0.4, 1]), rng.integers(3)] = value
    dataset = table(values[:, :2], values[:, 2], rng.choice([0, 1, None]))
    with (
        np.errstate(over="raise", invalid="raise", divide="raise"),
        contextlib.suppress(InputError),
    ):
        try:
            decode_model(encode_model(train(dataset, method=method, max_nodes=3).model))
        except ModelError as error:
            pytest.fail(str(error))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.head(9), {}, "needs 10 rows with 'y'"),
        (lambda d: d.head(0), {}, "'x0' has no values"),
        (lambda d: replace(d, targets=d.targets * 0 + 5), {}, "'y' is always 5"),
        (lambda d: replace(d, inputs=d.inputs * 0), {}, "every input is constant"),
        (lambda d: replace(d, inputs=d.inputs * 1e200), {}, "'x0' .* rescale"),
        (
            lambda d: replace(d, inputs=np.where(d.inputs > [-9, 1.9, -9], d.inputs, np.nan)),
            {"prune": False},
            "leave out 'x1'",
        ),
        (lambda d: replace(d, input_names=("a", "b", "a")), {}, "'a' is named twice"),
        (lambda d: replace(d, times=d.times[::-1]), {}, "times must rise"),
        (lambda d: replace(d, times=None), {"history": (60,)}, "--period"),
        (lambda d: d, {"history": (0,)}, "time constants of 1ms or more"),
        (lambda d: d, {"method": "snc"}, "did you mean 'scn'"),
        (lambda d: d, {"max_nodes": 1001}, "0 to 1000, got 1001"),
        (lambda d: d, {"seed": -1}, "seed .* got -1"),
    ],
)
def test_what_cannot_be_trained_is_refused_with_the_cause(change, options, message):
    x, _, y = curved(100)
    with pytest.raises(InputError, match=message):
        train(change(table(x, y)), **options)
