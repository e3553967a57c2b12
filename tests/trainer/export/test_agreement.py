"""Every form of an export gives `predict`'s numbers, and all give the same qualities."""

import math
import os
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lgcn_runtime.core.quality import Code
from lgcn_runtime.network.model import moment_root
from lgcn_runtime.network.running import RunningCondition
from tests.peers.required import program
from tests.trainer.export import rig
from tests.trainer.export.rig import Call

needs_matiec = pytest.mark.skipif("IEC2C" not in os.environ, reason="IEC2C does not name MatIEC")
COMPILED = ["c", pytest.param("st", marks=needs_matiec)]


def compiled(language, model, folder):
    program("gcc")
    return (rig.compiled_c if language == "c" else rig.compiled_st)(model, folder)


def rough_rows(model, count=400, seed=1):
    """At uneven times and with a gap, a little outside the ranges, and with missing values."""
    rng = np.random.default_rng(seed)
    rows, steps = rig.wandering(model, count, seed, reach=1.1), rng.uniform(0, 40, count)
    steps[count // 2] = 20_000
    rows[0, 0] = np.nan
    rows[rng.integers(count, size=12), rng.integers(len(model.inputs), size=12)] = np.nan
    return rows, np.cumsum(steps)


def assert_as_predicted(model, rows, times, estimates, qualities):
    wanted = model.predict(rows, times).reshape(len(rows), -1)
    assert np.array_equal(qualities == 2, np.isnan(wanted))
    assert np.array_equal(np.isnan(estimates), np.isnan(wanted))
    assert np.nanmax(np.abs(estimates - wanted) / rig.spans(model)) < 1e-3


@pytest.mark.parametrize("language", COMPILED)
@pytest.mark.parametrize("kind", rig.MODELS)
def test_compiled_code_gives_the_models_numbers(kind, language, tmp_path):
    model = rig.model_named(kind)
    rows, times = rough_rows(model)
    shown = rig.through(compiled(language, model, tmp_path), rig.calls_for(rows, times))
    assert_as_predicted(model, rows, times, shown.estimate, shown.quality)


@pytest.mark.parametrize("kind", rig.MODELS)
def test_onnx_runtime_gives_the_models_numbers_in_any_pieces(kind):
    model = rig.model_named(kind)
    rows, times = rough_rows(model)
    outputs = rig.in_onnx(rig.onnx_session(model), rows, times, pieces=7)
    assert_as_predicted(model, rows, times, outputs["estimate"], outputs["quality"])


@st.composite
def models(draw):
    inputs = draw(st.integers(1, 4))
    times = st.sampled_from([0.0, 14.0, 100.0, 3000.0])
    return rig.random_model(
        draw(st.integers(0, 999)),
        inputs=inputs,
        targets=draw(st.integers(1, 3)),
        nodes=draw(st.integers(0, 3)),
        history=sorted(draw(st.sets(times, max_size=2)) - {0.0}),
        delays=draw(st.lists(times, min_size=inputs, max_size=inputs)),
        unused=draw(st.sets(st.integers(1, inputs))) - {inputs},
    )


@settings(max_examples=20)
@given(models())
def test_any_shape_of_model_is_described_rightly(model):
    rows, times = rough_rows(model, 60)
    shown = rig.in_python(model, rig.calls_for(rows, times), single=True)
    assert_as_predicted(model, rows, times, shown.estimate, shown.quality)
    outputs = rig.in_onnx(rig.onnx_session(model), rows, times, pieces=2)
    assert_as_predicted(model, rows, times, outputs["estimate"], outputs["quality"])


@pytest.mark.parametrize("tag", ["x0", "x2", "speed"], ids=["used", "unused", "no input"])
def test_onnx_gives_the_sensors_reasons(tag):
    model = rig.model_named("all")
    rows, times = rig.wandering(model, 900, reach=0.9), np.arange(900) * 14.0
    low, high = model.inputs[1].low, model.inputs[1].high
    rows[300:330, 1], rows[600, 3] = high + 50 * (high - low), np.nan
    column = rows[:, int(tag[1])] if tag != "speed" else np.sin(times / 300)
    column[700] = np.nan
    limits = np.nanquantile(column, [0.01, 0.99])
    model = replace(model, running=RunningCondition(tag, *limits))
    calls = [replace(c, running=x) for c, x in zip(rig.calls_for(rows, times), column, strict=True)]
    reasons = rig.in_onnx(rig.onnx_session(model), rows, times, 3, running=column)["reason"]
    assert np.array_equal(reasons, rig.in_python(model, calls).reason)
    assert np.array_equal(
        reasons[:, 0] == Code.STOPPED, (column <= limits[0]) | (column >= limits[1])
    )
    assert reasons[700, 0] == (Code.INPUT_BAD if tag == "x0" else Code.RUNNING_BAD)
    assert {Code.GOOD, Code.INPUT_OUTSIDE, Code.HISTORY_FILLING} < set(reasons.ravel())


def eventful_days():
    """A model, and calls with all that a plant, a lab and a power supply can do to it."""
    model = replace(rig.model_named("all"), running=RunningCondition("speed", above=1.0))
    count, rng = 4000, np.random.default_rng(5)
    rows, times = rig.wandering(model, count, reach=0.9), np.arange(count) * 120.0
    rows[:, 3] = rows[:, 1] / model.scale[1] * model.scale[3]  # a twin, for a pattern to break
    rows[:, 3] += model.offset[3] - model.offset[1] / model.scale[1] * model.scale[3]
    model = replace(model, moment_root=moment_root(model.basis(model.features(rows, times))))
    rows[2700:2900, 3] = 2 * model.offset[3] - rows[2700:2900, 3]
    truth = model.predict(rows, times) + rng.normal(0, 0.5, (count, 3)) * model.held_out_rmse
    truth[600:] += 6 * model.held_out_rmse
    truth[2500:2600] = truth[2500]
    rows[1000:1150, 0] = rows[1000, 0]
    rows[1400:1500, 1] += 3 * (model.inputs[1].high - model.inputs[1].low)
    rows[1800:1830] = rows[1800]
    rows[2000:2010, 3] = np.nan
    calls = [Call(row, 120.0, running=5.0) for row in rows]
    for row in range(20, 3000, 5):
        target, back = row % 3, int(rng.choice([3, 3, 3, 3, 3, 18, 500]))
        slip = rng.choice([1, 10, 0, math.nan], p=[0.91, 0.03, 0.03, 0.03])
        calls[row].lab = (target, truth[row - back, target] * slip, back * 120.0)
    calls[2101].off, calls[2301].off, calls[2200].elapsed = -1.0, 600.0, math.nan
    calls[2201].running, calls[2202].running = 0.0, math.nan
    calls[3100].elapsed = 3e5
    return model, calls[:3200]


def assert_same(model, one, other):
    for key in ("quality", "reason", "lab_status"):
        assert np.array_equal(getattr(one, key), getattr(other, key))
    for key in ("estimate", "margin"):
        assert np.nanmax(np.abs(getattr(one, key) - getattr(other, key)) / rig.spans(model)) < 1e-4


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_the_c_is_clean_and_does_what_the_backtest_shows(compiler, tmp_path):
    if compiler == "clang" and not shutil.which("clang"):
        pytest.skip("clang is not installed; make test-cortex installs it")
    model, calls = eventful_days()
    built = rig.compiled_c(model, tmp_path, program(compiler), ["-O1", *rig.SANITIZERS])
    shown = rig.through(built, calls)
    assert_same(model, shown, rig.in_python(model, calls))
    assert set(shown.lab_status.ravel()) == set(range(7))
    assert len(set(shown.reason.ravel())) >= 13
    assert Code.OFF_PATTERN in shown.reason


@needs_matiec
def test_the_block_does_what_the_c_does(tmp_path):
    model, calls = eventful_days()
    in_c, in_st = (rig.through(compiled(each, model, tmp_path), calls) for each in ("c", "st"))
    assert_same(model, in_c, in_st)


@pytest.mark.parametrize("language", COMPILED)
def test_a_10_ms_task_moves_a_two_hour_average_and_keeps_time(language, tmp_path):
    model = rig.random_model(
        3, inputs=2, nodes=2, history=(7200.0,), delays=(0, 630.0), period=60.0
    )
    low, high = np.array([(v.low, v.high) for v in model.inputs]).T
    # A step, then six hours in which the average must creep up on it. Each row is held a minute.
    rows = low + (high - low) * (0.9 + 0.001 * np.sin(np.arange(361.0)))[:, None]
    rows[0] = low
    seconds = np.arange(360 * 60 + 1.0)
    wanted = model.predict(rows[np.ceil(seconds / 60).astype(int)], seconds)[::60]
    calls = [Call(rows[0], 0.0), *(Call(row, 0.01, repeats=6000) for row in rows[1:])]
    error = float(model.held_out_rmse[0])
    calls[300].lab = (0, wanted[130] + error, 170 * 60.0)
    built = rig.compiled_c(model, tmp_path, program("gcc"), ["-O2"])
    shown = rig.through(built if language == "c" else rig.compiled_st(model, tmp_path), calls)
    wanted[301:] += error / 2
    assert np.abs(shown.estimate[:, 0] - wanted)[12:].max() < 1e-3 * rig.spans(model)[0]
    assert np.array_equal(shown.quality[:, 0] == 0, 60 * np.arange(361) > 7200 + 630)
    if language == "st":
        assert_same(model, shown, rig.through(built, calls))


@pytest.mark.parametrize("language", COMPILED)
def test_the_self_test_fails_when_a_number_was_changed(language, tmp_path):
    model = rig.model_named("linear")
    rig.written(model, language, tmp_path)
    source = tmp_path / f"{rig.NAME}.{language}"
    source.write_text(source.read_text().replace("+ intercept[0];", "- intercept[0];"))
    done = subprocess.run([compiled(language, model, tmp_path)], input="", text=True)
    assert done.returncode == 3
