import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.learning import kalman
from lgcn_runtime.learning.kalman import FilterBank, Learning
from tests.support import small_model

MODEL = small_model(nodes=4)


def test_one_filter_with_no_wander_is_bayesian_regression(monkeypatch):
    for name, value in {"BIAS_WANDER": (0.0,), "WEIGHT_WANDER": (0.0,), "LEAK": 0.0}.items():
        monkeypatch.setattr(kalman, name, value)
    monkeypatch.setattr(kalman, "BIAS_DOUBT", 0.0)
    model, rng = small_model(), np.random.default_rng(0)
    basis, values = model.basis(rng.uniform(0, 100, (30, 2))), rng.normal(52, 1, 30)
    bank = FilterBank(model, 0, Learning.FULL, 0.5, doubt=6.0 + kalman.WEIGHT_DOUBT[0])
    for row, value in zip(basis, values, strict=True):
        bank.update(row, value, np.inf)
    precision = (model.moment_root.T @ model.moment_root + 0.01 * np.eye(3)) * 3 / 6.0
    misses = values - basis @ model.beta[:, 0]
    change = np.linalg.solve(basis.T @ basis + precision, basis.T @ misses)
    np.testing.assert_allclose(bank.beta, model.beta[:, 0] + change)


@given(st.lists(st.tuples(st.floats(0, 100), st.floats(0, 100), st.floats(-1e9, 1e9)), max_size=40))
def test_the_covariance_stays_positive_and_bounded(results):
    bank = FilterBank(MODEL, 0, Learning.FULL, 0.5, doubt=30.0)
    for a, b, value in results * 5:
        bank.update(MODEL.basis(np.array([[a, b]]))[0], value, 2.0)
    spectrum = np.linalg.eigvalsh(bank._covariance)
    assert -1e-12 <= spectrum.min() <= spectrum.max() <= 2 / kalman.LEAK
    assert np.isfinite(bank.beta).all()
