"""`lgcn-train backtest`: what a device would have published over the rest of a file."""

import argparse
from dataclasses import replace

import numpy as np

from lgcn_runtime.base.durations import format_duration, parse_duration
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.files import write_whole
from lgcn_runtime.base.records import Quality
from lgcn_runtime.core.quality import Code
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.commands import output
from lgcn_trainer.commands.fit import describe, train_as_asked
from lgcn_trainer.commands.loading import check_outputs, load_selection
from lgcn_trainer.evaluate.backtest import Arrival, Backtest, backtest, scheduled_results
from lgcn_trainer.read.selection import Selection
from lgcn_trainer.read.table import counted
from lgcn_trainer.report.figures import RIVALS, amount

_SLIP = 3  # widths of the middle 90% of results, away from their median
_USUAL_DELAY = 3600.0  # seconds from taking a sample to its sieve result


def run(args: argparse.Namespace) -> None:
    delay = _lab_delay(args)
    check_outputs(args)
    selection = load_selection(args)
    if not args.lab:
        selection = _complete_rows(selection)
    dataset, notes = selection.dataset, selection.notes
    if args.train_rows >= len(dataset.inputs):
        rows = counted(len(dataset.inputs), "row" if args.lab else "complete row")
        raise InputError(f"--train-rows must leave rows to test: there are {rows} in all")
    if args.lab:
        results = _arrivals(selection, delay)
        dataset = _without_typing_slips(dataset, args.train_rows, notes)
    else:
        results = scheduled_results(dataset, args.train_rows, args.lab_every, int(delay or 0))
    if np.isnan(dataset.targets[args.train_rows :]).all():
        raise InputError("no lab result falls after the training rows; give fewer --train-rows")
    output.print_warnings(notes)
    training = train_as_asked(dataset.head(args.train_rows), args)
    with output.progress("Replaying") as advance:
        test = backtest(
            training.model,
            dataset,
            args.train_rows,
            results,
            learning=args.learning,
            progress=advance,
        )
    if args.out:
        write_whole(args.out, _estimates_csv(selection, test))
    if args.report:
        from lgcn_trainer.report.page import backtest_report

        write_whole(args.report, backtest_report(selection, training, test).encode())
    notes = [*notes, *training.notes]
    set_aside = sum(bool(reason) for _, reason in test.labs)
    if args.json:
        targets = {
            name: {
                "unit": dataset.units.get(name, ""),
                "rmse": {key: float(errors[index]) for key, errors in test.rmse.items()},
                "coverage": float(test.coverage[index]),
            }
            for index, name in enumerate(dataset.target_names)
        }
        output.print_json(
            {"train_rows": args.train_rows, "rows": len(test.times), **describe(training.model)}
            | {"lab_results": len(test.labs), "set_aside": set_aside, "targets": targets}
            | {"notes": notes}
        )
        return
    output.say(
        f"Trained on {counted(args.train_rows, 'row')}; replayed {len(test.times):,} with "
        f"{counted(len(test.labs), 'lab result')}, {set_aside:,} of them set aside."
    )
    _print_errors(selection, test)
    output.print_notes(notes)
    for path in filter(None, (args.out, args.report)):
        output.say(f"Wrote {path}")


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
    times = None if data.times is None else data.times[whole]
    data = replace(data, times=times, inputs=data.inputs[whole], targets=data.targets[whole])
    return replace(selection, dataset=data, notes=[*selection.notes, note])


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


def _print_errors(selection: Selection, test: Backtest) -> None:
    names = selection.dataset.target_names
    units = [selection.dataset.units.get(name, "") for name in names]
    rows = [["error (RMSE)", *names]]
    rows += [[label, *map(amount, test.rmse[key], units)] for key, label in RIVALS.items()]
    rows.append(
        ["inside the 90% interval", *("n/a" if np.isnan(c) else f"{c:.0%}" for c in test.coverage)]
    )
    rows.append(["quality Good", *(f"{share:.0%}" for share in np.mean(test.codes == 0, axis=0))])
    print()
    output.print_table(rows)
    print()


def _estimates_csv(selection: Selection, test: Backtest) -> bytes:
    """The first target's columns have plain names; those of any others begin with the target's."""
    series = {"estimate": test.estimates["device"], "low": test.lows, "high": test.highs}
    series |= {"actual": test.truth} | {k: v for k, v in test.estimates.items() if k != "device"}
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
    return output.as_csv(selection.table, test.times, [*columns, *reasons])
