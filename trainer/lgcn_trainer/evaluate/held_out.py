"""Measures a fit on rows that had no say in it."""

from dataclasses import dataclass, replace

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.base.threads import Team
from lgcn_trainer.fit.methods import Fit, estimate, rmse
from lgcn_trainer.prepare.features import Rows, features_of
from lgcn_trainer.prepare.training_set import TrainingSet


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Arrays have a row for each held-out row, and a column for each target."""

    model: Model  # the final one, with the trial's errors
    actual: Floats  # NaN for a value that training left out
    estimates: Floats
    linear_estimates: Floats


def evaluate(
    data: Dataset, whole: TrainingSet, held_out: Rows, trial: Fit, final: Fit, threads: Team
) -> HeldOut:
    """The error of the `trial` on the rows that were held out of it. `data` has its inputs."""
    inputs = data.inputs
    # Only the final model's inputs are sure to be there. The trial makes do with a usual value.
    if np.isnan(some := inputs[held_out]).any():
        inputs = inputs.copy()
        inputs[held_out] = np.where(np.isnan(some), trial.model.offset[: some.shape[1]], some)
    features = features_of(trial.model, inputs, data.times)
    estimates, linear_estimates = estimate(trial.model, features, held_out, threads)
    # A model that ends up linear takes no credit for what the trial's nodes did.
    plain = np.isin(data.target_names, final.linear_targets)
    estimates[:, plain] = linear_estimates[:, plain]
    actual = whole.screened.targets_at(data, held_out)
    errors, linear_errors = rmse(estimates, actual), rmse(linear_estimates, actual)
    model = replace(final.model, held_out_rmse=errors, linear_rmse=linear_errors)
    return HeldOut(model, actual, estimates, linear_estimates)
