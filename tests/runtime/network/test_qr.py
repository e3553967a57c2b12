import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.network import qr
from lgcn_runtime.network.kernels import NumpyKernels
from lgcn_runtime.network.model import sigmoid


def filled(columns, targets, penalties):
    fit = qr.IncrementalQR(targets.T, columns.shape[1] + 1, NumpyKernels())
    for column, penalty in zip(columns.T, penalties, strict=True):
        assert fit.append(column.copy(), penalty)
    return fit


def least_squares(columns, targets, penalties):
    padded = np.vstack([targets, np.zeros((len(penalties), targets.shape[1]))])
    return np.linalg.lstsq(np.vstack([columns, np.diag(np.sqrt(penalties))]), padded, rcond=None)[0]


@given(st.integers(0, 999), st.integers(1, 20), st.integers(1, 3), st.sampled_from([0, 1e-6, 5.0]))
def test_beta_is_that_of_lstsq_after_every_column(seed, size, outputs, ridge):
    rng = np.random.default_rng(seed)
    columns, targets = rng.normal(1, size=(40, size)), rng.normal(size=(40, outputs))
    penalties = ridge * rng.uniform(0, 1, size)
    fit = filled(columns, targets, penalties)
    inverse, steps = fit.path()
    for k in range(1, size + 1):
        expected = least_squares(columns[:, :k], targets, penalties[:k])
        np.testing.assert_allclose(inverse[:k, :k] @ steps[:k], expected, atol=1e-10)
    misfit = np.square(targets - columns @ expected).sum(axis=0)
    np.testing.assert_allclose(fit.misfit, misfit)
    np.testing.assert_allclose(fit.energy, misfit + penalties @ expected**2)


@pytest.mark.parametrize(("wide_from", "tolerance"), [(2**40, 1e-7), (0, 1e-4)])
def test_nearly_dependent_columns_keep_their_digits(monkeypatch, wide_from, tolerance):
    monkeypatch.setattr(qr, "WIDE_BASIS_BYTES", wide_from)
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (2000, 2))
    columns = sigmoid(x @ rng.uniform(-2, 2, (2, 30)) + rng.uniform(-2, 2, 30))
    targets = np.sin(3 * x[:, :1]) * x[:, 1:]
    assert np.linalg.cond(columns) > 1e5
    inverse, steps = filled(columns, targets, np.zeros(30)).path()
    expected = least_squares(columns, targets, np.zeros(30))
    assert np.linalg.norm(inverse @ steps - expected) < tolerance * np.linalg.norm(expected)


def test_a_dependent_column_is_refused_and_changes_nothing():
    rng = np.random.default_rng(0)
    columns, targets = rng.normal(size=(30, 4)), rng.normal(size=(30, 1))
    fit = filled(columns[:, :3], targets, np.zeros(3))
    assert not fit.append(columns[:, 0] - 2 * columns[:, 2], 0.0)
    assert not fit.append(np.zeros(30), 0.0)
    assert fit.append(columns[:, 3].copy(), 0.0)
    inverse, steps = fit.path()
    np.testing.assert_allclose(inverse @ steps, least_squares(columns, targets, np.zeros(4)))


def test_the_fall_foreseen_is_the_fall_that_comes():
    rng = np.random.default_rng(0)
    columns, targets = rng.normal(1, size=(30, 5)), rng.normal(size=(30, 2))
    fit = filled(columns[:, :4], targets, np.full(4, 0.5))
    before, foreseen = fit.energy, fit.falls(columns.T[4:], 0.5)
    fit.append(columns[:, 4].copy(), 0.5)
    np.testing.assert_allclose(before - fit.energy, foreseen[0])
