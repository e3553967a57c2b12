import numpy as np
import pytest

from lgcn_runtime.learning.drift import ErrorWatch


def alarms(errors, noise=1.0):
    watch = ErrorWatch(noise)
    return [n for n, error in enumerate(errors.tolist()) if watch.update(error, error)]


@pytest.mark.parametrize("stated_noise", [0.7, 1.0, 2.0])
def test_a_steady_process_raises_less_than_one_alarm_in_a_thousand_results(stated_noise):
    runs = np.random.default_rng(0).standard_normal((40, 1000))
    assert sum(len(alarms(run, stated_noise)) for run in runs) <= len(runs)


@pytest.mark.parametrize(("shift", "factor"), [(2, 1), (-2, 1), (0, 3)])
def test_a_shift_or_a_wider_scatter_is_flagged_within_ten_results(shift, factor):
    runs = np.random.default_rng(1).standard_normal((40, 200))
    runs[:, 100:] = shift + factor * runs[:, 100:]
    delays = [min([n - 99 for n in alarms(run) if n >= 100], default=999) for run in runs]
    assert np.median(delays) <= 10


def test_one_wild_result_raises_no_alarm():
    errors = np.random.default_rng(2).standard_normal(100)
    errors[50] = 1e6
    assert alarms(errors) == []
