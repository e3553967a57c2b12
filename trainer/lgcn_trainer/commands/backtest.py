"""`lgcn-train backtest`: what a device would have published over the rest of a file."""

import argparse
from dataclasses import replace

import numpy as np

from lgcn_runtime.base.durations import format_duration, parse_duration
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.files import write_whole
from lgcn_runtime.base.records import Quality
from lgcn_runtime.core.quality import Code
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.subset import without_unused
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.commands import output
from lgcn_trainer.commands.fit import (
    describe,
    describe_gains,
    load_for_training,
    print_verdicts,
    train_as_asked,
)
from lgcn_trainer.commands.periods import rows_until
from lgcn_trainer.evaluate.backtest import (
    Arrival,
    Backtest,
    backtest,
    due_rows,
    model_inputs,
    scheduled_results,
    times_of,
)
from lgcn_trainer.export.replay import Replay, replay
from lgcn_trainer.prepare.stops import find_stops
from lgcn_trainer.read.selection import Selection
from lgcn_trainer.read.table import counted
from lgcn_trainer.report.figures import RIVALS, Score, backtest_scores, difference
from lgcn_trainer.report.sentences import period_notes, replay_sentence

_SLIP = 3  # widths of the middle 90% of results, away from their median
_USUAL_DELAY = 3600.0  # seconds from taking a sample to its sieve result


def run(args: argparse.Namespace) -> None:
    delay = _lab_delay(args)
    selection = load_for_training(args)
    if not args.lab:
        selection = _complete_rows(selection)
    dataset, notes = selection.dataset, selection.notes
    train_rows = args.train_rows or rows_until(args.train_until, selection.table, dataset)
    if train_rows >= len(dataset.inputs):
        rows = counted(len(dataset.inputs), "row" if args.lab else "complete row")
        raise InputError(f"--train-rows must leave rows to test: there are {rows} in all")
    if args.lab:
        results = _arrivals(selection, delay)
        dataset = _without_typing_slips(dataset, train_rows, notes)
    else:
        results = scheduled_results(dataset, train_rows, args.lab_every, int(delay or 0))
    if np.isnan(dataset.targets[train_rows:][~dataset.left_out[train_rows:]]).all():
        remedy = "fewer --train-rows" if args.train_rows else "an earlier --train-until"
        which = " and outside the stops and excluded periods" * bool(dataset.left_out.any())
        raise InputError(f"no lab result falls after the training rows{which}; give {remedy}")
    output.print_warnings(notes)
    trained = dataset.head(train_rows)
    training = train_as_asked(trained, args)
    model = training.model
    with output.progress("Replaying") as advance:
        test = backtest(
            model, dataset, train_rows, results, learning=args.learning, progress=advance
        )
    exported = _exported(model, dataset, train_rows, results)
    test = test.with_rival("exported", exported.estimates)
    notes += exported.notes
    if unstated := _unstated_stops(model, dataset, train_rows):
        notes.append(unstated)
    if args.out:
        write_whole(args.out, _estimates_csv(selection, test))
    if args.report:
        from lgcn_trainer.report.page import backtest_report

        write_whole(args.report, backtest_report(selection, training, test).encode())
    notes = [*notes, *period_notes(selection.table, trained, training), *training.notes]
    if args.json:
        targets = {
            target.name: {
                "unit": target.unit,
                "rmse": {key: float(errors[index]) for key, errors in test.rmse.items()},
                "coverage": float(test.coverage[index]),
                "good": float(test.share_good(test.codes == Code.GOOD)[index]),
                "gains": describe_gains(training.gains[index]),
            }
            for index, target in enumerate(model.targets)
        }
        set_aside = sum(bool(reason) for _, reason in test.labs)
        output.print_json(
            {"train_rows": train_rows, "rows": len(test.times), **describe(model)}
            | {"lab_results": len(test.labs), "set_aside": set_aside, "targets": targets}
            | {"notes": notes}
        )
        return
    output.say(replay_sentence(training, test))
    scores = backtest_scores(model, test)
    _print_errors(scores, test, exported)
    output.print_notes(notes)
    for path in filter(None, (args.out, args.report)):
        output.say(f"Wrote {path}")
    print_verdicts(scores, notes, replayed=True)


def _exported(model: Model, dataset: Dataset, train_rows: int, results: list[Arrival]) -> Replay:
    inputs, due = model_inputs(model, dataset), due_rows(dataset, train_rows, results)
    return replay(model, times_of(dataset), inputs, due, train_rows, dataset.signal)


def _unstated_stops(model: Model, dataset: Dataset, train_rows: int) -> str:
    """A device knows of a stop only by its running condition, and so does the replay."""
    if dataset.stopped is not None:
        return ""
    stops = find_stops(dataset)
    count = np.count_nonzero((stops.rows & ~dataset.left_out)[train_rows:])
    if not count:
        return ""
    signal = stops.signal_among(without_unused(model).input_names)
    return (
        f"The plant looks stopped in {counted(int(count), 'replayed row')}, and the device was not "
        f'told. With --running "{signal}" they are Bad, and do not count.'
    )


