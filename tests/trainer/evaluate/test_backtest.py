from dataclasses import replace

import numpy as np
import pytest

from benchmarks import learning, streams
from lgcn_runtime.base.errors import InputError
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.evaluate.backtest import backtest, scheduled_results
from tests.runtime.rig import bent
from tests.support import small_model

RNG = np.random.default_rng(0)
ROWS = RNG.uniform(0, 100, (400, 2))
TARGETS = (bent(*ROWS.T) + RNG.normal(0, 0.5, 400))[:, None]
DATASET = Dataset(60.0 * np.arange(400), ROWS, TARGETS, ("a", "b"), ("PS",))


def outcome(dataset, every, delay):
    results = scheduled_results(dataset, 10, every, delay)
    return backtest(small_model(history=(120.0,)), dataset, 10, results)


@pytest.mark.parametrize(("first_changed", "delay"), [(40, 0), (100, 5), (250, 40)])
def test_no_estimate_depends_on_a_lab_value_that_has_not_arrived(first_changed, delay):
    targets = TARGETS.copy()
    targets[first_changed:] += 0.7
    plain, changed = (
        outcome(DATASET, 3, delay),
        outcome(replace(DATASET, targets=targets), 3, delay),
    )
    arrival = first_changed + max(delay, 1) - 10
    for name in ("device", "net_bias", "linear_bias", "hold_last_lab"):
        differs = plain.estimates[name] != changed.estimates[name]
        assert np.flatnonzero(differs)[0] == arrival
    assert (plain.lows[:arrival] == changed.lows[:arrival]).all()
    assert (plain.qualities[:arrival] == changed.qualities[:arrival]).all()


def test_rows_that_the_lab_does_not_see_play_no_part():
    targets = np.full_like(TARGETS, 999.0)
    targets[10::3] = TARGETS[10::3]
    blind = outcome(replace(DATASET, targets=targets), 3, 2)
    assert (blind.estimates["device"] == outcome(DATASET, 3, 2).estimates["device"]).all()


def test_the_baselines_by_hand():
    targets = np.array([[49.0], [51], [0], [52], [0], [0]])
    dataset = Dataset(None, np.full((6, 2), 50.0), targets, ("a", "b"), ("PS",))
    found = backtest(small_model(), dataset, 1, scheduled_results(dataset, 1, 2, 1)).estimates
    np.testing.assert_allclose(found["frozen"].ravel(), [50] * 5)
    np.testing.assert_allclose(found["linear_bias"].ravel(), [50, 50.3, 50.3, 50.81, 50.81])
    np.testing.assert_allclose(found["hold_last_lab"].ravel(), [49, 51, 51, 52, 52])


def test_a_slip_that_is_not_scored_does_not_spoil_the_rivals():
    results, targets = scheduled_results(DATASET, 10, 3, 1), TARGETS.copy()
    arrival, result = results[5]
    results[5], targets[25] = (arrival, replace(result, value=582.0)), np.nan
    found = backtest(small_model(), replace(DATASET, targets=targets), 10, results)
    assert max(found.rmse["hold_last_lab"], found.rmse["linear_bias"]) < 8


def test_while_the_device_rebuilds_an_input_the_rivals_hold_it():
    inputs = ROWS.copy()
    inputs[300:310, 1] = np.nan
    dataset = replace(DATASET, inputs=inputs)
    model = small_model(slopes=[0.1, 0.001])
    found = backtest(model, dataset, 10, scheduled_results(dataset, 10, 3, 1))
    assert np.isfinite(found.estimates["device"]).all()
    assert np.isfinite(list(found.rmse.values())).all()
    assert found.estimates["frozen"][295] == pytest.approx(
        model.predict([ROWS[305, 0], ROWS[299, 1]])
    )


def test_there_must_be_rows_left_to_test():
    with pytest.raises(InputError, match="400 in all"):
        backtest(small_model(), DATASET, 400, [])


@pytest.mark.parametrize(
    ("make", "limit"),
    [(streams.gas_turbine, 4.1), (streams.air_quality, 20.4), (streams.debutanizer, 0.083)],
)
def test_on_real_streams_the_device_beats_a_bias_update_and_its_interval_holds(
    data_dir, make, limit
):
    stream = make(data_dir)
    found = learning.run(stream, learning.trained(stream))
    assert found.rmse["device"] <= min(limit, 1.02 * found.rmse["linear_bias"])
    assert 0.85 <= found.coverage <= 0.95
