"""Reads and writes the tags of one OPC UA server, by polling: a subscription can die unseen."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import TypeVar

from asyncua import ua

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.base.text import one_line
from lgcn_runtime.field.driver import Needs, SourceError, WriteError, Written
from lgcn_runtime.field.opcua.clock import ServerClock
from lgcn_runtime.field.opcua.monitor import Monitor
from lgcn_runtime.field.opcua.readings import Readings, quality_of, worsened
from lgcn_runtime.field.opcua.session import (
    Session,
    contents,
    session_problem,
    status_code,
    status_name,
)
from lgcn_runtime.field.sources import OpcUaSource
from lgcn_runtime.field.tags import Blank, NodeAddress, OpcUaTag, bad

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_Item = tuple[NodeAddress, ua.AttributeIds]
_Values = dict[_Item, ua.DataValue]

_VALUE = ua.AttributeIds.Value
_NAMESPACES = (ua.NodeId(ua.ObjectIds.Server_NamespaceArray), _VALUE)
_SERVER_TIME = (NodeAddress(0, ua.ObjectIds.Server_ServerStatus_CurrentTime), _VALUE)
_STATE = (NodeAddress(0, ua.ObjectIds.Server_ServerStatus_State), _VALUE)
_SERVICE_LEVEL = (NodeAddress(0, ua.ObjectIds.Server_ServiceLevel), _VALUE)
_STATES = {state.value: state.name for state in ua.ServerState}
_OUT_OF_SERVICE = {0: "in maintenance", 1: "no data"}  # service levels, from Part 4
_NOT_AS_SENT = ("GoodClamped", "GoodLocalOverride", "GoodDataIgnored")
_LOOKS = 10  # at a written value, within one timeout: it may take a cycle to show
_LIMIT_KEPT = 10.0  # s for which one look is enough, if it finds what the server kept last time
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
    """`tags` are those that will be read, so that they can all be monitored from the start."""

    is_settling = False
    lead_in = 0.0

    def __init__(self, source: OpcUaSource, tags: Collection[OpcUaTag]) -> None:
        self.hold = source.timeout
        self.needs: Needs = {}
        self._source = source
        self._session = Session(source)
        self._monitor = Monitor(self._session, source.timeout)
        self._monitored = dict.fromkeys(tag.node for tag in tags)
        self._clock = ServerClock()
        self._readings = Readings(self._clock)
        self._namespaces: list[str] = []
        self._first_uris: dict[int, str] = {}  # what each `ns=` index meant when it was first used
        self._limits: dict[OpcUaTag, tuple[float, float]] = {}  # kept of a write, and when

    @property
    def notes(self) -> list[str]:
        notes = []
        if ahead := self._clock.ahead:
            offset = f"{format_duration(abs(ahead))} {'ahead of' if ahead > 0 else 'behind'}"
            notes.append(f"its clock is {offset} ours; the times that it gives are corrected")
        if refusals := sorted({self._monitor.refusal(node) for node in self._monitored} - {""}):
            notes.append(f"it will not monitor some nodes: {', '.join(refusals)}")
        return notes

    def tears(self, tag: OpcUaTag) -> bool:
        return False

    def locate(self, tag: OpcUaTag) -> str:
        """The form that the config does not use: by index for a URI, and by URI for an index."""
        namespace = tag.node.namespace
        if isinstance(namespace, int):
            return str(tag.node._replace(namespace=self._first_uris.get(namespace, namespace)))
        index = self._index(namespace)
        return str(tag.node if index is None else tag.node._replace(namespace=index))

    async def read(self, tags: Collection[OpcUaTag]) -> dict[OpcUaTag, Reading]:
        nodes = dict.fromkeys(tag.node for tag in tags)
        self._monitored |= nodes
        values, cold = await self._in_session(lambda: self._read_fresh(nodes))
        readings = {}
        for tag in tags:
            if value := values.get((tag.node, _VALUE)):
                reading = self._readings.of(tag, value, self._monitor.refusal(tag.node))
            else:
                reading = bad(_no_namespace(tag.node))
            if tag.node in cold:
                reading = worsened(reading, Quality.UNCERTAIN, "the server is yet to refresh it")
            readings[tag] = reading
        return readings

    async def write(
        self, tag: OpcUaTag, value: float | Blank, after: Sequence[Written[OpcUaTag]]
    ) -> None:
        await self._in_session(lambda: self._write(tag, value, after))

    async def close(self) -> None:
        await self._session.close()

    async def _in_session(self, action: Callable[[], Awaitable[_Result]]) -> _Result:
        """A session that turns out to have ended is replaced at once, within the same scan."""
        while True:
            was_open = self._session.is_open
            try:
                if not was_open:
                    self._monitor.forget()
                    await self._session.open()
                return await action()
            except (OSError, ua.UaError) as error:
                self._session.abandon()
                if not was_open or isinstance(error, TimeoutError):
                    raise SourceError(session_problem(error)) from None

    async def _read_fresh(self, nodes: Collection[NodeAddress]) -> tuple[_Values, set[NodeAddress]]:
        """The values, and the nodes that have not been monitored for long enough to trust them."""
        values = await self._read_if_running(nodes)
        statuses = {node: status_code(value) for (node, _), value in values.items()}
        await self._monitor.keep(
            {node: id_ for node in self._monitored if (id_ := self._resolve(node))}, statuses
        )
        left = {node: self._monitor.warm_up_left(node) for node in nodes}
        usable = [n for n in nodes if n in statuses and quality_of(statuses[n]) is not Quality.BAD]
        if any(left.values()) and all(left[node] for node in usable):  # waiting delays no other
            await asyncio.sleep(max(left.values()))
            return await self._read_if_running(nodes), set()
        return values, {node for node in nodes if left[node]}

    async def _read_if_running(self, nodes: Collection[NodeAddress]) -> _Values:
        """A server that has lost its plant may leave its last values Good."""
        items = [*((node, _VALUE) for node in nodes), _STATE, _SERVICE_LEVEL, _SERVER_TIME]
        started = time.monotonic()
        values = await self._read(list(dict.fromkeys(items)))
        self._clock.set(contents(values[_SERVER_TIME]), time.monotonic() - started)
        state, level = contents(values[_STATE]), contents(values[_SERVICE_LEVEL])
        if isinstance(state, int) and state != ua.ServerState.Running:
            problem = f"the server's state is {_STATES.get(state, state)}"
        elif self._source.service_level and isinstance(level, int) and level in _OUT_OF_SERVICE:
            problem = f"the server's ServiceLevel is {level}, {_OUT_OF_SERVICE[level]}"
        else:
            return values
        self._monitor.chill()
        raise SourceError(problem)

    async def _read(self, items: Sequence[_Item]) -> _Values:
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
            self._monitor.renew()
        raise SourceError("the server's namespaces keep changing")

    async def _write(
        self, tag: OpcUaTag, value: float | Blank, after: Sequence[Written[OpcUaTag]]
    ) -> None:
        address = tag.node
        # Reading first also proves that the namespace index still means the same.
        of_type, of_value = (address, ua.AttributeIds.DataType), (address, _VALUE)
        found = await self._read_once_taken([of_type, of_value], after)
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
        status = await self._session.write(node, ua.Variant(number, kind))
        _refuse_bad(status)
        if (name := status_name(status.value)) in _NOT_AS_SENT:
            raise WriteError(f"the server did not take the value ({name})")

    async def _read_once_taken(
        self, items: list[_Item], written: Sequence[Written[OpcUaTag]]
    ) -> _Values:
        """A server may answer a write with Good, and keep another value."""
        since = time.monotonic() - _LIMIT_KEPT
        limits = {tag: value for tag, (value, at) in self._limits.items() if at > since}
        for _ in range(_LOOKS):
            found = await self._read([*items, *((each.tag.node, _VALUE) for each in written)])
            kept = {each.tag: k for each in written if (k := _other_value(each, found)) is not None}
            if not kept:
                for each in written:
                    self._limits.pop(each.tag, None)
                return found
            self._monitored |= dict.fromkeys(tag.node for tag in kept)
            if any(limits.get(tag) == value for tag, value in kept.items()):
                break
            await asyncio.sleep(self._source.timeout / _LOOKS)
        else:
            self._limits |= {tag: (value, time.monotonic()) for tag, value in kept.items()}
        raise WriteError(f"not written, since the server kept another value in {next(iter(kept))}")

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


def _other_value(written: Written[OpcUaTag], found: _Values) -> float | None:
    """What the node holds in place of what was written. One that cannot be read tells nothing."""
    tag, value = written.tag, found.get((written.tag.node, _VALUE))
    raw = contents(value) if value else None
    if not isinstance(raw, int | float):
        return None
    rounding = abs(tag.scale) if isinstance(raw, int) else 1e-6 * abs(raw * tag.scale)
    is_taken = abs(tag.scaled(raw) - written.value) <= max(written.within, rounding)
    return None if is_taken else raw


def _no_namespace(address: NodeAddress) -> str:
    return f"the server has no namespace {address.namespace}"


def _refuse_bad(status: ua.StatusCode | None) -> None:
    if status and quality_of(status.value) is not Quality.GOOD:
        raise WriteError(status_name(status.value))
