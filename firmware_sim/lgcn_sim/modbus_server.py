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
from lgcn_sim.plc import Controller, check_value
from lgcn_sim.points import POINTS, SERVICE_UNIT, WRITABLE, Fault, Point

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_READ_BYTES = 512
_TENTHS = 10  # input registers hold the tags as int16, in tenths
_READ_COILS, _READ_DISCRETE_INPUTS, _READ_HOLDING, _READ_INPUTS = 1, 2, 3, 4
_WRITE_ONE, _WRITE_MANY = 6, 16
_DEAF_FOR, _PAUSE = 0.5, 0.04  # s, of the faults `slow-start` and `pause`
_SMALL_READ = 4  # registers
_HOLEY = (Fault.HOLES, Fault.GARBLED_HOLES, Fault.SILENT_HOLES)


class _RefusedError(Exception):
    def __init__(self, code: ExcCodes) -> None:
        self.code = code


class ModbusServer:
    """Answers as any unit. With `rtu`, frames are those of a serial line behind a converter."""

    def __init__(self, plc: Controller, rtu: bool = False) -> None:
        self._plc = plc
        self._rtu = rtu
        self._framer = (FramerRTU if rtu else FramerSocket)(DecodePDU(True))
        self._scratch = dict.fromkeys(plc.scratch, 0)
        self._clients: list[asyncio.StreamWriter] = []  # in the order of their first requests
        self._replied = -math.inf
        self._held: ModbusPDU | None = None  # by the gateway of the fault `restamp`

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clock = asyncio.get_running_loop().time
        buffer, opened = b"", clock()
        while data := await reader.read(_READ_BYTES):
            buffer = (buffer + data)[-2 * _READ_BYTES :]
            while buffer:
                try:
                    used, request = self._framer.handleFrame(buffer, 0, 0)
                except ModbusException:
                    return
                asked, buffer = buffer[:used], buffer[used:]
                if not request:
                    break
                if request.dev_id == SERVICE_UNIT:
                    writer.write(self._frame(request, Fault.NONE))
                    continue
                fault = self._plc.fault
                if self._hangs_up(writer, fault):
                    return
                if self._ignores(request, fault, clock() - opened, clock() - self._replied):
                    continue
                frame = self._frame(request, fault)
                if fault == Fault.LATE:
                    await asyncio.sleep(self._plc.schedule.late_by)
                writer.write({Fault.ECHO: asked, Fault.NOISE: b"\0"}.get(fault, b"") + frame)
                self._replied = clock()
                await writer.drain()

    def _hangs_up(self, writer: asyncio.StreamWriter, fault: Fault) -> bool:
        self._clients = [
            each for each in dict.fromkeys([*self._clients, writer]) if not each.is_closing()
        ]
        is_second = fault == Fault.ONE_CONNECTION and self._clients[:1] != [writer]
        return is_second or fault in (Fault.DROP, Fault.RESTART)

    def _ignores(self, request: ModbusPDU, fault: Fault, connected: float, paused: float) -> bool:
        return {
            Fault.SILENCE: True,
            Fault.SLOW_START: connected < _DEAF_FOR,
            Fault.PAUSE: paused < _PAUSE,
            Fault.SINGLE_WRITES: request.function_code == _WRITE_MANY,
        }.get(fault, False)

    def _frame(self, request: ModbusPDU, fault: Fault) -> bytes:
        reply: ModbusPDU | None
        try:
            reply = self._reply(request, fault)
        except _RefusedError as refusal:
            reply = ExceptionResponse(request.function_code, refusal.code)
            if fault == Fault.SILENT_HOLES:
                reply = None
        if fault == Fault.RESTAMP:
            reply, self._held = self._held, reply
        else:
            self._held = None
        if not reply:
            return b""
        reply.dev_id = 0 if fault == Fault.UNIT_ZERO else request.dev_id
        reply.transaction_id = request.transaction_id
        frame = self._framer.buildFrame(reply)
        if fault == Fault.GARBLED_HOLES and reply.isError():
            if self._rtu:
                return self._framer.encode(frame[1:-2] + b"\0", reply.dev_id, 0)
            return frame[:5] + b"\6" + frame[6:]  # the request's length, left as it was
        return frame

    def _reply(self, request: ModbusPDU, fault: Fault) -> ModbusPDU:
        function, values = request.function_code, self._plc.values
        end = self._plc.scratch.stop
        if fault == Fault.EXCEPTION:
            raise _RefusedError(ExcCodes.DEVICE_FAILURE)
        if function == _READ_HOLDING:
            return ReadHoldingRegistersResponse(
                registers=_slice(self._holding(request.dev_id), request, fault, end)
            )
        if function == _READ_INPUTS:
            return ReadInputRegistersResponse(registers=_slice(self._inputs(), request, fault, end))
        if function in (_READ_COILS, _READ_DISCRETE_INPUTS):
            flags = {0: int(values.get("running", 1)), 1: int(values.get("interlock", 0))}
            bits = [bool(flag) for flag in _slice(flags, request, fault, end)]
            if function == _READ_COILS:
                return ReadCoilsResponse(bits=bits)
            return ReadDiscreteInputsResponse(bits=bits)
        if function not in (_WRITE_ONE, _WRITE_MANY):
            raise _RefusedError(ExcCodes.ILLEGAL_FUNCTION)
        self._write(request.dev_id, request.address, request.registers)
        if function == _WRITE_ONE:
            return WriteSingleRegisterResponse(address=request.address, registers=request.registers)
        return WriteMultipleRegistersResponse(address=request.address, count=len(request.registers))

    def _points(self, unit: int) -> list[Point]:
        """The fault's register is always to be found at the service unit."""
        return [*self._plc.points.values(), *[POINTS["fault"]] * (unit == SERVICE_UNIT)]

    def _holding(self, unit: int) -> dict[int, int]:
        table = dict(self._scratch)
        for point in self._points(unit):
            words = registers.encode(self._plc.values[point.name], point.type, "ABCD")
            table.update(enumerate(words, point.address))
        return table

    def _inputs(self) -> dict[int, int]:
        table = {}
        for name in self._plc.tags:
            tenths = _TENTHS * self._plc.values[name]
            number = registers.fit(tenths if abs(tenths) < 2**15 - 1 else math.nan, "int16")
            (table[self._plc.points[name].address],) = registers.encode(number, "int16", "ABCD")
        return table

    def _write(self, unit: int, address: int, words: Sequence[int]) -> None:
        """All or nothing, and only whole points."""
        if address in self._plc.scratch and address + len(words) <= self._plc.scratch.stop:
            self._scratch.update(enumerate(words, address))
            return
        changes = {}
        writable = {point.address: point for point in self._points(unit) if point.name in WRITABLE}
        while words:
            point = writable.get(address)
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


def _slice(table: dict[int, int], request: ModbusPDU, fault: Fault, end: int) -> list[int]:
    """Unused addresses within the map read as 0, unless the map has holes."""
    if not 1 <= request.count <= (_SMALL_READ if fault == Fault.SMALL_READS else MAX_REGISTERS):
        raise _RefusedError(ExcCodes.ILLEGAL_VALUE)
    addresses = range(request.address, request.address + request.count)
    holes = fault in _HOLEY and any(address not in table for address in addresses)
    if holes or addresses.stop > end:
        raise _RefusedError(ExcCodes.ILLEGAL_ADDRESS)
    values = [table.get(address, 0) for address in addresses]
    return values[:-1] if fault == Fault.SHORT else values
