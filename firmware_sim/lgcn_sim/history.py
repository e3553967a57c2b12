"""Simulated history, written as a historian and a laboratory would export it."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.files import write_whole
from lgcn_sim.circuit import SAMPLE_PERIOD, Floats
from lgcn_sim.process import LAB, TAGS, Instrument, lab_noise, simulate

START = datetime(2026, 1, 5)  # fixed, so that a seed always gives the same bytes


def write_history(
    out: Path,
    lab: Path,
    *,
    seconds: float,
    lab_every: float,
    seed: int,
    scenario: str = "normal",
    scenario_at: float = 0.0,
    start: datetime = START,
    truth: Path | None = None,
) -> tuple[int, int]:
    """Write the files, and return the numbers of rows and of lab results."""
    for path, columns in ((out, TAGS), (lab, [LAB]), (truth, [LAB])):
        if path:
            _spare_real_data(path, columns)
    times, tags, sizes = simulate(
        seconds / 3600, seed=seed, scenario=scenario, scenario_at=scenario_at
    )
    due = np.arange(0.0, times[-1] + SAMPLE_PERIOD / 2, max(lab_every, SAMPLE_PERIOD))
    sampled = np.floor(due / SAMPLE_PERIOD + 0.5).astype(int)
    results = sizes[sampled] + lab_noise(seed).normal(0.0, LAB.noise, len(sampled))
    _write_table(out, TAGS, start, times, tags, decimals=2)
    _write_table(lab, [LAB], start, times[sampled], results[:, None], decimals=1)
    if truth:
        _write_table(truth, [LAB], start, times, sizes[:, None], decimals=3)
    return len(times), len(sampled)


def _header(columns: Sequence[Instrument]) -> str:
    names, units = (",".join(cells) for cells in zip(*(c[:2] for c in columns), strict=True))
    return f"time,{names}\n,{units}\n"


def _spare_real_data(path: Path, columns: Sequence[Instrument]) -> None:
    header = _header(columns).encode()
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(header)) not in (header, b""):
                raise InputError(f"{path} is not a simulated file; name another, or move it away")


def _write_table(
    path: Path,
    columns: Sequence[Instrument],
    start: datetime,
    times: Floats,
    rows: Floats,
    decimals: int,
) -> None:
    stamps = np.datetime_as_string(np.datetime64(start, "s") + times.astype("timedelta64[s]"))
    row_format = "%s" + f",%.{decimals}f" * len(columns)
    lines = []
    for stamp, row in zip(stamps.tolist(), rows.tolist(), strict=True):
        lines.append(row_format % (stamp.replace("T", " "), *row))
    write_whole(path, (_header(columns) + "\n".join([*lines, ""])).encode())
