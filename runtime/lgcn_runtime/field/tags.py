"""Where a value lies in the plant, and how its raw number becomes a reading."""

import base64
import math
import re
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import unquote

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.field.registers import Span, fit, integer_range, is_float

NO_VALUE, NOT_A_NUMBER = "no value", "not a number"

_NODE = re.compile(r"(?:nsu=(?P<uri>[^;]+);|ns=(?P<index>[0-9]{1,5});)?(?P<kind>[isgb])=(?P<id>.+)")


class NodeAddress(NamedTuple):
    namespace: str | int  # a URI, or an index in the server's table of them
    identifier: str | int | uuid.UUID | bytes

    def __str__(self) -> str:
        if isinstance(self.namespace, str):
            prefix = "nsu=" + self.namespace.replace("%", "%25").replace(";", "%3B") + ";"
        else:
            prefix = f"ns={self.namespace};" if self.namespace else ""
        if isinstance(self.identifier, bytes):
            return f"{prefix}b={base64.b64encode(self.identifier).decode()}"
        kind = {str: "s", int: "i", uuid.UUID: "g"}[type(self.identifier)]
        return f"{prefix}{kind}={self.identifier}"


class Blank(NamedTuple):
    """Written in place of a value: a number that cannot be taken for one from `low` to `high`."""

    wanted: float | None = None  # raw; the user's choice
    low: float = math.nan
    high: float = math.nan

    def could_pass(self, value: float) -> bool:
        width = self.high - self.low
        return self.low - width <= value <= self.high + width


@dataclass(frozen=True, kw_only=True)
class _Scaled:
    source: str
    scale: float = 1.0
    offset: float = 0.0
    sentinels: frozenset[float] = frozenset()

    def reading(self, raw: float) -> Reading:
        if float(raw) in self.sentinels:
            return bad(f"the source gives its no-value number, {raw:.10g}")
        value = self.scaled(raw)
        return Reading(value) if math.isfinite(value) else bad(NOT_A_NUMBER)

    def scaled(self, raw: float) -> float:
        return raw * self.scale + self.offset

    def raw(self, value: float | Blank, kind: str) -> float:
        """The number of that type to write; `OverflowError` if the value is out of its reach."""
        if not isinstance(value, Blank):
            return fit((value - self.offset) / self.scale, kind)
        marks = [fit(math.nan, kind), *(() if is_float(kind) else integer_range(kind))]
        if value.wanted is not None:
            with suppress(OverflowError):
                marks.insert(0, fit(value.wanted, kind))
        return next((mark for mark in marks if not value.could_pass(self.scaled(mark))), marks[0])


@dataclass(frozen=True, kw_only=True)
class ModbusTag(_Scaled):
    span: Span
    type: str = "uint16"
    order: str = "ABCD"
    bit: int | None = None

    def __str__(self) -> str:
        return str(self.span) + ("" if self.bit is None else f" bit {self.bit}")


@dataclass(frozen=True, kw_only=True)
class OpcUaTag(_Scaled):
    node: NodeAddress
    max_age: float = math.inf  # seconds, of the value's source time
    when_old: Quality = Quality.BAD
    index: int | None = None  # of an array's element
    is_time: bool = False  # seconds since 1970 by the server's clock, whatever the node's type

    def __str__(self) -> str:
        return str(self.node) + ("" if self.index is None else f" index {self.index}")


Tag = ModbusTag | OpcUaTag


def meaning(tag: Tag) -> str:
    """All that decides which number the tag gives. It is stored, so its form must not change."""
    scaling = f"* {float(tag.scale)!r} + {float(tag.offset)!r}"
    if isinstance(tag, ModbusTag):
        return f"{tag} {tag.type} {tag.order} {scaling}"
    # The index comes last, where no node's name can imitate it.
    return f"{tag.node} {scaling}" + ("" if tag.index is None else f" index {tag.index}")


def bad(reason: str) -> Reading:
    return Reading(math.nan, Quality.BAD, reason)


def parse_node(text: str) -> NodeAddress:
    """A node id as OPC UA writes it, such as `nsu=urn:example:mill;s=Current`."""
    try:
        if not (match := _NODE.fullmatch(text.lstrip())):
            raise ValueError
        identifier: str | int | uuid.UUID | bytes = match["id"]
        if match["kind"] == "i":
            identifier = int(match["id"])
            if not 0 <= identifier < 2**32:
                raise ValueError
        elif match["kind"] == "g":
            identifier = uuid.UUID(match["id"])
        elif match["kind"] == "b":
            identifier = base64.b64decode(match["id"], validate=True)
    except ValueError:
        raise InputError(
            f'{text!r} is not a node id; write it like "nsu=urn:example:mill;s=MillCurrent"'
        ) from None
    namespace = unquote(match["uri"]) if match["uri"] else int(match["index"] or 0)
    return NodeAddress(namespace, identifier)
