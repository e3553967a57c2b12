"""How a command on the device reaches the running service with no port: through its state folder.

Whoever may write that folder owns the device already. A request is a file that goes from
`ID.request` to `ID.taken` by a rename, so that either the service takes it or its sender
withdraws it, never both. The answer is `ID.reply`.
"""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgpack

from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.files import read_limited, write_whole
from lgcn_runtime.base.records import Event
from lgcn_runtime.device.operations import OPERATIONS
from lgcn_runtime.network.modelfile import MAX_FILE_BYTES

if TYPE_CHECKING:
    from lgcn_runtime.device.device import Device

_log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.2  # between the service's looks into the folder
_REPLY_LOOK_SECONDS = 0.02
_TAKE_SECONDS = 2.0  # a request that lies longer has no service behind it
_ANSWER_SECONDS = 300.0  # a push waits for a scan, and a small device is slow
_MAX_REQUEST_BYTES = MAX_FILE_BYTES + 2**16


class NotTaken(OperationError):
    """No service took the request, so nothing was done and it is safe to ask again."""


async def _record_trust(device: "Device", who: str, text: str) -> None:
    device.record(Event(time.time(), "trust", text, who))


LOCAL_OPERATIONS: dict[str, Callable[..., Awaitable[Any]]] = {
    **OPERATIONS,
    "RecordTrust": _record_trust,
}


async def serve_local_requests(state_dir: Path, device: "Device") -> None:
    """Answer the local commands until cancelled."""
    folder = _folder(state_dir)
    # A request from before this start may be days old. If its sender still waits, it asks again.
    for path in _files(folder):
        with contextlib.suppress(OSError):
            if path.suffix == ".request":
                path.rename(path.with_suffix(".dropped"))
            elif path.suffix != ".part":
                path.unlink()
    # Side by side: a health check must not wait behind a push, which waits for a scan.
    async with asyncio.TaskGroup() as answers:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            for path in _files(folder):
                if path.suffix == ".request":
                    answers.create_task(_answer(path, device))


async def ask_service(state_dir: Path, operation: str, who: str, *arguments: object) -> Any:
    folder = _folder(state_dir)
    folder.mkdir(mode=0o700, exist_ok=True)
    request = folder / f"{os.urandom(8).hex()}.request"
    taken, reply, dropped = map(request.with_suffix, (".taken", ".reply", ".dropped"))
    started = time.monotonic()
    try:
        write_whole(request, msgpack.packb([operation, who, *arguments], datetime=True), 0o600)
        # Looked at in the order in which they come to be, so that none is missed.
        while request.exists() or taken.exists():
            waited = time.monotonic() - started
            if waited > _TAKE_SECONDS:
                with contextlib.suppress(FileNotFoundError):
                    request.rename(dropped)
            if waited > _ANSWER_SECONDS:
                break
            await asyncio.sleep(_REPLY_LOOK_SECONDS)
        if dropped.exists():
            raise NotTaken(f"{state_dir} is in use, and no service answers; nothing was changed")
        if not reply.exists():
            raise OperationError(
                "the service took the request but gave no answer; "
                "see lgcn-runtime history for what it did, and its log"
            )
        kind, content = msgpack.unpackb(reply.read_bytes())
    finally:
        for path in (request, reply, dropped):
            path.unlink(missing_ok=True)
    if kind == "result":
        return content
    raise InputError(content) if kind == "bad input" else OperationError(content)


def _folder(state_dir: Path) -> Path:
    return state_dir / "requests"


def _files(folder: Path) -> list[Path]:
    try:
        return [folder / name for name in os.listdir(folder)]
    except OSError:
        return []


async def _answer(request: Path, device: "Device") -> None:
    taken = request.with_suffix(".taken")
    try:
        request.rename(taken)
    except OSError:  # withdrawn just now
        return
    try:
        data = read_limited(taken, _MAX_REQUEST_BYTES)
        operation, *arguments = msgpack.unpackb(data, timestamp=3)
        reply = msgpack.packb(["result", await LOCAL_OPERATIONS[operation](device, *arguments)])
    except InputError as error:
        reply = msgpack.packb(["bad input", str(error)])
    except OperationError as error:
        reply = msgpack.packb(["failure", str(error)])
    except Exception:
        _log.exception("a local request failed")
        reply = msgpack.packb(["failure", "the service could not do it; see its log"])
    try:
        # Flushing to an SD card can take seconds, which the scans must not wait for.
        await asyncio.to_thread(write_whole, request.with_suffix(".reply"), reply, 0o600)
    except OSError as error:
        _log.warning("cannot answer a local request: %s", error)
    with contextlib.suppress(OSError):
        taken.unlink()
