"""A PLC whose values never change, so that each model has one right answer."""

import asyncio
import contextlib
import threading

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support import free_port


@contextlib.contextmanager
def modbus_plant(values):
    """Serves float32 `values` from hr:0 on, and gives the port."""
    port = free_port()
    loop = asyncio.new_event_loop()

    async def start():
        registers = SimData(0, values=list(values), datatype=DataType.FLOAT32)
        server = ModbusTcpServer(SimDevice(1, registers), address=("127.0.0.1", port))
        await server.serve_forever(background=True)
        return server

    server = loop.run_until_complete(start())
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield port
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
