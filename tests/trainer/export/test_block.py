"""The block's own pins. Their statements are run in Python, so that no compiler is needed."""

import numpy as np
import pytest

from lgcn_runtime.core.quality import Code
from lgcn_trainer.export.languages.to_python import load
from lgcn_trainer.export.languages.to_st import Pins
from lgcn_trainer.export.program import Program
from lgcn_trainer.export.sensor import reasons
from lgcn_trainer.export.sensor.assembly import whole_sensor
from tests.support import small_model


class Block:
    def __init__(self):
        sensor = whole_sensor(small_model(history=(30.0,)), "0")
        pins, own = Pins(sensor, "Mill"), sensor.program
        self.pins = load(Program(own.symbols | pins.symbols, own.matrices), {"call": pins.body()})
        self.pins.update({name: float(value) for name, value in pins.initial.items()})
        self._rng = np.random.default_rng(0)

    def cycles(self, count=1, **inputs):
        """Gives the reason. The model's own estimate stays at 50."""
        self.pins.update(inputs)
        for swing in self._rng.normal(0, 1, count).tolist():
            self.pins.update(a=50 + swing, b=50 - swing)
            self.pins["call"]()
        return Code(self.pins["PS_Reason"])


@pytest.fixture
def block():
    """It has learned a bias of 0.5."""
    block = Block()
    assert block.cycles(60, Elapsed=1.0, a_Valid=True, b_Valid=True) is Code.GOOD
    block.cycles(300, PS_Lab=51.0, PS_LabAge=0.0, PS_LabNew=True)
    assert block.pins["PS"] == pytest.approx(50.5)  # entered once, though the signal stays on
    return block


def test_a_pin_left_unwired_gives_no_wrong_value():
    block = Block()
    assert block.cycles(Elapsed=1.0, a_Valid=True) is Code.INPUT_BAD
    assert Block().cycles(a_Valid=True, b_Valid=True) is Code.NOT_SCANNING
    block.cycles(60, b_Valid=True)
    block.cycles(PS_Lab=51.0, PS_LabNew=True)
    assert block.pins["PS_LabStatus"] == reasons.NO_ESTIMATE.value


def test_the_value_is_held_while_an_input_is_not_valid(block):
    assert block.cycles(b_Valid=False) is Code.INPUT_BAD
    assert (block.pins["PS_Quality"], block.pins["FaultyInput"]) == (2, 2)
    assert block.pins["PS"] == pytest.approx(50.5)


def test_a_restart_drops_the_history_of_a_controller_that_retains_everything(block):
    assert block.cycles(Restart=True) is Code.HISTORY_FILLING
    assert block.cycles(60, Restart=False) is Code.GOOD
    assert block.pins["PS"] == pytest.approx(50.5)


def test_forget_accepts_a_fresh_start(block):
    block.pins["owner"] += 1
    block.cycles(Restart=True)
    assert block.cycles(60, Restart=False) is Code.SETUP_CHANGED
    assert block.cycles(Forget=True) is Code.GOOD
    assert block.pins["PS"] == pytest.approx(50.0)


def test_the_self_test_publishes_nothing_and_keeps_what_was_learned(block):
    for _ in range(4):
        assert not block.pins["SelfTestPassed"]
        assert block.cycles(SelfTest=True) is Code.NOT_SCANNING
        assert block.pins["PS"] == pytest.approx(50.5)
    assert block.pins["SelfTestPassed"]
    assert block.cycles() is Code.HISTORY_FILLING
    assert block.pins["PS"] == pytest.approx(50.5)
