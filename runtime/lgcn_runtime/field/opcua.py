"""Reads and writes the tags of one OPC UA server, by polling: a subscription can die unseen."""

import logging
import math
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from datetime import UTC, datetime
from typing import TypeVar

from asyncua import ua

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.base.text import one_line
from lgcn_runtime.field.driver import SourceError, WriteError
from lgcn_runtime.field.opcua_session import Session, contents, session_problem, status_name
from lgcn_runtime.field.sources import OpcUaSource
from lgcn_runtime.field.tags import NO_VALUE, Blank, NodeAddress, OpcUaTag, bad

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_Item = tuple[NodeAddress, ua.AttributeIds]

_VALUE = ua.AttributeIds.Value
_NAMESPACES = (ua.NodeId(ua.ObjectIds.Server_NamespaceArray), _VALUE)
_SERVER_TIME = (NodeAddress(0, ua.ObjectIds.Server_ServerStatus_CurrentTime), _VALUE)
_QUALITIES = (Quality.GOOD, Quality.UNCERTAIN, Quality.BAD, Quality.BAD)  # by the top two bits
_NO_TIME = datetime(1601, 1, 2, tzinfo=UTC)  # OPC UA sends "no time" as the start of 1601
_WRITABLE = {
    ua.VariantType.Int16: "int16",
    ua.VariantType.UInt16: "uint16",
    ua.VariantType.Int32: "int32",
    ua.VariantType.UInt32: "uint32",
    ua.VariantType.Int64: "int64",
    ua.VariantType.UInt64: "uint64",
    ua.VariantType.Float: "float32",
    ua.VariantType.Double: "float64",
}
_BY_DATA_TYPE = {ua.NodeId(ua.Int32(kind.value)): kind for kind in _WRITABLE}


