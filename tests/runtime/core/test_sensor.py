import math

import numpy as np
import pytest

from lgcn_runtime.base.records import Drift, Quality, Reading
from lgcn_runtime.core.model_run import RAMP_SCANS
from lgcn_runtime.core.sensor import Sensor
from lgcn_runtime.core.settings import Settings
from lgcn_runtime.learning.versions import LearningState
from tests.runtime.rig import PERIOD, Bench, state_of
from tests.support import small_model

GOOD, UNCERTAIN, BAD = Quality


@pytest.mark.parametrize(
    ("a", "running", "quality", "value", "reason"),
    [
        (60.0, None, GOOD, 51, "fresh and in range"),
        (60.0, Reading(1), GOOD, 51, "fresh and in range"),
        (150.0, None, UNCERTAIN, 55, "a is outside its training range"),
        (-1e308, None, UNCERTAIN, 45, "a is outside its training range"),
        (Reading(60, UNCERTAIN, "held"), None, UNCERTAIN, 51, "a is Uncertain: held"),
        (Reading(60, BAD, "stale"), None, BAD, math.nan, "a is Bad: stale"),
        (math.nan, None, BAD, math.nan, "a is not a number"),
        (math.inf, None, BAD, math.nan, "a is not a number"),
        (60.0, Reading(0), BAD, math.nan, "plant stopped"),
        (60.0, Reading(1, BAD, "gone"), BAD, math.nan, "running signal is Bad: gone"),
    ],
)
def test_the_quality_table(a, running, quality, value, reason):
    estimate = Bench(rebuild_inputs=False).scan(a, 50.0, running=running)
    assert estimate.quality is quality
    assert reason in estimate.reason
    np.testing.assert_allclose(estimate.values, [value])


def test_no_model_is_bad():
    estimate, _ = Sensor(Settings(("a",), 1.0), LearningState()).scan(0.0, [Reading(1.0)])
    assert (estimate.quality, estimate.reason, estimate.values) == (BAD, "no model", ())


def test_a_tag_that_the_model_does_not_use_has_no_say():
    bench = Bench(small_model(inputs=("b",)))
    assert bench.scan(math.nan, 60.0).values == pytest.approx((51,))


def test_scans_give_what_predict_gives_across_gaps():
    bench = Bench(small_model(nodes=4, history=(120.0, 900.0)), rebuild_inputs=False)
    rows, times, values = [], [], []
    for n in range(100):
        bench.time += 5000 * (n == 70)
        values.append(bench.scan(math.nan if n in (20, 21) else None).values[0])
        rows.append(bench.inputs)
        times.append(bench.time)
    np.testing.assert_allclose(values, bench.model.predict(rows, times), rtol=1e-12)


def test_history_fills_for_one_time_constant_and_again_only_after_a_long_gap():
    bench = Bench(small_model(history=(590.0,)))
    assert [bench.scan().quality for _ in range(12)] == [UNCERTAIN] * 10 + [GOOD] * 2
    for gap, quality in ((180, GOOD), (3600, UNCERTAIN)):
        for _ in range(50):
            bench.scan()
        bench.time += gap
        assert bench.scan().quality is quality


def test_a_restart_takes_the_history_up_from_the_samples():
    bench = Bench(small_model(nodes=2, history=(600.0,)))
    for _ in range(60):
        bench.scan()
    steady = bench.sensor
    bench.restart()
    estimate = bench.scan(30.0, 40.0)
    expected, _ = steady.scan(bench.time, [Reading(30.0), Reading(40.0)])
    assert estimate.quality is GOOD
    assert estimate.values == pytest.approx(expected.values, abs=1e-9)


def test_speed_shortens_the_history():
    model = small_model(nodes=2, history=(3000.0,))
    bench, rows, values = Bench(model, speed=10.0), [], []
    for _ in range(20):
        values.append(bench.scan().values[0])
        rows.append(bench.inputs)
    np.testing.assert_allclose(values, model.predict(rows, np.arange(20) * PERIOD * 10))


@pytest.mark.parametrize("jump", [86400.0, -86400.0])
def test_a_jump_of_the_clock_changes_no_estimate(jump):
    model = small_model(nodes=2, history=(300.0,))
    steady, jumping = Bench(model), Bench(model)
    for n in range(40):
        jumping.time += jump * (n == 20)
        one, other = steady.scan(), jumping.scan(clock_jump=jump * (n == 20))
        assert (other.values, other.quality) == (pytest.approx(one.values), one.quality)
    assert jumping.lab(other.values[0]) == ("used", "")


