import numpy as np
import pytest

from lgcn_runtime.base.packing import pack, unpack
from lgcn_runtime.learning.adaptive_model import WINDOW, AdaptiveModel, rms
from lgcn_runtime.learning.checkpoint import restore, state_of
from lgcn_runtime.learning.distil import distilled
from lgcn_runtime.learning.kernel import Learning
from lgcn_runtime.learning.predictor import RECENT
from lgcn_runtime.learning.results import Sample
from lgcn_runtime.network.modelfile import decode_model, encode_model
from tests.runtime.rig import bent, linear
from tests.support import small_model

MODEL = small_model()
HOUR = 3600.0


def samples(count, truth=linear, offsets=0.0, noise=0.5, high=95):
    rng = np.random.default_rng(0)
    rows = rng.uniform(5, (high, 95), (count, 2))
    values = truth(*rows.T) + offsets + rng.normal(0, noise, count)
    return [
        Sample(n, n * HOUR, n * HOUR, value, row, MODEL.clamp(row[None])[0], 0, "")
        for n, (value, row) in enumerate(zip(values.tolist(), rows, strict=True))
    ]


def taught(results, model=MODEL):
    adaptive = AdaptiveModel(model, 0, Learning.FULL)
    for sample in results:
        adaptive.take(sample)
    return adaptive


def late_rmse(adaptive):
    return rms([each.error for each in adaptive.errors][-150:])


def offset_after(adaptive, hours):
    middle = np.array([[50.0, 50.0]])
    return adaptive.predictor().estimate(middle, adaptive.latest + hours * HOUR)[0] - 50


def test_on_a_steady_plant_learning_costs_next_to_nothing():
    results = samples(300)
    noise = rms([each.value - linear(*each.inputs) for each in results[-150:]])
    assert late_rmse(taught(results)) < 1.05 * noise


def test_an_offset_that_wanders_is_followed_as_closely_as_by_holding_the_last_result():
    walk = np.random.default_rng(1).normal(0, 1, 300).cumsum()
    assert late_rmse(taught(samples(300, offsets=walk, noise=0.05))) < 1.1 * rms(
        np.diff(walk)[-150:]
    )


def test_an_offset_that_fades_is_followed_and_then_let_go():
    rng, offsets = np.random.default_rng(1), [0.0]
    for _ in range(298):
        offsets.append(0.6 * offsets[-1] + rng.normal())
    adaptive = taught(samples(300, offsets=np.array([*offsets, 3.0]), noise=0.1))
    assert offset_after(adaptive, 1) > 0.9
    assert abs(offset_after(adaptive, 12)) < 0.3


def test_a_lasting_offset_outlasts_the_window_and_a_silent_lab():
    adaptive = taught(samples(3 * WINDOW, offsets=10.0))
    assert offset_after(adaptive, 10_000) == pytest.approx(10, abs=0.3)
    assert len(adaptive.posterior.errors) <= WINDOW + RECENT


def test_the_local_memory_learns_a_curve_that_no_slope_can():
    results = samples(300, bent, noise=0.2)
    rows, values = (
        np.array([[1, *each.inputs] for each in results]),
        [each.value for each in results],
    )
    plane = rms(values - rows @ np.linalg.lstsq(rows, values, rcond=None)[0])
    assert late_rmse(taught(results)) < 0.4 * plane


def test_a_step_costs_width_for_a_few_results_only():
    results = samples(45, offsets=20.0 * (np.arange(45) >= 40))
    predictor, middle = taught(results).predictor(), np.array([[50.0, 50.0]])
    (value,), (half,) = predictor.with_interval(middle, middle, 45 * HOUR)
    assert (value, half < 2) == (pytest.approx(70, abs=1), True)


def test_a_checkpoint_is_small_and_goes_on_as_the_original_does():
    results = samples(260, bent, offsets=9.0 * (np.arange(260) >= 195), high=130)
    original, restored = taught(results[:200]), taught([])
    stored = pack(state_of(original))
    restore(restored, unpack(stored))
    for sample in results[200:]:
        assert restored.forecast(sample) == pytest.approx(original.forecast(sample), abs=1e-6)
        restored.take(sample)
        original.take(sample)
    assert len(stored) < 24_000


def test_a_copy_learns_nothing_from_its_original():
    results = samples(60, bent)
    original = taught(results[:30])
    copy, before = original.copy(), pack(state_of(original))
    for sample in results[30:]:
        original.take(sample)
    assert pack(state_of(copy)) == before


def test_the_pulled_model_holds_a_learned_curve_and_a_wider_range():
    adaptive = taught(samples(200, bent, noise=0.2, high=130))
    model = decode_model(encode_model(distilled([adaptive], adaptive.latest, 40)))
    rows = np.random.default_rng(5).uniform(10, (125, 90), (200, 2))
    values, _ = adaptive.predictor().with_interval(MODEL.clamp(rows), rows, adaptive.latest)
    assert rms(model.predict(rows) - values) < 0.15 * rms(MODEL.predict(rows) - values)
