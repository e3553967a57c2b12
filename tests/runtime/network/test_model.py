import math
from dataclasses import replace

import numpy as np
import pytest

from lgcn_runtime.base.errors import InputError
from tests.support import small_model


def test_predict_is_the_documented_formula():
    model = small_model(targets=("x", "y"), nodes=7, history=(3.0, 20.0))
    rows = np.random.default_rng(0).uniform(-20, 120, (9000, 2))
    z = (model.features(rows) - model.offset) / model.scale
    hidden = 1 / (1 + np.exp(-(z @ model.weights.T + model.biases)))
    expected = np.column_stack([np.ones(len(z)), z, hidden]) @ model.beta
    np.testing.assert_allclose(model.predict(rows), expected, rtol=1e-12)


def test_inputs_are_clamped_and_nan_stays_nan():
    estimates = small_model().predict([[100, 0], [1e300, -5], [np.nan, 1]])
    np.testing.assert_allclose(estimates, [50, 50, np.nan])


def test_one_row_may_be_given_flat():
    np.testing.assert_allclose(small_model().predict([60, 70]), [53])


def test_a_wrong_width_or_order_of_times_is_named():
    with pytest.raises(InputError, match=r"2 values \(a, b\).*\(1, 3\)"):
        small_model().predict([[1, 2, 3]])
    with pytest.raises(InputError, match="rising"):
        small_model(history=(5.0,)).predict([[1, 2], [3, 4]], times=[2, 1])


def test_a_row_with_a_gap_is_passed_over():
    features = small_model(["a"], history=(10.0,)).features(np.c_[[1, np.nan, 3]], [0, 5, 10])
    assert np.isnan(features[1]).all()
    assert features[2, 1] == pytest.approx(3 - 2 / math.e)


@pytest.mark.parametrize("changes", [{}, {"delays": (1.0, 0.0)}])
def test_an_unused_input_may_be_missing(changes):
    model = replace(small_model(slopes=[0.1, 0], history=(5.0,)), **changes)
    estimates = model.predict([[60, np.nan], [60, 3], [np.nan, 3]])
    np.testing.assert_allclose(estimates, [51, 51, np.nan])