def test_an_input_is_frozen_after_its_time_and_an_outage_does_not_thaw_it():
    bench = Bench(frozen_after={"a": 150.0})
    assert [bench.scan(40.0).quality for _ in range(4)] == [GOOD] * 3 + [UNCERTAIN]
    bench.scan(Reading(quality=BAD))
    assert bench.scan(40.0).reason == "a is frozen"
    assert bench.scan(40.1).quality is GOOD


def test_a_plc_whose_values_all_stand_still_is_not_good_for_long():
    bench = Bench()
    assert [bench.scan(40.0, 50.0).quality for _ in range(12)] == [GOOD] * 11 + [UNCERTAIN]


def test_each_change_of_quality_is_one_event():
    bench = Bench()
    for a in [None] * 5 + [math.nan] * 5 + [None] * 5:
        bench.scan(a)
    assert [event.text.split(":")[0] for event in bench.events] == ["Good", "Uncertain", "Good"]


def test_the_value_moves_to_a_new_model_in_even_steps():
    bench = Bench(all_frozen_after=math.inf)
    bench.scan(50.0, 50.0)
    bench.sensor.switch(state_of(small_model(bias=55.0), 2))
    estimates = [bench.scan(50.0, 50.0) for _ in range(RAMP_SCANS + 1)]
    np.testing.assert_allclose([e.values[0] for e in estimates], [*np.arange(50.5, 55.1, 0.5), 55])
    assert (estimates[0].reason, estimates[-1].quality) == (
        "moving to a new model; Good in about 8 minutes",
        GOOD,
    )


@pytest.mark.parametrize(
    ("value", "settings", "quality"),
    [
        (43.0, {}, UNCERTAIN),
        (0.0, {}, GOOD),
        (43.0, {"frozen_after": {"a": math.inf}}, GOOD),
        (43.0, {"all_frozen_after": math.inf}, GOOD),
    ],
)
def test_a_lively_input_that_sticks_is_frozen_with_no_setting(value, settings, quality):
    bench = Bench(**settings)
    for _ in range(120):
        bench.scan()
    qualities = [bench.scan(value).quality for _ in range(13)]
    assert (qualities[9], qualities[-1], bench.scan().quality) == (GOOD, quality, GOOD)


def test_a_valve_may_rest_at_the_end_of_its_travel():
    bench = Bench()
    for _ in range(120):
        bench.scan()
    assert {bench.scan(99.0).quality for _ in range(100)} == {GOOD}


def test_a_stuck_input_is_still_known_after_a_restart():
    bench = Bench()
    for a in [None] * 120 + [43.0] * 20:
        bench.scan(a)
    bench.restart()
    assert bench.scan(43.0).reason == "a seems frozen"


def test_a_set_point_may_rest_as_it_always_has():
    bench = Bench()
    rests = [1 + n % 30 for n in range(150)] + [200]
    estimates = [bench.scan(20.0 + n % 50) for n, rest in enumerate(rests) for _ in range(rest)]
    assert {estimate.quality for estimate in estimates} == {GOOD}


def test_what_the_plant_does_at_a_change_of_model_is_not_smoothed_away():
    bench = Bench()
    bench.scan(10.0, 10.0)
    bench.sensor.switch(state_of(small_model(bias=50.5), 2))
    estimate = bench.scan(90.0, 90.0)
    assert (estimate.values[0], estimate.quality) == (pytest.approx(58.05), GOOD)


def test_inputs_off_their_pattern_are_uncertain_until_the_lab_confirms():
    model = small_model()
    model.moment_root[2, 1:] = 0, 0.05  # in training, b followed a closely
    model.moment_root[:2] = [[1, 0, 0], [0, 1, 1]]
    bench = Bench(model)
    assert {bench.scan(30.0 + n / 9, 30.0).quality for n in range(60)} == {GOOD}
    estimates = [bench.scan(20.0 + n / 9, 80.0) for n in range(60)]
    assert {estimate.code for estimate in estimates} == {105}
    assert (bench.sensor.drift, len(bench.said("drift flagged"))) == (Drift.INPUTS, 1)
    for n in range(3):
        bench.lab(bench.scan(20.0 + n, 80.0).values[0])
    assert (bench.scan(20.0, 80.0).quality, bench.sensor.drift) == (GOOD, Drift.STEADY)
