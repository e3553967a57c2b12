"""`lgcn-sim plc --replay`: its options, and the config that it prints."""

import argparse
import json
import re
import sys
from pathlib import Path

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.extras import has_extra, require_extra
from lgcn_runtime.base.text import one_line
from lgcn_runtime.cli.parser import duration_option
from lgcn_runtime.tables.zones import parse_zone
from lgcn_sim.plc import Schedule
from lgcn_sim.points import Point
from lgcn_sim.replay import Replay

_AS_THEY_ARE = ("time", "period", "day_first", "encoding", "sheet", "max_gap")
_PAGE = (
    "[web]                         # a read-only status page, and /metrics",
    'listen = "127.0.0.1:8080"     # 0.0.0.0 lets other machines in',
)


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("replay; the files are read as by lgcn-train")
    add = group.add_argument
    add("--replay", type=Path, nargs="+", metavar="DATA", help="serve this history, not the mill")
    add("--lab", type=Path, metavar="FILE", help="and the results of this lab sheet")
    add("--target", action="append", metavar="COL", help="default: all in the lab sheet")
    add("--time", metavar="COL", help="the time column, or DATE,TIME")
    add("--period", type=duration_option, metavar="1h", help="the step of rows with no time column")
    add("--missing", action="append", metavar="VALUE", help="as in --missing=-200,-9999")
    order = group.add_mutually_exclusive_group().add_argument
    order("--day-first", action="store_const", const=True, help="03/04 is 3 April")
    order("--month-first", action="store_const", const=False, dest="day_first", help="or 4 March")
    add("--timezone", metavar="ZONE", help="of times with none, as in Europe/Berlin")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--encoding", metavar="NAME", help="the code page, as in cp1251")
    add("--sheet", metavar="NAME", help="the workbook's sheet")
    add("--good", metavar="A,B", help="the quality marks that mean good")
    add("--max-gap", type=duration_option, metavar="2h", help="the longest that a reading is held")


def load(args: argparse.Namespace, schedule: Schedule) -> Replay | None:
    """None without `--replay`."""
    if not args.replay:
        for key in ("lab", "target", "missing", "timezone", "decimal", "good", *_AS_THEY_ARE):
            if getattr(args, key) is not None:
                raise InputError(f"--{key.replace('_', '-')} needs --replay DATA")
        return None
    if args.scenario != "normal":
        raise InputError("--scenario changes the simulated mill, which --replay takes the place of")
    require_extra("train", "--replay")
    from lgcn_sim.recording import read_recording
    from lgcn_trainer.read.table import ReadOptions

    try:
        " ".encode(args.encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding: {args.encoding!r} is not a code page") from None
    options = ReadOptions(
        **{key: getattr(args, key) for key in _AS_THEY_ARE},
        missing=tuple(value for text in args.missing or () for value in text.split(",")),
        timezone=parse_zone(args.timezone) if args.timezone else None,
        decimal={"point": ".", "comma": ","}.get(args.decimal),
        good=tuple(mark for mark in (args.good or "").split(",") if mark.strip()),
    )
    recording = read_recording(args.replay, args.lab, args.target or (), args.lab_delay, options)
    replay = Replay(recording, schedule)
    notes = list(recording.notes)
    if replay.period * schedule.speed > recording.step:
        fastest = recording.step / replay.period
        notes.append(f"Above --speed {fastest:.0f} the runtime sees only some of the rows.")
    for note in notes:
        print(f"lgcn-sim: {one_line(note)}", file=sys.stderr)
    return replay


def config_text(replay: Replay, url: str, targets_are_named: bool) -> str:
    """A whole config, but for the model's path."""
    recording, speed = replay.recording, replay.schedule.speed
    lines = [
        f"# Replaying {len(recording.rows)} rows, in rounds of "
        f"{format_duration(float(recording.ends[-1]) / speed)}. Save this as a config.",
        f"speed = {float(speed)!r}",
        'state_dir = "replay-state"    # apart from what a real config has learned',
        *(("", *_PAGE) if has_extra("web") else ()),
        *("", "[sources.plc]", f'url = "{url}"'),
        *("", "[sensors.Mill1]", 'model = "model.msgpack"   # CHANGE to your model'),
        f'period = "{format_duration(replay.period)}"',
        *("", "[sensors.Mill1.inputs]"),
    ]
    for name, unit, tag in zip(recording.names, recording.units, replay.tags, strict=True):
        keys = _place(replay.points[tag]) + (f", unit = {_quoted(unit)}" if unit else "")
        lines.append(f"{_key(name)} = {{ {keys} }}")
    # The runtime refuses results of what its model does not estimate.
    is_certain = targets_are_named or len(replay.labs) < 2
    if not is_certain:
        lines += ["", "# Remove the # before each target that your model estimates."]
    for lab in replay.labs:
        table = (
            f"[sensors.Mill1.lab.{_key(lab.target)}]",
            f"value = {{ {_place(lab.value)} }}",
            f"sample_time = {{ {_place(lab.sampled)} }}",
            f'min_interval = "{format_duration(replay.period)}"',
        )
        lines += ["", *(line if is_certain else f"# {line}" for line in table)]
    return "\n".join([*lines, ""])


def _place(point: Point) -> str:
    return f'source = "plc", address = "hr:{point.address}", type = "{point.type}"'


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _quoted(text: str) -> str:
    """A TOML string that is safe to print, in whatever code page the output has."""
    encoding = sys.stdout.encoding or "ascii"
    return "".join(
        c if c.isprintable() and c.encode(encoding, "ignore") else f"\\U{ord(c):08X}"
        for c in json.dumps(text, ensure_ascii=False)
    )
