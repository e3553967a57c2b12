from dataclasses import replace

import numpy as np
import pytest

from benchmarks import raw_plants as plants
from lgcn_runtime.network.modelfile import decode_model, encode_model
from lgcn_trainer.prepare.choice import choose_inputs
from lgcn_trainer.prepare.clocks import clock_offset
from lgcn_trainer.prepare.past import Past
from lgcn_trainer.training import train

ROWS = 3000
PLANT = plants.delayed(rows=ROWS, minutes=(0, 0, 0))
OTHERS = plants.unrelated(ROWS, 20)


def chosen(plant, timed=True):
    data = plant.dataset() if timed else replace(plant.dataset(), times=None)
    return [data.input_names[column] for column in choose_inputs(Past(data), (), 99)]


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(
    "effect",
    [lambda u, v: u * v, lambda u, v: u**2 + np.cos(2 * v), lambda u, v: 0.15 * (u + v)],
    ids=["a product", "bends", "weak slopes"],
)
def test_inputs_that_matter_in_any_way_are_kept(effect, timed):
    u, v = np.random.default_rng(3).normal(size=(2, ROWS))
    names = chosen(
        replace(PLANT.with_tags(u=u, v=v, **OTHERS), lab=PLANT.lab + effect(u, v)), timed
    )
    assert set(names[:5]) == {"a", "b", "c", "u", "v"}


def test_a_restless_tag_that_acts_late_is_kept():
    plant = plants.delayed(rows=ROWS, minutes=(70, 35, 9), memory=1).with_tags(**OTHERS)
    assert chosen(plant)[:3] == ["a", "b", "c"]


def test_a_tag_is_not_chosen_for_drifting_as_the_target_does():
    drift = np.linspace(0, 3, ROWS) ** 2
    twin = drift + plants.wandering(np.random.default_rng(5), ROWS, 300)
    assert "twin" not in chosen(
        replace(PLANT.with_tags(twin=twin, **OTHERS), lab=PLANT.lab + drift)
    )


def test_gaps_in_unused_tags_cost_no_rows_and_need_no_value():
    rng = np.random.default_rng(0)
    gappy = {name: np.where(rng.random(ROWS) < 0.3, np.nan, tag) for name, tag in OTHERS.items()}
    data = PLANT.with_tags(**gappy).dataset()
    model = decode_model(encode_model(train(data).model))
    assert model.used.tolist() == [True] * 3 + [False] * 20
    assert model.provenance["rows"] == 300
    assert not model.linear_beta[4:].any()
    assert np.nanstd(model.predict(data.inputs) - PLANT.lab) < 0.35


def test_a_counter_and_the_labs_last_result_are_named_and_left_alone():
    plant = replace(PLANT, lab=PLANT.lab + 3 * plants.wandering(np.random.default_rng(1), ROWS, 99))
    last = np.roll(np.repeat(plant.lab[::10], 10), 5)
    data = plant.with_tags(tonnes=PLANT.tags["a"].cumsum(), last=last).dataset()
    training = train(data, max_nodes=0)
    counter, copy = (note for note in training.notes if note.startswith("Warning"))
    assert "'tonnes' only ever rises" in counter
    assert "'last' only repeats the lab's last result" in copy
    assert training.model.used.tolist() == [True, True, True, False, False]
    assert train(data, prune=False, max_nodes=0).model.used.all()


def test_held_out_results_have_no_say_in_the_choice_that_is_tested_on_them():
    plant = PLANT.with_tags(**OTHERS)
    late = np.arange(ROWS) >= 0.8 * ROWS
    changed = replace(plant, lab=plant.lab + late * 0.5 * (OTHERS["other2"] - 50))
    first, second = (train(each.dataset(), max_nodes=0) for each in (plant, changed))
    np.testing.assert_array_equal(first.held_out_estimates, second.held_out_estimates)


def test_a_long_dead_time_beside_a_prompt_input_is_no_clock_error():
    assert clock_offset(Past(plants.delayed(rows=ROWS, minutes=(60, 62, 0)).dataset())) == 0
