"""What the exported sensor does when things go wrong. test_agreement holds the code to the same."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lgcn_runtime.base.records import LabResult
from lgcn_runtime.core.quality import Code
from lgcn_runtime.network.model import moment_root
from lgcn_trainer.export.program import Place
from lgcn_trainer.export.replay import ExportedSensor, replay
from lgcn_trainer.export.sensor import reasons
from lgcn_trainer.export.sensor.assembly import whole_sensor
from tests.support import small_model

MINUTE, HOUR = 60.0, 3600.0


class Plant:
    """PS = 50 + slopes·(inputs - 50) + offset, scanned each minute. The model's error is 0.3."""

    def __init__(self, slopes=(0.1, 0.1), checksum="0", delays=(), **options):
        model = small_model(slopes=slopes, rmse=0.3, **options)
        self.calculation = whole_sensor(replace(model, period=MINUTE, delays=delays), checksum)
        self.sensor = ExportedSensor(self.calculation)
        self.slopes, self.offset, self.centre = np.array(slopes), 0.0, np.full(2, 50.0)
        self.truths, self.rng = [], np.random.default_rng(0)
        self.run(HOUR)

    def run(self, seconds, **shown):
        """`a=` and `b=` put a reading in place of the true one."""
        for _ in range(round(seconds / MINUTE)):
            waves = 20 * np.sin(len(self.truths) / np.array([23.0, 37.0]))
            true = self.centre + waves + self.rng.normal(0, 0.1, 2)
            self.truths.append(50 + self.slopes @ (true - 50) + self.offset)
            readings = [shown.get(name, x) for name, x in zip("ab", true.tolist(), strict=True)]
            self.error = self.sensor.step(readings, MINUTE)[0] - self.truths[-1]
        return self.reason

    def lab(self, age=30 * MINUTE, typed=lambda value: value):
        true = self.truths[-1 - round(age / MINUTE)]
        return self.sensor.lab(0, typed(true + self.rng.normal(0, 0.15)), age)

    def sampled(self, count, **shown):
        """A result every hour."""
        for _ in range(count):
            self.run(HOUR - MINUTE, **shown)
            self.lab()
            self.run(MINUTE, **shown)
        return self.reason

    def retained(self):
        names = [symbol.name for symbol in self.calculation.program.placed(Place.RETAINED)]
        return {name: self.sensor.values[name] for name in names}

    def power_cut(self, off, retained=None):
        retained, self.sensor = retained or self.retained(), ExportedSensor(self.calculation)
        self.sensor.values.update(retained)
        self.sensor.resume(off)
        return self.run(MINUTE)

    @property
    def margin(self):
        return self.sensor.values["margin"][0]

    @property
    def reason(self):
        return Code(self.sensor.values["reason"][0])


@pytest.fixture
def taught():
    plant = Plant()
    plant.offset = 3.0
    assert plant.sampled(12) is Code.GOOD
    assert abs(plant.error) < 0.2
    return plant


def test_a_first_start_is_good_once_its_history_has_filled():
    assert Plant().reason is Code.GOOD
    plant = Plant(history=(2 * HOUR,))
    assert plant.run(HOUR - 2 * MINUTE) is Code.HISTORY_FILLING
    assert plant.run(4 * MINUTE) is Code.GOOD
    assert plant.run(6 * HOUR, a=math.nan) is Code.INPUT_BAD
    assert plant.run(MINUTE) is Code.HISTORY_FILLING


@pytest.mark.parametrize("value", [math.nan, math.inf, -3e38])
def test_no_number_is_bad_for_one_step_only(value, taught):
    assert taught.run(MINUTE, b=value) is Code.INPUT_BAD
    assert math.isnan(taught.error)
    assert taught.sensor.values["faulty_input"] == 2
    assert math.isnan(taught.sensor.step([50.0, 50.0], value)[0])
    assert taught.run(MINUTE) is Code.GOOD
    assert abs(taught.error) < 0.2


