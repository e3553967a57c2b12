"""The circuit against values from an independent implementation of the same equations."""

import pytest

from lgcn_sim.circuit import SAMPLE_PERIOD, Circuit, Conditions


def run(hours, circuit=None, **changes):
    circuit = circuit or Circuit()
    conditions = Conditions(**changes)
    for _ in range(round(hours * 3600 / SAMPLE_PERIOD)):
        circuit.advance(conditions)
    return circuit


def test_the_nominal_state_is_steady():
    circuit = run(12)
    assert circuit.particle_size == pytest.approx(0.5822, abs=5e-5)
    assert circuit.power == pytest.approx(610.8, abs=0.05)
    assert circuit.filling == pytest.approx(5.4805, abs=5e-5)
    assert circuit.sand_return / circuit.feed_rate == pytest.approx(2.141, abs=5e-4)


@pytest.mark.parametrize(
    ("change", "size", "load", "mill_current", "classifier_current"),
    [
        ({}, 0.5822, 214, 68.63, 21.42),
        ({"feed_rate": 77}, 0.5403, 244, 69.25, 23.82),
        ({"feed_rate": 63}, 0.6231, 192, 67.50, 19.62),
        ({"mill_water": 42}, 0.5869, 209, 68.50, 21.20),
        ({"mill_water": 28}, 0.5713, 226, 68.81, 21.94),
        ({"concentration": 0.48}, 0.5701, 189, 68.20, 20.33),
        ({"concentration": 0.42}, 0.5940, 243, 68.99, 22.69),
        ({"hardness": 1.2}, 0.5096, 312, 69.30, 25.74),
        ({"hardness": 0.8}, 0.6571, 149, 67.04, 18.55),
        ({"feed_size": 1.2}, 0.5707, 228, 68.92, 22.02),
        ({"ball_charge": 0.9}, 0.5423, 262, 64.96, 23.53),
        ({"liner_wear": 1}, 0.5623, 237, 71.02, 22.41),
        ({"viscosity": 1.1}, 0.5751, 189, 68.19, 20.30),
    ],
)
def test_steady_state_after_a_step(change, size, load, mill_current, classifier_current):
    circuit = run(10, **change)
    assert circuit.particle_size == pytest.approx(size, abs=6e-5)
    assert 100 * circuit.sand_return / circuit.feed_rate == pytest.approx(load, abs=0.51)
    assert circuit.mill_current == pytest.approx(mill_current, abs=0.006)
    assert circuit.classifier_current == pytest.approx(classifier_current, abs=0.006)


@pytest.mark.parametrize(
    ("minutes", "size"), [(5, 0.5806), (10, 0.5732), (20, 0.5570), (30, 0.5518), (60, 0.5446)]
)
def test_the_way_to_a_higher_feed_rate(minutes, size):
    assert run(minutes / 60, feed_rate=77).particle_size == pytest.approx(size, abs=1e-4)


@pytest.mark.parametrize(
    ("feed", "mill_current", "classifier_current", "size"),
    [(50, 64.7, 17.1, 0.703), (80, 69.2, 25.2, 0.521), (84, 68.6, 27.6, 0.491)],
)
def test_mill_current_peaks_before_overload(feed, mill_current, classifier_current, size):
    circuit = run(12, feed_rate=feed, interlock=False)
    assert circuit.mill_current == pytest.approx(mill_current, abs=0.06)
    assert circuit.classifier_current == pytest.approx(classifier_current, abs=0.06)
    assert circuit.particle_size == pytest.approx(size, abs=6e-4)


def test_only_the_interlock_keeps_an_overfed_mill_from_filling():
    assert run(6, feed_rate=95, interlock=False).filling > 20
    circuit = Circuit()
    fillings = [run(SAMPLE_PERIOD / 3600, circuit, feed_rate=95).filling for _ in range(1500)]
    assert 8.5 < max(fillings) < 8.6


@pytest.mark.parametrize(
    "upset",
    [
        {"feed_rate": 0},
        {"feed_rate": 0, "mill_water": 0},
        {"mill_water": 10},
        {"feed_rate": 150},
        {"concentration": 0.2},
        {"concentration": 0.7},
        {"hardness": 2},
    ],
)
def test_an_upset_loses_no_ore_and_passes(upset):
    before = Circuit().ore_inventory
    circuit = run(2, **upset)
    gained = circuit.ore_fed - circuit.ore_overflowed
    assert circuit.ore_inventory - before == pytest.approx(gained, abs=1e-9)
    assert run(6, circuit).particle_size == pytest.approx(0.5822, abs=2e-4)
