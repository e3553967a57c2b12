"""Streams for the learning benchmark: real ones, the simulated mill, and made-up processes."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_sim import process
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.evaluate.backtest import Arrival, scheduled_results
from lgcn_trainer.read.files import ReadOptions, read_table

HOUR = 3600.0


@dataclass(frozen=True)
class Stream:
    name: str
    measured: Dataset  # the targets as the lab would report them
    truth: Floats  # (n, 1): what the estimates are scored against
    train_rows: int
    lab_every: int
    lab_delay: int

    def results(self) -> list[Arrival]:
        return scheduled_results(self.measured, self.train_rows, self.lab_every, self.lab_delay)

    def scored(self) -> Dataset:
        return replace(self.measured, targets=self.truth)


def _dataset(inputs: Floats, target: Floats, times: Floats | None = None) -> Dataset:
    times = np.arange(len(target)) * HOUR if times is None else times
    names = tuple(f"x{index + 1}" for index in range(inputs.shape[1]))
    return Dataset(times, inputs, target[:, None], names, ("y",))


def _columns(paths: list[Path], names: list[str], **options: object) -> tuple[Floats, Floats]:
    table = read_table(paths, ReadOptions(**options))
    values = table.array(names)
    whole = np.isfinite(values).all(axis=1)
    times = np.arange(len(values)) * HOUR if table.times is None else table.times
    return times[whole], values[whole]


def gas_turbine(data: Path, target: str = "c11") -> Stream:
    paths = [data / f"gt_{year}.csv" for year in range(2011, 2016)]
    times, values = _columns(paths, [*(f"c{n}" for n in range(1, 10)), target])
    dataset = _dataset(values[:, :-1], values[:, -1], times)
    return Stream("gas turbine", dataset, dataset.targets, 7411, 8, 2)


def air_quality(data: Path, target: str = "NO2(GT)") -> Stream:
    sensors = [f"PT08.S{n}" for n in ("1(CO)", "2(NMHC)", "3(NOx)", "4(NO2)", "5(O3)")]
    names = [*sensors, "T", "RH", "AH", target]
    times, values = _columns([data / "AirQualityUCI.csv"], names, missing=("-200",))
    dataset = _dataset(values[:, :-1], values[:, -1], times)
    return Stream("air quality", dataset, dataset.targets, 2000, 8, 2)


def debutanizer(data: Path) -> Stream:
    times, values = _columns([data / "debutanizer_data.txt"], [f"c{n}" for n in range(1, 9)])
    dataset = _dataset(values[:, :-1], values[:, -1], times)
    return Stream("debutanizer", dataset, dataset.targets, 1200, 10, 4)


def from_file(path: Path, train_rows: int, lab_every: int, lab_delay: int) -> Stream:
    """A CSV of numbers under one header row, in time order, with the target last."""
    values = np.loadtxt(path, delimiter=",", skiprows=1)
    dataset = _dataset(values[:, :-1], values[:, -1])
    return Stream(path.stem, dataset, dataset.targets, train_rows, lab_every, lab_delay)


def mill(scenario: str, seed: int, days: float = 4.0) -> Stream:
    """Five days of history with a lab sample every 30 min; then the scenario, with one every 2 h
    that is known 30 min later."""
    start = 5 * 24 * HOUR
    times, tags, truth = process.simulate(
        start / HOUR + 24 * days, seed=seed, scenario=scenario, scenario_at=start
    )
    train_rows, half_hour = int(times.searchsorted(start)), 129
    lab = truth + np.random.default_rng(seed).normal(0, process.LAB.noise, len(truth))
    lab[:train_rows][np.arange(train_rows) % half_hour != 0] = np.nan
    dataset = Dataset(times, tags, lab[:, None], tuple(t.name for t in process.TAGS), ("PS",))
    return Stream(scenario, dataset, truth[:, None], train_rows, 4 * half_hour, half_hour)


def made_up(seed: int, results: int, change: str = "none", noise: float = 0.2) -> Stream:
    """Three wandering inputs and a curved relation. After 100 results it may make a "step" of
    twice the noise, or "bend" into another curve."""
    rng = np.random.default_rng(seed)
    train_rows, every = 2000, 2
    count = train_rows + every * results
    inputs = rng.standard_normal((count, 3))
    for row in range(1, count):
        inputs[row] = 0.6 * inputs[row - 1] + 0.8 * inputs[row]
    a, b, c = inputs.T
    truth = 50 + a + np.tanh(2 * b) - 0.5 * c
    after = np.arange(count) >= train_rows + every * 100
    if change == "step":
        truth += after * 2 * noise
    elif change == "bend":
        truth += after * (1.5 * np.tanh(2 * (a - c)) + 2 * np.exp(-(c**2)) - 1)
    dataset = _dataset(inputs, truth + rng.normal(0, noise, count))
    return Stream(change, dataset, truth[:, None], train_rows, every, 1)


def mistyped(results: list[Arrival], share: float, seed: int) -> list[Arrival]:
    """A share of the results with the decimal point misplaced, or the first two digits swapped."""
    rng = np.random.default_rng(seed)
    changed = list(results)
    for index in rng.choice(len(results), round(share * len(results)), replace=False):
        arrival, result = results[index]
        digits = f"{result.value:.6e}"
        swapped = float(digits[2] + "." + digits[0] + digits[3:]) if result.value > 0 else 0.0
        value = rng.choice([*(result.value * 10.0**shift for shift in (-2, -1, 1, 2)), swapped])
        changed[index] = (arrival, replace(result, value=float(value)))
    return changed