def test_a_result_is_matched_to_the_estimate_at_its_sample_time():
    plant = Plant()
    plant.run(14 * HOUR)
    for hours in (11.9, 7, 3, 1, 0):
        assert plant.lab(hours * HOUR) == reasons.USED.value
    assert plant.run(MINUTE) is Code.GOOD
    assert abs(plant.error) < 0.2


def test_a_result_with_no_estimate_for_its_time_changes_nothing():
    plant = Plant()
    plant.run(14 * HOUR)
    plant.run(20 * MINUTE, a=math.nan)
    plant.run(20 * MINUTE)
    for age in (14 * HOUR, 30 * MINUTE, -HOUR, math.nan, math.inf):
        assert plant.sensor.lab(0, 51.0, age) == reasons.NO_ESTIMATE.value
    assert plant.run(MINUTE) is Code.GOOD
    assert abs(plant.error) < 1e-4


@pytest.mark.parametrize("factor", [10, 0.01, 0, math.nan, 1e35])
def test_one_slip_changes_nothing_and_two_are_a_doubt(factor, taught):
    for reason in (Code.GOOD, Code.LAB_DISAGREES, Code.LAB_DISAGREES, Code.LAB_DISAGREES):
        taught.run(HOUR)
        assert taught.lab(typed=lambda value: value * factor) == reasons.MISTYPED.value
        assert taught.run(MINUTE) is reason
        assert abs(taught.error) < 0.2
    assert taught.sampled(1) is Code.GOOD


def test_a_wrong_digit_entered_twice_is_no_step_and_is_undone_by_its_correction(taught):
    taught.run(HOUR)
    for age in (30 * MINUTE, 31 * MINUTE):
        assert taught.lab(age, lambda value: value + 9) == reasons.SET_ASIDE.value
        assert taught.run(MINUTE) is Code.GOOD
        assert abs(taught.error) < 0.2
        assert taught.margin > 9
    assert taught.lab(32 * MINUTE) == reasons.USED.value
    assert taught.run(MINUTE) is Code.GOOD
    assert taught.margin < 1
    assert taught.lab(50 * MINUTE) == reasons.OUT_OF_ORDER.value


def test_two_far_results_that_contradict_each_other_are_a_doubt(taught):
    for slip, reason in ((9, Code.GOOD), (-9, Code.LAB_DISAGREES), (0, Code.GOOD)):
        taught.run(HOUR)
        taught.lab(typed=lambda value, slip=slip: value + slip)
        assert taught.run(MINUTE) is reason
        assert abs(taught.error) < 0.2


@pytest.mark.parametrize("results_before", [0, 6])
def test_one_far_value_under_several_times_is_believed_only_the_fifth_time(results_before):
    plant = Plant()
    plant.sampled(results_before)
    wrong = plant.truths[-1] + 8
    for reason in (Code.GOOD, *[Code.LAB_DISAGREES] * 3):
        plant.run(MINUTE)
        assert plant.sensor.lab(0, wrong, 0.0) == reasons.SET_ASIDE.value
        assert plant.run(MINUTE, a=50.0, b=50.0) is reason
        assert plant.sensor.values["bias"][0] == pytest.approx(0, abs=0.2)
    plant.run(MINUTE)
    assert plant.sensor.lab(0, wrong, 0.0) == reasons.USED.value


@pytest.mark.parametrize("blank", [0.0, math.nan])
def test_an_empty_entry_neither_undoes_a_result_nor_shuts_out_a_late_one(blank):
    plant = Plant()
    plant.offset = 0.8
    plant.run(HOUR)
    assert plant.sensor.lab(0, blank, 0.0) == reasons.MISTYPED.value
    assert plant.lab(30 * MINUTE) == reasons.USED.value
    assert plant.sensor.lab(0, blank, 30 * MINUTE) == reasons.MISTYPED.value
    assert plant.run(MINUTE) is Code.GOOD
    assert plant.error == pytest.approx(-0.4, abs=0.2)


