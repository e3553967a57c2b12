import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.base.errors import InputError
from lgcn_trainer.commands.periods import parse_running

VALUES = np.array([-1.0, 0, 1, 20, 50, 90], np.float32).astype(float)


@pytest.mark.parametrize(
    ("text", "name", "running"),
    [
        ("feed > 20", "feed", [50, 90]),
        ("feed>=20", "feed", [20, 50, 90]),
        (" Mill 1.feed (t/h) < -0,5 ", "Mill 1.feed (t/h)", [-1]),
        ("20 < feed <= 90", "feed", [50, 90]),
        ("state == 1", "state", [1]),
        ("size <75um <= 0", "size <75um", [-1, 0]),
        ("4711 > 2e1", "4711", [50, 90]),
    ],
)
def test_a_running_condition_is_read_as_written(text, name, running):
    condition = parse_running(text)
    assert (condition.name, VALUES[condition.holds(VALUES)].tolist()) == (name, running)


@given(st.text("ab 01.,e-<>=!", max_size=14))
def test_any_condition_is_refused_or_reads_back(text):
    condition = None
    with contextlib.suppress(InputError):
        condition = parse_running(text)
    if condition:
        again = parse_running(str(condition))
        assert (again.above, again.below) == pytest.approx((condition.above, condition.below))
