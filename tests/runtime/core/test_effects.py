"""A faulty or unfamiliar input counts by how far it can move the estimate."""

import math
from dataclasses import replace

import numpy as np
import pytest

from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.core.quality import Code
from lgcn_runtime.learning.results import Aside
from tests.runtime.rig import Bench, linear
from tests.support import small_model

DEAD = Reading(quality=Quality.BAD, reason="stale")


def hardly_using_a():
    return small_model(slopes=[0.0005, 0.1])


def twins():
    """In training, b followed a closely."""
    return replace(small_model(), moment_root=np.array([[1, 0, 0], [0, 1, 1], [0, 0, 0.05]]))


def changes(qualities):
    return np.count_nonzero(np.diff(qualities))


@pytest.mark.parametrize("a", [180.0, 5000.0, DEAD, Reading(50, Quality.UNCERTAIN)])
def test_only_an_input_that_the_model_leans_on_spoils_the_tag(a):
    assert Bench().scan(a, 50.0).quality is Quality.UNCERTAIN
    estimate = Bench(hardly_using_a()).scan(a, 50.0)
    assert (estimate.quality, estimate.values[0]) == (Quality.GOOD, pytest.approx(50, abs=0.1))


def test_a_frozen_input_of_next_to_no_use_stops_neither_good_nor_learning():
    bench = Bench(hardly_using_a(), frozen_after={"a": 100.0})
    assert {bench.scan(40.0).quality for _ in range(9)} == {Quality.GOOD}
    assert bench.lab(bench.sensor.estimate.values[0]) == ("used", "")


def test_an_input_that_has_come_to_matter_counts():
    bench = Bench(hardly_using_a())
    bench.run(60)
    assert bench.scan(DEAD).code == Code.INPUT_REBUILT


def test_a_counter_stays_familiar_while_results_follow_it():
    bench, qualities = Bench(), []
    for count in np.arange(90.0, 300.0):
        qualities.append(bench.scan(count).quality)
        if count % 3 == 0:
            bench.lab(linear(*bench.inputs) + bench.rng.normal(0, 0.5))
    assert np.mean(qualities) < 0.1
    assert bench.scan(360.0).code == Code.INPUT_OUTSIDE


def test_an_input_that_hovers_on_the_edge_does_not_make_the_quality_chatter():
    bench = Bench()
    assert changes([bench.scan(bench.rng.normal(103, 3)).quality for _ in range(300)]) <= 5
    assert [bench.scan(50.0).quality for _ in range(10)][-1] is Quality.GOOD


def test_a_restart_keeps_the_hysteresis():
    bench = Bench()
    assert [bench.scan(a).code for a in (104.0, 110.0, 104.0)] == [0, 104, 104]
    bench.restart()
    assert [bench.scan(a).code for a in (104.0, 101.0)] == [104, 0]


def test_a_dead_input_is_rebuilt_from_its_twin_and_named():
    bench = Bench(twins())
    usual = bench.scan(30.0, 30.0)
    bench.scan(DEAD, 50.0)
    bench.restart()
    estimate = bench.scan(DEAD, 80.0)
    assert estimate.reason == "a is Bad: stale; it is rebuilt from the other inputs"
    assert estimate.values[0] == pytest.approx(linear(80, 80), abs=0.3)
    assert estimate.highs[0] - estimate.lows[0] > usual.highs[0] - usual.lows[0]
    assert bench.scan(80.0, 80.0).quality is Quality.GOOD


def test_the_interval_allows_for_an_input_that_nothing_can_stand_in_for():
    bench, inside = Bench(), []
    bench.run(30)
    for a in bench.rng.uniform(5, 95, 100):
        estimate = bench.scan(DEAD)
        inside.append(estimate.lows[0] < linear(a, bench.inputs[1]) < estimate.highs[0])
    assert np.mean(inside) > 0.85


@pytest.mark.parametrize(
    ("b", "options", "running", "code"),
    [
        (DEAD, {}, None, Code.INPUT_BAD),
        (50.0, {"rebuild_inputs": False}, None, Code.INPUT_BAD),
        (50.0, {}, Reading(0), Code.STOPPED),
    ],
)
def test_when_a_dead_input_is_bad_after_all(b, options, running, code):
    estimate = Bench(**options).scan(DEAD, b, running=running)
    assert (estimate.code, math.isnan(estimate.values[0])) == (code, True)


