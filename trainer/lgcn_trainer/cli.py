"""The `lgcn-train` command line. A subcommand's libraries are loaded only when it runs."""

import argparse
import codecs
import importlib
import re
import sys
from collections.abc import Callable, Sequence
from datetime import tzinfo
from pathlib import Path

from lgcn_runtime.base.durations import parse_duration
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.extras import require_extra
from lgcn_runtime.cli.parser import Parser, duration_option, run_command
from lgcn_runtime.tables.zones import parse_zone


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog="lgcn-train", description="Build a soft sensor from plant history.")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(name: str, summary: str) -> Parser:
        command: Parser = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(run=_run, command=name)
        return command

    inspect = add("inspect", "show how files are understood")
    _add_json(inspect)
    _add_reading(inspect)

    fit = add("fit", "train a model, and show its error on rows that it has not seen")
    _add_training(fit)
    fit.add_argument(
        "--out", type=Path, default=Path("model.msgpack"), metavar="FILE",
        help="the model file to write (default: %(default)s)",
    )  # fmt: skip
    _add_reading(fit)

    predict = add("predict", "print a model's estimates for the rows of files, as CSV")
    predict.add_argument("model", type=Path, metavar="MODEL", help="a model file from fit")
    _add_reading(predict)

    backtest = add("backtest", "train on the first rows; show what a device does with the rest")
    _add_training(backtest)
    _add_backtest(backtest)
    _add_reading(backtest)

    export = add("export", "write a model as a whole sensor for a controller")
    _add_export(export)
    return run_command(parser, _with_offset_joined(sys.argv[1:] if argv is None else argv))


def _with_offset_joined(words: Sequence[str]) -> list[str]:
    """argparse would take the `-1h` of `--lab-offset -1h` for an option."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--lab-offset"] and re.match(r"-[\d.]", word):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined


def _run(args: argparse.Namespace) -> None:
    require_extra("train", "this command")
    importlib.import_module(f"lgcn_trainer.commands.{args.command}").run(args)


def _add_json(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _add_reading(parser: Parser) -> None:
    parser.add_argument(
        "data", nargs="+", type=Path, metavar="DATA", help="CSV, text, xlsx, Parquet or ARFF files"
    )
    group = parser.add_argument_group("reading (needed only where a file leaves it open)")
    add = group.add_argument
    add(
        "--time", metavar="COL", help="the time column; DATE,TIME for a date and a clock; "
        "several if each is for the columns beside it",
    )  # fmt: skip
    add(
        "--tag", metavar="COL",
        help="the column that names each row's tag (several: A,B), or none if each column is a tag",
    )  # fmt: skip
    add("--period", type=duration_option, metavar="1h", help="the step of rows with no time column")
    add(
        "--missing", action="append", default=[], metavar="VALUE",
        help="numbers that mean no value, as in --missing=-200,-9999",
    )  # fmt: skip
    order = group.add_mutually_exclusive_group().add_argument
    order("--day-first", action="store_const", const=True, help="03/04 is 3 April")
    order("--month-first", action="store_const", const=False, dest="day_first", help="or 4 March")
    add("--timezone", type=_zone, metavar="ZONE", help="of times with none, as in Europe/Berlin")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--encoding", type=_encoding, metavar="NAME", help="the code page, as in cp1251")
    add("--sheet", metavar="NAME", help="the workbook's sheet")
    add("--good", default="", metavar="A,B", help="the quality marks that mean good")
    add("--max-gap", type=duration_option, metavar="2h", help="the longest that a reading is held")


def _add_training(parser: Parser) -> None:
    add = parser.add_argument
    add("--target", action="append", required=True, metavar="COL", help="what to estimate; or A,B")
    add("--inputs", action="append", default=[], metavar="A,B", help="default: the other columns")
    add("--lab", type=Path, metavar="FILE", help="a sheet of lab results with their sample times")
    add(
        "--lab-offset", type=_offset, metavar="1h",
        help="add this to the lab's sample times; take it off with --lab-offset=-1h",
    )  # fmt: skip
    add("--max-inputs", type=_whole(1), metavar="N", help="choose at most N of the inputs")
    add(
        "--running", metavar='"feed > 20"',
        help="the other rows are stops, here and on the device; or always (default: find stops)",
    )  # fmt: skip
    add(
        "--exclude", action="append", default=[], metavar="FROM..TO",
        help="leave a period out, as in 2026-01-06..2026-01-08T06:00; may be repeated",
    )  # fmt: skip
    add("--dead-times", choices=("auto", "none"), help="find each input's delay (default: auto)")
    add(
        "--history", type=_history, default="auto", metavar="auto|none|2m,10m",
        help="time constants of the inputs' averages (default: auto)",
    )  # fmt: skip
    add("--method", default="auto", metavar="M", help="auto (default), or a published method")
    add("--max-nodes", type=_whole(0), metavar="N", help="the most hidden nodes")
    add("--seed", type=_whole(0), default=0, metavar="N", help="default: 0")
    add("--report", type=Path, metavar="FILE", help="write a report as one HTML file")
    _add_json(parser)


def _add_backtest(parser: Parser) -> None:
    add = parser.add_argument
    first = parser.add_mutually_exclusive_group(required=True).add_argument
    first("--train-rows", type=_whole(1), metavar="N", help="train on the first N rows")
    first("--train-until", metavar="TIME", help="or on those before, say, 2026-01-08")
    add(
        "--lab-every", type=_whole(1), metavar="K", help="with no --lab: the lab sees every Kth row"
    )
    add(
        "--lab-delay", metavar="D",
        help="how late results come: rows with --lab-every, a duration with --lab (default: the "
        "sheet's reported times, or else 1h)",
    )  # fmt: skip
    add("--learning", choices=("off", "bias", "full"), default="full", help="default: full")
    add("--out", type=Path, metavar="FILE", help="write each row's estimates as CSV")


def _add_export(parser: Parser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a model file from fit")
    add(
        "--to", required=True, choices=("c", "st", "plcopen", "onnx"),
        help="C99, Structured Text, PLCopen XML or ONNX",
    )  # fmt: skip
    add("--name", required=True, help="of the files, and of the functions or the block")
    add(
        "--out", type=Path, default=Path(), metavar="DIR",
        help="the folder to write into (default: this one)",
    )  # fmt: skip
    add(
        "--max-lab-age", type=duration_option, metavar="12h",
        help="the oldest sample that a lab result can be matched to",
    )  # fmt: skip


def _offset(text: str) -> float:
    signed = text.strip().replace("−", "-")
    size = signed[1:] if signed.startswith(("+", "-")) else signed
    try:
        seconds = 0.0 if size == "0" else parse_duration(size)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return -seconds if signed.startswith("-") else seconds


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isdecimal() and len(text) < 12 and least <= int(text) < 2**32):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return convert


def _history(text: str) -> str | tuple[float, ...]:
    word = text.strip().lower()
    if word in ("auto", "none"):
        return "auto" if word == "auto" else ()
    return tuple(sorted({duration_option(part) for part in word.split(",")}))


def _zone(text: str) -> tzinfo:
    try:
        return parse_zone(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _encoding(text: str) -> str:
    try:
        "".encode(text)
        return codecs.lookup(text).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is not an encoding; try cp1252") from None
