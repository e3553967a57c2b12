"""Made-up files, each with a fault that a real export had, through the commands."""

import json
from pathlib import Path

import pytest

from lgcn_trainer.cli import main

FAULTS = Path(__file__).with_name("faults")
EXPECTED = json.loads((FAULTS / "expected.json").read_text())


@pytest.fixture
def inspect(capsys):
    def inspect(name):
        assert main(["inspect", str(FAULTS / name), "--json"]) == 0
        found = json.loads(capsys.readouterr().out)
        return found | {"said": " ".join(found["notes"])}

    return inspect


@pytest.fixture
def fit(capsys, tmp_path):
    def fit(name, *options, target="PS"):
        out = ["--out", str(tmp_path / "model.msgpack"), "--json"]
        assert main(["fit", str(FAULTS / name), "--target", target, *map(str, options), *out]) == 0
        found = json.loads(capsys.readouterr().out)
        assert list(found["targets"]) == [target]
        return found | found["targets"][target] | {"said": " ".join(found["notes"])}

    return fit


@pytest.mark.parametrize("name", EXPECTED)
def test_files_give_their_expected_values(inspect, name):
    found, expected = inspect(name), EXPECTED[name]
    assert found["rows"] == expected["rows"]
    assert all(str(found[key]).startswith(expected[key]) for key in ("start", "end"))
    assert list(found["columns"]) == (list(expected["columns"]) or ["c2"])
    for column, figures in expected["columns"].items():
        assert {key: found["columns"][column][key] for key in figures} == pytest.approx(figures)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("no_header_bad_first_date.csv", "Left out 1 row with no readable time"),
        ("empty_rows_first.csv", "empty rows below the header"),
        ("batches.csv", "'Start time' is used"),
        ("half_swapped_dates.xlsx", "swapped back in 132 of the dates"),
        ("garbage_era.csv", "'power' has no value in 300 cells"),
        ("real_stop.csv", "looks stopped"),
    ],
)
def test_what_is_dropped_or_repaired_is_said(inspect, name, said):
    assert said in inspect(name)["said"]


def test_a_dose_at_zero_is_no_stop(inspect):
    assert "stop" not in inspect("dose_often_zero.csv")["said"]


@pytest.mark.parametrize(
    ("name", "rows", "start", "end"),
    [
        ("half_swapped_dates.xlsx", 372, "2025-03-01T00:00:00", "2025-03-31T22:00:00"),
        ("segment_times.csv", 300, "2025-03-17T06:00:00", "2025-03-17T10:59:00"),
    ],
)
def test_the_rows_have_their_own_times(inspect, name, rows, start, end):
    found = inspect(name)
    assert (found["rows"], found["start"], found["end"]) == (rows, start, end)


@pytest.mark.parametrize(
    ("name", "prefix"), [("home_assistant.csv", "sensor."), ("influx_1.csv", "")]
)
def test_a_row_per_value_gives_a_column_per_tag(inspect, name, prefix):
    counts = {tag: column["count"] for tag, column in inspect(name)["columns"].items()}
    assert counts == {prefix + tag: 300 for tag in ("feed", "power", "PS")}


def test_a_comma_in_the_lab_columns_name(fit):
    found = fit("history.csv", "--lab", FAULTS / "lab_comma_name.csv", target="PS, %")
    assert found["rmse"] == pytest.approx(0.35, abs=0.1)


def test_a_compact_clock_gives_the_same_model(fit):
    written = fit("history.csv", "--lab", FAULTS / "lab_comma_name.csv", target="PS, %")
    assert fit("history.csv", "--lab", FAULTS / "lab_compact_clock.csv")["rmse"] == written["rmse"]


def test_a_few_held_runs_count_once(fit):
    found = fit("held_in_a_few_runs.csv")
    assert found["held_out_rows"] == pytest.approx(41, abs=2)
    assert found["rmse"] == pytest.approx(1.4, abs=0.25)


def test_day_and_hour_labels_hold_out_the_latest_rows(inspect, fit):
    assert inspect("day_hour_labels.csv")["period"] == 3600
    assert fit("day_hour_labels.csv")["rmse"] > 1.6  # a random split flatters the model with 1.3


def test_an_era_of_garbage_is_left_out_and_counted_in_the_report(fit, tmp_path):
    found = fit("garbage_era.csv", "--report", tmp_path / "report.html")
    assert found["rmse"] == pytest.approx(0.3, abs=0.08)
    assert "has no value in 300 cells" in (tmp_path / "report.html").read_text()
