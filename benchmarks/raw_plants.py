"""Simulated history as a plant keeps it, and `lgcn-train` run on it. The tests use these too."""

import contextlib
import io
import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl
from scipy.signal import lfilter

from lgcn_sim import process
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.cli import main

START = 1_767_571_200  # 2026-01-05
HOUR = 3600


@dataclass(frozen=True)
class Plant:
    seconds: np.ndarray  # from START
    tags: dict[str, np.ndarray]
    lab: np.ndarray  # NaN in the rows with no sample
    lab_clock: float = 0.0  # seconds that it is ahead

    def during(self, start, end):
        """The rows between two hours."""
        return (self.seconds >= start * HOUR) & (self.seconds < end * HOUR)

    def with_tags(self, **tags):
        return replace(self, tags=self.tags | tags)

    def stopped(self, start, end, ramp=0.0):
        """Zeros in all tags and no lab results, with `ramp` hours of running down and up."""
        hours = self.seconds / HOUR
        load = np.clip(np.maximum(start - hours, hours - end) / (ramp or 1e-9), 0, 1)
        tags = {name: values * load for name, values in self.tags.items()}
        return replace(self, tags=tags, lab=np.where(load < 1, np.nan, self.lab))

    def dataset(self):
        inputs = np.column_stack(list(self.tags.values()))
        return Dataset(START + self.seconds, inputs, self.lab[:, None], tuple(self.tags), ("PS",))

    def write(self, folder: Path):
        """Gives the arguments that name the files."""
        sampled = ~np.isnan(self.lab)
        for name, seconds, columns in (
            ("history.csv", self.seconds, self.tags),
            ("lab.csv", self.seconds[sampled] + self.lab_clock, {"PS (%)": self.lab[sampled]}),
        ):
            times = ((START + seconds) * 1000).astype("datetime64[ms]")
            frame = pl.DataFrame({"time": times, **columns})
            frame.write_csv(folder / name, datetime_format="%F %T", float_precision=3)
        return [folder / "history.csv", "--lab", folder / "lab.csv", "--target", "PS"]

    def run(self, folder: Path, command, *options):
        """What the command says with --json. A backtest's rows are under "table"."""
        out = folder / ("model.msgpack" if command == "fit" else "rows.csv")
        words = [command, *self.write(folder), "--out", out, "--json", *options]
        with contextlib.redirect_stdout(io.StringIO()) as said:
            code = main(list(map(str, words)))
        if code:
            raise RuntimeError(f"lgcn-train {command} ended with {code}")
        result = json.loads(said.getvalue())
        return result if command == "fit" else result | {"table": pl.read_csv(out)}


def mill(seed=0, days=7, every=1):
    """With a lab result every half hour, in one row of `every`."""
    seconds, tags, size = (part[::every] for part in process.simulate(24 * days, seed=seed))
    lab = size + np.random.default_rng(seed).normal(0, process.LAB.noise, len(size))
    lab[np.diff(seconds // 1800, prepend=-1) == 0] = np.nan
    return Plant(seconds, {tag.name: tags[:, i] for i, tag in enumerate(process.TAGS)}, lab)


def wandering(rng, rows, memory):
    """With a standard deviation of 1, forgetting its past over `memory` rows."""
    kept = 1 - 1 / memory
    steps = rng.normal(size=rows) * np.r_[1, np.full(rows - 1, (1 - kept**2) ** 0.5)]
    return lfilter([1], [1, -kept], steps)


def unrelated(rows, count, seed=0):
    """Tags that wander over a hundredth, a tenth or the whole of the time."""
    rng = np.random.default_rng([seed, 1])
    return {f"other{n}": 50 + 5 * wandering(rng, rows, rows / 10 ** (n % 3)) for n in range(count)}


def delayed(seed=0, rows=6000, every=10, minutes=(35, 12, 0), memory=20):
    """Minute rows of three inputs that act after so many minutes; the lab's noise is 0.3."""
    rng, lead = np.random.default_rng(seed), max(minutes)
    inputs = [wandering(rng, rows + lead, memory) for _ in minutes]
    parts = zip((2, -1.5, 1), inputs, minutes, strict=True)
    lab = 50 + sum(gain * x[lead - late :][:rows] for gain, x, late in parts)
    lab = np.where(np.arange(rows) % every == 0, lab + rng.normal(0, 0.3, rows), np.nan)
    tags = {name: 20 + x[lead:] for name, x in zip("abc", inputs, strict=True)}
    return Plant(60.0 * np.arange(rows), tags, lab)
