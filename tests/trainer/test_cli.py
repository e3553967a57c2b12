import csv
import io
import json
import subprocess
import sys

import numpy as np
import pytest

from lgcn_runtime import load_model
from lgcn_runtime.base import extras
from lgcn_runtime.storage.model_files import save_model
from lgcn_trainer.cli import main
from tests.support import run, small_model
from tests.trainer.read.rig import stamp

ROWS = 400


@pytest.fixture(autouse=True)
def plant(tmp_path, monkeypatch):
    """A history with the target in every row, and a lab sheet of every fifth, 7 minutes late."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    a, b = rng.uniform(0, 100, (2, ROWS)).round(2)
    ps = (50 + 0.1 * a + 4 * np.sin(b / 15) + rng.normal(0, 0.1, ROWS)).round(3)
    lines = [f"{stamp(row)},{a[row]},{b[row]},{ps[row]}" for row in range(ROWS)]
    (tmp_path / "data.csv").write_text("\n".join(["time,a,b,PS", ",t/h,A,%", *lines]))
    results = [f"{stamp(row)},{stamp(row + 7)},{ps[row]}" for row in range(0, ROWS, 5)]
    (tmp_path / "lab.csv").write_text("\n".join(["sampled,reported,PS", *results]))
    return np.column_stack([a, b]), ps


@pytest.fixture
def train(capfd):
    def train(line, *more, code=0):
        assert main([*line.split(), *more]) == code
        out, err = capfd.readouterr()
        return err if code else json.loads(out) if "--json" in line else out

    return train


def column(text, name):
    return [float(row[name] or "nan") for row in csv.DictReader(io.StringIO(text))]


def test_fit_then_predict_with_the_real_command(plant):
    fitted = run("lgcn-train", "fit", "data.csv", "--target", "ps")
    model = load_model("model.msgpack")
    assert model.held_out_rmse[0] < model.linear_rmse[0] / 2
    assert (
        f"{model.held_out_rmse[0]:#.3g} points on 80 held-out lab values; linear regression"
        in fitted.stdout
    )
    assert "Training" in fitted.stderr
    assert [variable.unit for variable in model.inputs] == ["t/h", "A"]
    printed = run("lgcn-train", "predict", "model.msgpack", "data.csv").stdout
    assert printed.startswith("time,PS\n2025-08-13T22:00:00,")
    assert column(printed, "PS") == pytest.approx(model.predict(plant[0]), abs=1e-9)


def test_fit_takes_a_lab_sheet_and_training_options(train):
    result = train("fit data.csv --lab lab.csv --target PS --history 2m,10m --max-nodes 0 --json")
    assert (result["inputs"], result["history"], result["nodes"]) == (["a", "b"], [120, 600], 0)
    assert (result["held_out_rows"], result["targets"]["PS"]["unit"]) == (16, "%")


def test_several_targets_and_files_with_no_header(train, plant, tmp_path):
    for name, rows in zip("xy", np.array_split(np.column_stack(plant), 2), strict=True):
        np.savetxt(tmp_path / f"{name}.txt", rows)
    result = train("fit x.txt y.txt --target c3,c2 --period 1h --history none --json")
    assert (result["rows"], list(result["targets"])) == (ROWS, ["c3", "c2"])
    assert train("predict model.msgpack ?.txt").splitlines()[0] == "c3,c2"


def test_predict_keeps_a_row_for_a_missing_input(train, tmp_path):
    save_model(small_model(), "m")
    (tmp_path / "new.csv").write_text("B,A\n50,60\nBad,1\n50,50\n")
    assert column(train("predict m new.csv"), "PS") == pytest.approx([51, np.nan, 50], nan_ok=True)


def test_backtest_with_a_simulated_lab(train, plant, tmp_path):
    line = "backtest data.csv --target PS --train-rows 300 --lab-every 10 --lab-delay 3"
    result = train(f"{line} --out e.csv --json")
    text, truth = (tmp_path / "e.csv").read_text(), plant[1][300:]
    error = np.sqrt(np.mean((column(text, "estimate") - truth) ** 2))
    assert result["targets"]["PS"]["rmse"]["device"] == pytest.approx(error)
    assert column(text, "hold_last_lab")[2:14:5] == pytest.approx(
        [plant[1][299], truth[0], truth[0]]
    )
    assert (result["rows"], result["lab_results"]) == (100, 10)
    assert "linear + bias" in train(f"{line} --learning off")


def test_a_simulated_lab_counts_complete_rows(train, plant):
    missing = plant[0][5, 0]
    line = "backtest data.csv --target PS --train-rows 300 --lab-every 10 --lab-delay 0 --json"
    result = train(f"{line} --missing={missing}")
    assert result["rows"] == 100 - (plant[0] == missing).any(axis=1).sum()
    assert any("complete ones" in note for note in result["notes"])


@pytest.mark.parametrize(("option", "row"), [("", 7), ("--lab-delay 2m", 2)])
def test_lab_results_arrive_when_reported_or_after_the_delay(train, plant, tmp_path, option, row):
    train(f"backtest data.csv --lab lab.csv --target PS --train-rows 300 --out e.csv {option}")
    held = column((tmp_path / "e.csv").read_text(), "hold_last_lab")
    assert held[row - 1 : row + 1] == pytest.approx(plant[1][[295, 300]])


def test_a_mistyped_result_is_not_taken_for_the_truth(train, plant, tmp_path):
    with open(tmp_path / "lab.csv", "a") as sheet:
        sheet.write(f"\n{stamp(351)},{stamp(358)},582")
    fitted = train("fit data.csv --lab lab.csv --target PS --json")["targets"]["PS"]
    assert max(fitted["rmse"], fitted["hold_last_lab_rmse"]) < 3 * plant[1].std()
    result = train("backtest data.csv --lab lab.csv --target PS --train-rows 300 --json")
    assert result["set_aside"] == 1
    assert result["targets"]["PS"]["rmse"]["device"] < plant[1].std()


def test_a_formula_stays_text_in_every_csv(train, tmp_path):
    data = tmp_path / "data.csv"
    data.write_text(data.read_text().replace("time,a,b,PS", "time,<script>,=SUM(A1),@PS"))
    targets = ["--target", "@PS,=SUM(A1)", "--max-nodes", "0"]
    train("fit data.csv", *targets)
    printed = train("predict model.msgpack data.csv")
    assert printed.splitlines()[0] == "time,'@PS,'=SUM(A1)"
    (tmp_path / "again.csv").write_text(printed)
    assert list(train("inspect again.csv --json")["columns"]) == ["@PS", "=SUM(A1)"]
    train("backtest data.csv --train-rows 390 --lab-every 5 --lab-delay 1 --out e.csv", *targets)
    header = (tmp_path / "e.csv").read_text().splitlines()[0].split(",")
    assert "'=SUM(A1) estimate" in header
    assert not any(name.startswith(("=", "@")) for name in header)


def test_inspect_shows_how_the_file_was_understood(train):
    shown = train("inspect data.csv")
    assert "text with commas, utf-8; one column per tag, time from 'time'" in shown
    assert "400 rows, from 2025-08-13T22:00:00 to 2025-08-14T04:39:00, mostly 1m apart" in shown


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("inspect nothing.csv", "nothing.csv: No such file"),
        ("inspect .", "is a folder"),
        ("fit data.csv --target PSS", "did you mean 'PS'"),
        ("fit data.csv --target PS --method scm", "did you mean 'scn'"),
        ("fit data.csv --target PS --out data.csv", "would overwrite"),
        ("fit data.csv --target PS --report no/r.html", "no folder"),
        ("predict data.csv data.csv", "data.csv"),
        ("backtest data.csv --target PS --train-rows 9", "either --lab"),
        ("backtest data.csv --target PS --train-rows 9 --lab-every 2", "needs --lab-delay"),
        ("backtest data.csv --target PS --train-rows 400 --lab lab.csv", "rows to test"),
        ("backtest data.csv --target PS --train-rows 9 --lab lab.csv --lab-delay 2", "duration"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(train, line, cause):
    (message,) = [said for said in train(line, code=2).splitlines() if said != "Training ..."]
    assert cause in message


def test_without_the_extra_the_command_names_it(train, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda module: None)
    assert "lightgcnet[train]" in train("inspect data.csv", code=1)


@pytest.mark.parametrize("line", ["--help", "inspect data.csv", "predict m data.csv"])
def test_commands_that_do_not_train_start_without_the_trainer(line):
    save_model(small_model(), "m")
    program = "import sys; from lgcn_trainer.cli import main; sys.exit(main())"
    argv = [sys.executable, "-X", "importtime", "-c", program, *line.split()]
    imports = subprocess.run(argv, capture_output=True, text=True, check=True).stderr
    assert "argparse" in imports
    assert "numba" not in imports
    assert "sklearn" not in imports
