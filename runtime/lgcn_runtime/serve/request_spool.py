"""Local requests as files, for systems and folders that cannot have a Unix socket.

A request goes from `ID.request` to `ID.taken` by a rename, so that either the service takes it or
its sender withdraws it, never both. The answer is `ID.reply`.
"""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.files import read_limited, write_whole
from lgcn_runtime.network.modelfile import MAX_FILE_BYTES

_log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.2  # between the service's looks into the folder
_REPLY_LOOK_SECONDS = 0.02
_TAKE_SECONDS = 2.0  # a request that lies longer has no service behind it
ANSWER_SECONDS = 300.0  # a push waits for a scan, and a small device is slow
MAX_REQUEST_BYTES = MAX_FILE_BYTES + 2**16


class NotTaken(OperationError):
    """No service took the request, so nothing was done and it is safe to ask again."""


Handler = Callable[[bytes], Awaitable[bytes]]


async def serve(state_dir: Path, handle: Handler) -> None:
    """Until cancelled."""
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
                    answers.create_task(_answer(path, handle))


async def ask(state_dir: Path, data: bytes) -> bytes:
    folder = _folder(state_dir)
    folder.mkdir(mode=0o700, exist_ok=True)
    request = folder / f"{os.urandom(8).hex()}.request"
    taken, reply, dropped = map(request.with_suffix, (".taken", ".reply", ".dropped"))
    started = time.monotonic()
    try:
        write_whole(request, data, 0o600)
        # Looked at in the order in which they come to be, so that none is missed.
        while request.exists() or taken.exists():
            waited = time.monotonic() - started
            if waited > _TAKE_SECONDS:
                with contextlib.suppress(FileNotFoundError):
                    request.rename(dropped)
            if waited > ANSWER_SECONDS:
                break
            await asyncio.sleep(_REPLY_LOOK_SECONDS)
        if dropped.exists():
            raise NotTaken(f"{state_dir} is in use, and no service answers; nothing was changed")
        return reply.read_bytes() if reply.exists() else b""
    finally:
        for path in (request, reply, dropped):
            path.unlink(missing_ok=True)


def _folder(state_dir: Path) -> Path:
    return state_dir / "requests"


def _files(folder: Path) -> list[Path]:
    try:
        return [folder / name for name in os.listdir(folder)]
    except OSError:
        return []


async def _answer(request: Path, handle: Handler) -> None:
    taken = request.with_suffix(".taken")
    try:
        request.rename(taken)
    except OSError:  # withdrawn just now
        return
    try:
        reply = await handle(read_limited(taken, MAX_REQUEST_BYTES))
        # Flushing to an SD card can take seconds, which the scans must not wait for.
        await asyncio.to_thread(write_whole, request.with_suffix(".reply"), reply, 0o600)
    except (OSError, InputError) as error:
        _log.warning("cannot answer a local request: %s", error)
    with contextlib.suppress(OSError):
        taken.unlink()
