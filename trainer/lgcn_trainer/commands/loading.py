"""The data that the command line names, and the files that it may write."""

import argparse
import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lgcn_runtime.base.errors import InputError
from lgcn_trainer.commands.periods import training_rows
from lgcn_trainer.read.files import ReadOptions, Table, read_table
from lgcn_trainer.read.lab import names_with_commas
from lgcn_trainer.read.selection import Selection, select, split_names


def read_options(args: argparse.Namespace) -> ReadOptions:
    return ReadOptions(
        time=args.time,
        period=args.period,
        missing=tuple(value for text in args.missing for value in _missing_values(text)),
        day_first=args.day_first,
        timezone=args.timezone,
        decimal={"point": ".", "comma": ",", None: None}[args.decimal],
        encoding=args.encoding,
        sheet=args.sheet,
        good=tuple(mark for mark in args.good.split(",") if mark.strip()),
        max_gap=args.max_gap,
        tag=args.tag,
        lab_offset=getattr(args, "lab_offset", None) or 0.0,
    )


def _missing_values(text: str) -> list[str]:
    if re.fullmatch(r"-\d+,\d{1,2}", text) and not text.endswith(",0"):
        raise InputError(f"--missing={text} may be one number or two; write a decimal point")
    return text.split(",")


def data_paths(args: argparse.Namespace) -> list[Path]:
    """Windows leaves it to the program to expand `*.csv`."""
    found = (
        [path] if path.exists() else sorted(glob.glob(str(path))) or [path] for path in args.data
    )
    return [Path(path) for paths in found for path in paths]


def load_table(args: argparse.Namespace, wanted: Sequence[str] = ()) -> Table:
    return read_table(data_paths(args), replace(read_options(args), wanted=tuple(wanted)))


def load_selection(args: argparse.Namespace) -> Selection:
    lists = [*args.inputs, *([] if args.lab else args.target)]
    table = load_table(args, [*lists, *split_names(lists, [])])
    options, known = read_options(args), table.names
    if args.lab and any("," in text for text in args.target):
        known += names_with_commas(args.lab, options)
    targets, inputs = split_names(args.target, known), split_names(args.inputs, table.names)
    trained = training_rows(table, args)
    return select(table, targets, inputs, lab=args.lab, options=options, trained=trained)


def check_outputs(args: argparse.Namespace) -> None:
    """Refuse before the long work what could not be written after it, or would destroy data."""
    taken = [path for path in (*data_paths(args), args.lab) if path]
    for option, path in (("--out", args.out), ("--report", args.report)):
        if path is None:
            continue
        if path.is_dir():
            raise InputError(f"{option} {path} is a folder; name a file")
        if not path.parent.is_dir():
            raise InputError(f"{option} {path}: there is no folder {path.parent}")
        if os.path.realpath(path) in map(os.path.realpath, taken):
            raise InputError(f"{option} {path} would overwrite a file that this command uses")
        taken.append(path)
