"""The PLC's Modbus side. pymodbus does the frames; its server cannot be made to misbehave."""

import asyncio
import logging
import math
from collections.abc import Sequence

from pymodbus import ModbusException
from pymodbus.constants import ExcCodes
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsResponse, ReadDiscreteInputsResponse
from pymodbus.pdu.register_message import (
    ReadHoldingRegistersResponse,
    ReadInputRegistersResponse,
    WriteMultipleRegistersResponse,
    WriteSingleRegisterResponse,
)

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.field import registers
from lgcn_runtime.field.planning import MAX_REGISTERS
from lgcn_sim.plc import Plc, check_value
from lgcn_sim.points import POINTS, SCRATCH, SERVICE_UNIT, WRITABLE, Fault
from lgcn_sim.process import TAGS

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_READ_BYTES = 512
_TENTHS = 10  # input registers hold the tags as int16, in tenths
_READ_COILS, _READ_DISCRETE_INPUTS, _READ_HOLDING, _READ_INPUTS = 1, 2, 3, 4
_WRITE_ONE, _WRITE_MANY = 6, 16
_WRITABLE_AT = {POINTS[name].address: POINTS[name] for name in WRITABLE}


class _RefusedError(Exception):
    def __init__(self, code: ExcCodes) -> None:
        self.code = code


class ModbusServer:
    """Answers as any unit. With `rtu`, frames are those of a serial line behind a converter."""

    def __init__(self, plc: Plc, rtu: bool = False) -> None:
        self._plc = plc
        self._framer = (FramerRTU if rtu else FramerSocket)(DecodePDU(True))
        self._scratch = dict.fromkeys(SCRATCH, 0)

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        buffer = b""
        while data := await reader.read(_READ_BYTES):
            buffer = (buffer + data)[-2 * _READ_BYTES :]
            while buffer:
                try:
                    used, request = self._framer.handleFrame(buffer, 0, 0)
                except ModbusException:
                    return
                buffer = buffer[used:]
                if not request:
                    break
                fault = Fault.NONE if request.dev_id == SERVICE_UNIT else self._plc.fault
                if fault in (Fault.DROP, Fault.RESTART):
                    return
                if fault != Fault.SILENCE:
                    frame = self._frame(request, fault)
                    if fault == Fault.LATE:
                        await asyncio.sleep(self._plc.schedule.late_by)
                    writer.write(frame)
                    await writer.drain()

    def _frame(self, request: ModbusPDU, fault: Fault) -> bytes:
        try:
            reply = self._reply(request, fault)
        except _RefusedError as refusal:
            reply = ExceptionResponse(request.function_code, refusal.code)
        reply.dev_id, reply.transaction_id = request.dev_id, request.transaction_id
        return self._framer.buildFrame(reply)

    def _reply(self, request: ModbusPDU, fault: Fault) -> ModbusPDU:
        function, values = request.function_code, self._plc.values
        if fault == Fault.EXCEPTION:
            raise _RefusedError(ExcCodes.DEVICE_FAILURE)
        if function == _READ_HOLDING:
            return ReadHoldingRegistersResponse(registers=_slice(self._holding(), request, fault))
        if function == _READ_INPUTS:
            return ReadInputRegistersResponse(registers=_slice(self._inputs(), request, fault))
        if function in (_READ_COILS, _READ_DISCRETE_INPUTS):
            flags = {0: int(values["running"]), 1: int(values["interlock"])}
            bits = [bool(flag) for flag in _slice(flags, request, fault)]
            if function == _READ_COILS:
                return ReadCoilsResponse(bits=bits)
            return ReadDiscreteInputsResponse(bits=bits)
        if function not in (_WRITE_ONE, _WRITE_MANY):
            raise _RefusedError(ExcCodes.ILLEGAL_FUNCTION)
        self._write(request.address, request.registers)
        if function == _WRITE_ONE:
            return WriteSingleRegisterResponse(address=request.address, registers=request.registers)
        return WriteMultipleRegistersResponse(address=request.address, count=len(request.registers))

    def _holding(self) -> dict[int, int]:
        table = dict(self._scratch)
        for point in POINTS.values():
            words = registers.encode(self._plc.values[point.name], point.type, "ABCD")
            table.update(enumerate(words, point.address))
        return table

    def _inputs(self) -> dict[int, int]:
        table = {}
        for tag in TAGS:
            tenths = _TENTHS * self._plc.values[tag.name]
            number = registers.fit(tenths if abs(tenths) < 2**15 - 1 else math.nan, "int16")
            (table[POINTS[tag.name].address],) = registers.encode(number, "int16", "ABCD")
        return table

    def _write(self, address: int, words: Sequence[int]) -> None:
        """All or nothing, and only whole points."""
        if address in SCRATCH and address + len(words) <= SCRATCH.stop:
            self._scratch.update(enumerate(words, address))
            return
        changes = {}
        while words:
            point = _WRITABLE_AT.get(address)
            if not point or len(words) < (size := registers.register_count(point.type)):
                raise _RefusedError(ExcCodes.ILLEGAL_ADDRESS)
            changes[point.name] = registers.decode(words[:size], point.type, "ABCD")
            try:
                check_value(point.name, changes[point.name])
            except InputError:
                raise _RefusedError(ExcCodes.ILLEGAL_VALUE) from None
            address, words = address + size, words[size:]
        for name, value in changes.items():
            self._plc.write(name, value)


def _slice(table: dict[int, int], request: ModbusPDU, fault: Fault) -> list[int]:
    """Unused addresses within the map read as 0, unless the map has holes."""
    if not 1 <= request.count <= MAX_REGISTERS:
        raise _RefusedError(ExcCodes.ILLEGAL_VALUE)
    addresses = range(request.address, request.address + request.count)
    holes = fault == Fault.HOLES and any(address not in table for address in addresses)
    if holes or addresses.stop > SCRATCH.stop:
        raise _RefusedError(ExcCodes.ILLEGAL_ADDRESS)
    values = [table.get(address, 0) for address in addresses]
    return values[:-1] if fault == Fault.SHORT else values
