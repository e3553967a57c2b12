"""Reads and writes the tags of one Modbus unit."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsRequest, ReadDiscreteInputsRequest
from pymodbus.pdu.register_message import (
    ReadHoldingRegistersRequest,
    ReadInputRegistersRequest,
    WriteMultipleRegistersRequest,
    WriteSingleRegisterRequest,
)

from lgcn_runtime.base.records import Reading
from lgcn_runtime.field import registers
from lgcn_runtime.field.driver import NO_ANSWER, SourceError, WriteError
from lgcn_runtime.field.modbus_link import ConnectionLostError, Link
from lgcn_runtime.field.planning import Block, best_cut, plan_reads
from lgcn_runtime.field.registers import Span, Table
from lgcn_runtime.field.sources import ModbusSource
from lgcn_runtime.field.tags import Blank, ModbusTag, bad

_log = logging.getLogger(__name__)

_READS: dict[Table, Callable[..., ModbusPDU]] = {
    Table.COILS: ReadCoilsRequest,
    Table.DISCRETE_INPUTS: ReadDiscreteInputsRequest,
    Table.HOLDING_REGISTERS: ReadHoldingRegistersRequest,
    Table.INPUT_REGISTERS: ReadInputRegistersRequest,
}
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    5: "still working",
    6: "device busy",
    10: "the gateway has no path to the unit",
    11: "the unit does not answer the gateway",
}
_ILLEGAL_FUNCTION = 1
_MAY_BE_A_HOLE = (2, 3, 4)  # devices differ in how they refuse a range
_UNIT_IS_AWAY = (10, 11)
_CUTS_KEPT = 600.0  # s; a refusal may have been a passing fault, so merging is tried again
# Regaining step takes two replies within two timeouts. Unanswered requests are kept further
# apart than that (their own timeout and this rest), so that their late replies cannot be those two.
_RTU_REST = 1.5  # timeouts
_MOST_OLD_REPLIES = 5  # timeouts' worth; beyond that it is another master's traffic

_Contents = dict[Span, Sequence[int] | Reading]  # what a span holds, or why that is not known


class ModbusDriver:
    def __init__(self, source: ModbusSource, link: Link) -> None:
        self._source = source
        self._link = link
        self._cuts: set[Span] = set()
        self._cuts_expire = 0.0
        self._rest_ends = 0.0
        link.timeouts += source.timeout

    @property
    def hold(self) -> float:
        """On a shared bus a poll may first have to wait for every other unit to time out."""
        return self._link.timeouts

    def locate(self, tag: ModbusTag) -> str:
        return f"{tag} ({registers.manual_notation(tag.span.table, tag.span.start)})"

    async def read(self, tags: Collection[ModbusTag]) -> dict[ModbusTag, Reading]:
        if time.monotonic() > self._cuts_expire:
            self._cuts.clear()
            self._cuts_expire = time.monotonic() + _CUTS_KEPT
        contents: _Contents = {}
        await self._fetch([tag.span for tag in tags], contents)
        return {tag: _reading(tag, contents[tag.span]) for tag in tags}

    async def write(self, tag: ModbusTag, value: float | Blank) -> None:
        try:
            words = registers.encode(tag.raw(value, tag.type), tag.type, tag.order)
        except OverflowError:
            raise WriteError(
                f"the value does not fit in {tag.type}; change scale or type"
            ) from None
        unit, address = self._source.unit, tag.span.start
        reply = await self._ask(
            WriteMultipleRegistersRequest(dev_id=unit, address=address, registers=words), tag.span
        )
        if reply.exception_code == _ILLEGAL_FUNCTION and len(words) == 1:
            reply = await self._ask(
                WriteSingleRegisterRequest(dev_id=unit, address=address, registers=words), tag.span
            )
        if reply.isError():
            raise WriteError(_refusal(reply))
        if reply.address != address:
            raise self._wrong_reply("the reply does not belong to the request")

    async def close(self) -> None:
        self._link.close()

    async def _fetch(self, spans: Sequence[Span], contents: _Contents) -> None:
        source = self._source
        for block in plan_reads(spans, source.max_registers, source.max_gap, self._cuts):
            reply = await self._ask(self._read_request(block.span), block.span)
            if not reply.isError():
                contents.update(self._unpack(block, reply))
            elif reply.exception_code in _MAY_BE_A_HOLE and len(block.parts) > 1:
                _log.debug("%s was refused, and is read in parts from now on", block.span)
                self._cuts.add(best_cut(block))
                await self._fetch(block.parts, contents)
            else:
                contents.update(dict.fromkeys(block.parts, bad(_refusal(reply))))

    def _read_request(self, span: Span) -> ModbusPDU:
        return _READS[span.table](dev_id=self._source.unit, address=span.start, count=span.size)

    def _unpack(self, block: Block, reply: ModbusPDU) -> _Contents:
        table, start, size = block.span
        values = reply.bits if table.holds_bits else reply.registers
        if len(values) != (-(-size // 8) * 8 if table.holds_bits else size):  # bits fill bytes
            raise self._wrong_reply("the reply has the wrong length")
        return {part: values[part.start - start : part.end - start] for part in block.parts}

    def _wrong_reply(self, reason: str) -> SourceError:
        self._link.distrust(self._source.unit)
        return SourceError(reason)

    async def _ask(self, request: ModbusPDU, span: Span) -> ModbusPDU:
        if time.monotonic() < self._rest_ends:
            raise SourceError(NO_ANSWER)
        with suppress(ConnectionLostError):  # gateways close idle connections; try a new one
            return await self._ask_once(request, span)
        return await self._ask_once(request, span)

    async def _exchange(self, request: ModbusPDU, *, last: bool = False) -> ModbusPDU:
        try:
            return await self._link.exchange(request, self._source.timeout, last=last)
        except SourceError as error:
            # The reply to a write cannot be taken for a value, so it needs no rest.
            if self._link.rtu and str(error) == NO_ANSWER and not request.registers:
                self._rest_ends = time.monotonic() + _RTU_REST * self._source.timeout
            raise

    async def _ask_once(self, request: ModbusPDU, span: Span) -> ModbusPDU:
        if self._source.unit in self._link.out_of_step:
            await self._regain_step(span)
        reply = await self._exchange(request)
        if reply.exception_code in _UNIT_IS_AWAY:
            raise SourceError(_refusal(reply))
        return reply

    async def _regain_step(self, span: Span) -> None:
        """Ask, discard the reply, which may be an old one, and wait until the unit falls silent."""
        link, unit, timeout = self._link, self._source.unit, self._source.timeout
        await self._exchange(self._read_request(span), last=True)
        loop = asyncio.get_running_loop()
        give_up = loop.time() + _MOST_OLD_REPLIES * timeout
        while (left := link.heard[unit] + timeout - loop.time()) > 0:
            if loop.time() > give_up:
                raise SourceError("replies come that were not asked for; is there a second master?")
            await asyncio.sleep(left)
        link.out_of_step.discard(unit)


def _reading(tag: ModbusTag, content: Sequence[int] | Reading) -> Reading:
    if isinstance(content, Reading):
        return content
    raw = registers.decode(content, tag.type, tag.order)
    if tag.bit is None or float(raw) in tag.sentinels:
        return tag.reading(raw)
    return Reading(tag.scaled(int(raw) >> tag.bit & 1))


def _refusal(reply: ModbusPDU) -> str:
    code = reply.exception_code
    return f"Modbus exception {code:02X}" + (
        f", {_EXCEPTIONS[code]}" if code in _EXCEPTIONS else ""
    )
