from dataclasses import replace

import numpy as np
import pytest

from benchmarks import raw_plants as plants
from lgcn_trainer.prepare.screening import screen

PLANT = plants.delayed(rows=6000, minutes=(0, 0, 0))
ONCE = PLANT.during(10, 16)
OFTEN = np.arange(6000) % 500 < 40
NOISE = np.random.default_rng(0).normal(0, 0.05, 6000)


def screened(plant, rows, reading):
    return screen(plant.with_tags(a=np.where(rows, reading, plant.tags["a"])).dataset())


@pytest.mark.parametrize("reading", [0, NOISE, 2 + NOISE, NOISE - 6])
def test_a_transmitter_that_was_dead_for_hours_stays_out_of_the_range(reading):
    found = screened(PLANT, ONCE, reading)
    assert found.low[0] > 15
    assert not ONCE[found.rows[0]].any()
    assert "a reads about zero in 360 rows. That counts as a stop or a failed" in str(found.notes)


def test_ramps_do_not_carry_the_range_down_to_zero():
    data = replace(PLANT.stopped(10, 12, ramp=3), lab=PLANT.lab).dataset()
    assert screen(data).low.min() > 9


def test_a_low_load_stays():
    found = screened(PLANT, ONCE, 0.3 * PLANT.tags["a"])
    assert found.low[0] < 6
    assert len(found.rows[0]) == 600


def test_a_dose_that_is_often_off_stays_if_the_target_answers():
    assert screened(PLANT, OFTEN, 0).low[0] > 15
    found = screened(replace(PLANT, lab=PLANT.lab - 8 * OFTEN), OFTEN, 0)
    assert found.low[0] <= 0
    assert len(found.rows[0]) == 600


@pytest.mark.parametrize("rows", [OFTEN, PLANT.during(10, 40)])
def test_zeros_that_are_a_habit_stay_and_the_user_is_told(rows):
    found = screened(PLANT, rows, NOISE)
    assert found.low[0] <= 0
    assert "the device will not doubt a zero" in str(found.notes)
