import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcn_trainer.prepare.ranges import input_range, wild_targets


def ordinary(rows=2000, seed=0):
    return np.random.default_rng(seed).normal(70, 3, rows)


def range_of(column, timed=True, target=None):
    target = ordinary(len(column), 1) if target is None else target
    return input_range(column, target[:, None], timed)


@given(st.lists(st.floats(-1e100, 1e100), min_size=1, max_size=60), st.booleans())
def test_the_range_runs_between_values_of_the_column(values, timed):
    low, high = range_of(np.array([np.nan, *values, np.inf]), timed)
    assert low <= high
    assert {low, high} <= set(values)


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("rows", [30, 100, 20000])
def test_ordinary_values_are_all_inside(rows, timed):
    column = ordinary(rows)
    assert range_of(column, timed) == (column.min(), column.max())


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(("rows", "spikes"), [(30, 1), (2000, 1), (2000, 100)])
def test_spikes_do_not_set_the_range(rows, spikes, timed):
    column, rng = ordinary(rows), np.random.default_rng(2)
    column[rng.choice(rows, spikes, replace=False)] = rng.uniform(150, 5000, spikes)
    assert range_of(column, timed)[1] < 85


def test_sentinels_do_not_set_the_range_however_long_they_last():
    column = ordinary()
    column[:500], column[600:700], column[900:950] = -9999, -200, 32767
    low, high = range_of(column)
    assert 55 < low < high < 85


@pytest.mark.parametrize("timed", [True, False])
def test_a_second_mode_of_operation_is_inside(timed):
    column = ordinary()
    column[:100] += 400
    assert range_of(column, timed, target=column)[1] == column.max()


def test_zero_is_ordinary_only_if_the_lab_samples_meanwhile():
    column, target = ordinary() / 10 + 70, ordinary()
    column[:600] = 0
    assert range_of(column, target=target)[0] == 0
    target[:600] = np.nan
    assert range_of(column, target=target)[0] > 70


@pytest.mark.parametrize("running", [3, 60, 400])
def test_a_switch_that_is_seldom_on_keeps_both_values(running):
    assert range_of((np.arange(2000) < running).astype(float)) == (0, 1)


def test_a_mistyped_target_is_wild_and_a_narrow_peak_is_not():
    x = np.random.default_rng(0).uniform(0, 1, (1000, 1))
    target = (
        58 + np.random.default_rng(1).normal(0, 0.1, 1000) + 40 * (np.abs(x[:, 0] - 0.5) < 0.01)
    )
    target[[3, 700]] = 582, 0.582
    assert np.flatnonzero(wild_targets(target, x, timed=False)).tolist() == [3, 700]
