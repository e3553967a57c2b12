"""`lgcn-train fit`: train a model and save it."""

import argparse
from collections.abc import Sequence
from typing import Any

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.files import write_whole
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.modelfile import format_version
from lgcn_runtime.storage.model_files import save_model
from lgcn_trainer.base.dataset import Dataset, Gain, Training
from lgcn_trainer.commands.loading import check_outputs, load_selection
from lgcn_trainer.commands.output import print_json, print_notes, print_warnings, progress, say
from lgcn_trainer.commands.periods import with_periods
from lgcn_trainer.read.findings import WARNING
from lgcn_trainer.read.selection import Selection
from lgcn_trainer.read.table import counted
from lgcn_trainer.report.figures import Score, difference, held_out_scores
from lgcn_trainer.report.sentences import gain_sentence, period_notes, sign_sentence
from lgcn_trainer.report.verdict import verdict

_SHOWN_GAINS = 12  # the report and --json have them all


def run(args: argparse.Namespace) -> None:
    selection = load_for_training(args)
    data = selection.dataset
    print_warnings(selection.notes)
    training = train_as_asked(data, args)
    model = training.model
    notes = [*selection.notes, *period_notes(selection.table, data, training), *training.notes]
    save_model(model, args.out)
    if args.report:
        from lgcn_trainer.report.page import fit_report

        write_whole(args.report, fit_report(selection, training).encode())
    scores = held_out_scores(data, training)
    if args.json:
        targets = {
            score.name: {
                "unit": score.unit,
                "rmse": score.rmse,
                "linear_rmse": score.linear_rmse,
                "hold_last_lab_rmse": score.hold_rmse,
                "gains": describe_gains(gains),
            }
            for score, gains in zip(scores, training.gains, strict=True)
        }
        counts = {"rows": len(selection.table), "held_out_rows": len(training.held_out_rows)}
        results = {"targets": targets, "notes": notes}
        print_json({"model": str(args.out), **counts, **describe(model), **results})
        return
    for index, score in enumerate(scores):
        say(
            f"{score.name}: error (RMSE) {difference(score.rmse, score.unit)} on "
            f"{counted(score.values, 'held-out lab value')}; "
            f"linear regression {difference(score.linear_rmse, score.unit)}"
        )
        _print_gains(training, index, data.times is not None)
    print_notes(notes)
    if format_version(model) > 1:
        say("- This model needs a device that reads model format 2.")
    history = ", ".join(map(format_duration, model.history)) or "none"
    used = "" if model.used.all() else f" ({model.used.sum()} in use)"
    size = f"{counted(len(model.inputs), 'input')}{used}, {counted(model.nodes, 'node')}"
    say(f"Wrote {args.out}: {size}, history {history}")
    if args.report:
        say(f"Wrote {args.report}")
    print_verdicts(scores, notes, replayed=False)


def load_for_training(args: argparse.Namespace) -> Selection:
    check_outputs(args)
    if args.lab_offset is not None and not args.lab:
        raise InputError("--lab-offset shifts the times of a lab sheet; give that with --lab")
    return with_periods(load_selection(args), args)


def train_as_asked(dataset: Dataset, args: argparse.Namespace) -> Training:
    from lgcn_trainer.training import train  # loads Numba, so only once the data have been read

    with progress("Training") as advance:
        training = train(
            dataset,
            method=args.method.strip().lower(),
            history=args.history,
            dead_times=None if args.dead_times is None else args.dead_times == "auto",
            prune=not args.inputs or bool(args.max_inputs),
            max_inputs=args.max_inputs,
            lab_offset=args.lab_offset or 0.0 if args.lab else None,
            seed=args.seed,
            max_nodes=args.max_nodes,
            progress=advance,
        )
    print_warnings(training.notes)
    return training


def describe(model: Model) -> dict[str, Any]:
    names = model.input_names
    return {
        "inputs": names,
        "used_inputs": [name for name, used in zip(names, model.used, strict=True) if used],
        "nodes": model.nodes,
        "history": list(model.history),
        "dead_times": {n: delay for n, delay in zip(names, model.delays, strict=False) if delay},
        "running": model.running and str(model.running),
    }


def describe_gains(gains: Sequence[Gain]) -> dict[str, Any]:
    return {
        gain.name: {
            "per_unit": gain.slope,
            "one_way": gain.one_way,
            "lag": gain.lag,
            "blocks": gain.blocks,
            "blocks_with_that_sign": gain.agreeing,
        }
        for gain in gains
    }


def print_verdicts(scores: Sequence[Score], notes: Sequence[str], *, replayed: bool) -> None:
    warned = any(note.startswith(WARNING) for note in notes)
    for score in scores:
        judged = verdict(score, replayed=replayed, warned=warned)
        say(f"{judged.headline} {judged.next_step}")


def _print_gains(training: Training, index: int, timed: bool) -> None:
    gains, target = training.gains[index], training.model.targets[index]
    for gain in gains[:_SHOWN_GAINS]:
        print(end="  ")
        say(f"{gain_sentence(gain, target)}; {sign_sentence(gain, timed)}")
    if len(gains) > _SHOWN_GAINS:
        print(f"  and {counted(len(gains) - _SHOWN_GAINS, 'weaker input')}")
