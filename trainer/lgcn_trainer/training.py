"""Trains a soft sensor: prepare, fit, evaluate.

Two models are prepared and fitted: without the held-out rows, to measure the error, and on all
rows, for the model that is shipped.
"""

from collections.abc import Callable, Sequence
from typing import Literal

from lgcn_trainer.base.dataset import Dataset, Training
from lgcn_trainer.base.threads import team
from lgcn_trainer.evaluate.held_out import evaluate
from lgcn_trainer.fit.methods import fit_model
from lgcn_trainer.fit.settings import settings_for
from lgcn_trainer.prepare.checks import check_columns, check_rows
from lgcn_trainer.prepare.holdout import split
from lgcn_trainer.prepare.screening import screen
from lgcn_trainer.prepare.training_set import training_set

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
    settings = settings_for(dataset, method, history, seed, max_nodes)

    def report(start: float) -> Callable[[float], None]:
        if progress is None:
            return lambda share: None
        return lambda share: progress(int(_TICKS * (start + share / 2)), _TICKS)

    check_columns(dataset)
    screened = screen(dataset)
    check_rows(dataset, screened, method)
    held_out, earlier = split(dataset, screened, method, seed)
    report(0)(0)
    with team() as threads:
        part = training_set(earlier, screen(earlier), settings.history)
        whole = training_set(dataset, screened, settings.history)
        trial = fit_model(part, settings, threads, report(0))
        del earlier, part
        final = fit_model(whole, settings, threads, report(0.5))
        training = evaluate(whole, held_out, trial, final, settings, threads)
    report(1)(0)
    return training
