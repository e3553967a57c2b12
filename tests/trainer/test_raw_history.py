"""History as a plant keeps it, through the commands."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import raw_plants as plants
from lgcn_runtime import load_model
from lgcn_runtime.network.modelfile import format_version
from lgcn_runtime.network.running import RunningCondition
from lgcn_trainer.cli import main

UNTIL = ("--train-until", "2026-01-09")  # hour 96


@pytest.fixture(scope="module")
def mill():
    return plants.mill(days=6, every=8)


@pytest.fixture(scope="module")
def plain(mill, tmp_path_factory):
    return mill.run(tmp_path_factory.mktemp("plain"), "backtest", *UNTIL)


def said(result, words):
    return [note for note in result["notes"] if words in note]


def replayed(result, rows):
    return result["table"].filter(rows[result["train_rows"] :])


def test_the_practice_data_get_a_good_verdict_and_no_warning(mill, plain):
    errors = plain["targets"]["PS"]["rmse"]
    assert errors["device"] < 1.05 * errors["linear_bias"]
    assert plain["train_rows"] == mill.during(0, 96).sum()
    assert (plain["dead_times"], plain["running"], said(plain, "Warning")) == ({}, None, [])


@pytest.mark.parametrize("ramp", [0, 0.5])
def test_a_dead_transmitter_is_never_good_after_a_stop_in_training(mill, tmp_path, ramp):
    plant, dead = mill.stopped(30, 36, ramp), mill.during(110, 111)
    plant = plant.with_tags(mill_current=np.where(dead, 0, plant.tags["mill_current"]))
    result = plant.run(tmp_path, "backtest", *UNTIL)
    assert "Good" not in replayed(result, dead)["quality"]
    assert (replayed(result, mill.during(96, 110))["quality"] == "Good").mean() > 0.9
    assert "2026-01-06 0" in said(result, "Left out 1 stop")[0]


def test_unrelated_tags_do_no_harm_and_need_no_wiring(mill, plain, tmp_path):
    result = mill.with_tags(**plants.unrelated(len(mill.lab), 30)).run(tmp_path, "backtest", *UNTIL)
    figures, before = result["targets"]["PS"], plain["targets"]["PS"]
    assert len(result["inputs"]) == 35
    assert sum(name.startswith("other") for name in result["used_inputs"]) <= 2
    assert figures["rmse"]["device"] <= 1.05 * before["rmse"]["device"]
    assert figures["good"] >= before["good"] - 0.02


@pytest.mark.parametrize(("hours", "option"), [(1, "-1h"), (-1, "1h"), (8, "-8h")])
def test_a_lab_clock_that_differs_is_named_and_can_be_put_right(mill, tmp_path, hours, option):
    plant = replace(mill, lab_clock=hours * plants.HOUR)
    assert said(plant.run(tmp_path, "fit", "--max-nodes", 0), f"give --lab-offset={option}.")
    mended = plant.run(tmp_path, "fit", "--max-nodes", 0, "--lab-offset", option)
    assert not said(mended, "clocks")
    assert mended["targets"]["PS"]["rmse"] < 1.2


def test_dead_times_are_found_and_carried_into_predict_and_the_replay(tmp_path, capfd):
    plant = plants.delayed(rows=3000)
    result = plant.run(tmp_path, "fit")
    assert result["dead_times"] == {"a": 35 * 60, "b": 12 * 60}
    assert result["targets"]["PS"]["rmse"] <= 0.42
    assert not said(result, "clocks")
    gain = result["targets"]["PS"]["gains"]["b"]
    assert (gain["per_unit"], gain["lag"]) == pytest.approx((-1.5, 720), rel=0.05)
    assert main(["predict", str(tmp_path / "model.msgpack"), str(tmp_path / "history.csv")]) == 0
    estimates = [float(line.split(",")[1]) for line in capfd.readouterr().out.splitlines()[1:]]
    assert np.nanstd((estimates - plant.lab)[35:]) < 0.35
    errors = plant.run(tmp_path, "backtest", "--train-rows", 2000)["targets"]["PS"]["rmse"]
    assert max(errors["device"], errors["exported"]) <= 0.42
    plant.run(tmp_path, "fit", "--dead-times", "none", "--max-nodes", 0)
    assert format_version(load_model(tmp_path / "model.msgpack")) == 1


def test_a_stop_in_the_replayed_rows_is_bad_as_on_a_device(mill, tmp_path):
    stop = mill.during(110, 116)
    plant = mill.stopped(110, 116).with_tags(motor=1.0 * ~stop)
    inputs = ("--inputs", ",".join(mill.tags))
    result = plant.run(tmp_path, "backtest", *UNTIL, *inputs, "--running", "MOTOR = 1")
    assert set(replayed(result, stop)["reason"]) == {"stopped"}
    assert replayed(result, stop)["estimate"].is_null().all()
    assert (result["table"]["exported"].is_null() == stop[result["train_rows"] :]).all()
    assert result["targets"]["PS"]["good"] > 0.8
    untold = plant.run(tmp_path, "backtest", *UNTIL, *inputs)
    assert "Good" not in replayed(untold, stop)["quality"]
    assert "--running" in said(untold, "the device was not told")[0]


def test_the_model_carries_the_running_condition_and_predict_obeys_it(mill, tmp_path, capfd):
    mill.stopped(30, 36).run(tmp_path, "fit", "--running", "feed_rate>20", "--max-nodes", 0)
    model = load_model(tmp_path / "model.msgpack")
    assert model.running == RunningCondition("feed_rate", above=20)
    assert min(variable.low for variable in model.inputs) > 0
    main(["predict", str(tmp_path / "model.msgpack"), str(tmp_path / "history.csv")])
    empty = [line.endswith(",") for line in capfd.readouterr().out.splitlines()[1:]]
    assert empty == mill.during(30, 36).tolist()


def test_an_excluded_period_plays_no_part(mill, tmp_path):
    bad = mill.during(24, 48) | mill.during(120, 126)
    periods = ["--exclude", "2026-01-06..2026-01-06", "--exclude=2026-01-10..2026-01-10 05:59:59"]
    tables = []
    for shift in (0, 9):
        plant = replace(mill, lab=mill.lab + shift * bad)
        plant = plant.with_tags(feed_rate=mill.tags["feed_rate"] + shift * bad)
        result = plant.run(tmp_path, "backtest", *UNTIL, *periods)
        tables.append(result["table"])
    assert tables[0].equals(tables[1])
    assert said(result, "Left out by --exclude")


def test_more_tags_than_a_model_holds_are_chosen_from(tmp_path):
    plant = plants.delayed(rows=120, every=1, minutes=(0, 0, 0), memory=2)
    plant = plant.with_tags(**plants.unrelated(120, 300))
    result = plant.run(tmp_path, "fit")
    assert {"a", "b", "c"} <= set(result["inputs"])
    assert said(result, "of the 303 inputs")
    assert plant.run(tmp_path, "fit", "--max-inputs", 2)["inputs"] == ["a", "b"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--running", "a is on"], "is not a condition"),
        (["--running", "9 < a < 1"], "is not a condition"),
        (["--running", "aa > 1"], "--running: the data have no column 'aa'"),
        (["--running", "a > 99"], "check --running 'a > 99'"),
        (["--exclude", "2026-01-05"], "FROM..TO"),
        (["--exclude", "5.1.2026..6.1.2026"], "write it like 2026-01-31"),
        (["--exclude", "2026-01-06..2026-01-04"], "ends before it begins"),
        (["--exclude", "2025-01-05..2025-01-06"], "the data run from 2026-01-05"),
        (["--exclude", "2026-01-05T01:00Z.."], "give --timezone"),
        (["--exclude", "2026-01-05.."], "check --exclude"),
        (["--max-inputs", "257"], "1 to 256"),
    ],
)
def test_a_bad_option_is_refused_with_its_cause(tmp_path, capfd, options, cause):
    files = plants.delayed(rows=200).write(tmp_path)
    assert main(["fit", *map(str, files), "--out", str(tmp_path / "m"), *options]) == 2
    assert cause in capfd.readouterr().err


@pytest.mark.parametrize(
    "words",
    [
        ("backtest", "--train-rows", 600),
        ("backtest", "--train-until", "2026-01-05T10:00"),
        ("fit", "--exclude", "2026-01-05T10:00.."),
    ],
)
def test_a_tag_that_fails_outside_the_training_rows_is_still_an_input(tmp_path, words):
    plant = plants.delayed(rows=1500, minutes=(0, 0, 0))
    plant = plant.with_tags(a=np.where(plant.during(0, 11), plant.tags["a"], np.nan))
    assert "a" in plant.run(tmp_path, *words, "--max-nodes", 0)["used_inputs"]