class OpcUaDriver:
    def __init__(self, source: OpcUaSource) -> None:
        self.hold = source.timeout
        self._source = source
        self._session = Session(source)
        self._namespaces: list[str] = []
        self._first_uris: dict[int, str] = {}  # what each `ns=` index meant when it was first used
        self._stamps: dict[NodeAddress, tuple[datetime, float]] = {}  # and when each was first seen

    def locate(self, tag: OpcUaTag) -> str:
        """The form that the config does not use: by index for a URI, and by URI for an index."""
        namespace = tag.node.namespace
        if isinstance(namespace, int):
            return str(tag.node._replace(namespace=self._first_uris.get(namespace, namespace)))
        index = self._index(namespace)
        return str(tag.node if index is None else tag.node._replace(namespace=index))

    async def read(self, tags: Collection[OpcUaTag]) -> dict[OpcUaTag, Reading]:
        items = list({_SERVER_TIME, *((tag.node, _VALUE) for tag in tags)})
        values = await self._in_session(lambda: self._read(items))
        # Ages are taken on the server's clock, so that ours may be wrong or jump.
        now = contents(values[_SERVER_TIME])
        if not isinstance(now, datetime) or now < _NO_TIME:
            now = datetime.now(UTC)
        ages = {node: self._age(node, value, now) for (node, _), value in values.items()}
        return {
            tag: _reading(tag, values[tag.node, _VALUE], ages[tag.node])
            if tag.node in ages
            else bad(_no_namespace(tag.node))
            for tag in tags
        }

    async def write(self, tag: OpcUaTag, value: float | Blank) -> None:
        await self._in_session(lambda: self._write(tag, value))

    async def close(self) -> None:
        await self._session.close()

    async def _in_session(self, action: Callable[[], Awaitable[_Result]]) -> _Result:
        """A session that turns out to have ended is replaced at once, within the same scan."""
        while True:
            was_open = self._session.is_open
            try:
                if not was_open:
                    await self._session.open()
                return await action()
            except (OSError, ua.UaError) as error:
                self._session.abandon()
                if not was_open or isinstance(error, TimeoutError):
                    raise SourceError(session_problem(error)) from None

    async def _read(self, items: Sequence[_Item]) -> dict[_Item, ua.DataValue]:
        """Values of the items whose namespace the server has.

        The table of namespaces comes with every read. A download to the PLC can renumber them, with
        or without ending the session, and the old index then names another tag.
        """
        for _ in range(2):
            nodes = {item: node for item in items if (node := self._resolve(item[0]))}
            asked = [(node, attribute) for (_, attribute), node in nodes.items()]
            *values, table = await self._session.read([*asked, _NAMESPACES])
            namespaces = contents(table)
            if not isinstance(namespaces, list):
                raise SourceError("the server does not give its namespaces")
            if namespaces == self._namespaces:
                return dict(zip(nodes, values, strict=True))
            self._namespaces = namespaces
        raise SourceError("the server's namespaces keep changing")

    async def _write(self, tag: OpcUaTag, value: float | Blank) -> None:
        address = tag.node
        # Reading first also proves that the namespace index still means the same.
        of_type, of_value = (address, ua.AttributeIds.DataType), (address, _VALUE)
        found = await self._read([of_type, of_value])
        if not (node := self._resolve(address)):
            raise WriteError(_no_namespace(address))
        _refuse_bad(found[of_type].StatusCode)
        data_type, present = contents(found[of_type]), found[of_value].Value
        kind = _BY_DATA_TYPE.get(data_type) if isinstance(data_type, ua.NodeId) else None
        kind = kind or (present.VariantType if present else None)  # for subtypes, and "any number"
        if kind not in _WRITABLE:
            raise WriteError("the node must be an integer of 16 bits or more, a Float or a Double")
        try:
            number = tag.raw(value, _WRITABLE[kind])
        except OverflowError:
            raise WriteError(f"the value does not fit in {_WRITABLE[kind]}; change scale") from None
        _refuse_bad(await self._session.write(node, ua.Variant(number, kind)))

    def _age(self, node: NodeAddress, value: ua.DataValue, now: datetime) -> float:
        """At least as long as we have seen this source time: the server's clock can stop too."""
        stamp = value.SourceTimestamp
        if not stamp or stamp < _NO_TIME:
            return 0.0
        if node not in self._stamps or self._stamps[node][0] != stamp:
            self._stamps[node] = stamp, time.monotonic()
        return max((now - stamp).total_seconds(), time.monotonic() - self._stamps[node][1])

    def _resolve(self, address: NodeAddress) -> ua.NodeId | None:
        index = self._index(address.namespace)
        return None if index is None else ua.NodeId(address.identifier, index)

    def _index(self, namespace: str | int) -> int | None:
        if namespace == 0:
            return 0
        if isinstance(namespace, int):
            if namespace not in self._first_uris and namespace < len(self._namespaces):
                uri = self._first_uris[namespace] = self._namespaces[namespace]
                advice = f"write nsu={uri} for ns={namespace}, which a download can renumber"
                _log.warning(one_line(f"source {self._source.name}: {advice}"))
            namespace = self._first_uris.get(namespace, namespace)
        return self._namespaces.index(namespace) if namespace in self._namespaces else None


def _reading(tag: OpcUaTag, value: ua.DataValue, age: float) -> Reading:
    code = value.StatusCode.value if value.StatusCode else 0
    quality, raw = _QUALITIES[code >> 30], contents(value)
    if quality is Quality.BAD:
        return bad(status_name(code))
    if isinstance(raw, datetime):
        raw = raw.timestamp() if raw > _NO_TIME else None
    if not isinstance(raw, int | float):
        return bad(NO_VALUE if raw is None else "not a single number")
    reading = tag.reading(raw)
    if age > tag.max_age:
        reason = f"stale: its source time is more than {format_duration(tag.max_age)} old (max_age)"
        reading = _worsened(reading, tag.when_old, reason)
    return _worsened(reading, quality, status_name(code)) if quality else reading


def _worsened(reading: Reading, quality: Quality, reason: str) -> Reading:
    if quality <= reading.quality:
        return reading
    return Reading(math.nan if quality is Quality.BAD else reading.value, quality, reason)


def _no_namespace(address: NodeAddress) -> str:
    return f"the server has no namespace {address.namespace}"


def _refuse_bad(status: ua.StatusCode | None) -> None:
    if status and _QUALITIES[status.value >> 30] is not Quality.GOOD:
        raise WriteError(status_name(status.value))
