"""Runs a command on this device, whether its service is running or stopped."""

import asyncio
import contextlib
import functools
import getpass
import json
import os
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.cli.admin.actions import Action, Job, refusal
from lgcn_runtime.cli.admin.display import show
from lgcn_runtime.device.operations import Report
from lgcn_runtime.serve.request_spool import LOCAL_OPERATIONS, NotTaken, ask_service
from lgcn_runtime.service import runtime
from lgcn_runtime.service.config import Config, load_config
from lgcn_runtime.storage.store import StateInUse

_PATIENCE_SECONDS = 180.0  # a service's first start on a small device takes minutes


def run_action(action: Action, args: Namespace) -> None:
    config = load_config(args.config)
    report = asyncio.run(_run(action.prepare(args), config))
    if args.json:
        print(json.dumps(report))
    if declined := refusal(report):
        raise OperationError(declined)
    if not args.json:
        show(action.describe(report))


def run_health(args: Namespace) -> None:
    """Never opens the state folder itself, which could keep a starting service out of it."""
    folder = load_config(args.config).state_dir
    try:
        with as_owner(folder):
            problem = asyncio.run(ask_service(folder, "Status", _who()))["problem"]
    except (NotTaken, FileNotFoundError):
        problem = "the service is not running, or does not answer"
    if args.json:
        print(json.dumps({"healthy": not problem, "problem": problem}))
    if problem:
        raise OperationError(problem)
    if not args.json:
        print("healthy")


async def call(config: Config, operation: str, *arguments: object) -> Any:
    """One operation: on the state folder if that is free, else by the service that holds it."""
    who = _who()
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with as_owner(config.state_dir):
        while True:
            with contextlib.suppress(StateInUse):
                async with runtime.opened(config) as device:
                    result = await LOCAL_OPERATIONS[operation](device, who, *arguments)
                if operation == "Status":
                    result["problem"] = "the service is not running"
                return result
            try:
                return await ask_service(config.state_dir, operation, who, *arguments)
            except NotTaken:
                if time.monotonic() > deadline:
                    raise


@contextlib.contextmanager
def as_owner(folder: Path) -> Iterator[None]:
    """Under sudo, act as the folder's owner: the service could not use files that root made."""
    if sys.platform == "win32" or os.geteuid() != 0 or not folder.exists():
        yield
        return
    owner, group = folder.stat(), os.getegid()
    os.setegid(owner.st_gid)
    os.seteuid(owner.st_uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(group)


async def _run(job: Job, config: Config) -> Report:
    return await job(functools.partial(call, config))


def _who() -> str:
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "someone"
    return f"{user} (local)"
