"""The one connection to an address, or a serial line, on which its units take turns.

pymodbus's client is not used: it takes a late reply for the answer to the next request, sits out
the timeout on a closed socket, and hides why it could not connect.
"""

import asyncio
import math
from collections import deque
from contextlib import AsyncExitStack
from dataclasses import dataclass, field

from lgcn_runtime.field.driver import NO_ANSWER
from lgcn_runtime.field.modbus.frames import Frame, Framing, Request, exception_code
from lgcn_runtime.field.modbus.ledger import MAY_YET_ANSWER, Ledger, Verdict
from lgcn_runtime.field.modbus.ports import open_port
from lgcn_runtime.field.modbus.waits import Wait
from lgcn_runtime.field.sources import Host, SerialPort

WRONG_LENGTH, CLOSED = "the reply has the wrong length", "the connection was closed"
BUSY = 6  # an exception code

_PAUSES = (0.05, 0.125, 0.3, 0.6, 1.2, 2.5)  # s
_CONNECT_DELAYS = (1.0, 2.5, 5.0)  # s
_NO_BUS_ADDRESS = (0, 255)  # some devices sign every reply with one of these
_LOOK_EVERY = 0.02  # s; long enough for all the polls of one scan to reach the bus
_FRAME_GAP_BITS = 3.5 * 11  # the silence that ends an RTU frame
_SHORTEST_FRAME_GAP = 0.00175  # s; the standard's fixed value above 19200 baud
_LINGER, _SHORTEST_LINGER = 1.5, 0.002  # times the usual time to reply, and s more
_TIMES_KEPT = 9
_LAST_TRANSACTION = 65000
_BY_STRENGTH = (None, Verdict.LOOKALIKE, Verdict.UNCHANGED, Verdict.EITHER, Verdict.ANSWER)


@dataclass
class Exchange:
    """A request, and what came of it: a reply with its verdict, or a problem."""

    request: Request
    is_first: bool = False  # on its connection
    is_ignored: bool = True  # whether the unit has sent nothing at all since
    has_rival: bool = False  # whether a reply like its own was owed to another request
    transaction: int = 0
    sent: float = math.nan
    paused: float = math.nan  # from the last reply on the line until it was sent
    reply: bytes = b""
    verdict: Verdict | None = None
    problem: str = ""
    hint: str = ""  # what was heard instead of the reply
    done: asyncio.Future[None] = field(default_factory=asyncio.Future)

    def end(self, problem: str = "") -> None:
        if not self.done.done():
            self.problem = "" if self.verdict else problem
            self.done.set_result(None)


