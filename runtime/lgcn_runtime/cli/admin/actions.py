"""The commands that `lgcn-deploy` and `lgcn-runtime` both have, apart from how they connect."""

import asyncio
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from lgcn_runtime.base.errors import InputError, ModelError, OperationError
from lgcn_runtime.base.files import read_limited, write_whole
from lgcn_runtime.cli.admin import display
from lgcn_runtime.cli.admin.options import count_option, name_option, number_option, time_option
from lgcn_runtime.cli.parser import duration_option
from lgcn_runtime.device.operations import Report
from lgcn_runtime.network.modelfile import MAX_FILE_BYTES, decode_model

_POLL_SECONDS = 0.5

Call = Callable[..., Awaitable[Any]]  # takes the name of an operation and its arguments
Job = Callable[[Call], Awaitable[Report]]


@dataclass(frozen=True, slots=True)
class Action:
    help: str
    add_options: Callable[[ArgumentParser], None]
    prepare: Callable[[Namespace], Job]  # checks what it can before any device is asked
    describe: Callable[[Report], list[str]]
    changes: Callable[[Namespace], bool] = lambda args: False


def refusal(report: Report) -> str:
    """The message of a request that the device understood and declined, else nothing."""
    return report["message"] if report.get("outcome") in ("refused", "set aside") else ""


def _sensor_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--sensor", type=name_option, default="", help="needed where a device has several"
    )


def _status_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--wait",
        metavar="2m",
        type=duration_option,
        help="first wait so long at most for every tag to be Good; exit with 1 if one is not",
    )


def _status(args: Namespace) -> Job:
    async def status(call: Call) -> Report:
        deadline = time.monotonic() + (args.wait or 0.0)
        while True:
            report: Report = await call("Status")
            waiting = [
                (n, each) for n, each in report["sensors"].items() if each["quality"] != "Good"
            ]
            if not (args.wait and waiting):
                return report
            if time.monotonic() > deadline:
                name, sensor = waiting[0]
                why = report["problem"] or sensor["reason"]
                raise OperationError(f"{name} is still {sensor['quality']}: {why}")
            await asyncio.sleep(_POLL_SECONDS)

    return status


def _push_options(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", type=Path, help="a file from lgcn-train fit")
    _sensor_option(parser)
    parser.add_argument("--dry-run", action="store_true", help="compare, and change nothing")
    parser.add_argument("--force", action="store_true", help="switch even if it is clearly worse")


def _push(args: Namespace) -> Job:
    data = read_limited(args.model, MAX_FILE_BYTES)
    try:
        decode_model(data)
    except ModelError as error:
        raise ModelError(f"{args.model}: {error}") from None

    async def push(call: Call) -> Report:
        try:
            report: Report = await call("Push", args.sensor, data, args.force, args.dry_run)
        except InputError as error:
            if "has format version" not in str(error):  # this release has just read the file
                raise
            raise InputError(
                f"the device is too old for this model ({error}); upgrade the device, or train "
                "with --dead-times none and without --running"
            ) from None
        return report

    return push


def _forget_options(parser: ArgumentParser) -> None:
    _sensor_option(parser)
    parser.add_argument(
        "--since",
        metavar="TIME",
        type=time_option,
        default=datetime.fromtimestamp(0, UTC),
        help='only from results sampled since then: "2025-03-01 14:30", 14:30 or "2d ago"',
    )


def _rollback_options(parser: ArgumentParser) -> None:
    _sensor_option(parser)
    parser.add_argument(
        "--to",
        metavar="VERSION",
        type=count_option,
        default=0,
        help="a version from the history (default: the one before the live model)",
    )


def _history_options(parser: ArgumentParser) -> None:
    _sensor_option(parser)
    parser.add_argument(
        "--limit", metavar="N", type=count_option, default=30, help="events to show (default 30)"
    )


def _lab_options(parser: ArgumentParser) -> None:
    parser.add_argument("value", metavar="VALUE", type=number_option, help="in the target's unit")
    parser.add_argument(
        "--at",
        metavar="TIME",
        type=time_option,
        required=True,
        help='when the sample was taken: "2025-03-01 14:30", 14:30, "45m ago" or now',
    )
    _sensor_option(parser)
    parser.add_argument(
        "--target", type=name_option, default="", help="needed where the model has several"
    )


def _pull_options(parser: ArgumentParser) -> None:
    _sensor_option(parser)
    for name, default in (("model", "pulled.msgpack"), ("samples", "pulled.csv")):
        parser.add_argument(
            f"--{name}",
            metavar="FILE",
            type=Path,
            default=Path(default),
            help=f"where to write the {name} (default {default})",
        )
    parser.add_argument("--force", action="store_true", help="replace files that exist")


def _pull(args: Namespace) -> Job:
    if args.model.resolve() == args.samples.resolve():
        raise InputError("--model and --samples name the same file; give each its own")
    for path in (args.model, args.samples):
        if path.is_file() and not args.force:
            raise InputError(
                f"{path} exists; replace it with --force, or see --model and --samples"
            )

    async def pull(call: Call) -> Report:
        model, samples = (
            await call("PullModel", args.sensor),
            await _pull_samples(call, args.sensor),
        )
        write_whole(args.model, model)
        write_whole(args.samples, samples)
        return {
            "model": str(args.model),
            "samples": str(args.samples),
            "message": f"wrote the live model to {args.model} and its samples to {args.samples}",
        }

    return pull


async def _pull_samples(call: Call, sensor: str) -> bytearray:
    """A page at a time, so that the device never holds the whole file."""
    samples, cursor = bytearray(), ""
    while cursor or not samples:
        try:
            page = await call("PullSamplesPage", sensor, cursor)
        except (OperationError, InputError):
            if samples:
                raise
            return bytearray(await call("PullSamples", sensor))  # a device that has no pages yet
        line, _, text = page.partition(b"\n")
        samples += text
        cursor = line.decode()
    return samples


ACTIONS = {
    "push": Action(
        "verify a model, compare it, and switch to it",
        _push_options,
        _push,
        display.message,
        lambda args: not args.dry_run,
    ),
    "status": Action(
        "show each sensor's estimate, quality and model",
        _status_options,
        _status,
        display.status,
    ),
    "history": Action(
        "show the model versions, and who changed what",
        _history_options,
        lambda args: lambda call: call("History", args.sensor, args.limit),
        display.history,
    ),
    "rollback": Action(
        "go back to an earlier model",
        _rollback_options,
        lambda args: lambda call: call("Rollback", args.sensor, args.to),
        display.message,
        lambda args: True,
    ),
    "approve": Action(
        "make the retrained model live that waits for approval",
        _sensor_option,
        lambda args: lambda call: call("Approve", args.sensor),
        display.message,
        lambda args: True,
    ),
    "forget": Action(
        "drop what was learned; the lab results are kept",
        _forget_options,
        lambda args: lambda call: call("Forget", args.sensor, args.since),
        display.message,
        lambda args: True,
    ),
    "lab": Action(
        "enter a lab result",
        _lab_options,
        lambda args: (
            lambda call: call("EnterLabResult", args.sensor, args.target, args.value, args.at)
        ),
        display.message,
        lambda args: True,
    ),
    "pull": Action(
        "fetch the learned model, and the samples with their lab results",
        _pull_options,
        _pull,
        display.message,
    ),
}