def test_every_minute_of_a_restless_plant_has_its_own_estimate_and_its_own_result():
    model = replace(small_model(rmse=0.1), period=MINUTE)
    rows, times = np.random.default_rng(0).uniform(0, 100, (720, 2)), np.arange(720) * MINUTE
    truth = model.predict(rows) + 0.2
    due = {700: [LabResult("PS", times[row], truth[row]) for row in (1, 2, 3)]}
    errors = replay(model, times, rows, due).estimates[:, 0] - truth
    assert errors[-1] == pytest.approx(-0.2 * (1 / 2) * (2 / 3) * 0.7, abs=1e-3)


def test_a_slow_task_takes_a_sample_from_between_its_calls_but_not_from_a_gap():
    sensor = Plant().sensor
    for _ in range(4):
        sensor.step([50.0, 50.0], 10 * MINUTE)
    assert sensor.lab(0, 50.1, 15 * MINUTE) == reasons.USED.value
    sensor.step([50.0, 50.0], 5 * HOUR)
    assert sensor.lab(0, 50.1, 2 * HOUR) == reasons.NO_ESTIMATE.value


@pytest.mark.parametrize("elapsed", [math.nan, -1.0])
def test_calls_with_no_valid_time_are_a_gap_in_the_history(elapsed):
    plant = Plant(history=(10 * MINUTE,))
    for calls, reason in ((1, Code.GOOD), (30, Code.HISTORY_FILLING)):
        for _ in range(calls):
            plant.sensor.step([50.0, 50.0], elapsed)
        assert plant.run(MINUTE) is reason
    assert plant.run(10 * MINUTE) is Code.GOOD


def test_a_clock_that_stands_still_is_bad_only_for_a_model_that_needs_it():
    for history, last in (((10 * MINUTE,), Code.NOT_SCANNING), ((), Code.GOOD)):
        plant = Plant(history=history)
        for calls, reason in ((6000, Code.GOOD), (4001, last)):
            for _ in range(calls):
                plant.sensor.step([50.0, 50.0], 0.0)
            assert plant.reason is reason
        assert plant.run(MINUTE) is Code.GOOD


@pytest.mark.parametrize("step", [-8.0, 4.0])
def test_a_real_step_is_in_the_margin_at_its_first_result_and_followed_at_its_second(step, taught):
    taught.offset += step
    assert taught.sampled(1) is Code.GOOD
    assert abs(taught.error) < taught.margin
    assert taught.sampled(1) is Code.DRIFTING
    assert abs(taught.error) < 0.4
    assert taught.sampled(1) is Code.GOOD


def test_a_step_beyond_all_that_is_plausible_is_neither_followed_nor_good(taught):
    taught.offset += 60
    taught.sampled(1)
    assert {taught.sampled(1) for _ in range(6)} == {Code.LAB_DISAGREES}


def test_a_stuck_analyser_is_not_followed(taught):
    for _ in range(60):
        taught.run(2 * MINUTE)
        status = taught.sensor.lab(0, 53.0, 0.0)
    assert (status, taught.run(MINUTE)) == (reasons.REPEATED.value, Code.LAB_REPEATS)
    assert taught.sampled(8) is Code.GOOD
    assert abs(taught.error) < 0.3


@pytest.mark.parametrize(("drift", "results"), [(0.1, 30), (0.005, 300)])
def test_a_silent_lab_widens_the_interval_as_fast_as_the_plant_drifted(drift, results):
    plant, waits = Plant(), 0
    for _ in range(results):
        plant.offset += drift
        plant.run(20 * MINUTE)
        plant.lab(10 * MINUTE)
    while plant.run(20 * MINUTE) is Code.GOOD:
        assert abs(plant.error) < 2 * plant.margin
        plant.offset += drift
        waits += 1
    assert plant.reason is Code.LAB_SILENT
    assert waits >= 2
    assert plant.sampled(5) is Code.GOOD


@pytest.mark.parametrize("results", [2, 5, 40])
def test_a_plant_that_never_drifted_stays_good_while_the_lab_is_silent(results):
    plant = Plant()
    plant.offset = 0.5
    plant.sampled(results)
    plant.sensor.step([50.0, 50.0], 90 * 24 * HOUR)
    assert plant.run(MINUTE) is Code.GOOD


