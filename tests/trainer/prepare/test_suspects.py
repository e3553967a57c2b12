from dataclasses import replace

import numpy as np
import pytest

from benchmarks import raw_plants as plants
from lgcn_trainer.prepare.suspects import suspects
from lgcn_trainer.training import train

ROWS = np.arange(6000)
PLANT = plants.delayed(every=30, minutes=(0, 0, 0))
RNG = np.random.default_rng(0)


def reported(late):
    """The last result, as a historian holds it once it is `late` rows old."""
    arrivals = np.maximum.accumulate(ROWS[::30] + late)
    return PLANT.lab[::30][(arrivals.searchsorted(ROWS, "right") - 1).clip(0)].round(1)


def said(tag, plant=PLANT):
    return suspects(plant.with_tags(tag=tag).dataset()).get(3, "")


@pytest.mark.parametrize(
    "tag",
    [reported(0), reported(200), reported(RNG.integers(10, 80, 200)), reported(45) / 100],
    ids=["from the sample time", "hours late", "now early, now late", "as a fraction"],
)
def test_a_copy_of_the_labs_results_is_named_in_spite_of_a_typing_slip(tag):
    slipped = replace(PLANT, lab=np.where(ROWS == 600, 10 * PLANT.lab, PLANT.lab))
    assert "repeats the lab's last result" in said(tag, slipped)


def test_an_analyser_and_a_tag_on_the_targets_scale_are_no_copies():
    assert not said(np.interp(ROWS, ROWS[::30], PLANT.lab[::30]))
    assert not said(10 + 2 * PLANT.tags["a"])


def test_a_copy_of_the_labs_results_does_not_pass_for_a_wrong_clock():
    notes = train(PLANT.with_tags(tag=reported(55)).dataset(), lab_offset=0, max_nodes=0).notes
    assert not [note for note in notes if "clocks" in note]


def test_counters_that_count_down_or_drop_out():
    assert "only ever falls" in said(9000 - ROWS / 60)
    assert "only ever rises" in said(np.where(RNG.random(6000) < 0.01, 0, 5e4 + ROWS))
