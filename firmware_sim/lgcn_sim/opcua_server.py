"""The PLC's OPC UA side: an asyncua server behind a relay that can spoil its replies."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import Any

from asyncua import Server, ua

from lgcn_runtime.base.errors import InputError
from lgcn_sim.listener import listening
from lgcn_sim.plc import Plc
from lgcn_sim.points import NAMESPACE, POINTS, WRITABLE, Fault, Point
from lgcn_sim.process import TAGS

# A second mill with the same node names. After a renumbering it has the first one's old index,
# so a client that keeps that index gets believable values of the wrong machine.
_OTHER_NAMESPACE = "urn:example:other-mill"
_OTHER_MILL = 0.97  # its tags, as a share of ours
_FIRST_INDEX = 2
_FASTEST_UPDATE = 0.02  # s
_RELAY_BYTES = 2**16
_TAG_NAMES = {tag.name for tag in TAGS}
_SCRATCH = {"Estimate": "float32", "Quality": "uint16", "Heartbeat": "uint16"}
_VARIANTS = {
    "float32": ua.VariantType.Float,
    "float64": ua.VariantType.Double,
    "uint16": ua.VariantType.UInt16,
}


@contextlib.asynccontextmanager
async def serving_opcua(plc: Plc, host: str, port: int) -> AsyncIterator[int]:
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
    def __init__(self, plc: Plc) -> None:
        self.server = Server()
        self._plc = plc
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
        await server.start()
        self._plc.watchers.append(self._changed.set)
        self._ready.set()

    async def keep_updating(self) -> None:
        while await self._changed.wait():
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

    async def _add_nodes(self, index: int) -> None:
        mill = await self.server.nodes.objects.add_object(ua.NodeId("Mill", index), f"{index}:Mill")

        async def add(name: str, value: ua.Variant) -> Any:
            return await mill.add_variable(ua.NodeId(name, index), f"{index}:{name}", value)

        for point in POINTS.values():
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
        if point.name == "lab_time":
            return ua.Variant(datetime.fromtimestamp(value, UTC), ua.VariantType.DateTime)
        if point.name in ("running", "interlock"):
            return ua.Variant(bool(value), ua.VariantType.Boolean)
        return ua.Variant(
            value * share if point.name in _TAG_NAMES else value, _VARIANTS[point.type]
        )

    async def _update(self) -> None:
        """asyncua's writes do not yield to the event loop, so a client sees all of this or none."""
        write, now = self.server.write_attribute_value, datetime.now(UTC)
        self._updating = True
        if self._renumbered != self._plc.renumbered:
            self._renumbered = self._plc.renumbered
            *standard, first, second = await self.server.get_namespace_array()
            await self.server.nodes.namespace_array.write_value([*standard, second, first])
        failed = self._plc.fault == Fault.EXCEPTION
        status = ua.StatusCode(ua.StatusCodes.BadDeviceFailure if failed else ua.StatusCodes.Good)
        for index in (_FIRST_INDEX, _FIRST_INDEX + 1):
            share = 1.0 if index == _FIRST_INDEX + self._renumbered else _OTHER_MILL
            for point in POINTS.values():
                told = status if point.name in _TAG_NAMES else ua.StatusCode()
                value = ua.DataValue(self._variant(point, share), told, now, now)
                await write(ua.NodeId(point.node, index), value)
        self._updating = False
