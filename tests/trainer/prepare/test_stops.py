from dataclasses import replace

import numpy as np
import pytest

from benchmarks import raw_plants as plants
from lgcn_trainer.prepare.stops import find_stops

PLANT = plants.delayed(rows=3000, every=30)
STOP = PLANT.during(10, 16.01)
OTHERS = plants.unrelated(3000, 30)


def off(plant, *names, rows=STOP):
    noise = np.random.default_rng(0).normal(0, 0.1, len(rows))
    return plant.with_tags(**{name: np.where(rows, noise, plant.tags[name]) for name in names})


SILENT = replace(PLANT, lab=np.where(STOP, np.nan, PLANT.lab))
HELD = replace(PLANT, lab=np.where(STOP, 50, PLANT.lab))


@pytest.mark.parametrize(
    "plant",
    [
        off(PLANT, "a", "b", "c"),
        off(SILENT, "a"),
        off(HELD, "a", "b"),
        off(SILENT.with_tags(**OTHERS), "a", "b"),
        off(SILENT.with_tags(a=-PLANT.tags["a"]), "a"),
    ],
    ids=["all tags", "a silent lab", "a held analyser", "among many tags", "a negative tag"],
)
def test_a_stop_is_found_with_a_condition_that_tells_it(plant):
    stops = find_stops(plant.dataset())
    assert (stops.rows == STOP).all()
    assert (stops.signal.holds(plant.tags[stops.signal.name]) == ~STOP).all()


@pytest.mark.parametrize(
    "plant",
    [
        PLANT,
        off(PLANT, "a"),
        off(PLANT.with_tags(**OTHERS), "other1", "other2"),
        PLANT.with_tags(**{f"grade{n}": 1.0 * (np.arange(3000) // 500 == n) for n in range(6)}),
        PLANT.with_tags(a=PLANT.tags["a"] - 20, b=np.exp(2 * (PLANT.tags["b"] - 20))),
    ],
    ids=["none", "a dose", "a standby pump", "switches", "tags that pass near zero"],
)
def test_these_are_no_stops(plant):
    assert not find_stops(plant.dataset()).rows.any()


def test_running_down_and_up_belongs_to_the_stop():
    data = PLANT.stopped(10, 16, ramp=1).dataset()
    rows = find_stops(data).rows
    assert data.inputs[~rows].min() > 13
    assert not rows[~PLANT.during(8.9, 17.1)].any()


def test_a_plant_that_mostly_stands_still():
    assert find_stops(PLANT.stopped(5, 40).dataset()).rows.sum() == 35 * 60 + 1


def test_a_short_stop_between_long_ramps():
    data = PLANT.stopped(10, 10.2, ramp=1.5).dataset()
    assert data.inputs[~find_stops(data).rows].min() > 13
