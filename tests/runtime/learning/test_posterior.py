import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lgcn_runtime.learning.kernel import CLOCK, STEPS, Kernel, Learning
from lgcn_runtime.learning.posterior import Posterior
from tests.support import small_model

MODEL = small_model(nodes=3)
KERNEL = Kernel(MODEL, 0, Learning.FULL)


def points_of(rng, count):
    inputs = rng.uniform(-20, 120, (count, 2))
    points, _ = KERNEL.points(MODEL.clamp(inputs), inputs)
    points[:, CLOCK] = rng.exponential(size=count).cumsum()
    return points


def covariance_of(points, variances=KERNEL.prior):
    steps = np.minimum.outer(points[:, STEPS], points[:, STEPS])
    parts = np.tensordot(variances[1:], KERNEL.parts(points, points), 1)
    return variances[0] * np.eye(len(points)) + parts + steps


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(1, 40))
def test_adding_results_one_by_one_gives_the_textbook_mean_and_variance(seed, count):
    rng = np.random.default_rng(seed)
    points, errors = points_of(rng, count + 1), rng.normal(size=count)
    points[count // 2 :, STEPS] = 9.0
    posterior = Posterior.of(KERNEL, KERNEL.prior, points[:0], errors[:0])
    for point, error in zip(points, errors, strict=False):
        (v,), (own,) = posterior.project(point[None])
        posterior = posterior.added(point, error, v, own)

    (v,), (own,) = posterior.project(points[-1:])
    whole = covariance_of(points)
    weights = np.linalg.solve(whole[:-1, :-1], whole[-1, :-1])
    assert v @ posterior.surprises == pytest.approx(weights @ errors, abs=1e-5)
    assert own - v @ v == pytest.approx(whole[-1, -1] - weights @ whole[-1, :-1], rel=1e-5)


@pytest.mark.parametrize("part", [0, 2, 9])
def test_tuning_finds_the_part_that_made_the_errors(part):
    rng = np.random.default_rng(0)
    points, truth = points_of(rng, 128), np.full(len(KERNEL.prior), 0.01)
    truth[part] = 9.0
    errors = np.linalg.cholesky(covariance_of(points, truth)) @ rng.normal(size=128)
    posterior = Posterior.of(KERNEL, KERNEL.prior, points, errors)
    for _ in range(12):
        posterior = posterior.tuned(128)
    assert posterior.variances.argmax() == part
    assert 3 < posterior.variances[part] < 27


def test_the_likeliest_step_is_found_with_its_place_and_size():
    rng = np.random.default_rng(0)
    errors = rng.normal(0, 0.5, 60) + 8 * (np.arange(60) >= 55)
    after, size, score = Posterior.of(
        KERNEL, KERNEL.prior, points_of(rng, 60), errors
    ).likeliest_step(24)
    assert (after, size, score > 6) == (5, pytest.approx(8, abs=1.5), True)


def test_a_stray_result_is_moved_in_once_later_ones_have_not_followed_it():
    rng = np.random.default_rng(0)
    errors = rng.normal(0, 0.5, 60)
    errors[[30, 59]] = 9.0
    tuned = Posterior.of(KERNEL, KERNEL.prior, points_of(rng, 60), errors).tuned(60)
    assert np.flatnonzero(tuned.errors != errors).tolist() == [30]
    assert abs(tuned.errors[30]) < 3
