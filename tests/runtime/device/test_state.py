"""What a device stores stays bounded and whole, whatever comes."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lgcn_runtime.base.errors import ModelError
from lgcn_runtime.base.records import LabResult
from lgcn_runtime.learning.adaptive_model import AdaptiveModel
from lgcn_runtime.network.modelfile import decode_model, encode_model
from lgcn_runtime.service.config import load_config
from tests.runtime.device.site import Site, model_file


@pytest.fixture
def mill(tmp_path):
    with Site(tmp_path, history=(110.0,)) as site:
        site.plant.offsets["y"] = 6.0
        yield site.start()


def test_a_restart_replays_only_the_results_since_the_checkpoint(mill, monkeypatch):
    mill.send(mill.samples(900))
    before = mill.wait(mill.device.live_model(""))
    taken, take = [], AdaptiveModel.take
    monkeypatch.setattr(AdaptiveModel, "take", lambda *args: (taken.append(1), take(*args))[1])
    after = mill.restart().wait(mill.device.live_model(""))
    assert 0 < len(taken) < 400
    rows = np.random.default_rng(0).uniform(0, 10, (20, 2))
    np.testing.assert_allclose(
        *(decode_model(each).predict(rows) for each in (before, after)), atol=1e-5
    )


def test_no_result_however_odd_ends_the_service(mill):
    mill.teach(20)
    times = st.floats() | st.floats(-3600, 100).map(lambda ago: mill.now + ago)

    @settings(max_examples=25)
    @given(st.lists(st.tuples(times, st.floats() | st.floats(30, 90)), max_size=8))
    def send(pairs):
        mill.send([LabResult("y", *pair) for pair in pairs])
        assert math.isfinite(mill.watch(1)[0].value)

    send()
    assert math.isfinite(mill.restart().watch(1)[0].value)
    assert mill.pulled()
    assert mill.wait(mill.device.trend("", 86400)).labs


def test_a_result_that_the_learning_fails_on_is_set_aside_for_good(mill, monkeypatch):
    take = AdaptiveModel.take
    mill.teach(20)
    (odd,) = mill.samples(1)

    def failing(self, sample):
        if sample.value == odd.value:
            raise np.linalg.LinAlgError
        take(self, sample)

    monkeypatch.setattr(AdaptiveModel, "take", failing)
    assert mill.send([odd]) == ["set aside"]
    assert mill.restart().send(mill.samples(1)) == ["used"]
    assert mill.shown().is_right


def test_a_source_may_be_renamed_and_a_unit_stated_at_no_cost(mill):
    mill.teach(30)
    path = mill.folder / "sensor.toml"
    mill.restart(first=', unit = "t/h"').stop()
    path.write_text(path.read_text().replace("plc", "gateway"))
    mill.config = load_config(path)
    (shown,) = mill.start().watch(1)
    assert (shown.good, shown.is_right) == (True, True)


def test_a_change_of_wiring_that_had_taught_nothing_leaves_the_tag_good(tmp_path):
    with Site(tmp_path) as mill:
        mill.start().teach(30)
        assert all(each.good and each.is_right for each in mill.restart(unit=2).watch(3))


def test_a_unit_is_not_wiped_by_a_model_that_states_none(mill):
    mill.push(unit="")
    with pytest.raises(ModelError, match="°F"):
        mill.restart().push(unit="°F")


def test_an_input_that_the_model_does_not_use_needs_no_tag_and_stays_in_a_pulled_model(tmp_path):
    with Site(tmp_path, inputs=3) as mill:
        model = decode_model(model_file(inputs=3))
        model.beta[3] = 0.0
        (tmp_path / "model.msgpack").write_bytes(encode_model(replace(model)))
        mill.configure(inputs=["x0", "x1"])
        mill.plant.offsets["y"] = 6.0
        mill.start().teach(30)
        pulled = decode_model(mill.wait(mill.device.live_model("")))
        assert pulled.predict([5, 5, math.nan]) == pytest.approx(61, abs=0.4)
