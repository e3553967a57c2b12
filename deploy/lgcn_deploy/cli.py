"""`lgcn-deploy`: push models to devices and inspect them, from an engineer's computer."""

import asyncio
import functools
import json
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any

from lgcn_deploy.devices import choose, load_devices, save_devices
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.extras import require_extra
from lgcn_runtime.cli.admin.actions import ACTIONS
from lgcn_runtime.cli.admin.display import show
from lgcn_runtime.cli.parser import Parser, run_command
from lgcn_runtime.device.operations import Report

_FOR_ONE_DEVICE = ("lab", "pull")  # a lab sample and a pair of files belong to one device


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog="lgcn-deploy", description="Push models to devices and inspect them.")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    add = _command(commands, "add", "enrol with a device, and show what to run on it")
    add.add_argument("name", metavar="NAME", help="what you will call the device")
    add.add_argument("url", metavar="URL", help="its endpoint, such as opc.tcp://mill1:4840")
    add.add_argument("--fingerprint", help="add it only if this is the device's fingerprint")
    add.set_defaults(run=_add)

    for name, action in ACTIONS.items():
        command = _command(commands, name, action.help)
        action.add_options(command)
        several = "" if name in _FOR_ONE_DEVICE else "; A,B names several, taken in that order"
        command.add_argument(
            "--device",
            metavar="NAME",
            action="append",
            default=[],
            help=f"needed where you have added more than one{several}",
        )
        command.set_defaults(run=functools.partial(_act, name))

    remove = _command(commands, "remove", "forget a device")
    remove.add_argument("name", metavar="NAME")
    remove.set_defaults(run=_remove)
    return run_command(parser, argv)


def _command(commands: Any, name: str, summary: str) -> ArgumentParser:
    parser: ArgumentParser = commands.add_parser(name, help=summary, description=summary)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def _add(args: Namespace) -> None:
    require_extra("opcua", "lgcn-deploy")
    from lgcn_deploy import enrolment

    report = asyncio.run(enrolment.add(args.name, args.url, args.fingerprint))
    if args.json:
        print(json.dumps(report))
    else:
        show(enrolment.describe(report))


def _remove(args: Namespace) -> None:
    (device,) = choose([args.name])
    save_devices({name: each for name, each in load_devices().items() if name != device.name})
    message = f"forgot {device.name}; to end its trust in you, use lgcn-runtime trust remove there"
    print(json.dumps({"device": device.name, "message": message}) if args.json else message)


def _act(name: str, args: Namespace) -> None:
    require_extra("opcua", "lgcn-deploy")
    action = ACTIONS[name]
    job = action.prepare(args)
    names = [each.strip() for listed in args.device for each in listed.split(",")]
    devices = choose(names, all_if_unnamed=name == "status")
    if len(devices) > 1 and name in _FOR_ONE_DEVICE:
        raise InputError(f"{name} works on one device at a time; name one with --device")
    results = []

    def done(result: Report) -> None:
        results.append(result)
        if args.json:
            return
        if len(devices) > 1:
            lines = action.describe(result) if result["ok"] else [result["message"]]
            show([result["device"], *(f"  {line}" for line in lines)])
        elif result["ok"]:
            show(action.describe(result))

    from lgcn_deploy.rollout import run_on

    failure = asyncio.run(run_on(devices, job, stop_at_failure=action.changes(args), done=done))
    if args.json:
        print(json.dumps({"ok": failure is None, "results": results}))
    if failure:
        raise failure
