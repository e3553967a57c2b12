"""Which rows of a data set are fit to train on, and the range of its inputs."""

from dataclasses import dataclass

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.prepare.features import Rows
from lgcn_trainer.prepare.ranges import (
    input_range,
    measured,
    near_zero,
    targets_differ,
    widened,
    wild_targets,
)

_LEAST_SCREENED = 8  # values; fewer do not show what is ordinary


@dataclass(frozen=True, eq=False)
class Screened:
    low: Floats  # (d,)
    high: Floats  # (d,)
    ordinary: Rows  # rising: every input is there, and none has a spike
    rows: list[Rows]  # for each target, those of them with a believable value
    notes: tuple[str, ...] = ()

    def any_target(self) -> Rows:
        return self._with(1)

    def every_target(self) -> Rows:
        return self._with(len(self.rows))

    def targets_at(self, dataset: Dataset, rows: Rows) -> Floats:
        """(len(rows), m), with NaN for each value that was left out."""
        kept = np.zeros(dataset.targets.shape, bool)
        for index, own in enumerate(self.rows):
            kept[own, index] = True
        return np.where(kept[rows], dataset.targets[rows], np.nan)

    def _with(self, targets: int) -> Rows:
        return np.flatnonzero(np.bincount(np.concatenate(self.rows)) >= targets)


def unscreened(dataset: Dataset) -> Screened:
    """Every row of a complete table, and the whole range of its inputs."""
    rows = np.arange(len(dataset.inputs))
    low, high = np.array([(column.min(), column.max()) for column in dataset.inputs.T]).T
    return Screened(low, high, rows, [rows] * dataset.targets.shape[1])


def screen(dataset: Dataset) -> Screened:
    """Leave out missing values, spikes and sentinels."""
    inputs, timed = dataset.inputs, dataset.times is not None
    low, high = np.array([input_range(column, dataset.targets, timed) for column in inputs.T]).T
    constant = low == high
    low, high = widened(low, high, len(inputs))
    notes = []
    if constant.any():
        names = ", ".join(np.array(dataset.input_names)[constant])
        notes.append(f"Constant in the data, so of no use to the model: {names}.")
    complete, spiked = np.ones(len(inputs), bool), np.zeros(len(inputs), bool)
    for name, column, least, most in zip(dataset.input_names, inputs.T, low, high, strict=True):
        complete &= ~np.isnan(column)
        # The tail of a skewed input is clamped and kept. Further out, a value says nothing.
        far = (column < 2 * least - most) | (column > 2 * most - least)
        if far.any() and (timed or not targets_differ(dataset.targets, far)):
            spiked |= far
        if outside := np.count_nonzero((column < least) | (column > most)):
            notes.append(
                f"{name} is outside its ordinary range of {least:.6g} to {most:.6g} in "
                f"{_rows(outside)}; such values are clamped."
            )
        if timed:
            notes += _on_zeros(name, column[measured(column)], least, most)
    labelled = measured(dataset.targets)
    if any(spiked[known & complete].sum() > (known & complete).sum() / 2 for known in labelled.T):
        spiked[:] = False  # clamped values are then all that there is to learn from
    for left_out, why in ((~complete, "is missing"), (complete & spiked, "has a spike")):
        if count := np.count_nonzero(left_out & labelled.any(axis=1)):
            notes.append(f"Left out {_rows(count)} where an input {why}.")

    usable = []
    for name, target, known in zip(
        dataset.target_names, dataset.targets.T, labelled.T, strict=True
    ):
        rows = np.flatnonzero(known & complete & ~spiked)
        if len(rows) >= _LEAST_SCREENED:
            wild = wild_targets(target[rows], np.clip(inputs[rows], low, high), timed)
            if wild.any():
                notes.append(
                    f"Left out {_rows(int(wild.sum()))} where {name} is far from all other values, "
                    f"such as {target[rows[wild][0]]:.6g}."
                )
            rows = rows[~wild]
        usable.append(rows)
    return Screened(low, high, np.flatnonzero(complete & ~spiked), usable, tuple(notes))


def _on_zeros(name: str, values: Floats, least: float, most: float) -> list[str]:
    """Only the user knows for sure whether a steady tag was off or had failed."""
    zeros = values[near_zero(values)[0]]
    if len(zeros) < 2:
        return []
    start = f"{name} reads about zero in {_rows(len(zeros))}"
    if not least <= np.median(zeros) <= most:
        return [f"{start}. That counts as a stop or a failed transmitter, not as a way of running."]
    return [
        f"{start}. That counts as a way of running, so the device will not doubt a zero. If the "
        "transmitter had failed or the plant stood still, give --exclude or --running."
    ]


def _rows(count: int | np.intp) -> str:
    return "1 row" if count == 1 else f"{count} rows"