def test_a_frozen_input_counts_by_its_effect_and_outlasts_a_power_cut():
    plant = Plant(slopes=(0.1, 0.001))
    assert plant.run(HOUR, b=50.5) is Code.GOOD
    assert plant.run(15 * MINUTE, a=50.5) is Code.INPUT_SEEMS_FROZEN
    assert plant.sensor.values["faulty_input"] == 1
    retained, plant.sensor = plant.retained(), ExportedSensor(plant.calculation)
    plant.sensor.values.update(retained)
    plant.sensor.resume(10.0)
    assert plant.run(MINUTE, a=50.5) is Code.INPUT_SEEMS_FROZEN
    assert plant.run(MINUTE) is Code.GOOD
    assert plant.run(15 * MINUTE, a=0.0) is Code.GOOD  # as a pump does
    assert plant.run(15 * MINUTE, a=0.0, b=0.0) is Code.ALL_FROZEN


def test_gaps_in_the_calls_do_not_pass_for_an_inputs_habit():
    plant = Plant()
    for value in (40.0, 41.0, 42.0):
        plant.sensor.step([value, value], 24 * HOUR)
    assert plant.run(15 * MINUTE, a=50.5) is Code.INPUT_SEEMS_FROZEN


def test_an_input_that_acts_through_its_changes_alone_has_an_effect():
    model = replace(small_model(history=(600.0,), rmse=0.3), period=MINUTE)
    model.beta[3] = -model.beta[1]
    rows = 50 + np.random.default_rng(0).normal(0, 5, (100, 2))
    rows[60:, 0] = 50.0
    found = replay(model, np.arange(100) * MINUTE, rows, {}).reasons[:, 0]
    assert (found[59], found[-1]) == (Code.GOOD, Code.INPUT_SEEMS_FROZEN)


def test_an_input_outside_its_range_counts_by_its_effect_and_does_not_chatter():
    plant = Plant(slopes=(0.1, 0.001))
    assert plant.run(MINUTE, b=200.0) is Code.GOOD
    words = [plant.run(MINUTE, a=a) is Code.GOOD for a in (102.0, 104.0, 102.0, 104.0, 101.0)]
    assert words == [True, False, False, False, True]
    assert {plant.run(MINUTE, a=a) for a in (104.0, 99.0) * 5} == {Code.INPUT_OUTSIDE}
    assert plant.run(10 * MINUTE) is Code.GOOD


@pytest.mark.parametrize("memory", [{"history": (HOUR / 2,)}, {"delays": (HOUR / 2, 0.0)}])
def test_a_failed_input_is_doubted_for_as_long_as_the_history_holds_it(memory):
    plant = Plant(**memory)
    assert plant.run(HOUR, a=500.0) is not Code.GOOD
    assert plant.run(29 * MINUTE) is Code.HISTORY_FILLING
    assert plant.run(HOUR) is Code.GOOD


def test_the_lab_makes_a_new_range_familiar_but_not_a_failed_transmitter():
    plant = Plant(slopes=(0.01, 0.1))
    plant.centre[0] = 160.0
    assert plant.run(2 * HOUR) is Code.INPUT_OUTSIDE
    plant.sampled(12)
    assert {plant.run(MINUTE) for _ in range(200)} == {Code.GOOD}
    assert abs(plant.error) < 0.4
    plant.sampled(12, a=1600.0)
    assert plant.run(MINUTE, a=1601.0) is Code.INPUT_OUTSIDE


def test_an_input_that_does_not_fit_its_twin_is_doubted_until_the_lab_agrees():
    model, rng = replace(small_model(rmse=0.3), period=MINUTE), np.random.default_rng(0)
    twins = rng.uniform(10, 90, (500, 1)) + rng.normal(0, 1, (500, 2))
    model = replace(model, moment_root=moment_root(model.basis(twins)))
    rows = 35 + rng.normal(0, 0.5, (300, 2))
    rows[100:, 1] += 40
    due = {200: [LabResult("PS", 170 * MINUTE, model.predict(rows[170])[0])]}
    found = replay(model, np.arange(300) * MINUTE, rows, due).reasons[:, 0]
    assert found.tolist() == [Code.GOOD] * 100 + [Code.OFF_PATTERN] * 100 + [Code.GOOD] * 100


