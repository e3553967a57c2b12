"""Trains a soft sensor: prepare, fit, evaluate.

Two models are prepared and fitted: without the held-out rows, to measure the error, and on all
rows, for the model that is shipped. Each chooses its own inputs, dead times and averages.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

from lgcn_runtime.network.subset import with_unused
from lgcn_trainer.base.dataset import Dataset, Training
from lgcn_trainer.base.threads import team
from lgcn_trainer.evaluate.gains import gains_of
from lgcn_trainer.evaluate.held_out import evaluate
from lgcn_trainer.evaluate.notes import choices, clock_warning, verdicts
from lgcn_trainer.fit.methods import fit_model
from lgcn_trainer.fit.settings import settings_for, wishes_for
from lgcn_trainer.prepare.checks import check_columns, check_rows, running_rows
from lgcn_trainer.prepare.clocks import clock_offset
from lgcn_trainer.prepare.holdout import split
from lgcn_trainer.prepare.past import Past
from lgcn_trainer.prepare.screening import screen
from lgcn_trainer.prepare.stops import Stops, find_stops
from lgcn_trainer.prepare.training_set import training_set, with_features, with_inputs

_TICKS = 100


def train(
    dataset: Dataset,
    *,
    method: str = "auto",
    history: Literal["auto"] | Sequence[float] = "auto",
    dead_times: bool | None = None,
    prune: bool = True,
    max_inputs: int | None = None,
    lab_offset: float | None = None,
    seed: int = 0,
    max_nodes: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Training:
    """`history` is "auto" or time constants in seconds. `progress` hears (done, total).

    Dead times are looked for unless `dead_times` is False, or it is None and `history` is empty.
    `prune=False` uses every input. Give `lab_offset`, the seconds already added to the lab's times,
    where the targets come from a sheet with a clock of its own: that clock is then checked.
    """
    settings = settings_for(method, seed, max_nodes)
    wishes = wishes_for(dataset, method, history, dead_times, prune, max_inputs)

    def report(start: float, end: float = 0.0) -> Callable[[float], None]:
        if progress is None:
            return lambda share: None
        progress(int(_TICKS * start), _TICKS)
        return lambda share: progress(int(_TICKS * (start + share * (end - start))), _TICKS)

    check_columns(dataset)
    report(0)
    with team() as threads:
        stops = find_stops(dataset) if dataset.stopped is None else Stops(dataset.stopped)
        kept = running_rows(dataset, stops.rows)
        data = dataset if len(kept) == len(dataset.inputs) else dataset.take(kept)
        report(0.05)
        past = Past(data)
        report(0.15)
        whole, order = with_inputs(data, past, wishes)
        check_rows(whole.dataset, whole.screened, method)
        held_out, earlier = split(data, whole.screened, method, seed)
        report(0.22)
        whole = with_features(whole, past, order, wishes)
        doubtful = [data.input_names.index(name) for name in whole.suspects]
        offset = 0.0 if lab_offset is None else clock_offset(past, doubtful)
        del past
        report(0.3)
        past = Past(earlier)
        part, part_order = with_inputs(earlier, past, wishes)
        if min(map(len, part.screened.rows)) < min(map(len, whole.screened.rows)) / 4:
            # Its own choice of inputs has too many gaps to be a fair trial.
            narrow = earlier.narrowed(sorted(order))
            part, part_order = training_set(narrow, screen(narrow)), order
        report(0.42)
        part = with_features(part, past, part_order, wishes)
        del past, earlier
        trial = fit_model(part, settings, threads, report(0.5, 0.75))
        del part
        final = fit_model(whole, settings, threads, report(0.75, 1))
        tested = evaluate(data.narrowed(sorted(part_order)), whole, held_out, trial, final, threads)
        explained = gains_of(final.model, whole)
    notes = (
        *clock_warning(offset, lab_offset or 0.0),
        *whole.screened.notes,
        *choices(final, whole, len(dataset.input_names), wishes, settings),
        *verdicts(tested, data),
    )
    model = replace(with_unused(tested.model, whole.unused), running=dataset.running)
    report(1)
    return Training(
        model,
        kept[held_out],
        tested.actual,
        tested.estimates,
        tested.linear_estimates,
        final.error_by_nodes,
        notes,
        explained,
        stops.rows,
        stops.signal_among(final.model.input_names),
    )
