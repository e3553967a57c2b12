import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lgcn_runtime.base.records import Drift, Quality, Reading
from lgcn_runtime.learning.kernel import Learning
from lgcn_runtime.learning.lab_history import KEPT
from lgcn_runtime.learning.results import Aside
from tests.runtime.rig import PERIOD, START, Bench, bent, linear
from tests.support import small_model


def scanned(count, **options):
    """A bench after `count` scans, and a lab result for each that it has not been given."""
    bench, results = Bench(small_model(nodes=2, history=(120.0,)), **options), []
    for n in range(count):
        results.append((bench.scan().values[0] + 1 + 0.4 * math.sin(n), bench.time))
    return bench, results


def test_until_the_first_result_the_model_is_the_trainers_exactly():
    bench = Bench(small_model(nodes=5))
    assert (bench.beta == bench.model.beta).all()


def test_a_late_result_meets_the_inputs_of_its_sample_time():
    bench = Bench()
    bench.scan(10.0, 10.0)
    taken = bench.time + 20
    for _ in range(30):
        bench.scan(90.0)
    assert bench.lab(linear(10, 10), at=taken) == ("used", "")
    assert bench.sensor.live.targets[0].recent_error == pytest.approx(0, abs=1e-9)


@settings(max_examples=25)
@given(st.permutations([*range(12), 3, 3, 7]))
def test_neither_order_nor_repeats_matter(order):
    plain, results = scanned(12)
    for result in results:
        plain.lab(*result)
    shuffled, _ = scanned(12)
    outcomes = [shuffled.lab(*results[index])[0] for index in order]
    assert outcomes.count("repeated") == 3
    np.testing.assert_allclose(shuffled.beta, plain.beta, atol=1e-12)


@pytest.mark.parametrize("slip", [lambda value: value + 1.5, lambda value: value * 10])
def test_a_correction_undoes_the_wrong_value(slip):
    right, results = scanned(12)
    wrong, _ = scanned(12)
    for index, (value, time) in enumerate(results):
        right.lab(value, time)
        wrong.lab(slip(value) if index == 5 else value, time)
    assert abs(wrong.beta - right.beta).max() > 1e-4
    assert wrong.lab(*results[5]) == ("corrected", "")
    np.testing.assert_allclose(wrong.beta, right.beta, atol=1e-12)


@pytest.mark.parametrize(
    ("value", "age", "reason"),
    [
        (582.0, 0, Aside.OUT_OF_RANGE.text),
        (0.582, 0, Aside.SLIP.text),
        (85.2, 0, Aside.WILD.text),
        (math.nan, 0, Aside.NOT_A_NUMBER.text),
        (58.2, -3600, Aside.FROM_THE_FUTURE.text),
        (58.2, 9000, Aside.NO_INPUTS.text),
        (58.2, PERIOD, "an input was Bad at its sample time"),
        (58.2, 2 * PERIOD, "the plant was stopped at its sample time"),
    ],
)
def test_a_result_is_set_aside_with_its_reason(value, age, reason):
    bench = Bench(valid_ranges={"PS": (0.0, 100.0)})
    bench.scan(running=Reading(0))
    bench.scan(math.nan, math.nan)
    bench.scan(90.0, 92.0)
    assert bench.lab(value, at=bench.time - age) == ("set aside", reason)
    assert bench.said(reason)
    assert (bench.beta == bench.model.beta).all()


@pytest.mark.parametrize(("step", "results"), [(5.0, 2), (-12.0, 2), (45.0, 5)])
def test_a_real_step_is_believed_once_further_results_bear_it_out(step, results):
    bench = Bench(valid_ranges={"PS": (0.0, 200.0)})
    bench.run(40)
    bench.run(results, offset=step)
    assert bench.said("taken as a real change")
    assert bench.scan().quality is Quality.UNCERTAIN
    bench.run(8, offset=step)
    assert bench.run(30, offset=step) < 1.0
    assert bench.scan().quality is Quality.GOOD


def test_an_estimate_far_outside_its_training_range_is_not_good_whatever_the_lab_says():
    bench = Bench()
    bench.run(40, offset=45.0)
    assert bench.run(30, offset=45.0) < 1.0
    assert bench.scan().reason == "PS is outside its plausible range of 20 to 80"
    bench.run(12)
    estimate = bench.scan()
    assert (estimate.quality, estimate.highs[0] - estimate.lows[0] < 30) == (Quality.GOOD, True)


@pytest.mark.parametrize("code", [0.0, 9999.0, -200.0])
def test_a_labs_code_for_no_result_is_never_followed(code):
    bench = Bench()
    bench.run(20)
    assert bench.run(30, truth=lambda a, b: code, noise=0.0) > 40
    estimate = bench.scan(50.0, 50.0)
    assert (estimate.values[0], estimate.quality) == (pytest.approx(50, abs=1), Quality.UNCERTAIN)


