"""Everyday operations neither show a wrong value as Good nor lose what was learned."""

import math
import shutil
import tracemalloc
from dataclasses import replace

import pytest

from lgcn_runtime.base.errors import ModelError
from lgcn_runtime.base.records import LabResult
from lgcn_runtime.cli import main
from lgcn_runtime.learning.adaptive_model import AdaptiveModel
from tests.runtime.device.site import DAY, HOUR, Plant, Site, model_file, no_room


@pytest.fixture
def site(tmp_path):
    sites = []

    def started(offset=0.0, results=0, config=None, **model):
        """A device that has been taught the plant's `offset` by so many results."""
        (folder := tmp_path / str(len(sites))).mkdir()
        sites.append(new := Site(folder, **model))
        new.configure(**config or {})
        new.plant.offsets["y"] = offset
        new.start().watch(40)
        new.teach(results)
        return new

    yield started
    for each in reversed(sites):
        each.close()


def assert_good_and_right(seen):
    assert [each for each in seen if not (each.good and each.is_right and each.half < 2)] == []


def assert_never_misleads(seen):
    assert [each for each in seen if each.misleads] == []


def test_an_analyser_for_one_target_does_not_push_out_the_others_results(site):
    mill = site(6.0, 20, targets=("y", "z"))
    mill.send(mill.samples(2100, target="z"), "lab tag")
    assert_good_and_right(mill.restart().watch(5))
    assert mill.results_pulled("y") == 20


def test_an_analyser_does_not_push_out_the_labs_results_for_the_same_target(site):
    mill = site()
    values = {round(result.value, 5) for result in mill.teach(20)}
    mill.send(mill.samples(2100), "lab tag")
    assert values <= {round(row["y"], 5) for row in mill.restart().pulled()}


def test_a_large_sheet_from_an_outage_loses_nothing(site):
    mill = site(8.0)
    true = mill.samples(20)
    mill.restart(after=2 * DAY)
    outage = [LabResult("y", mill.now - DAY + 10 * n, 55.0 + n % 7) for n in range(2100)]
    mill.send(true + outage, "lab folder")
    assert all(each.good and abs(each.value - each.truth) < 0.5 for each in mill.restart().watch(5))
    assert set(mill.send(true + outage, "lab folder")) == {"repeated"}


def test_results_from_the_future_do_not_stop_the_learning(site):
    mill = site()
    mill.send([LabResult("y", mill.now + 3650 * DAY + n, 55.0 + n % 7) for n in range(600)])
    mill.plant.offsets["y"] = 8.0
    mill.teach(20)
    assert_good_and_right(mill.watch(5))


def test_a_sheet_that_is_sent_twice_is_all_there(site):
    mill = site()
    sheet = mill.samples(700)
    mill.send(sheet, "lab folder")
    assert set(mill.send(sheet, "lab folder")) == {"repeated"}
    assert mill.results_pulled() == 700


@pytest.mark.parametrize("command", ["status", "run"])
@pytest.mark.parametrize("slip", [{"inputs": ["x0", "x1", "xx2"]}, {"first": ", scale = 2"}])
def test_a_slip_in_the_config_costs_nothing_once_it_is_undone(site, slip, command, capsys):
    mill = site(6.0, inputs=3)
    mill.stop()
    shutil.rmtree(mill.folder / "state")
    (mill.folder / "model.msgpack").write_bytes(model_file())
    mill.start().watch(40)
    mill.push(bias=4.0)
    mill.teach(20)
    mill.stop()
    mill.configure(**slip)
    if command == "status":
        assert main(["status", str(mill.folder / "sensor.toml")]) == 0
    else:
        assert_never_misleads(mill.start().watch(3))
    assert_good_and_right(mill.restart(unit=1).watch(5))
    assert mill.device.status("").model_version == 2


def test_dry_runs_leave_the_results_usable(site):
    mill = site(6.0, 32, history=(120.0,))
    for constant in (180.0, 240.0, 300.0):
        mill.push(dry_run=True, history=(constant,))
    mill.plant.advance(9 * DAY)
    mill.watch(16400)
    assert_good_and_right(mill.restart().watch(5))


def test_a_rollback_after_the_scans_are_gone_learns_from_all_results(site):
    mill = site(0.0, 10, history=(120.0,))
    mill.push(history=(300.0,))
    mill.plant.offsets["y"] = 6.0
    mill.teach(30)
    mill.restart(after=9 * DAY).samples(1, every=16400)
    mill.wait(mill.device.rollback("", who="engineer"))
    assert_good_and_right(mill.watch(15)[10:])