def _lab_delay(args: argparse.Namespace) -> float | None:
    """Seconds with --lab, rows with --lab-every."""
    if bool(args.lab) == bool(args.lab_every):
        raise InputError("give either --lab FILE, or --lab-every K with --lab-delay D")
    text = args.lab_delay
    if args.lab:
        try:
            return None if text is None else 0.0 if text == "0" else parse_duration(text)
        except InputError as error:
            raise InputError(f"--lab-delay with --lab: {error}") from None
    if text is None or not text.isdecimal() or len(text) > 12:
        raise InputError("--lab-every needs --lab-delay as a number of rows, as in --lab-delay 2")
    return int(text)


def _complete_rows(selection: Selection) -> Selection:
    """A simulated lab needs a true value in every row that it may pick."""
    data = selection.dataset
    whole = ~(np.isnan(data.inputs).any(axis=1) | np.isnan(data.targets).any(axis=1))
    if whole.all():
        return selection
    note = (
        f"Left out {counted(int((~whole).sum()), 'row')} with a missing input or target; "
        f"--train-rows, --lab-every and --lab-delay count the {whole.sum():,} complete ones."
    )
    return replace(
        selection, dataset=data.take(np.flatnonzero(whole)), notes=[*selection.notes, note]
    )


def _arrivals(selection: Selection, delay: float | None) -> list[Arrival]:
    sheet = selection.lab
    assert sheet is not None
    pairs = list(zip(sheet.reported, sheet.results, strict=True))
    delays = [known - result.time for known, result in pairs if known is not None]
    if delay is None and delays:
        usual = float(np.median(delays))
        selection.notes.append(
            f"Lab results arrive when the sheet says, mostly {format_duration(usual)} late."
        )
        return [(known or result.time + usual, result) for known, result in pairs]
    delay = _USUAL_DELAY if delay is None else delay
    selection.notes.append(
        f"Lab results arrive {format_duration(delay)} after sampling (--lab-delay)."
    )
    return [(result.time + delay, result) for result in sheet.results]


def _without_typing_slips(dataset: Dataset, train_rows: int, notes: list[str]) -> Dataset:
    """The device still receives 582 for 58.2, but no estimate is scored against it."""
    targets = dataset.targets.copy()
    for name, values in zip(dataset.target_names, targets.T, strict=True):
        known = np.flatnonzero(~np.isnan(values))
        low, middle, high = np.quantile(values[known], [0.05, 0.5, 0.95])
        slips = known[np.abs(values[known] - middle) > _SLIP * (high - low)]
        if high > low and len(slips := slips[slips >= train_rows]):
            notes.append(
                f"Errors are not measured against {counted(len(slips), 'result')} of {name!r} far "
                f"from all others, such as {values[slips[0]]:g}."
            )
            values[slips] = np.nan
    return replace(dataset, targets=targets)


def _print_errors(scores: list[Score], test: Backtest, exported: Replay) -> None:
    def shares(values: Floats) -> list[str]:
        return ["n/a" if np.isnan(share) else f"{share:.0%}" for share in values]

    units = [score.unit for score in scores]
    rows = [["error (RMSE)", *(score.name for score in scores)]]
    rows += [[label, *map(difference, test.rmse[key], units)] for key, label in RIVALS.items()]
    rows.append(["inside the 90% interval", *shares(test.coverage)])
    label = "quality Good" + " while running" * (not test.running.all())
    rows.append([label, *shares(test.share_good(test.codes == Code.GOOD))])
    good = test.share_good(exported.qualities == Quality.GOOD)
    rows.append([f"{label}, exported", *shares(good)])
    print()
    output.print_table(rows)
    print()


def _estimates_csv(selection: Selection, test: Backtest) -> bytes:
    """The first target's columns have plain names; those of any others begin with the target's."""
    series = {"estimate": test.estimates["device"], "low": test.lows, "high": test.highs}
    rivals = {key: test.estimates[key] for key in RIVALS if key not in ("device", "exported")}
    series |= {"actual": test.truth} | rivals
    columns = [
        (f"{name} {key}" if index else key, values[:, index])
        for index, name in enumerate(selection.dataset.target_names)
        for key, values in series.items()
    ]
    words = np.array([quality.word for quality in Quality])
    reasons = []
    for index, name in enumerate(selection.dataset.target_names):
        codes, start = test.codes[:, index], f"{name} " if index else ""
        names = np.array([Code(code).name.lower() for code in codes.tolist()])
        reasons += [(f"{start}quality", words[codes // 100])]
        reasons += [(f"{start}reason_code", codes.astype(str)), (f"{start}reason", names)]
    # Programs count on the columns' places, so new ones come last.
    exported = [
        (f"{name} exported" if index else "exported", test.estimates["exported"][:, index])
        for index, name in enumerate(selection.dataset.target_names)
    ]
    return output.as_csv(selection.table, test.times, [*columns, *reasons, *exported])
