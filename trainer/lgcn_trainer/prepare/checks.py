"""Refuses a data set that no model can be trained on, and names the cause."""

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.network import modelfile
from lgcn_trainer.base.dataset import Dataset, Mask
from lgcn_trainer.prepare.features import Rows
from lgcn_trainer.prepare.ranges import LARGEST, measured
from lgcn_trainer.prepare.screening import Screened

LEAST_ROWS = 10  # with a value of each target
MAX_CANDIDATES = 5000  # inputs to choose from: the search holds their products in pairs


def check_columns(dataset: Dataset) -> None:
    for kind, names, table, limit in (
        ("input", dataset.input_names, dataset.inputs, MAX_CANDIDATES),
        ("target", dataset.target_names, dataset.targets, modelfile.MAX_TARGETS),
    ):
        if not 1 <= len(names) <= limit:
            raise InputError(f"training takes 1 to {limit} {kind}s, got {len(names)}")
        for name, column in zip(names, table.T, strict=True):
            if names.count(name) > 1:
                raise InputError(f"the {kind} {name!r} is named twice; name it once")
            if not name or max(len(name), len(dataset.units.get(name, ""))) > modelfile.MAX_NAME:
                raise InputError(
                    f"the {kind} {name[:40]!r} needs a name and unit of at most "
                    f"{modelfile.MAX_NAME} characters; rename the column"
                )
            if not (measured(column[:1]).any() or measured(column).any()):
                raise InputError(
                    f"the {kind} {name!r} has no values within ±{LARGEST:g}; choose another "
                    "column, or rescale it"
                )
    if dataset.times is not None and not (np.diff(dataset.times) >= 0).all():
        raise InputError("the rows' times must rise; sort the data by time")


def running_rows(dataset: Dataset, stopped: Mask) -> Rows:
    """The rows that are neither stops nor excluded."""
    left_out = stopped | dataset.left_out
    for name, known in zip(dataset.target_names, measured(dataset.targets).T, strict=True):
        if (left := np.count_nonzero(known & ~left_out)) < LEAST_ROWS <= known.sum():
            remedy = "check --exclude"
            if np.count_nonzero(known & ~stopped) < LEAST_ROWS:
                remedy = "if the plant did run, give --running always"
                remedy = f"check --running {str(dataset.running)!r}" if dataset.running else remedy
            raise InputError(
                f"only {left} of {known.sum()} values of {name!r} lie outside the stops and the "
                f"excluded periods, and training needs {LEAST_ROWS}; {remedy}"
            )
    return np.flatnonzero(~left_out)


def check_rows(dataset: Dataset, screened: Screened, method: str) -> None:
    for name, target, rows in zip(
        dataset.target_names, dataset.targets.T, screened.rows, strict=True
    ):
        if len(rows) < LEAST_ROWS:
            missing = np.isnan(dataset.inputs[np.isfinite(target)]).sum(axis=0)
            remedy = "give more data"
            if missing.any():
                worst = dataset.input_names[missing.argmax()]
                remedy += f", or leave out {worst!r}, which is missing in {missing.max()} of them"
            raise InputError(
                f"training needs {LEAST_ROWS} rows with {name!r} and every input, and has "
                f"{len(rows)} of {np.isfinite(target).sum()} with {name!r}; {remedy}"
            )
        if np.ptp(target[rows]) == 0:
            raise InputError(
                f"the target {name!r} is always {target[rows[0]]:g}, so there is nothing to "
                "learn; give data in which it varies"
            )
    seen = dataset.inputs[screened.any_target()]
    if (seen == seen[0]).all():
        raise InputError("every input is constant; choose inputs that vary with the target")
    if method != "auto" and len(screened.every_target()) < LEAST_ROWS:
        raise InputError(
            f"the method {method!r} needs {LEAST_ROWS} rows that have every target at once, and "
            f"has {len(screened.every_target())}; use the method 'auto'"
        )
