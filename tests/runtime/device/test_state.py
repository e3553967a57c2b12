"""What a device stores stays bounded and whole, whatever comes."""

import math
import sqlite3
from contextlib import closing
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


def test_a_rescued_database_does_not_pass_off_a_model_that_was_rolled_back(mill):
    mill.push(bias=9.0)
    mill.wait(mill.device.rollback("", who="engineer"))
    mill.stop()
    with closing(sqlite3.connect(mill.folder / "state/state.db")) as db, db:
        db.execute("UPDATE parts SET data = x'c1' WHERE part = 'models'")
    assert not any(each.good for each in mill.start().watch(5))


@pytest.mark.parametrize("step", [0.0, 8.0])
def test_an_older_copy_of_the_database_is_a_loss_if_much_was_learned_since(mill, step):
    path = mill.folder / "state/state.db"
    mill.teach(40)
    mill.stop()
    copy = path.read_bytes()
    mill.plant.offsets["y"] += step
    mill.start().teach(3)
    mill.stop()
    path.write_bytes(copy)
    assert mill.start().watch(5)[-1].good == (not step)


def test_a_sheet_beyond_the_limit_is_learned_into_the_checkpoint(mill):
    mill.send(mill.samples(2300), "lab folder")
    assert mill.restart().runner.sensor._learner.targets[0].adaptive.count == 2300


def test_what_a_wrong_lab_tag_taught_is_in_question_once_the_tag_is_corrected(mill):
    lab = "[sensors.Mill1.lab.y]\ndelay = '1m'\nvalue = {source = 'plc', type = 'int16', address = "
    mill.restart(rest=lab + "'hr:20'}").teach(20, who="lab tag")
    assert not mill.restart(rest=lab + "'hr:30'}").watch(1)[0].good
    assert mill.restart(rest=lab + "'hr:20'}").watch(1)[0].good


def test_an_undone_slip_is_good_again_though_a_result_came_meanwhile(mill):
    mill.teach(20)
    mill.restart(unit=2).teach(1, reads=lambda x0, x1: (x1, x0))
    assert mill.restart(unit=1).watch(5)[-1].good


def test_a_result_at_the_time_of_an_analysers_is_kept_as_the_labs(mill):
    results = mill.teach(3, who="lab tag")
    mill.send([replace(each, value=each.value + 0.1) for each in results], "lab folder")
    assert {record.source for record in mill.runner.sensor.history.records()} == {"lab folder"}


def test_results_that_keep_coming_from_the_future_need_an_engineer(mill):
    for result in (mill.samples(1)[0] for _ in range(3)):
        assert not mill.device.status("").problems
        mill.send([replace(result, time=result.time + 3600)])
    assert "time zone" in mill.restart().device.status("").problems[0]
    mill.teach(1)
    assert not mill.device.status("").problems


def test_results_that_were_in_the_lab_during_a_change_of_wiring_count_once_it_is_undone(mill):
    mill.teach(20)
    mill.plant.offsets["y"] = -2.0
    sheet = mill.samples(20)
    mill.restart(unit=2).watch(5)
    assert mill.wait(mill.device.forget("", who="engineer"))
    assert {outcome for result in sheet for outcome in mill.send([result])} == {"set aside"}
    assert not mill.watch(1)[0].good
    shown = mill.restart(unit=1).watch(5)[-1]
    assert (shown.good, shown.is_right) == (True, True)


def test_a_name_that_returns_takes_over_the_results_that_came_meanwhile(mill):
    mill.teach(20)
    mill.plant.offsets["y"] = -2.0
    mill.restart(name="Mill2").teach(20)
    shown = mill.restart(name="Mill1").restart().watch(5)[-1]
    assert (shown.good, shown.is_right, mill.results_pulled()) == (True, True, 40)


def test_a_rename_loses_nothing_for_a_target_that_had_no_results(tmp_path):
    with Site(tmp_path, targets=("y", "z")) as mill:
        mill.start().teach(20)
        mill.restart(name="Mill2").watch(1)
        assert (mill.shown("y").good, mill.shown("z").good) == (False, True)


def test_rescued_results_are_counted(mill):
    mill.teach(20)
    mill.send([replace(each, value=each.value + 500) for each in mill.samples(2)])
    mill.stop()
    with closing(sqlite3.connect(mill.folder / "state/state.db")) as db, db:
        db.execute("UPDATE labs SET record = x'c1' WHERE number > 20")
    assert not mill.start().watch(1)[0].good


def test_an_analyser_that_sticks_with_a_flickering_last_digit_is_noticed(mill):
    mill.teach(20)
    for count in range(40):
        mill.send([replace(mill.samples(1)[0], value=61.0 + 0.1 * (count % 2))])
    assert all(each.is_right and "repeat one value" in each.reason for each in mill.watch(10))
