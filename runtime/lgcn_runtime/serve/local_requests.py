"""How a command on the device reaches the running service with no port: through its state folder.

Whoever may write that folder owns the device already. The way is a Unix socket there, which needs
no room on the disk; failing that, it is files.
"""

import asyncio
import logging
import os
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgpack

from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.records import Event
from lgcn_runtime.device.operations import OPERATIONS
from lgcn_runtime.serve import request_spool
from lgcn_runtime.serve.request_spool import ANSWER_SECONDS, MAX_REQUEST_BYTES, Handler, NotTaken

if TYPE_CHECKING:
    from lgcn_runtime.device.device import Device

_log = logging.getLogger(__name__)

_SOCKET = "socket"
_LENGTH_BYTES = 4


async def _record_trust(device: "Device", who: str, text: str) -> None:
    device.record(Event(time.time(), "trust", text, who))


LOCAL_OPERATIONS: dict[str, Callable[..., Awaitable[Any]]] = {
    **OPERATIONS,
    "RecordTrust": _record_trust,
}


async def serve_local_requests(state_dir: Path, device: "Device") -> None:
    """Answer the local commands, side by side, until cancelled."""
    handle = partial(_handle, device)
    try:
        server = await _listen(state_dir, handle)
    except OSError:
        await request_spool.serve(state_dir, handle)
        return
    try:
        await asyncio.Event().wait()
    finally:
        server.close()
        with suppress(OSError):
            (state_dir / _SOCKET).unlink()


async def ask_service(state_dir: Path, operation: str, who: str, *arguments: object) -> Any:
    request = msgpack.packb([operation, who, *arguments], datetime=True)
    if (state_dir / _SOCKET).exists():
        reply = await _ask(state_dir, request)
    else:
        reply = await request_spool.ask(state_dir, request)
    if not reply:
        raise OperationError(
            "the service took the request but gave no answer; "
            "see lgcn-runtime history for what it did, and its log"
        )
    kind, content = msgpack.unpackb(reply)
    if kind == "result":
        return content
    raise InputError(content) if kind == "bad input" else OperationError(content)


async def _handle(device: "Device", request: bytes) -> bytes:
    try:
        operation, *arguments = msgpack.unpackb(request, timestamp=3)
        answer = ["result", await LOCAL_OPERATIONS[operation](device, *arguments)]
    except InputError as error:
        answer = ["bad input", str(error)]
    except OperationError as error:
        answer = ["failure", str(error)]
    except Exception:
        _log.exception("a local request failed")
        answer = ["failure", "the service could not do it; see its log"]
    reply: bytes = msgpack.packb(answer)
    return reply


@contextmanager
def _address(state_dir: Path) -> Iterator[str]:
    """A socket's path has room for about 100 bytes. Linux has a short name for an open folder."""
    folder = os.open(state_dir, os.O_RDONLY)
    try:
        short = Path(f"/proc/self/fd/{folder}")
        yield str((short if short.exists() else state_dir) / _SOCKET)
    finally:
        os.close(folder)


async def _listen(state_dir: Path, handle: Handler) -> asyncio.Server:
    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, EOFError, asyncio.CancelledError):
            length = int.from_bytes(await reader.readexactly(_LENGTH_BYTES))
            if length <= MAX_REQUEST_BYTES:
                reply = await handle(await reader.readexactly(length))
                writer.writelines([len(reply).to_bytes(_LENGTH_BYTES), reply])
                await writer.drain()
        writer.close()

    if sys.platform == "win32":
        raise OSError
    with _address(state_dir) as address:
        # It takes no request before it is closed to other accounts.
        server = await asyncio.start_unix_server(answer, address, start_serving=False)
        os.chmod(address, 0o600)
    await server.start_serving()
    return server


async def _ask(state_dir: Path, request: bytes) -> bytes:
    if sys.platform == "win32":
        raise NotTaken(f"{state_dir} belongs to a service on another system")
    try:
        with _address(state_dir) as address:
            reader, writer = await asyncio.open_unix_connection(address)
    except (ConnectionError, FileNotFoundError):
        raise NotTaken(
            f"{state_dir} is in use, and no service answers; nothing was changed"
        ) from None
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            writer.writelines([len(request).to_bytes(_LENGTH_BYTES), request])
            return await reader.readexactly(int.from_bytes(await reader.readexactly(_LENGTH_BYTES)))
    except (OSError, EOFError):
        return b""
    finally:
        writer.close()
