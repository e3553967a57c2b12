"""Runs a command on this device, whether its service is running or stopped."""

import asyncio
import contextlib
import getpass
import json
import logging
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
from lgcn_runtime.serve.local_requests import LOCAL_OPERATIONS, ask_service
from lgcn_runtime.serve.request_spool import NotTaken
from lgcn_runtime.service import runtime
from lgcn_runtime.service.config import Config, load_config
from lgcn_runtime.storage.store import StateInUse

_PATIENCE_SECONDS = 180.0  # a service's first start on a small device takes minutes
_RETRY_SECONDS = 0.2
_HEALTH_SECONDS = 20.0


def run_action(action: Action, args: Namespace) -> None:
    config = load_config(args.config)
    report = asyncio.run(_run(action.prepare(args), config, read_only=not action.changes(args)))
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
            asked = asyncio.wait_for(ask_service(folder, "Status", _who()), _HEALTH_SECONDS)
            report = asyncio.run(asked)
        problem = "; ".join(filter(None, [report["problem"], *_problems(report)]))
    except (NotTaken, FileNotFoundError, TimeoutError):
        problem = "the service is not running, or does not answer"
    if args.json:
        print(json.dumps({"healthy": not problem, "problem": problem}))
    if problem:
        raise OperationError(problem)
    if not args.json:
        print("healthy")


async def stored_problems(config: Config) -> list[str]:
    """What `status` would say needs an engineer, each with its sensor's name. Changes nothing."""
    return _problems(await _run(lambda call: call("Status"), config, read_only=True))


async def call(config: Config, operation: str, *arguments: object) -> Any:
    return await _run(lambda call: call(operation, *arguments), config, read_only=False)


async def _run(job: Job, config: Config, *, read_only: bool) -> Report:
    """On the state folder if that is free, else by the service that holds it."""
    who, device = _who(), None
    if read_only:  # the answer says it all
        logging.getLogger("lgcn_runtime.device.journal").addHandler(logging.NullHandler())

    async def call(operation: str, *arguments: object) -> Any:
        nonlocal device
        deadline = time.monotonic() + _PATIENCE_SECONDS
        with as_owner(config.state_dir):
            while not device:
                try:
                    opened = runtime.opened(config, read_only=read_only)
                    device = await stack.enter_async_context(opened)
                except StateInUse:
                    try:
                        return await ask_service(config.state_dir, operation, who, *arguments)
                    except NotTaken:
                        if time.monotonic() > deadline:
                            raise
                        await asyncio.sleep(_RETRY_SECONDS)
            result = await LOCAL_OPERATIONS[operation](device, who, *arguments)
            if operation == "Status":
                result["problem"], device = "the service is not running", None
                await stack.aclose()  # whoever waits for the service must let it start
        return result

    stack = contextlib.AsyncExitStack()
    try:
        return await job(call)
    finally:
        with as_owner(config.state_dir):
            await stack.aclose()


def _problems(report: Report) -> list[str]:
    sensors = report["sensors"].items()
    return [f"{name}: {text}" for name, sensor in sensors for text in sensor.get("problems", ())]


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


def _who() -> str:
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "someone"
    return f"{user} (local)"
