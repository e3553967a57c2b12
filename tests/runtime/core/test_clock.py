from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.base.records import Quality
from lgcn_runtime.core.clock import SteadyClock
from lgcn_runtime.learning.results import Aside
from tests.runtime.rig import PERIOD, Bench, linear
from tests.support import small_model

HOUR = 3600.0


@given(st.lists(st.tuples(st.floats(0, 1e4), st.floats(-1e8, 1e8), st.booleans()), max_size=30))
def test_steady_time_never_goes_back_and_now_is_the_last_scan(steps):
    clock, shown = SteadyClock(PERIOD), 1.75e9
    last = clock.advance(shown, 0.0)
    for elapsed, jump, restart in steps:
        shown += elapsed + jump
        if restart:
            clock = SteadyClock(PERIOD, last, clock.epochs)
        now = clock.advance(shown, 0.0 if restart else jump)
        assert now >= last
        assert clock.readings_of(shown + 1)[0] == [pytest.approx(now + 1, abs=1e-3)]
        last = now


def set_clock(bench, by):
    bench.time += by
    bench.scan(clock_jump=by)


@pytest.mark.parametrize("by_the_right_clock", [False, True])
def test_a_sample_from_before_the_clock_was_set_finds_its_scan(by_the_right_clock):
    bench = Bench()
    bench.scan(10.0, 10.0)
    taken = bench.time + 8 * HOUR * by_the_right_clock
    set_clock(bench, 8 * HOUR)
    assert bench.lab(linear(10, 10), at=taken) == ("used", "")


def test_a_time_that_could_mean_two_scans_is_set_aside():
    bench = Bench()
    bench.run(120)
    set_clock(bench, -HOUR)
    assert bench.lab(50.0, at=bench.time - 630) == ("set aside", Aside.CLOCK_SET.text)


def test_a_device_that_boots_with_the_time_at_which_it_went_off_learns_how_long_that_was():
    bench = Bench(small_model(history=(200.0,)))
    bench.run(30)
    bench.restart()
    assert bench.scan().quality is Quality.GOOD
    set_clock(bench, 8 * HOUR)
    assert "history still filling" in bench.sensor.estimate.reason


@pytest.mark.parametrize(("gap", "uncertain"), [(120.0, 0), (1080.0, 35)])
def test_a_gap_counts_until_it_has_passed_through_the_dead_time(gap, uncertain):
    bench = Bench(replace(small_model(), delays=(2090.0, 0.0)))
    for _ in range(200):
        bench.scan()
    bench.time += gap
    qualities = [bench.scan().quality for _ in range(20)]
    bench.restart()
    qualities += [bench.scan().quality for _ in range(20)]
    assert qualities == [Quality.UNCERTAIN] * uncertain + [Quality.GOOD] * (40 - uncertain)
