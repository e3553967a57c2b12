"""Opens a TCP connection or a serial port, or says why it cannot."""

import asyncio
import errno
import socket

from lgcn_runtime.field.driver import SourceError, connection_problem
from lgcn_runtime.field.sources import Host, SerialPort

_KEEPALIVE = 10  # s of idleness; keeps a firewall from forgetting the connection between scans


async def open_port(
    place: Host | SerialPort, receiver: asyncio.Protocol, timeout: float
) -> asyncio.Transport:
    try:
        if isinstance(place, SerialPort):
            return await _open_serial(place, receiver)
        async with asyncio.timeout(timeout):
            transport, _ = await asyncio.get_running_loop().create_connection(
                lambda: receiver, place.name, place.port
            )
        _keep_alive(transport.get_extra_info("socket"))
    except OSError as error:
        raise SourceError(connection_problem(error)) from None
    return transport


async def _open_serial(port: SerialPort, receiver: asyncio.Protocol) -> asyncio.Transport:
    from pymodbus.transport.serialtransport import create_serial_connection  # loads OpenSSL

    try:
        transport, _ = await create_serial_connection(
            asyncio.get_running_loop(),
            lambda: receiver,
            port.path,
            baudrate=port.baud,
            bytesize=8,
            parity=port.parity,
            stopbits=port.stop_bits,
        )
    except Exception as error:  # pyserial passes on errors of termios and others as they come
        raise SourceError(_serial_problem(error)) from None
    await asyncio.sleep(0)  # the transport starts reading on the loop's next turn
    return transport


def _serial_problem(error: Exception) -> str:
    """On Windows pyserial gives no number, but quotes the system's error in its text."""
    number, text = getattr(error, "errno", None), str(error)
    if number in (errno.EAGAIN, errno.EBUSY) or "PermissionError(" in text:
        return "another program has the serial port open"
    if number and isinstance(error, OSError):
        return connection_problem(error)
    if "FileNotFoundError(" in text:
        return "cannot connect: there is no such serial port"
    return "not a serial port, or it refuses this baud and parity"


def _keep_alive(connection: socket.socket) -> None:
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name in ("TCP_KEEPIDLE", "TCP_KEEPINTVL"):
        if option := getattr(socket, name, None):
            connection.setsockopt(socket.IPPROTO_TCP, option, _KEEPALIVE)