def test_a_renamed_sensor_says_so_and_is_not_good_until_it_has_its_name_back(site, caplog):
    mill = site(8.0, 20)
    assert_never_misleads(mill.restart(name="Mill2").watch(5))
    assert "'Mill1'" in caplog.text
    assert "'Mill1'" in mill.restart().device.status("").problems[0]
    assert_good_and_right(mill.restart(name="Mill1").watch(5))
    assert not mill.device.status("").problems


@pytest.mark.parametrize("kept", [0, 100, 4096, 20000, None])
def test_a_truncated_database_says_so_and_is_not_good_until_the_lab_confirms(site, kept):
    mill = site(8.0, 20)
    mill.stop()
    path = mill.folder / "state/state.db"
    path.unlink() if kept is None else path.write_bytes(path.read_bytes()[:kept])
    assert_never_misleads(mill.start().watch(5) + mill.restart().watch(5))
    assert "state database" in mill.device.status("").problems[0]
    mill.teach(12)
    assert_good_and_right(mill.watch(5))
    assert not mill.device.status("").problems


def test_what_made_up_for_a_wrong_modbus_unit_is_not_kept_for_the_right_one(site):
    mill = site(config={"unit": 2})
    mill.teach(30, reads=lambda x0, x1: (x0, x1 * 0.2))
    seen = mill.restart(unit=1).watch(5)
    assert_never_misleads(seen)
    assert all(each.is_right for each in seen)
    mill.teach(4)
    assert_good_and_right(mill.watch(2))


def test_scans_with_another_scaling_go_neither_into_the_averages_nor_into_pull(site):
    mill = site(history=(600.0,))
    mill.watch(60, reads=lambda x0, x1: (x0 / 10, x1))
    seen = mill.restart(first=", scale = 10").watch(15)
    assert [each.good for each in seen[:10] + seen[11:]] == [False] * 10 + [True] * 4
    assert [math.isnan(row["x0"]) for row in mill.pulled()] == [True] * 100 + [False] * 15


def test_the_configs_model_passes_the_checks_of_a_push(site):
    mill = site(0.0, 10, inputs=3)
    (mill.folder / "model.msgpack").write_bytes(model_file(unit="°F", bias=68.0))
    with pytest.raises(ModelError, match="°F"):
        mill.restart(inputs=["x0", "x1"])


@pytest.mark.parametrize("operation", ["restart", "push"])
def test_inputs_off_their_pattern_stay_uncertain(site, operation):
    mill, failed = site(together=True), lambda x0, x1: (9.0 + x0 / 99, 1.0 + x1 / 99)
    assert not mill.watch(60, failed)[-1].good
    mill.restart() if operation == "restart" else mill.push(bias=0.01)
    assert_never_misleads(mill.watch(30, failed))


@pytest.mark.parametrize("stuck_at", [8.0, 10.0, 0.0])
def test_nothing_false_is_kept_from_a_stuck_transmitter(site, stuck_at):
    mill = site(0.0, 80)
    mill.teach(24, every=120, reads=lambda x0, x1: (stuck_at, x1))
    seen = mill.watch(30)
    assert all(each.is_right for each in seen)
    mill.teach(1)
    assert_good_and_right(mill.watch(30))


def test_one_targets_results_do_not_make_new_inputs_familiar_to_another(site):
    mill = site(targets=("y", "z"))
    advance, truth = mill.plant.advance, mill.plant.truth

    def further_out(seconds):
        advance(seconds)
        mill.plant.inputs[0] = mill.plant.rng.uniform(10.5, 15)

    mill.plant.advance = further_out
    mill.plant.truth = lambda name="y": truth(name) + (name == "z") * (mill.plant.inputs[0] - 8)
    mill.teach(120)
    assert_good_and_right(mill.watch(12)[10:])
    assert_never_misleads(mill.watch(30, target="z"))


def test_results_outside_the_range_speak_against_the_estimate_and_count_once_it_is_widened(site):
    ranged = "[sensors.Mill1.lab.y]\nrange = [{}]".format
    mill = site(30.0, config={"rest": ranged("30, 62")})
    results = mill.teach(20)
    assert_never_misleads(mill.watch(20))
    mill.restart(rest=ranged("30, 130")).send(results)
    assert_good_and_right(mill.watch(5))


def test_results_after_the_clock_was_set_back_are_the_newest(site):
    mill = site()
    mill.teach(100, every=5)
    mill.set_clock(-8 * HOUR)
    mill.plant.offsets["y"] = 8.0
    mill.teach(2, every=5)
    assert_never_misleads(mill.watch(5))
    mill.teach(8, every=5)
    assert_good_and_right(mill.watch(5) + mill.restart().watch(5))


