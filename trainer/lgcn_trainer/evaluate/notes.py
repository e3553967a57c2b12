"""Sentences on what a fit chose, and on how far its held-out error can be trusted."""

import numpy as np

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.network.history import Floats
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.fit.methods import Fit
from lgcn_trainer.fit.settings import Settings

_FEW_HELD_OUT = 20  # an RMSE from fewer rows is easily off by a third


def choices(fit: Fit, settings: Settings) -> list[str]:
    notes = []
    if fit.model.history:
        constants = ", ".join(map(format_duration, fit.model.history))
        notes.append(f"The model also uses averages of its inputs over {constants}.")
    elif settings.history is None:
        notes.append("Averages of past inputs did not help, so the model uses none.")
    if settings.max_nodes != 0:
        notes.extend(
            f"Nodes did not help with {name}, so its model is linear."
            for name in fit.linear_targets
        )
    return notes


def verdicts(fit: Fit, dataset: Dataset, actual: Floats) -> list[str]:
    model = fit.model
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
