"""The PLC's OPC UA side: an asyncua server behind a relay that can spoil its replies."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from asyncua import Server, ua

from lgcn_runtime.base.errors import InputError
from lgcn_sim.listener import listening
from lgcn_sim.plc import Controller
from lgcn_sim.points import NAMESPACE, WRITABLE, Fault, Point

# A second mill with the same node names. After a renumbering it has the first one's old index,
# so a client that keeps that index gets believable values of the wrong machine.
_OTHER_NAMESPACE = "urn:example:other-mill"
_OTHER_MILL = 0.97  # its tags, as a share of ours
_FIRST_INDEX = 2
_FASTEST_UPDATE = 0.02  # s
_RELAY_BYTES = 2**16
_ARRAY = "Tags"  # the node that holds all the tags
_CLOCK_BEHIND = timedelta(minutes=20)  # with the fault `clock`
_HIGHEST_ESTIMATE = 50.0  # with the fault `clamp`
_LOOK_FOR_MONITORS = 0.25  # s
_SCRATCH = {"Estimate": "float32", "Quality": "uint16", "Heartbeat": "uint16"}
_VARIANTS = {
    "float32": ua.VariantType.Float,
    "float64": ua.VariantType.Double,
    "uint16": ua.VariantType.UInt16,
}


@contextlib.asynccontextmanager
async def serving_opcua(plc: Controller, host: str, port: int) -> AsyncIterator[int]:
    """Gives the port."""
    logging.getLogger("asyncua.server").setLevel(logging.ERROR)  # it warns that it has no keys
    side = _OpcUaSide(plc)
    async with listening(side.relay, host, port) as bound:
        await side.start()
        updates = asyncio.create_task(side.keep_updating())
        try:
            yield bound
        finally:
            updates.cancel()
            await side.server.stop()


class _OpcUaSide:
    def __init__(self, plc: Controller) -> None:
        self.server = Server()
        self._plc = plc
        self._tags = set(plc.tags)
        self._ready = asyncio.Event()
        self._changed = asyncio.Event()
        self._renumbered = False
        self._updating = False

    async def start(self) -> None:
        server = self.server
        await server.init()
        server.set_server_name("lightgcnet simulated PLC")
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        server.allow_remote_admin(False)
        for uri in (NAMESPACE, _OTHER_NAMESPACE):
            await self._add_nodes(await server.register_namespace(uri))
        await self._update()
        server.disable_clock()  # its ticks would take the place of `_add_habits`' clock
        await server.start()
        self._add_habits()
        self._plc.watchers.append(self._changed.set)
        self._ready.set()

    async def keep_updating(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                is_lazy = self._plc.fault == Fault.LAZY
                async with asyncio.timeout(_LOOK_FOR_MONITORS if is_lazy else None):
                    await self._changed.wait()
            self._changed.clear()
            await self._update()
            await asyncio.sleep(_FASTEST_UPDATE)

    async def relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await self._ready.wait()
        replies, requests = await asyncio.open_connection("127.0.0.1", self.server.bserver.port)
        ways = [
            asyncio.create_task(self._pass_on(reader, requests, spoil=False)),
            asyncio.create_task(self._pass_on(replies, writer, spoil=True)),
        ]
        try:
            await asyncio.wait(ways, return_when=asyncio.FIRST_COMPLETED)
        finally:
            requests.close()
            for way in ways:
                way.cancel()

    async def _pass_on(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, *, spoil: bool
    ) -> None:
        with contextlib.suppress(OSError):
            while data := await reader.read(_RELAY_BYTES):
                fault = self._plc.fault
                if fault in (Fault.DROP, Fault.RESTART):
                    return
                if spoil and fault == Fault.LATE:
                    await asyncio.sleep(self._plc.schedule.late_by)
                if fault != Fault.SILENCE:
                    writer.write(data[: len(data) // 2] if spoil and fault == Fault.SHORT else data)
                    await writer.drain()

    @property
    def _behind(self) -> timedelta:
        return _CLOCK_BEHIND if self._plc.fault == Fault.CLOCK else timedelta()

    def _add_habits(self) -> None:
        plc, ids, states = self._plc, ua.ObjectIds, ua.ServerState

        def show(number: int, kind: ua.VariantType, value: Callable[[], object]) -> None:
            self.server.iserver.aspace.set_attribute_value_callback(
                ua.NodeId(ua.Int32(number)),
                ua.AttributeIds.Value,
                lambda *_: ua.DataValue(ua.Variant(value(), kind)),
            )

        show(
            ids.Server_ServerStatus_State,
            ua.VariantType.Int32,
            lambda: states.Suspended if plc.fault == Fault.SUSPENDED else states.Running,
        )
        show(
            ids.Server_ServiceLevel,
            ua.VariantType.Byte,
            lambda: 1 if plc.fault == Fault.NO_DATA else 255,
        )
        show(
            ids.Server_ServerStatus_CurrentTime,
            ua.VariantType.DateTime,
            lambda: datetime.now(UTC) - self._behind,
        )
        service: Any = self.server.iserver.attribute_service
        write = service.write

        async def clamping(params: ua.WriteParameters, *args: Any, **keys: Any) -> Any:
            clamped = []
            for place, item in enumerate(params.NodesToWrite if plc.fault == Fault.CLAMP else ()):
                number = item.Value.Value.Value if item.Value.Value else None
                is_estimate = item.NodeId.Identifier == "Estimate"
                if is_estimate and isinstance(number, float) and number > _HIGHEST_ESTIMATE:
                    item.Value = ua.DataValue(ua.Variant(_HIGHEST_ESTIMATE, ua.VariantType.Float))
                    clamped.append(place)
            results = await write(params, *args, **keys)
            for place in clamped:
                results[place] = ua.StatusCode(ua.StatusCodes.GoodClamped)
            return results

        service.write = clamping

    def _is_refreshed(self, node: ua.NodeId) -> bool:
        if self._plc.fault == Fault.LAZY:
            attribute = self.server.iserver.aspace[node].attributes[ua.AttributeIds.Value]
            return bool(attribute.datachange_callbacks)
        return self._plc.fault not in (Fault.SUSPENDED, Fault.NO_DATA)

    async def _add_nodes(self, index: int) -> None:
        mill = await self.server.nodes.objects.add_object(ua.NodeId("Mill", index), f"{index}:Mill")

        async def add(name: str, value: ua.Variant) -> Any:
            return await mill.add_variable(ua.NodeId(name, index), f"{index}:{name}", value)

        await add(_ARRAY, self._array(1.0))
        for point in self._plc.points.values():
            node = await add(point.node, self._variant(point, 1.0))
            if point.name in WRITABLE:
                await node.set_writable()
                self.server.set_attribute_value_setter(node.nodeid, self._setter(point, index))
        for name, kind in _SCRATCH.items():
            await (await add(name, ua.Variant(0, _VARIANTS[kind]))).set_writable()

    def _setter(self, point: Point, index: int) -> Any:
        def store(node: Any, attribute: int, value: ua.DataValue) -> None:
            if self._updating:
                node.attributes[attribute].value = value
            elif index == _FIRST_INDEX + self._renumbered:
                try:
                    self._plc.write(point.name, float(value.Value.Value))
                except (InputError, TypeError):
                    raise ua.UaStatusCodeError(ua.StatusCodes.BadOutOfRange) from None

        return store

    def _variant(self, point: Point, share: float) -> ua.Variant:
        value = self._plc.values[point.name]
        if point.is_time:
            moment = datetime.fromtimestamp(value, UTC) - (self._behind if value else timedelta())
            return ua.Variant(moment, ua.VariantType.DateTime)
        if point.name in ("running", "interlock"):
            return ua.Variant(bool(value), ua.VariantType.Boolean)
        return ua.Variant(
            value * share if point.name in self._tags else value, _VARIANTS[point.type]
        )

    def _array(self, share: float) -> ua.Variant:
        values = [share * self._plc.values[name] for name in self._plc.tags]
        return ua.Variant(values, ua.VariantType.Float)

    async def _update(self) -> None:
        """asyncua's writes do not yield to the event loop, so a client sees all of this or none."""
        write, now = self.server.write_attribute_value, datetime.now(UTC) - self._behind
        self._updating = True
        if self._renumbered != self._plc.renumbered:
            self._renumbered = self._plc.renumbered
            *standard, first, second = await self.server.get_namespace_array()
            await self.server.nodes.namespace_array.write_value([*standard, second, first])
        failed = self._plc.fault == Fault.EXCEPTION
        status = ua.StatusCode(ua.StatusCodes.BadDeviceFailure if failed else ua.StatusCodes.Good)
        for index in (_FIRST_INDEX, _FIRST_INDEX + 1):
            share = 1.0 if index == _FIRST_INDEX + self._renumbered else _OTHER_MILL
            shown = [(_ARRAY, self._array(share), True)] + [
                (point.node, self._variant(point, share), point.name in self._tags)
                for point in self._plc.points.values()
            ]
            for name, variant, is_tag in shown:
                node = ua.NodeId(name, index)
                if not is_tag or self._is_refreshed(node):
                    told = status if is_tag else ua.StatusCode()
                    await write(node, ua.DataValue(variant, told, now, now))
        self._updating = False
