"""Measures a fit on rows that had no say in it."""

from dataclasses import replace

import numpy as np

from lgcn_trainer.base.dataset import Training
from lgcn_trainer.base.threads import Team
from lgcn_trainer.evaluate.notes import choices, verdicts
from lgcn_trainer.fit.methods import Fit, estimate, rmse
from lgcn_trainer.fit.settings import Settings
from lgcn_trainer.prepare.features import Rows, features_of
from lgcn_trainer.prepare.training_set import TrainingSet


def evaluate(
    whole: TrainingSet, held_out: Rows, trial: Fit, final: Fit, settings: Settings, threads: Team
) -> Training:
    """The `final` model, with the error of the `trial` on the rows that were held out of it."""
    dataset, screened = whole.dataset, whole.screened
    features = features_of(trial.model, dataset.inputs, dataset.times)
    estimates, linear_estimates = estimate(trial.model, features, held_out, threads)
    # A model that ends up linear takes no credit for what the trial's nodes did.
    plain = np.isin(dataset.target_names, final.linear_targets)
    estimates[:, plain] = linear_estimates[:, plain]
    actual = screened.targets_at(dataset, held_out)
    errors, linear_errors = rmse(estimates, actual), rmse(linear_estimates, actual)
    model = replace(final.model, held_out_rmse=errors, linear_rmse=linear_errors)
    final = replace(final, model=model)
    notes = (*screened.notes, *choices(final, settings), *verdicts(final, dataset, actual))
    return Training(model, held_out, estimates, linear_estimates, final.error_by_nodes, notes)
