"""The commands of `lgcn-runtime` that inspect and change this device. Light to import."""

import functools
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from lgcn_runtime.base.extras import require_extra
from lgcn_runtime.cli.admin.actions import ACTIONS, Action
from lgcn_runtime.cli.admin.options import name_option


def add_commands(subparsers: Any) -> None:
    _add_trust(subparsers)
    for name, action in ACTIONS.items():
        parser = _add(subparsers, name, action.help)
        action.add_options(parser)
        parser.set_defaults(run=functools.partial(_run_action, action))
    health = _add(subparsers, "health", "exit with 0 if the service is running its scans")
    health.set_defaults(run=_run_health)


def _add(subparsers: Any, name: str, summary: str) -> ArgumentParser:
    parser: ArgumentParser = subparsers.add_parser(name, help=summary, description=summary)
    parser.add_argument("config", metavar="CONFIG", type=Path, help="the service's config file")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def _add_trust(subparsers: Any) -> None:
    summary = "choose which OPC UA clients may read or change this device"
    parser = subparsers.add_parser("trust", help=summary, description=summary)
    parser.set_defaults(run=_run_trust)
    verbs = parser.add_subparsers(dest="verb", metavar="ACTION", required=True)
    add = _add(verbs, "add", "trust a client, or change its role")
    add.add_argument("client", metavar="CLIENT", help="its fingerprint, or its certificate file")
    add.add_argument("--name", type=name_option, required=True, help="shown in the history")
    add.add_argument(
        "--role",
        choices=("read", "lab", "manage"),
        default="read",
        help="read (the default); lab also enters lab results; manage also changes models",
    )
    add.add_argument(
        "--device",
        metavar="FINGERPRINT",
        help="the device fingerprint that the client saw; nothing is trusted unless it is this one",
    )
    remove = _add(verbs, "remove", "withdraw trust from a client, at once")
    remove.add_argument("client", metavar="CLIENT", help="its name or fingerprint")
    _add(verbs, "list", "show this device's fingerprint and the clients that it trusts")


def _run_action(action: Action, args: Namespace) -> None:
    from lgcn_runtime.cli.admin.local_client import run_action

    run_action(action, args)


def _run_health(args: Namespace) -> None:
    from lgcn_runtime.cli.admin.local_client import run_health

    run_health(args)


def _run_trust(args: Namespace) -> None:
    require_extra("opcua", "lgcn-runtime trust")
    from lgcn_runtime.cli.admin.trust import run_trust

    run_trust(args)
