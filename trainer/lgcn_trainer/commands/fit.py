"""`lgcn-train fit`: train a model and save it."""

import argparse
from typing import Any

import numpy as np

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.files import write_whole
from lgcn_runtime.network.model import Model
from lgcn_runtime.storage.model_files import save_model
from lgcn_trainer.base.dataset import Dataset, Training
from lgcn_trainer.commands.loading import check_outputs, load_selection
from lgcn_trainer.commands.output import print_json, print_notes, print_warnings, progress, say
from lgcn_trainer.read.table import counted
from lgcn_trainer.report.figures import amount, held_out_scores


def run(args: argparse.Namespace) -> None:
    check_outputs(args)
    selection = load_selection(args)
    print_warnings(selection.notes)
    training = train_as_asked(selection.dataset, args)
    model, notes = training.model, [*selection.notes, *training.notes]
    save_model(model, args.out)
    if args.report:
        from lgcn_trainer.report.page import fit_report

        write_whole(args.report, fit_report(selection, training).encode())
    scores = held_out_scores(selection.dataset, training)
    if args.json:
        targets = {
            score.name: {
                "unit": score.unit,
                "rmse": score.rmse,
                "linear_rmse": score.linear_rmse,
                "hold_last_lab_rmse": score.hold_rmse,
            }
            for score in scores
        }
        counts = {"rows": len(selection.table), "held_out_rows": len(training.held_out_rows)}
        print_json(
            {
                "model": str(args.out),
                **counts,
                **describe(model),
                "targets": targets,
                "notes": notes,
            }
        )
        return
    held_out = selection.dataset.targets[training.held_out_rows]
    for score, values in zip(scores, held_out.T, strict=True):
        rows = counted(int(np.isfinite(values).sum()), "held-out row")
        say(
            f"{score.name}: error (RMSE) {amount(score.rmse, score.unit)} on {rows}; "
            f"linear regression {amount(score.linear_rmse, score.unit)}"
        )
    print_notes(notes)
    history = ", ".join(map(format_duration, model.history)) or "none"
    size = f"{counted(len(model.inputs), 'input')}, {counted(model.nodes, 'node')}"
    say(f"Wrote {args.out}: {size}, history {history}")
    if args.report:
        say(f"Wrote {args.report}")


def train_as_asked(dataset: Dataset, args: argparse.Namespace) -> Training:
    from lgcn_trainer.training import train  # loads Numba, so only once the data have been read

    with progress("Training") as advance:
        return train(
            dataset,
            method=args.method.strip().lower(),
            history=args.history,
            seed=args.seed,
            max_nodes=args.max_nodes,
            progress=advance,
        )


def describe(model: Model) -> dict[str, Any]:
    return {"inputs": model.input_names, "nodes": model.nodes, "history": list(model.history)}