@pytest.mark.parametrize("every", [3 * HOUR, 12 * HOUR])
def test_a_drifting_plant_with_a_silent_lab_is_not_good_for_ever(site, every):
    mill, seen = site(), []
    for n in range(round(56 * DAY / every)):
        mill.plant.offsets["y"] -= 1.4 * every / DAY
        seen += mill.watch(1, step=every)
        if n * every < 14 * DAY:
            mill.send([mill.plant.sample()])
            seen.clear()
    assert_never_misleads(seen[2:])
    assert "no lab result for too long" in seen[-1].reason


def test_a_steady_plant_with_a_silent_lab_stays_good(site):
    mill = site(6.0, 60)
    assert_good_and_right(mill.watch(42, step=DAY))


def test_an_analyser_that_sticks_is_noticed_and_not_learned_from(site):
    mill = site(0.0, 40)
    stuck = mill.plant.truth()
    for result in (mill.samples(1)[0] for _ in range(100)):
        mill.send([replace(result, value=stuck)])
    seen = mill.watch(20)
    assert all(
        each.is_right and each.half < 1 and "repeat one value" in each.reason for each in seen
    )
    mill.teach(1)
    assert_good_and_right(mill.watch(5))


def test_a_lab_result_may_be_nine_hours_late_beside_an_analyser(site):
    mill = site()
    (late,) = mill.samples(1)
    mill.send(mill.samples(540), "lab tag")
    assert mill.send([late]) == ["used"]


def test_an_old_result_after_a_changed_tag_ends_nothing(site):
    mill = site()
    old, *results = mill.samples(513)
    mill.send(results)
    mill.restart(first=", offset = 0.001").watch(1)
    assert mill.send([replace(old, value=old.value + 9)]) == ["set aside"]
    assert mill.send([replace(results[0], value=results[0].value + 9)]) == ["set aside"]
    assert_never_misleads(mill.watch(5))


def test_a_restart_and_the_commands_that_look_work_with_the_disk_full(site, capsys):
    mill = site(6.0, inputs=50)
    mill.send(mill.samples(2000))
    mill.stop()
    mill.disk = no_room
    assert_good_and_right(mill.start().watch(5))
    mill.stop()
    with no_room():
        assert main(["status", str(mill.folder / "sensor.toml")]) == 0


def test_a_back_dated_sheet_costs_one_replay(site, monkeypatch):
    mill, taken, take = site(), [], AdaptiveModel.take
    *sheet, newest = mill.samples(101)
    mill.send([newest])
    monkeypatch.setattr(AdaptiveModel, "take", lambda *args: (taken.append(1), take(*args))[1])
    mill.send(sheet, "lab folder")
    assert len(taken) == 101


def test_pull_holds_one_page_at_a_time(site):
    mill = site(inputs=50)
    mill.samples(3000)
    pages, cursor = [], -math.inf
    tracemalloc.start()
    while cursor is not None:
        page, cursor = mill.wait(mill.device.samples_page("", cursor, 2**16))
        pages.append(len(page))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sum(pages) / 2
    assert sum(pages) == len(mill.wait(mill.device.samples_csv("")))


def test_an_input_on_the_edge_does_not_toss_the_tag_between_two_estimates(tmp_path):
    with Site(tmp_path) as site:
        site.start().teach(30)
        site.plant.offsets["y"] = -6.0
        site.teach(6, reads=lambda x0, x1: (10.5 + x0 / 100, x1))

        def shown_at(x0):
            return site.watch(1, lambda *_: (x0, 5.0), step=1.0)[0]

        edge = next(
            x0
            for step in range(100)
            if "stuck or far off" in shown_at(x0 := 10.5 - step / 100).reason
        )
        seen = [shown_at(edge + 0.02 * (scan % 2)) for scan in range(10)]
        assert not any(each.good for each in seen)
        assert max(each.value for each in seen) - min(each.value for each in seen) < 0.5


def test_a_pushed_model_is_back_after_a_typo_though_the_configs_model_is_no_longer_kept(tmp_path):
    with Site(tmp_path, Plant(inputs=3)) as site:
        site.start().teach(3)
        site.push(inputs=3)
        pushed = site.runner.sensor.state.live.checksum
        (tmp_path / "state/state.db").unlink()
        site.wait(site.device.save())
        site.restart(inputs=["x0", "x1", "typo"])
        assert site.runner.sensor.state.live.checksum != pushed
        site.restart(unit=1)
        assert site.runner.sensor.state.live.checksum == pushed
