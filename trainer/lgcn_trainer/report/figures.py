"""The numbers behind the verdict, which the command line prints too."""

import math
from dataclasses import dataclass

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_trainer.base.dataset import Dataset, Training
from lgcn_trainer.evaluate.backtest import Backtest

RIVALS = {
    "device": "device",
    "exported": "exported to a controller",
    "frozen": "frozen model",
    "net_bias": "net + bias",
    "linear_bias": "linear + bias",
    "hold_last_lab": "hold last lab",
}


@dataclass(frozen=True)
class Score:
    """One target's errors (RMSE) on the same rows. NaN stands for one that cannot be had."""

    name: str
    unit: str
    rmse: float
    linear_rmse: float
    hold_rmse: float
    values: int  # of the target, that the errors are measured on
    spread: float  # their standard deviation: the error of always giving the average


def amount(value: float, unit: str = "") -> str:
    """Three or four digits that matter, and the unit."""
    if not math.isfinite(value):
        return "n/a"
    number = f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:#.3g}".removesuffix(".")
    return f"{number} {unit}".strip()


def difference_unit(unit: str) -> str:
    """The difference of two percentages is in points: "5% less" would else have two meanings."""
    return "points" if "%" in unit or unit.lower() in ("percent", "pct") else unit


def difference(value: float, unit: str) -> str:
    """An error or a change of something that is measured in `unit`."""
    return amount(value, difference_unit(unit))


def count_and_spread(truth: Floats) -> tuple[int, float]:
    known = truth[~np.isnan(truth)]
    return len(known), float(known.std()) if len(known) else math.nan


def held_out_scores(dataset: Dataset, training: Training) -> list[Score]:
    model = training.model
    return [
        Score(
            target.name,
            target.unit,
            float(model.held_out_rmse[index]),
            float(model.linear_rmse[index]),
            _hold_rmse(dataset, training, index),
            *count_and_spread(training.held_out_values[:, index]),
        )
        for index, target in enumerate(model.targets)
    ]


def backtest_scores(model: Model, test: Backtest) -> list[Score]:
    truth = np.where(np.isnan(test.estimates["device"]), np.nan, test.truth)
    return [
        Score(
            target.name,
            target.unit,
            float(test.rmse["device"][index]),
            float(test.rmse["linear_bias"][index]),
            float(test.rmse["hold_last_lab"][index]),
            *count_and_spread(truth[:, index]),
        )
        for index, target in enumerate(model.targets)
    ]


def _hold_rmse(dataset: Dataset, training: Training, target: int) -> float:
    """The error of taking each held-out value to be the one before it."""
    values, variable = dataset.targets[:, target], training.model.targets[target]
    # A mistyped result that training left out must not count against the rival either.
    known = np.flatnonzero((values >= variable.low) & (values <= variable.high))
    known = known[~(training.stopped | dataset.left_out)[known]]
    changes = np.diff(values[known])[np.isin(known[1:], training.held_out_rows)]
    if dataset.times is None or not len(changes):
        return math.nan
    return float(np.sqrt(np.mean(changes**2)))
