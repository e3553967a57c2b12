"""Raw history: stops, unrelated tags, dead times, the lab's clock, and a very wide export."""

import argparse
import contextlib
import io
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import raw_plants as plants
from benchmarks.regression_sets import print_table

REPLAY = ("--train-rows", 20000)


def one_seed(folder, seed):
    mill = plants.mill(seed)

    def replayed(plant, *options):
        result = plant.run(folder, "backtest", *REPLAY, *options)
        figures = result["targets"]["PS"]
        return result, figures["rmse"]["device"], figures["good"]

    def hints(result):
        return any("--lab-offset=" in note for note in result["notes"])

    plain, error, good = replayed(mill)
    wide, wide_error, wide_good = replayed(mill.with_tags(**plants.unrelated(43200, 30, seed)))
    dead, after_stop = mill.during(100, 101), mill.stopped(30, 36)
    shown_good = 0
    for name in ("overflow_concentration", "mill_current"):
        broken = after_stop.with_tags(**{name: np.where(dead, 0, after_stop.tags[name])})
        qualities = replayed(broken)[0]["table"]["quality"].to_numpy()
        shown_good += np.count_nonzero(qualities[dead[REPLAY[1] :]] == "Good")
    shifted = (replace(mill, lab_clock=hours * plants.HOUR) for hours in (1, -1, 8))
    return {
        "The mill: RMSE over linear + bias": error / plain["targets"]["PS"]["rmse"]["linear_bias"],
        "30 unrelated tags: RMSE over that without": wide_error / error,
        "30 unrelated tags: change of Good, points": 100 * (wide_good - good),
        "30 unrelated tags: those in use": sum("other" in name for name in wide["used_inputs"]),
        "A dead transmitter after a stop in training: rows Good": shown_good,
        "Three dead times: RMSE": plants.delayed(seed).run(folder, "fit")["targets"]["PS"]["rmse"],
        "Clocks 1, -1 and 8 h apart: notes, of 3": sum(
            hints(p.run(folder, "fit")) for p in shifted
        ),
        "Clocks right: notes, of 2": hints(plain) + hints(wide),
    }


def measured(*words):
    """Seconds of processor time and the peak MiB of a command, in a process of its own."""
    command = [Path(sys.executable).with_name("lgcn-train"), *words]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"lgcn-train {words[0]} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def wide_export(folder):
    rows = 90 * 1440
    plant = plants.delayed(rows=rows, every=120, memory=60).with_tags(**plants.unrelated(rows, 497))
    files = plant.stopped(500, 530).write(folder)
    del plant
    reading = measured("inspect", files[0])
    fitting = measured("fit", *files, "--out", folder / "model.msgpack")
    table = [
        [name, f"{seconds:.1f}", f"{seconds / reading[0]:.1f}", f"{peak:.0f}"]
        for name, (seconds, peak) in (("inspect", reading), ("fit", fitting))
    ]
    title = f"90 days of minute rows, 500 tags, {files[0].stat().st_size / 2**20:.0f} MiB of CSV"
    print_table(title, ["Command", "Processor seconds", "Times reading", "Peak MiB"], table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", choices=("mill", "wide"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if args.only != "wide":
            with contextlib.redirect_stderr(io.StringIO()):
                found = [one_seed(Path(folder), seed) for seed in range(args.seeds)]
            rows = [[name, *(f"{each[name]:.3g}" for each in found)] for name in found[0]]
            header = ["Case", *(f"Seed {seed}" for seed in range(args.seeds))]
            print_table("Simulated raw history", header, rows)
        if args.only != "mill":
            wide_export(Path(folder))


if __name__ == "__main__":
    main()
