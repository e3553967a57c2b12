import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.network.history import with_history

STEPS = st.lists(
    st.tuples(st.floats(-1e3, 1e3), st.sampled_from([0, 0.01, 1, 14, 3600, 1e9])),
    min_size=1,
    max_size=80,
)


@given(STEPS, st.lists(st.floats(0.01, 1e5), min_size=1, max_size=3))
def test_averages_follow_the_recursion_whole_or_row_by_row(steps, constants):
    values, elapsed = np.array(steps, float).T
    averages, expected = [values[0]] * len(constants), []
    for value, seconds in steps:
        pairs = zip(averages, constants, strict=True)
        averages = [old + (1 - math.exp(-seconds / tau)) * (value - old) for old, tau in pairs]
        expected.append([value, *averages])
    np.testing.assert_allclose(
        with_history(values[:, None], elapsed, constants), expected, atol=1e-8
    )
    row = None
    for index, wanted in enumerate(expected):
        (row,) = with_history(values[index, None, None], elapsed[index, None], constants, row)
        np.testing.assert_allclose(row, wanted, atol=1e-8)


def test_a_step_is_weighed_by_time_not_by_rows():
    for count in (2, 10_001):
        rows = np.r_[0.0, np.ones(count - 1)][:, None]
        features = with_history(rows, np.full(count, 60 / (count - 1)), (60.0,))
        assert features[-1, 1] == pytest.approx(1 - 1 / math.e)