def test_a_bias_learned_on_a_failed_input_is_not_good_after_the_repair():
    plant = Plant(slopes=(0.05, 0.1))
    assert plant.sampled(12, a=-25.0) is not Code.GOOD
    assert plant.run(MINUTE) is Code.INPUT_RECOVERED
    assert abs(plant.error) > 1.5
    assert plant.sampled(10) is Code.GOOD
    assert abs(plant.error) < 0.5


def test_a_power_cut_keeps_the_bias_and_doubts_it_only_if_it_may_have_been_long(taught):
    assert taught.power_cut(5 * MINUTE) is Code.GOOD
    assert taught.power_cut(-1.0) is Code.LAB_SILENT
    assert abs(taught.error) < 0.2
    assert taught.lab() == reasons.NO_ESTIMATE.value
    assert taught.sampled(1) is Code.GOOD
    for _ in range(20):
        taught.offset += 0.2
        taught.sampled(1)
    assert taught.power_cut(5 * MINUTE) is Code.GOOD
    assert taught.power_cut(24 * HOUR) is Code.LAB_SILENT
    assert Plant().power_cut(-1.0) is Code.GOOD


def test_what_another_model_retained_is_not_used(taught):
    other = Plant(checksum="1234")
    assert other.power_cut(0.0, taught.retained()) is Code.SETUP_CHANGED
    assert abs(other.error) < 1e-4
    assert other.sampled(2) is Code.SETUP_CHANGED
    assert other.sampled(1) is Code.GOOD


@pytest.mark.parametrize(
    "damage", [{"bias": [7.0]}, {"variance": [0.0]}, {"resting": [0.0, math.nan]}], ids=str
)
def test_damage_to_what_was_retained_is_said(damage, taught):
    assert taught.power_cut(0.0, taught.retained() | damage) is Code.LEARNING_LOST


NUMBERS = st.floats(width=32) | st.floats(0, 100, width=32)


@settings(max_examples=40)
@given(st.lists(st.tuples(*[NUMBERS] * 5), max_size=12))
def test_no_call_overflows_or_poisons_the_state(calls):
    model = replace(small_model(nodes=2, history=(60.0,)), delays=(0.0, 30.0))
    calculation = whole_sensor(model, "0")
    sensor = ExportedSensor(calculation, single=True)
    for a, b, elapsed, result, age in np.array(calls, np.float32):
        with np.errstate(over="raise", divide="raise"):
            sensor.step([a, b], elapsed)
            sensor.lab(0, result, age)
    for symbol in calculation.program.placed(Place.STATE, Place.SHOWN, Place.RETAINED):
        assert np.isfinite(sensor.values[symbol.name]).all(), symbol.name


@pytest.mark.parametrize(("period", "note"), [(0.0, False), (600.0, True)])
def test_a_replay_takes_results_however_late_this_lab_is(period, note):
    model, rng = replace(small_model(), period=period), np.random.default_rng(0)
    rows, times = rng.uniform(0, 100, (900, 2)), np.arange(900) * (period or 1.0)
    truth = model.predict(rows) + 1.0
    due = {row + 150: [LabResult("PS", times[row], truth[row])] for row in range(100, 700, 20)}
    done = replay(model, times, rows, due, first=100)
    errors = done.estimates[:, 0] - truth[100:]
    assert errors[:150] == pytest.approx(-1.0, abs=1e-4)
    assert errors[150] > -0.9
    assert np.abs(errors[-200:]).max() < 0.1
    assert done.notes == ["The exported sensor needs --max-lab-age 25h for this lab."] * note


def test_a_replay_takes_a_model_that_uses_no_input():
    rows = np.random.default_rng(0).uniform(0, 100, (20, 2))
    done = replay(small_model(slopes=[0.0, 0.0]), np.arange(20.0), rows, {})
    assert done.estimates[:, 0].tolist() == [50.0] * 20
