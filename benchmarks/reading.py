"""How fast `lgcn-train` reads a large export, beside the table library on the clean file.

Each reading runs in a process of its own, so that its peak memory can be told. Times are CPU
times, of all threads together.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from lgcn_runtime.base.errors import InputError
from lgcn_trainer.read.files import read_table
from lgcn_trainer.read.formats import MAX_FILE_BYTES

TAGS = 20
READERS = {"polars": pl.read_csv, "ours": read_table}


class Measured(NamedTuple):
    seconds: float
    mib: float  # what reading added to the process at its peak
    outcome: int | str  # the rows, or the refusal


def write_exports(folder: Path, rows: int) -> dict[str, Path]:
    """One simulated table of 14 s rows: clean, and as two kinds of plant would save it."""
    rng = np.random.default_rng(0)
    times = pl.Series(np.arange(rows) * 14_000 + 1_735_689_600_000).cast(pl.Datetime("ms"))
    tags = {f"tag{i}": rng.normal(50, 10, rows).round(3) for i in range(TAGS)}
    table = pl.DataFrame({"time": times, **tags})
    paths = {form: folder / f"{form}-{rows}.csv" for form in ("clean", "status words", "German")}
    table.write_csv(paths["clean"], datetime_format="%Y-%m-%d %H:%M:%S")
    failing = pl.lit(pl.Series(rng.random(rows) < 0.01))
    worded = (
        pl.when(failing).then(pl.lit("Bad Input")).otherwise(pl.col(tag).cast(pl.String)).alias(tag)
        for tag in tags
    )
    table.with_columns(worded).write_csv(paths["status words"], datetime_format="%d-%b-%y %H:%M:%S")
    table.write_csv(
        paths["German"], separator=";", decimal_comma=True, line_terminator="\r\n",
        datetime_format="%d.%m.%Y %H:%M:%S",
    )  # fmt: skip
    return paths


def _peak_kib() -> int:
    """Linux's high-water mark of this process. `getrusage` would include its parent's."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def read_once(reader: str, path: str) -> None:
    before, began = _peak_kib(), time.process_time()
    try:
        outcome = len(READERS[reader](path))
    except InputError as error:
        outcome = str(error).removeprefix(f"{path}: ")
    seconds = time.process_time() - began
    print(json.dumps([seconds, (_peak_kib() - before) / 1024, outcome]))


def measure(reader: str, path: Path) -> Measured:
    argv = [sys.executable, "-m", "benchmarks.reading", "--child", reader, str(path)]
    return Measured(*json.loads(subprocess.check_output(argv)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        read_once(*args.child)
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        large, small = write_exports(folder, args.rows), write_exports(folder, args.rows // 10)
        print(f"{args.rows:,} rows of {TAGS} tags; best of {args.repeats}")
        for form, path in large.items():
            runs = [("polars", large["clean"]), ("ours", path), ("ours", small[form])]
            rounds = [[measure(*run) for run in runs] for _ in range(args.repeats)]
            peer, ours, tenth = (min(results) for results in zip(*rounds, strict=True))
            assert ours.outcome == args.rows, ours.outcome
            print(
                f"{form:13}{ours.seconds:5.2f} s, {ours.mib:.0f} MiB: "
                f"{ours.seconds / peer.seconds:.1f} x polars on the clean file "
                f"({peer.seconds:.2f} s); against a tenth of the rows "
                f"{ours.seconds / tenth.seconds:.1f} x time, {ours.mib / tenth.mib:.1f} x memory"
            )
        with open(folder / "large.csv", "wb") as file:
            file.truncate(MAX_FILE_BYTES + 1)
        (folder / "wide.csv").write_text(("1," * 5000 + "1\n") * 1000)
        (folder / "many.csv").write_text(("1," * 999 + "1\n") * 300_000)
        for oversized in ("large.csv", "wide.csv", "many.csv"):
            seconds, _, refusal = measure("ours", folder / oversized)
            print(f"refused in {seconds:.2f} s: {refusal}")


if __name__ == "__main__":
    main()