@pytest.mark.parametrize("code", [0.0, 30.0])
def test_a_register_that_is_cleared_between_results_changes_nothing(code):
    bench = Bench()
    for _ in range(20):
        bench.run(1)
        bench.scan()
        assert bench.lab(code)[0] == "set aside"
    assert bench.run(10) < 0.5


def test_the_interval_allows_for_the_results_that_are_still_in_the_lab():
    bench, waiting, inside, level = Bench(), [], [], 0.0
    for _ in range(700):
        estimate, level = bench.scan(), 0.98 * level + bench.rng.normal(0, 0.5)
        value = linear(*bench.inputs) + level + bench.rng.normal(0, 0.2)
        inside.append(estimate.lows[0] <= value <= estimate.highs[0])
        waiting.append((value, bench.time))
        if len(waiting) > 6:
            bench.lab(*waiting.pop(0))
    assert 0.85 < np.mean(inside[200:]) < 0.95


def test_what_was_learned_from_a_failed_transmitter_is_gone_after_its_repair():
    bench = Bench()
    bench.run(100)
    for _ in range(8):
        bench.scan(-25.0)
        bench.lab(linear(60, bench.inputs[1]) + bench.rng.normal(0, 0.5))
    repaired = bench.scan(60.0, 50.0)
    assert repaired.values[0] == pytest.approx(51, abs=0.4)
    assert bench.run(15) < 0.4
    assert bench.scan().quality is Quality.GOOD


def test_a_target_near_zero_may_really_grow_tenfold():
    model = small_model(slopes=[0.004, 0.004], bias=0.5, rmse=0.1)
    model = replace(model, targets=(replace(model.targets[0], low=0.1, high=1.0),))
    bench, small = Bench(model), lambda a, b: model.predict([a, b])[0]
    bench.run(30, small, noise=0.1)
    bench.run(30, small, offset=6.0, noise=0.1)
    assert bench.run(20, small, offset=6.0, noise=0.1) < 0.3


def test_results_set_aside_never_push_out_the_used_ones():
    bench = Bench(valid_ranges={"PS": (0.0, 100.0)})
    bench.run(20)
    bench.run(KEPT + 60, truth=lambda a, b: -5.0)
    assert sum(not record.aside for record in bench.sensor.history.records()) == 20
    assert len(bench.sensor.history.records()) < 20 + KEPT + 60


def test_a_correction_outlasts_a_resent_sheet_and_a_cleared_register():
    bench = Bench()
    bench.scan(50.0, 50.0)
    assert [bench.lab(value)[0] for value in (51.0, 50.2, 0.0)] == [
        "used",
        "corrected",
        "set aside",
    ]
    assert bench.lab(51.0, resent=True)[0] == "repeated"
    assert bench.sensor.live.targets[0].last_lab.value == 50.2
    assert bench.lab(51.0)[0] == "corrected"


def test_a_result_from_the_future_counts_if_it_is_sent_again_in_its_time():
    bench = Bench()
    taken = bench.scan(50.0, 50.0).time + 2 * PERIOD
    assert bench.lab(50.1, at=taken)[0] == "set aside"
    for _ in range(3):
        bench.scan(50.0, 50.0)
    assert bench.lab(50.1, at=taken) == ("used", "")


def test_a_lab_that_keeps_writing_fractions_is_not_followed_but_is_shown():
    bench = Bench()
    bench.run(20)
    assert bench.run(30, truth=lambda a, b: linear(a, b) / 100, noise=0.005) > 40
    assert bench.scan().reason == "the last lab results are far from the estimate"


@pytest.mark.parametrize(
    ("mode", "low", "high"), [("off", 3.0, 4.0), ("bias", 1.0, 2.0), ("full", 0.0, 0.3)]
)
def test_each_mode_learns_as_much_as_it_may(mode, low, high):
    bench = Bench(learning=Learning(mode))
    errors = [bench.run(80, lambda a, b: linear(a, b) + 0.05 * (a - 50), 3.0) for _ in range(2)]
    assert low < errors[1] < high
    assert (bench.beta[1:] == bench.model.beta[1:]).all() == (mode != "full")


def test_with_learning_off_a_drift_stays_uncertain():
    bench = Bench(learning=Learning.OFF)
    bench.run(30)
    bench.run(300, offset=2.0)
    assert bench.scan().reason == "drift not yet corrected"


def test_the_interval_follows_the_lab_errors_not_the_trainers_word():
    bench = Bench()
    bench.run(100, noise=1.0)
    inside = 0
    for _ in range(400):
        estimate = bench.scan()
        value = linear(*bench.inputs) + bench.rng.normal()
        inside += estimate.lows[0] <= value <= estimate.highs[0]
        bench.lab(value)
    assert 0.86 < inside / 400 < 0.94


