"""Reads and changes a running simulated PLC, through the unit that no fault touches."""

import contextlib
import logging
from collections.abc import Iterator

from pymodbus import ModbusException
from pymodbus.client import ModbusTcpClient
from pymodbus.framer import FramerType

from lgcn_runtime.base.errors import InputError, OperationError, suggestion
from lgcn_runtime.field import registers
from lgcn_sim.plc import AUTOMATIC, check_value
from lgcn_sim.points import POINTS, SERVICE_UNIT, WRITABLE

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_HOST = "127.0.0.1"  # fixed, so that a slip of the hand cannot write to a real PLC
_TIMEOUT = 10.0  # s; the PLC may be busy building its OPC UA server


def read_point(port: int, name: str) -> float:
    point = POINTS[name]
    with _connected(port, rtu=False) as client:
        count = registers.register_count(point.type)
        reply = client.read_holding_registers(point.address, count=count, device_id=SERVICE_UNIT)
        if reply.isError():
            raise ModbusException("refused")
        return registers.decode(reply.registers, point.type, "ABCD")


def set_points(port: int, rtu: bool = False, /, **changes: str | float) -> None:
    """Set points take a number or "auto"; `scenario` and `fault` take a name."""
    numbers = {name: _number(name, value) for name, value in changes.items()}
    with _connected(port, rtu) as client:
        for name, number in numbers.items():
            point = POINTS[name]
            words = registers.encode(number, point.type, "ABCD")
            if client.write_registers(point.address, words, device_id=SERVICE_UNIT).isError():
                raise ModbusException("refused")


def _number(name: str, value: str | float) -> float:
    if name not in WRITABLE:
        raise InputError(f"{name!r} cannot be set; {suggestion(name, WRITABLE)}")
    if choices := POINTS[name].choices:
        if value not in choices:
            names = map(str, choices)
            raise InputError(f"{name}: {value!r} is not known; {suggestion(str(value), names)}")
        return choices.index(value)
    try:
        number = AUTOMATIC if value == "auto" else float(value)
    except ValueError:
        raise InputError(f"{name}: {value!r} is neither a number nor auto") from None
    check_value(name, number)
    return number


@contextlib.contextmanager
def _connected(port: int, rtu: bool) -> Iterator[ModbusTcpClient]:
    framer = FramerType.RTU if rtu else FramerType.SOCKET
    client = ModbusTcpClient(_HOST, port=port, framer=framer, timeout=_TIMEOUT, retries=0)
    try:
        with client:
            yield client
    except (ModbusException, OSError):
        raise OperationError(
            f"no simulated PLC answers on port {port}; start one with: lgcn-sim plc"
        ) from None
