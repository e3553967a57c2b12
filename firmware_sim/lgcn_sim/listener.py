"""A TCP port of the simulated PLC."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable

from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.field.driver import system_cause

Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]


@contextlib.asynccontextmanager
async def listening(handler: Handler, host: str, port: int) -> AsyncIterator[int]:
    """Gives the port. A connection is closed when its handler returns, and all are at the end."""
    connections: set[asyncio.Task[None]] = set()

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError):
            await handler(reader, writer)

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(serve(reader, writer))
        connections.add(task)
        task.add_done_callback(connections.discard)

    try:
        server = await asyncio.start_server(accept, host, port)
    except OSError as error:
        cause = system_cause(error)
        raise OperationError(
            f"cannot listen on {host} port {port}: {cause}; choose another, or port 0 for any"
        ) from None
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for task in connections:
            task.cancel()
        await asyncio.gather(*connections, return_exceptions=True)