def test_a_step_is_flagged_and_then_reported_as_corrected():
    bench = Bench()
    bench.run(200)
    assert not bench.said("drift")
    bench.run(30, offset=1.5)
    assert [event.text[:15] for event in bench.events if event.kind == "drift"] == [
        "drift flagged: ",
        "drift corrected",
    ]
    assert bench.sensor.live.version.number == 1


def test_new_nodes_beat_the_memory_alone_on_a_new_curve_and_keep_to_the_budget():
    errors = {}
    for retrain in (False, True):
        bench = Bench(retrain=retrain, max_nodes=3)
        bench.run(30)
        bench.run(200, bent)
        errors[retrain] = bench.run(100, bent)
    assert errors[True] < 0.5 * errors[False]
    assert 1 <= bench.sensor.adapted_model().nodes <= 3


def test_a_useless_node_makes_room():
    model = small_model(nodes=3)
    model.beta[3:] = 0
    bench = Bench(model, max_nodes=3)
    bench.run(200, bent)
    learned = bench.sensor.adapted_model()
    assert learned.nodes == 3
    assert not np.isin(learned.biases, model.biases).all()


def until(bench, words, truth):
    for _ in range(300):
        bench.run(1, truth)
        if bench.said(words):
            return
    pytest.fail(f"never said {words!r}")


def test_a_challenger_is_not_published_before_it_has_won_on_unseen_results():
    bench, twin = Bench(), Bench(retrain=False)
    until(bench, "on trial", bent)
    grown_at = bench.time
    assert bench.sensor.live.drift is Drift.RETRAINING
    bench.run(9, bent)
    twin.run(round((bench.time - START) / PERIOD), bent)
    assert bench.scan(30.0, 60.0) == twin.scan(30.0, 60.0)
    until(bench, "learned and live", bent)
    assert bench.time - grown_at >= 10 * PERIOD


def test_a_learned_version_that_then_does_worse_is_withdrawn():
    bench = Bench()
    until(bench, "learned and live", bent)
    bench.run(25)
    assert bench.said("version 2 withdrawn, 1 is live again")
    assert bench.sensor.live.version.number == 1


def test_a_correction_ends_the_trial_of_a_challenger_that_was_fitted_to_the_wrong_value():
    bench = Bench()
    until(bench, "on trial", bent)
    bench.lab(bent(*bench.inputs) + 0.01)
    assert bench.sensor.state.trial is None


def test_a_new_operating_region_becomes_good_once_the_lab_has_seen_it():
    bench = Bench()
    assert bench.scan(120.0).quality is Quality.UNCERTAIN
    bench.run(20, a=(101, 140))
    estimate = bench.scan(120.0, 50.0)
    assert (estimate.quality, estimate.values[0]) == (Quality.GOOD, pytest.approx(57, abs=0.5))


def test_one_targets_retraining_leaves_the_other_alone():
    bench = Bench(small_model(targets=("PS", "other")))
    until(bench, "learned and live", bent)
    for _ in range(11):
        estimate = bench.scan()
    assert estimate.values[1] == pytest.approx(linear(*bench.inputs))


def test_constant_inputs_do_not_wind_the_filters_up():
    bench = Bench(small_model(nodes=3), all_frozen_after=math.inf)
    truth = lambda a, b: bench.model.predict([a, b])[0]  # noqa: E731
    for _ in range(2000):
        bench.scan(40.0, 60.0)
        bench.lab(truth(40, 60) + bench.rng.normal(0, 0.5))
    assert bench.run(50, truth) < 0.6


def test_dates_in_the_value_column_are_never_followed():
    bench = Bench()
    bench.run(30)
    for day in range(8):
        bench.scan()
        assert bench.lab(20250615.0 + day)[0] == "set aside"
    assert bench.run(10) < 0.5


def test_a_step_while_a_transmitter_was_dead_is_learned_soon_after_its_repair():
    bench = Bench(small_model(rmse=0.1))
    bench.run(30, noise=0.1)
    for a in bench.rng.uniform(5, 95, 40):
        bench.scan(math.nan)
        bench.lab(linear(a, bench.inputs[1]) + 3)
    bench.run(1, offset=3.0, noise=0.1)
    assert bench.scan().quality is Quality.UNCERTAIN
    bench.run(5, offset=3.0, noise=0.1)
    estimate = bench.scan(50.0, 50.0)
    assert (estimate.code, estimate.highs[0]) == (0, pytest.approx(53.2, abs=0.4))


def test_a_target_that_moves_far_step_by_step_stays_good():
    bench = Bench()
    for offset in range(45):
        bench.run(2, offset=offset)
    estimate = bench.scan(50.0, 50.0)
    assert (estimate.code, estimate.values[0]) == (0, pytest.approx(94, abs=2))
