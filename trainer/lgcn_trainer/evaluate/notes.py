"""Sentences on what a fit chose, and on how far its held-out error can be trusted."""

import numpy as np

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.network.modelfile import MAX_INPUTS
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.evaluate.held_out import HeldOut
from lgcn_trainer.fit.methods import Fit
from lgcn_trainer.fit.settings import Settings
from lgcn_trainer.prepare.training_set import TrainingSet, Wishes
from lgcn_trainer.read.findings import WARNING

_FEW_HELD_OUT = 20  # an RMSE from fewer rows is easily off by a third
_LISTED = 12  # names


def clock_warning(offset: float, given: float) -> list[str]:
    """`offset` would fit better still, on top of the `given` one."""
    if not offset:
        return []
    total = offset + given
    remedy = f"give --lab-offset={'-' * (total < 0)}{format_duration(abs(total))}"
    text = (
        f"{WARNING}the lab's and the historian's clocks seem to differ: the results fit the tags "
        f"of {format_duration(abs(offset))} {'earlier' if offset < 0 else 'later'} clearly better. "
        f"If so, {remedy if total else 'leave out --lab-offset'}. No time was shifted for you."
    )
    if offset < 0:
        text += " If the process really takes that long, all is well."
    return [text]


def choices(
    fit: Fit, prepared: TrainingSet, candidates: int, wishes: Wishes, settings: Settings
) -> list[str]:
    model = fit.model
    notes = [
        f"{WARNING}{name!r} {why}; "
        + ("leave it out of --inputs." if name in model.input_names else "the model ignores it.")
        for name, why in prepared.suspects.items()
    ]
    if unused := [variable.name for variable in prepared.unused.values()]:
        notes.append(
            f"No usable effect, so no weight and no wiring: {_some(unused)} ({len(unused)} of "
            f"{candidates} inputs). A model uses all that --inputs names."
        )
    elif len(model.inputs) < candidates:
        why = "" if wishes.max_inputs else f" (a model holds {MAX_INPUTS} at most)"
        names = ", ".join(model.input_names)
        notes.append(f"Chose {len(model.inputs)} of the {candidates} inputs{why}: {names}.")
    if len(model.inputs) > _LISTED and not wishes.max_inputs:
        notes.append(f"To wire fewer than {len(model.inputs)} tags, try --max-inputs {_LISTED}.")
    if model.longest_delay:
        pairs = zip(model.input_names, model.delays, strict=False)
        delays = ", ".join(f"{name} {format_duration(delay)}" for name, delay in pairs if delay)
        notes.append(f"Dead times: {delays}.")
    if model.history:
        constants = ", ".join(map(format_duration, model.history))
        notes.append(f"The model also uses averages of its inputs over {constants}.")
    elif wishes.history is None:
        notes.append("Averages of past inputs did not help, so the model uses none.")
    if settings.max_nodes != 0:
        notes.extend(
            f"Nodes did not help with {name}, so its model is linear."
            for name in fit.linear_targets
        )
    return notes


def _some(names: list[str]) -> str:
    more = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + (f" and {more} more" if more > 0 else "")


def verdicts(tested: HeldOut, dataset: Dataset) -> list[str]:
    model, actual = tested.model, tested.actual
    which = "the latest fifth of the rows"
    if dataset.times is None:
        which = "a random fifth of the rows (which flatters a time series: give times or --period)"
    notes = [
        f"The held-out error is that of the same training without {which}. "
        "The model itself is fitted on all the training rows."
    ]
    errors = zip(model.target_names, actual.T, model.held_out_rmse, model.linear_rmse, strict=True)
    for name, values, error, linear_error in errors:
        count = np.count_nonzero(~np.isnan(values))
        if count < _FEW_HELD_OUT:
            notes.append(f"Only {count} values of {name} were held out, so its error is rough.")
        elif error >= np.nanstd(values):
            notes.append(
                f"On the held-out rows {name} varies less ({np.nanstd(values):.3g}) than the model "
                "errs. The process has drifted, or the inputs say little about it."
            )
        if error > 1.02 * linear_error:
            notes.append(f"On the held-out rows linear regression estimated {name} better.")
    return notes
