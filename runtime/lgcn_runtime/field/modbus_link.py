"""A Modbus connection or serial line, on which a reply is only ever matched to its own request.

pymodbus builds and parses the frames. Its client is not used: it takes a late reply for the answer
to the next request, sits out the timeout on a closed socket, and hides why it could not connect.
"""

import asyncio
import errno
import logging
import socket

from pymodbus import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

from lgcn_runtime.field.driver import NO_ANSWER, SourceError, connection_problem
from lgcn_runtime.field.sources import Host, SerialPort

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it reports each faulty frame

_KEEPALIVE = 10  # s of idleness; keeps a firewall from forgetting the connection between scans
_BUFFER_BYTES = 1024  # four of the longest frames; more than this without one is noise
_IDLE_CHECK = 0.02  # s; long enough for all the polls of one scan to reach the bus
_FRAME_GAP_BITS = 3.5 * 11  # the silence that ends an RTU frame
_SHORTEST_FRAME_GAP = 0.00175  # s; the standard's fixed value above 19200 baud


class ConnectionLostError(SourceError):
    def __init__(self) -> None:
        super().__init__("the connection was closed")


class Link:
    """Carries one request at a time. The units on a serial bus share one link."""

    def __init__(self, place: Host | SerialPort, rtu: bool) -> None:
        self.place = place
        self.rtu = rtu
        self.timeouts = 0.0  # of all the units on the link, added up
        self.heard: dict[int, float] = {}  # when each unit last sent anything
        self.out_of_step: set[int] = set()  # RTU units that may yet answer an old request
        self._framer = (FramerRTU if rtu else FramerSocket)(DecodePDU(False))
        self._turn = asyncio.Lock()
        self._transport: asyncio.Transport | None = None
        self._receiver: _Receiver | None = None
        self._buffer = b""
        self._transaction = 0
        self._waiting: tuple[ModbusPDU, asyncio.Future[ModbusPDU]] | None = None

    async def exchange(
        self, request: ModbusPDU, timeout: float, *, last: bool = False
    ) -> ModbusPDU:
        """The reply, which may be an exception reply. With `last`, others' requests go first."""
        if last:
            await self._give_way(timeout)
        async with self._turn:
            transport = self._transport or await self._open(timeout)
            if isinstance(self.place, SerialPort):
                await asyncio.sleep(max(_FRAME_GAP_BITS / self.place.baud, _SHORTEST_FRAME_GAP))
                if transport is not self._transport:
                    raise ConnectionLostError
            self._transaction = self._framer.next_transaction_id(self._transaction)
            request.transaction_id = self._transaction
            reply: asyncio.Future[ModbusPDU] = asyncio.get_running_loop().create_future()
            self._waiting, self._buffer = (request, reply), b""
            try:
                transport.write(self._framer.buildFrame(request))
                # Unlike a timeout block, this keeps a reply that came while the process was busy.
                await asyncio.wait([reply], timeout=timeout)
                if not reply.done():
                    raise SourceError(NO_ANSWER)
                return reply.result()
            except BaseException:
                self._waiting = None
                self.distrust(request.dev_id)
                raise
            finally:
                self._waiting = None

    def distrust(self, unit: int) -> None:
        """Make sure that a reply still on its way is not taken for a later one.

        A new connection settles that on TCP, and revives a converter that has rebooted. It does
        not empty a serial bus, even one behind a converter.
        """
        if self.rtu:
            self.out_of_step.add(unit)
        if not self._waiting:  # else another unit is using the link by now
            self.close()

    def close(self) -> None:
        transport, self._transport, self._receiver = self._transport, None, None
        if transport:
            transport.abort()
        self._fail(ConnectionLostError())

    async def _give_way(self, longest: float) -> None:
        """Wait for the bus to fall idle: a unit's next request follows its reply at once."""
        loop = asyncio.get_running_loop()
        end = loop.time() + longest
        while True:
            await asyncio.sleep(min(_IDLE_CHECK, longest / 10))
            if not self._turn.locked() or loop.time() > end:
                return

    async def _open(self, timeout: float) -> asyncio.Transport:
        loop, place = asyncio.get_running_loop(), self.place
        receiver = self._receiver = _Receiver(self)
        try:
            if isinstance(place, SerialPort):
                transport = await _open_serial(place, receiver)
            else:
                async with asyncio.timeout(timeout):
                    transport, _ = await loop.create_connection(
                        lambda: receiver, place.name, place.port
                    )
                _keep_alive(transport.get_extra_info("socket"))
        except OSError as error:
            raise SourceError(connection_problem(error)) from None
        if self._receiver is not receiver:
            transport.abort()
            raise ConnectionLostError
        self._transport = transport
        return transport

    def received(self, receiver: "_Receiver", data: bytes | None) -> None:
        """Bytes from the line, or None when it has closed."""
        if receiver is not self._receiver:
            return
        if data is None:
            self.close()
            return
        self._buffer = (self._buffer + data)[-_BUFFER_BYTES:]
        while self._buffer and self._receiver:
            try:
                used, reply = self._framer.handleFrame(self._buffer, 0, 0)
            except ModbusException:
                self._fail(SourceError("the reply is not valid Modbus"))
                self.close()
                return
            self._buffer = self._buffer[used:]
            if not reply:
                return
            self._deliver(reply)

    def _deliver(self, reply: ModbusPDU) -> None:
        self.heard[reply.dev_id] = asyncio.get_running_loop().time()
        if self._waiting and not self._waiting[1].done():
            request, future = self._waiting
            if (
                reply.dev_id == request.dev_id
                and reply.function_code & 0x7F == request.function_code
                and reply.transaction_id in (0, request.transaction_id)  # some peers always send 0
            ):
                future.set_result(reply)
                return
        if self.rtu:
            self.out_of_step.add(reply.dev_id)
        else:
            self._fail(SourceError("the reply does not belong to the request"))
            self.close()

    def _fail(self, error: SourceError) -> None:
        if self._waiting and not self._waiting[1].done():
            self._waiting[1].set_exception(error)


class _Receiver(asyncio.Protocol):
    """Stands for one connection, so that the last words of an old one are told from the new."""

    def __init__(self, link: Link) -> None:
        self._link = link

    def data_received(self, data: bytes) -> None:
        self._link.received(self, data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._link.received(self, None)


async def _open_serial(port: SerialPort, receiver: _Receiver) -> asyncio.Transport:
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
        number = getattr(error, "errno", None)
        if number in (errno.EAGAIN, errno.EBUSY):
            raise SourceError("another program has the serial port open") from None
        if number:
            raise
        raise SourceError("not a serial port, or it refuses this baud and parity") from None
    await asyncio.sleep(0)  # the transport starts reading on the loop's next turn
    return transport


def _keep_alive(connection: socket.socket) -> None:
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name in ("TCP_KEEPIDLE", "TCP_KEEPINTVL"):
        if option := getattr(socket, name, None):
            connection.setsockopt(socket.IPPROTO_TCP, option, _KEEPALIVE)
