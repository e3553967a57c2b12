"""The `lgcn-sim` command."""

import argparse
import json
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from lgcn_runtime.command import Parser, duration_option, run_command
from lgcn_runtime.durations import parse_duration
from lgcn_runtime.errors import InputError
from lgcn_sim.history import START, write_history
from lgcn_sim.process import SCENARIOS

_LONGEST_HISTORY = 400 * 86400.0  # s; 2.5 million rows, all held in memory


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog="lgcn-sim", description="A simulated grinding circuit and its PLC.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    history = commands.add_parser("history", help="write a historian export and a lab sheet")
    add = history.add_argument
    add("--out", type=Path, default="history.csv", help="the five tags (default: %(default)s)")
    add("--lab", type=Path, default="lab.csv", help="the lab sheet (default: %(default)s)")
    add("--truth", type=Path, help="also write the true PS of every row here")
    add("--length", type=duration_option, default="7d", help="default: %(default)s")
    add("--start", type=_start_option, default=START, help="time of the first row")
    _add_shared_options(history)
    history.set_defaults(run=_history)

    return run_command(parser, argv)


def _add_shared_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--lab-every", type=duration_option, default="30m", help="default: %(default)s")
    add("--scenario", choices=SCENARIOS, default="normal", help="default: %(default)s")
    add("--scenario-at", type=_delay_option, default="0s", help="plant time until it starts")
    add("--seed", type=_seed_option, default=0, help="default: %(default)s")
    add("--json", action="store_true", help="print one JSON object")


def _history(args: argparse.Namespace) -> None:
    if args.length > _LONGEST_HISTORY:
        raise InputError(f"--length: at most {_LONGEST_HISTORY / 86400:g}d can be simulated")
    if args.scenario_at >= args.length:
        raise InputError("--scenario-at: the history ends before then; give a longer --length")
    paths = [path.resolve() for path in (args.out, args.lab, args.truth) if path]
    if len(set(paths)) < len(paths):
        raise InputError("--out, --lab and --truth must be different files")
    for path in paths:
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist")
    rows, results = write_history(
        args.out,
        args.lab,
        seconds=args.length,
        lab_every=args.lab_every,
        seed=args.seed,
        scenario=args.scenario,
        scenario_at=args.scenario_at,
        start=args.start,
        truth=args.truth,
    )
    if args.json:
        files = {"history": str(args.out), "lab": str(args.lab)}
        print(json.dumps({**files, "rows": rows, "lab_results": results}))
    else:
        print(f"Simulated {rows} rows into {args.out} and {results} lab results into {args.lab}")


def _delay_option(text: str) -> float:
    try:
        return parse_duration(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _seed_option(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


def _start_option(text: str) -> datetime:
    try:
        start = datetime.fromisoformat(text)
    except ValueError:
        start = None
    if start is None or start.tzinfo:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time like 2026-01-05T06:00")
    return start