def test_nothing_false_is_kept_from_results_on_a_rebuilt_input():
    bench = Bench()
    bench.run(40)
    bench.scan(10.0)
    for _ in range(20):
        bench.scan(DEAD)
        bench.lab(linear(90, bench.inputs[1]) + bench.rng.normal(0, 0.5))
    assert bench.scan(DEAD, 50.0).values[0] == pytest.approx(54, abs=1)
    assert bench.run(10) < 0.4
    assert sum(r.aside is Aside.INPUT_FAULT for r in bench.sensor.history.records()) == 20


def test_an_input_that_reads_ten_times_too_large_is_never_good_nor_learned():
    bench = Bench(twins())
    bench.scan(40.0, 40.0)
    for n, true in enumerate([*bench.rng.uniform(20, 90, 30), 8.0, 7.0, 60.0]):
        estimate = bench.scan(10 * true, true)
        assert estimate.reason.startswith("a reads far too large")
        assert estimate.values[0] == pytest.approx(linear(true, true), abs=0.8)
        bench.lab(linear(true, true) + bench.rng.normal(0, 0.2))
        if n == 30:
            bench.restart()
    assert [bench.scan(60.0 + n, 60.0 + n).code for n in range(5)][-1] == Code.GOOD


def test_an_input_ten_times_too_large_is_not_cleared_by_gliding_into_range():
    bench = Bench()
    bench.scan(40.0)
    trues = [*np.linspace(40, 13, 40), *np.linspace(12, 7, 20)]
    assert {bench.scan(10 * true).code for true in trues} == {Code.INPUT_REBUILT}
    bench.scan(DEAD)
    bench.restart()
    assert bench.scan(70.0).code == Code.INPUT_REBUILT
    assert [bench.scan(7.0 + n).code for n in range(5)][-1] == Code.GOOD


def test_a_valve_that_opens_to_just_beyond_its_range_is_not_rebuilt_for_good():
    bench = Bench()
    bench.scan(15.0)
    estimate = [bench.scan(101.0, 50.0 + n) for n in range(6)][-1]
    assert (estimate.code, estimate.values[0]) == (0, pytest.approx(linear(100, 55), abs=0.2))


def test_an_input_that_keeps_failing_does_not_make_the_quality_chatter():
    bench = Bench()
    assert changes([bench.scan(None if n % 3 else DEAD).quality for n in range(61)]) == 2
    bench.restart()
    assert bench.scan().reason == "a has only just recovered"
    assert [bench.scan().code for _ in range(9)][-1] == Code.GOOD


def delayed():
    return replace(small_model(), delays=(1200.0, 0.0), period=60.0)


def averaged():
    model = small_model(history=(900.0,))
    return replace(model, beta=model.beta[[0, 3, 2, 1, 4]], period=60.0)


@pytest.mark.parametrize("model", [delayed, averaged])
@pytest.mark.parametrize("fault", [DEAD, -80.0])
def test_a_fault_is_not_good_while_the_model_remembers_it(model, fault):
    bench = Bench(model())
    for a in [20.0] * 40 + [fault] * 60:
        bench.scan(a)
    assert bench.scan(80.0).code == Code.INPUT_RECOVERING
    bench.restart()
    for n in range(60):
        estimate = bench.scan(80.0 + n % 2 / 10)
        assert estimate.code or abs(estimate.values[0] - linear(*bench.inputs)) < 0.8
    assert estimate.code == Code.GOOD


@pytest.mark.parametrize("model", [delayed, averaged])
def test_a_short_outage_that_was_bridged_well_leaves_no_doubt(model):
    bench = Bench(model())
    assert [bench.scan(a).code for a in [20.0] * 40 + [DEAD, 21.0]][-1] == Code.GOOD


def test_a_counter_that_outruns_the_lab_has_not_failed():
    bench = Bench()
    assert {bench.scan(count).code for count in np.arange(120.0, 900, 10)} == {Code.INPUT_OUTSIDE}
