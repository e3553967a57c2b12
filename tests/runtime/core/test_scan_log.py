import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.core.scan_log import CAPACITY, RETENTION, TIME, ScanLog
from tests.support import small_model


def logged(times):
    log = ScanLog({"a": "a"})
    for time in times:
        log.append([time, 0, 0, time])
    return log


@pytest.mark.parametrize("period", [14.0, 5.0])
def test_the_log_is_bounded_and_still_answers_for_a_week(period):
    end = RETENTION * 1.2
    log = logged(np.arange(0, end, period).tolist())
    assert len(log.rows) <= CAPACITY
    assert (np.diff(log.rows[-CAPACITY // 2 :, TIME]) == period).all()
    for time in np.linspace(end - 0.98 * RETENTION, end, 2000):
        assert log.at(time, 300.0) is not None


def test_a_time_is_matched_to_the_scan_before_it_and_never_across_a_gap():
    log = logged([0.0, 10.0, 1000.0])
    assert log.at(19.0, 30.0)[TIME] == 10
    assert log.at(-1.0, 30.0) is None
    assert log.at(999.0, 30.0) is None


def test_saved_rows_are_found_by_name_after_the_config_has_changed():
    log = ScanLog({"new": "new", "a": "a"})
    old = logged([7.0])
    log.load([(old.columns, old.rows)])
    np.testing.assert_equal(log.input_values(log.rows[0]), [np.nan, 7.0])


@given(st.integers(0, 2999), st.integers(0, 2999), st.integers(1, 4000))
def test_features_are_those_of_the_whole_sequence_and_no_more_than_were_asked_for(one, other, most):
    model, (start, end) = small_model(history=(40.0,)), sorted((one, other))
    inputs, log = np.random.default_rng(0).uniform(0, 100, (3000, 2)), ScanLog({"a": "a", "b": "b"})
    log.load([(log.columns, np.column_stack([np.arange(3000), np.zeros((3000, 2)), inputs]))])
    times, features = log.features(model, start, end, most)
    assert min(most, end - start + 1) / 2 <= len(times) <= most
    assert start <= times[0] <= times[-1] == end
    np.testing.assert_allclose(features, model.features(inputs)[times.astype(int)], atol=1e-3)
