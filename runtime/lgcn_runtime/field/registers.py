"""Modbus addresses in both notations, and numbers as they lie in registers."""

import math
import re
import struct
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from lgcn_runtime.base.errors import InputError

LAST_ADDRESS = 0xFFFF

_FORMATS = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float16": "e",
    "float32": "f",
    "float64": "d",
}
TYPES = tuple(_FORMATS)

# A is the most significant byte. For each order: words reversed, bytes swapped within each word.
_ORDERS = {
    "ABCD": (False, False),
    "CDAB": (True, False),
    "BADC": (False, True),
    "DCBA": (True, True),
}
ORDERS = tuple(_ORDERS)


class Table(StrEnum):
    COILS = "co"
    DISCRETE_INPUTS = "di"
    INPUT_REGISTERS = "ir"
    HOLDING_REGISTERS = "hr"

    @property
    def holds_bits(self) -> bool:
        return self in (Table.COILS, Table.DISCRETE_INPUTS)


_BY_FIRST_DIGIT = dict(zip("0134", Table, strict=True))


class Span(NamedTuple):
    """Consecutive registers or bits, from a wire address."""

    table: Table
    start: int
    size: int

    @property
    def end(self) -> int:
        return self.start + self.size

    def overlaps(self, other: "Span") -> bool:
        return self.table == other.table and self.start < other.end and other.start < self.end

    def __str__(self) -> str:
        return f"{self.table}:{self.start}" + (f"-{self.end - 1}" if self.size > 1 else "")


def parse_address(text: str) -> tuple[Table, int]:
    """`hr:68` is a wire address, from 0; `40069` and `400069` are the same in manuals' notation."""
    spelled = text.strip().lower()
    if match := re.fullmatch(r"(co|di|ir|hr): *([0-9]{1,5}|0x[0-9a-f]{1,4})", spelled):
        table, address = Table(match[1]), int(match[2], 16 if "x" in match[2] else 10)
    elif match := re.fullmatch(r"([0134])([0-9]{4,5})", spelled):
        table, address = _BY_FIRST_DIGIT[match[1]], int(match[2]) - 1
        if address < 0:
            raise InputError(
                f"{text!r} does not exist: this notation counts from 1; "
                f'if the manual counts from 0, write "{table}:0"'
            )
    else:
        raise InputError(
            f'{text!r} is not an address; write a wire address such as "hr:68" (or ir:, co:, di:), '
            'or the same as manuals do, "40069"'
        )
    if address > LAST_ADDRESS:
        raise InputError(f"{text!r} is beyond the last wire address, {LAST_ADDRESS}")
    return table, address


def manual_notation(table: Table, address: int) -> str:
    digit = next(digit for digit, known in _BY_FIRST_DIGIT.items() if known == table)
    return f"{digit}{address + 1:04}"


def register_count(kind: str) -> int:
    return struct.calcsize(">" + _FORMATS[kind]) // 2


def integer_range(kind: str) -> tuple[int, int]:
    values = 1 << 16 * register_count(kind)
    return (0, values - 1) if kind.startswith("u") else (-values // 2, values // 2 - 1)


def is_float(kind: str) -> bool:
    return kind.startswith("float")


def decode(words: Sequence[int], kind: str, order: str) -> float:
    """The number in `words`; an exact `int` for the integer types."""
    reverse, swap = _ORDERS[order]
    data = struct.pack(f"{'<' if swap else '>'}{len(words)}H", *(words[::-1] if reverse else words))
    number: float = struct.unpack(">" + _FORMATS[kind], data)[0]
    return number


def encode(number: float, kind: str, order: str) -> list[int]:
    """The registers for a number that `fit` returned."""
    reverse, swap = _ORDERS[order]
    data = struct.pack(">" + _FORMATS[kind], number)
    words = list(struct.unpack(f"{'<' if swap else '>'}{len(data) // 2}H", data))
    return words[::-1] if reverse else words


def fit(number: float, kind: str) -> float:
    """The nearest number of that type; `OverflowError` if it is out of the type's reach.

    NaN stands for "no value". An integer has no NaN, so it becomes the extreme that no
    measurement is likely to have: the lowest if signed, else the highest.
    """
    if is_float(kind):
        layout = ">" + _FORMATS[kind]
        return float(struct.unpack(layout, struct.pack(layout, number))[0])
    low, high = integer_range(kind)
    if math.isnan(number):
        return low or high
    if not low <= round(number) <= high:
        raise OverflowError
    return round(number)
