from dataclasses import replace

import pytest

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.cli import main
from tests.runtime.device.site import DAY, HOUR, Site


@pytest.fixture
def mill(tmp_path):
    with Site(tmp_path) as site:
        site.plant.offsets["y"] = 6.0
        site.start().teach(20)
        yield site


def forget(site, since=None):
    return site.wait(site.device.forget("", who="engineer", since=since))


def offset(site):
    (shown,) = site.watch(1)
    return shown.value - shown.truth + site.plant.offsets["y"]


def test_all_is_forgotten_for_good_and_no_result_is_deleted(mill):
    sheet = mill.teach(5, who="lab folder")
    assert forget(mill)["lab_results"] == 25
    assert set(mill.restart().send(sheet, "lab folder")) == {"repeated"}
    assert (offset(mill), mill.shown().good) == (pytest.approx(0, abs=1e-4), True)
    assert mill.results_pulled() == 25
    events = mill.wait(mill.device.history(""))["events"]
    assert [each["who"] for each in events if "forgot" in each["text"]] == ["engineer"]


@pytest.mark.parametrize("results", [10, 500])
def test_since_a_time_leaves_what_was_learned_before(mill, results):
    before, since = offset(mill), mill.now + 1
    mill.plant.offsets["y"] = -5.0  # an analyser out of calibration
    mill.send(mill.samples(results), "lab tag")
    assert offset(mill) < -4
    assert forget(mill, since)["lab_results"] == results
    mill.watch(10)
    assert offset(mill.restart()) == pytest.approx(before, abs=0.3)


def test_nodes_that_were_grown_since_go_too(mill):
    since, truth = mill.now + 1, mill.plant.truth
    mill.plant.truth = lambda name="y": truth(name) + abs(mill.plant.inputs[0] - 5) * 3
    while mill.device.status("").model_version == 1:
        mill.teach(10)
        assert mill.now < since + 1e5
    assert forget(mill, since)["version"] == 1


def test_a_time_in_the_future_is_refused(mill):
    with pytest.raises(InputError, match="in the past"):
        forget(mill, mill.now + 60)


def test_the_command_accepts_a_fresh_start_after_a_loss(mill, capsys):
    mill.restart(name="Mill2").watch(1)
    mill.stop()
    config = str(mill.folder / "sensor.toml")
    assert main(["status", config]) == 0
    assert "problem: what was learned is stored under 'Mill1'" in capsys.readouterr().out
    assert main(["forget", config]) == 0
    assert (mill.start().watch(1)[0].good, mill.device.status("").problems) == (True, ())


@pytest.mark.parametrize("change", [{"name": "Mill2"}, {"unit": 2}])
def test_a_confirmation_goes_with_its_results(mill, change):
    since = mill.restart(**change).now + 1
    mill.teach(8)
    assert mill.watch(1)[0].good
    forget(mill, since)
    assert not any(each.good for each in mill.watch(12) + mill.restart().watch(1))


def test_going_back_beyond_the_kept_results_is_a_loss(mill):
    mill.send(mill.samples(50), "lab tag")
    since = mill.now + 1
    mill.send([replace(each, value=each.value + 4) for each in mill.samples(2200)], "lab tag")
    forget(mill, mill.now - 2 * HOUR)
    assert not mill.device.status("").problems
    forget(mill, since)
    assert "beyond the lab results that are kept" in mill.device.status("").problems[0]


def test_a_start_with_a_wrong_clock_does_not_move_earlier_results(mill):
    since = mill.now + 1
    mill.teach(20)
    mill.stop()
    mill.clock_error = DAY
    mill.start().watch(5)
    mill.set_clock(-DAY)
    mill.watch(5)
    assert forget(mill, since)["lab_results"] == 20
