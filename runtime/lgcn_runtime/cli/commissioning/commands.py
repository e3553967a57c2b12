"""From a model file to a Good tag: the `init` and `check` commands."""

import argparse
import asyncio
import json
import logging
import os
from pathlib import Path

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.files import write_whole
from lgcn_runtime.cli.parser import Parser
from lgcn_runtime.storage.model_files import load_model

_PROTOCOLS = ("modbus-tcp", "modbus-rtu", "opcua")


def add_commands(commands: "argparse._SubParsersAction[Parser]") -> None:
    init = commands.add_parser("init", help="write a commented config for a model's inputs")
    init.add_argument("model", metavar="MODEL", type=Path)
    init.add_argument("--out", type=Path, help="a new file to write (default: print the config)")
    init.add_argument("--sensor", default="Mill1", help="the sensor's name (default: %(default)s)")
    init.add_argument("--protocol", choices=_PROTOCOLS, default=_PROTOCOLS[0])
    init.add_argument(
        "--speed", type=float, help="for lgcn-sim plc at this --speed; also takes its lab results"
    )
    init.set_defaults(run=_init)

    check = commands.add_parser("check", help="validate a config, and read every tag once")
    check.add_argument("config", metavar="CONFIG", type=Path)
    check.add_argument("--json", action="store_true", help="print one JSON object")
    check.set_defaults(run=_check)


def _init(args: argparse.Namespace) -> None:
    from lgcn_runtime.cli.commissioning.template import config_text

    model = load_model(args.model)
    if not args.sensor or not args.sensor.isprintable():
        raise InputError(f"--sensor: {args.sensor!r} is not a name")
    if args.speed is not None and not 1e-3 <= args.speed <= 1e6:
        raise InputError(f"--speed must be from 0.001 to 1000000, not {args.speed:g}")
    if not args.out:
        print(config_text(model, args.model, args.sensor, args.protocol, args.speed), end="")
        return
    if args.out.is_file():
        raise InputError(f"{args.out} exists and is left as it is; remove it, or name another file")
    try:
        path = Path(os.path.relpath(args.model.resolve(), args.out.resolve().parent))
    except ValueError:  # on another drive
        path = args.model.resolve()
    write_whole(args.out, config_text(model, path, args.sensor, args.protocol, args.speed).encode())
    step = "Next" if args.speed else "Enter your addresses, then"
    print(f"Wrote {args.out}. {step} run: lgcn-runtime check {args.out}")


def _check(args: argparse.Namespace) -> int:
    from lgcn_runtime.cli.commissioning.findings import as_json, as_text
    from lgcn_runtime.cli.commissioning.survey import survey
    from lgcn_runtime.service.config import load_config

    logging.getLogger("lgcn_runtime.field").setLevel(logging.CRITICAL)  # the findings say it all
    findings = asyncio.run(survey(load_config(args.config)))
    print(json.dumps(as_json(findings)) if args.json else as_text(findings))
    return 0 if findings.ok else 1
