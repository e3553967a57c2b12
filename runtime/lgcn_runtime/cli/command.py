"""The `lgcn-runtime` command."""

import asyncio
import logging
import os
import signal
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from lgcn_runtime.cli.admin import commands as admin
from lgcn_runtime.cli.commissioning import commands as commissioning
from lgcn_runtime.cli.parser import Parser, run_command
from lgcn_runtime.service import runtime
from lgcn_runtime.service.config import Config, load_config


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog="lgcn-runtime", description="Run soft sensors on a device.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commissioning.add_commands(commands)
    run = commands.add_parser("run", help="read the plant and publish estimates until stopped")
    run.add_argument("config", metavar="CONFIG", type=Path)
    run.set_defaults(run=_run)
    admin.add_commands(commands)
    return run_command(parser, argv)


def _run(args: Namespace) -> None:
    config = load_config(args.config)
    # systemd's journal stamps each line itself.
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    logging.basicConfig(format=f"{stamp}%(levelname)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("lgcn_runtime").setLevel(logging.INFO)
    asyncio.run(_serve(config))


async def _serve(config: Config) -> None:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        try:
            loop.add_signal_handler(number, stop.set)
        except NotImplementedError:  # Windows
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
    await runtime.run(config, stop)