class Link:
    def __init__(self, place: Host | SerialPort, rtu: bool) -> None:
        self.place = place
        self.timeouts = 0.0  # of all the sources on the link, added up
        self.pause, self.connect_delay = Wait(_PAUSES, tries=2), Wait(_CONNECT_DELAYS, tries=1)
        self.ledgers: dict[int, Ledger] = {}  # of the units that are asked
        self.heard = -math.inf  # when the last reply came
        self.can_connect = True  # as of the last attempt
        self._rtu = rtu
        self._framing = Framing(rtu)
        self._turn = asyncio.Lock()
        self._transport: asyncio.Transport | None = None
        self._receiver: _Receiver | None = None
        self._unused_since: float | None = None  # while the connection has carried no request
        self._timed_out = -math.inf
        self._reply_times: deque[float] = deque(maxlen=_TIMES_KEPT)
        self._transaction = 0
        self._waiting: dict[int, Exchange] = {}

    @property
    def _reply_time(self) -> float:
        """The median, which neither an early copy nor one late reply can move."""
        times = sorted(self._reply_times)
        return times[len(times) // 2] if times else 0.0

    async def exchange(
        self, unit: int, request: Request, timeout: float, *, failing: bool = False
    ) -> Exchange:
        """One at a time for each unit. `SourceError` if there is no connection to be had."""
        loop, ledger, exchange = asyncio.get_running_loop(), self.ledgers[unit], Exchange(request)
        async with AsyncExitStack() as turn:
            await turn.enter_async_context(self._turn)
            transport = self._transport or await self._open(timeout)
            await self._wait_until_ready()
            if transport is not self._transport:
                exchange.end(CLOSED)
                return exchange
            exchange.paused, opened = loop.time() - self.heard, self._unused_since
            self._send(transport, unit, exchange)
            overlaps = not self._rtu and (failing or self.heard < self._timed_out)
            try:
                if overlaps:
                    # TCP can carry several requests, so a dead unit need not hold up the others.
                    share = min(timeout, _LOOK_EVERY + 2 * self._reply_time)
                    await asyncio.wait([exchange.done], timeout=share)
                    if overlaps := not exchange.done.done():
                        self._warn_the_others(unit, request)
                        await turn.aclose()
                if not exchange.done.done():
                    # Unlike a timeout block, this keeps a reply that came while we were busy.
                    left = exchange.sent + timeout - loop.time()
                    await asyncio.wait([exchange.done], timeout=left)
            finally:
                del self._waiting[unit]
                if exchange.verdict in (None, Verdict.EITHER):
                    ledger.owe(request, loop.time())
                    if not overlaps:
                        self._warn_the_others(unit, request)
            if not exchange.verdict and not exchange.problem:
                self._time_out(exchange, failing)
        if exchange.verdict in (Verdict.ANSWER, Verdict.UNCHANGED):
            ledger.record(request, exchange.reply)
        if exchange.verdict and exception_code(exchange.reply) is None:
            self.pause.worked(exchange.paused)
            if opened is not None:
                self.connect_delay.worked(exchange.sent - opened)
        return exchange

    async def give_way(self, quiet: float, longest: float) -> None:
        """Wait until the other units have been read, and the line has been `quiet` for so long."""
        loop = asyncio.get_running_loop()
        end = loop.time() + longest
        while len(self.ledgers) > 1 and loop.time() < end:
            await asyncio.sleep(min(_LOOK_EVERY, longest / 10))
            if not self._turn.locked() and loop.time() - self.heard >= quiet:
                return

    def close(self) -> None:
        transport, self._transport, self._receiver = self._transport, None, None
        if transport:
            transport.abort()
        self._framing.drop_partial()
        for exchange in self._waiting.values():
            exchange.end(CLOSED)

    def received(self, receiver: "_Receiver", data: bytes | None) -> None:
        """Bytes from the line, or None when it has closed."""
        if receiver is not self._receiver:
            return
        if data is None:
            self.close()
            return
        awaited = [bytes([unit]) + each.request.head for unit, each in self._waiting.items()]
        for frame in self._framing.replies(data, awaited):
            self._deliver(frame)

    async def _open(self, timeout: float) -> asyncio.Transport:
        receiver = self._receiver = _Receiver(self)
        self.can_connect = False
        transport = await open_port(self.place, receiver, timeout)
        self.can_connect = True
        if self._receiver is receiver:
            self._transport, self._unused_since = transport, asyncio.get_running_loop().time()
        else:
            transport.abort()
        return transport

    async def _wait_until_ready(self) -> None:
        pause = self.pause.seconds
        if isinstance(self.place, SerialPort):
            pause = max(pause, _FRAME_GAP_BITS / self.place.baud, _SHORTEST_FRAME_GAP)
        ready = self.heard + pause
        if self._unused_since is not None:
            ready = max(ready, self._unused_since + self.connect_delay.seconds)
        if (left := ready - asyncio.get_running_loop().time()) > 0:
            await asyncio.sleep(left)

    def _send(self, transport: asyncio.Transport, unit: int, exchange: Exchange) -> None:
        if not self._rtu:
            exchange.transaction = self._transaction = self._transaction % _LAST_TRANSACTION + 1
        transport.write(self._framing.frame(unit, exchange.transaction, exchange.request))
        exchange.is_first, self._unused_since = self._unused_since is not None, None
        exchange.sent = asyncio.get_running_loop().time()
        request, owed = exchange.request, self.ledgers[unit].owed
        exchange.has_rival = any(r.head == request.head and r is not request for r in owed)
        self._waiting[unit] = exchange

    def _warn_the_others(self, unit: int, request: Request) -> None:
        """A gateway may pass a late reply on under the unit id of the moment, too."""
        for other, ledger in () if self._rtu else self.ledgers.items():
            if other != unit:
                ledger.owe(request, asyncio.get_running_loop().time())

    def _time_out(self, exchange: Exchange, failing: bool) -> None:
        """A new connection revives a converter that has rebooted; one dead unit needs none."""
        if not self._waiting:
            self._framing.drop_partial()
        noise = "the reply is not valid Modbus" if self._framing.noisy else ""
        exchange.end(exchange.hint or noise or NO_ANSWER)
        if exchange.is_ignored:
            self.pause.ignored()
        if not self._waiting and not (failing and self.heard > self._timed_out):
            self.close()
        self._timed_out = asyncio.get_running_loop().time()

    def _deliver(self, frame: Frame) -> None:
        loop, unit = asyncio.get_running_loop(), frame.unit
        now = self.heard = loop.time()
        if unit in _NO_BUS_ADDRESS and len(self.ledgers) == 1:
            (unit,) = self.ledgers
        exchange = self._waiting.get(unit)
        if unit not in self.ledgers:
            for asked, other in self._waiting.items():
                other.hint = f"unit {unit} answers in place of unit {asked}"
            return
        if exchange and exception_code(frame.pdu) not in (*MAY_YET_ANSWER, BUSY):
            exchange.is_ignored = False
        if exchange and frame.transaction not in (0, exchange.transaction):  # some always send 0
            exchange.hint, exchange = "the reply does not belong to the request", None
        if not exchange or exchange.done.done():
            self.ledgers[unit].judge(frame.pdu, None, now)
            return
        verdict = self.ledgers[unit].judge(frame.pdu, exchange.request, now)
        if verdict is Verdict.MISFIT:
            exchange.end(WRONG_LENGTH)
        elif verdict is Verdict.OTHER:
            exchange.hint = "the replies that come belong to earlier requests"
        elif _BY_STRENGTH.index(verdict) >= _BY_STRENGTH.index(exchange.verdict):
            exchange.verdict, exchange.reply = verdict, frame.pdu
            if verdict is not Verdict.LOOKALIKE:
                self._reply_times.append(now - exchange.sent)
            if verdict in (Verdict.ANSWER, Verdict.EITHER) or frame.transaction:
                exchange.end()
            else:  # if this is a copy, the true reply is close behind
                due = exchange.sent + _LINGER * self._reply_time
                loop.call_at(max(due, now) + _SHORTEST_LINGER, exchange.end)


class _Receiver(asyncio.Protocol):
    """Stands for one connection, so that the last words of an old one are told from the new."""

    def __init__(self, link: Link) -> None:
        self._link = link

    def data_received(self, data: bytes) -> None:
        self._link.received(self, data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._link.received(self, None)
