"""Runs the simulated PLC with its servers until it is told to stop."""

import asyncio
import contextlib
import signal
from collections.abc import AsyncIterator, Callable

from lgcn_sim.listener import listening
from lgcn_sim.modbus_server import ModbusServer
from lgcn_sim.plc import Controller

Ports = tuple[int, int | None]  # Modbus, and OPC UA if it is served


@contextlib.asynccontextmanager
async def serving(
    plc: Controller, host: str, ports: Ports, rtu: bool = False
) -> AsyncIterator[Ports]:
    """Gives the ports that were taken. The plant stands still until `plc.run` is called."""
    modbus, opcua = ports
    async with contextlib.AsyncExitStack() as servers:
        handler = ModbusServer(plc, rtu).serve
        modbus = await servers.enter_async_context(listening(handler, host, modbus))
        if opcua is not None:
            from lgcn_sim.opcua_server import serving_opcua  # needs the opcua extra

            opcua = await servers.enter_async_context(serving_opcua(plc, host, opcua))
        yield modbus, opcua


async def serve_until_stopped(
    plc: Controller, host: str, ports: Ports, rtu: bool, ready: Callable[[Ports], None]
) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):  # the loop's own handlers do not work on Windows
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
    async with serving(plc, host, ports, rtu) as taken, asyncio.TaskGroup() as tasks:
        running = tasks.create_task(plc.run())
        ready(taken)
        await stop.wait()
        running.cancel()
