"""Trains a soft sensor, and measures it on rows that had no say in it.

The whole procedure runs twice: without the held-out rows, to measure its error, and then on all
rows, for the model that is shipped.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from lgcn_runtime.durations import format_duration
from lgcn_runtime.errors import InputError, suggestion
from lgcn_runtime.network import modelfile
from lgcn_runtime.network.history import Floats
from lgcn_trainer.dataset import Dataset, Training
from lgcn_trainer.features import Rows, features_of
from lgcn_trainer.fitting import PAPER_RECIPES, Fit, Settings, estimate, fit_model, rmse
from lgcn_trainer.lags import usual_period
from lgcn_trainer.ranges import LARGEST, measured
from lgcn_trainer.screening import Screened, screen
from lgcn_trainer.threads import team

METHODS = ("auto", *PAPER_RECIPES)

LEAST_ROWS = 10  # with a value of each target
_HELD_OUT = 0.2  # of those rows
_FEW_HELD_OUT = 20  # an RMSE from fewer rows is easily off by a third
_TICKS = 100


def train(
    dataset: Dataset,
    *,
    method: str = "auto",
    history: Literal["auto"] | Sequence[float] = "auto",
    seed: int = 0,
    max_nodes: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Training:
    """`history` is "auto" or time constants in seconds. `progress` hears (done, total)."""
    settings = _settings(dataset, method, history, seed, max_nodes)
    _check(dataset)
    screened = screen(dataset)
    _check_rows(dataset, screened, method)
    held_out, earlier = _split(dataset, screened, settings)

    def report(start: float) -> Callable[[float], None]:
        if progress is None:
            return lambda share: None
        return lambda share: progress(int(_TICKS * (start + share / 2)), _TICKS)

    report(0)(0)
    with team() as threads:
        trial = fit_model(earlier, screen(earlier), settings, threads, report(0))
        del earlier
        features = features_of(trial.model, dataset.inputs, dataset.times)
        estimates, linear_estimates = estimate(trial.model, features, held_out, threads)
        final = fit_model(dataset, screened, settings, threads, report(0.5))
    report(1)(0)

    # A model that ends up linear takes no credit for what the trial's nodes did.
    plain = np.isin(dataset.target_names, final.linear_targets)
    estimates[:, plain] = linear_estimates[:, plain]
    actual = screened.targets_at(dataset, held_out)
    errors, linear_errors = rmse(estimates, actual), rmse(linear_estimates, actual)
    model = replace(final.model, held_out_rmse=errors, linear_rmse=linear_errors)
    final = replace(final, model=model)
    notes = (*screened.notes, *_choices(final, settings), *_verdicts(final, dataset, actual))
    return Training(model, held_out, estimates, linear_estimates, final.error_by_nodes, notes)


def _settings(
    dataset: Dataset,
    method: str,
    history: Literal["auto"] | Sequence[float],
    seed: int,
    max_nodes: int | None,
) -> Settings:
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}; {suggestion(method, METHODS)}")
    if not 0 <= seed < 2**63:
        raise InputError(f"the seed must be a whole number from 0 to 2^63 - 1, got {seed}")
    if max_nodes is not None and not 0 <= max_nodes <= modelfile.MAX_NODES:
        raise InputError(f"the node limit must be 0 to {modelfile.MAX_NODES}, got {max_nodes}")
    timed = usual_period(dataset.times) > 0
    if history == "auto":
        return Settings(method, None if timed else (), seed, max_nodes)
    constants = tuple(sorted({float(constant) for constant in history}))
    if len(constants) > modelfile.MAX_HISTORY or not all(1e-3 <= c < np.inf for c in constants):
        raise InputError(
            f"history takes at most {modelfile.MAX_HISTORY} time constants of 1ms or more, "
            f"got {', '.join(f'{constant:g}s' for constant in constants)}"
        )
    if constants and not timed:
        raise InputError("history needs the rows' times; name a time column, or give --period")
    return Settings(method, constants, seed, max_nodes)


def _check(dataset: Dataset) -> None:
    for kind, names, table, limit in (
        ("input", dataset.input_names, dataset.inputs, modelfile.MAX_INPUTS),
        ("target", dataset.target_names, dataset.targets, modelfile.MAX_TARGETS),
    ):
        if not 1 <= len(names) <= limit:
            raise InputError(f"a model takes 1 to {limit} {kind}s, got {len(names)}")
        for name, column in zip(names, table.T, strict=True):
            if names.count(name) > 1:
                raise InputError(f"the {kind} {name!r} is named twice; name it once")
            if not name or max(len(name), len(dataset.units.get(name, ""))) > modelfile.MAX_NAME:
                raise InputError(
                    f"the {kind} {name[:40]!r} needs a name and unit of at most "
                    f"{modelfile.MAX_NAME} characters; rename the column"
                )
            if not measured(column).any():
                raise InputError(
                    f"the {kind} {name!r} has no values within ±{LARGEST:g}; choose another "
                    "column, or rescale it"
                )
    if dataset.times is not None and not (np.diff(dataset.times) >= 0).all():
        raise InputError("the rows' times must rise; sort the data by time")


def _check_rows(dataset: Dataset, screened: Screened, method: str) -> None:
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


def _split(dataset: Dataset, screened: Screened, settings: Settings) -> tuple[Rows, Dataset]:
    """Rows that hold a fifth or more of each target's values, and the data set without them."""
    rank = np.arange(len(dataset.inputs))
    if dataset.times is None:
        rank = np.random.default_rng(settings.seed).permutation(rank)
    usable = screened.rows if settings.method == "auto" else [screened.every_target()]
    cut = min(np.sort(rank[rows])[-round(_HELD_OUT * len(rows))] for rows in usable)
    for name, rows in zip(dataset.target_names, usable, strict=False):
        if np.count_nonzero(rank[rows] < cut) < LEAST_ROWS // 2:
            raise InputError(
                f"{name!r} has too few values beside those of the other targets for rows to be "
                "held out; train a model for each target"
            )
    labelled, kept = screened.any_target(), rank < cut
    held_out = labelled[~kept[labelled]]
    if dataset.times is not None:
        return held_out, dataset.head(cut)
    return held_out, replace(dataset, inputs=dataset.inputs[kept], targets=dataset.targets[kept])


def _choices(fit: Fit, settings: Settings) -> list[str]:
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


def _verdicts(fit: Fit, dataset: Dataset, actual: Floats) -> list[str]:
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
