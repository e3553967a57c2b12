"""The runtime's own OPC UA server: estimates out, and the only way in for remote changes."""

import asyncio
import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.base.records import SensorStatus
from lgcn_runtime.serve.opcua.address_space import AddressSpace
from lgcn_runtime.serve.opcua.config import OpcUaConfig
from lgcn_runtime.serve.opcua.connections import Connections
from lgcn_runtime.serve.opcua.decoding import bound_decoding, keep_unknown_choices
from lgcn_runtime.serve.opcua.endpoints import Endpoints
from lgcn_runtime.serve.opcua.host_names import identity_for_start
from lgcn_runtime.serve.opcua.methods import Methods, add_method_nodes
from lgcn_runtime.serve.opcua.nodes import SensorNodes
from lgcn_runtime.serve.opcua.nodeset_cache import NodesetCache, standard_nodes
from lgcn_runtime.serve.opcua.server_object import CLOCK_SECONDS, describe_server
from lgcn_runtime.serve.opcua.services.request import Core
from lgcn_runtime.serve.opcua.sessions import Sessions
from lgcn_runtime.serve.opcua.trust import TrustList, server_folder

if TYPE_CHECKING:
    from lgcn_runtime.device.device import Device

_log = logging.getLogger(__name__)

# At a stop, subscribers get this many short chances to fetch their Bad.
_FAREWELL_TRIES = 20
_FAREWELL_SECONDS = 0.05


class OpcUaServer:
    def __init__(self, config: OpcUaConfig, state_dir: Path, device: "Device") -> None:
        self._config = config
        self._state_dir = state_dir
        self._device = device
        self._sensors: dict[str, SensorNodes] = {}
        self._running: tuple[asyncio.Server, Connections, asyncio.Task[None]] | None = None
        self._nodeset: NodesetCache | None = None

    async def start(self) -> None:
        # asyncua logs every chunk that it refuses, which would let any client fill the log.
        for name in ("asyncua.server", "asyncua.uaprotocol"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        bound_decoding()
        keep_unknown_choices()
        identity = identity_for_start(self._config, self._state_dir)
        core = Core(
            await self._make_space(identity.application_uri),
            Endpoints(self._config, identity),
            Sessions(TrustList(self._state_dir), anonymous_read=self._config.anonymous_read),
            Methods(self._device),
        )
        connections = Connections(core)
        url = urlsplit(self._config.endpoint)
        try:
            listener = await asyncio.start_server(connections.accept, url.hostname, url.port)
        except OSError as error:
            self._close_nodeset()
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise OperationError(
                f"cannot listen on {self._config.endpoint}: {cause}; "
                "stop what is using that port, or change opcua.endpoint"
            ) from None
        self._running = listener, connections, asyncio.create_task(self._sweep(connections))
        _log.info("OPC UA on %s, fingerprint %s", self._config.endpoint, identity.fingerprint)

    async def publish(self, status: SensorStatus) -> None:
        """Show a scan's result. Before the start and after the stop there is nobody to show."""
        if self._running:
            await self._sensors[status.name].publish(status)

    async def stop(self) -> None:
        if not self._running:
            return
        listener, connections, sweeper = self._running
        self._running = None
        listener.close()
        sweeper.cancel()
        for nodes in self._sensors.values():
            await nodes.withdraw("the service has stopped")
        for _ in range(_FAREWELL_TRIES):
            sessions = connections.core.sessions.all()
            sent = [each.publisher.flush() for each in sessions if each.channel]
            await asyncio.sleep(_FAREWELL_SECONDS)
            if all(sent):
                break
        await connections.close()
        self._close_nodeset()

    async def _make_space(self, application_uri: str) -> AddressSpace:
        # No scan runs yet. In a thread, the memory that a first start frees could not be reused.
        standard = standard_nodes(server_folder(self._state_dir))
        if isinstance(standard, Path):
            self._nodeset = NodesetCache(standard)
            space = AddressSpace(self._nodeset)
        else:
            space = AddressSpace(standard)
        await describe_server(space, application_uri)
        await add_method_nodes(space)
        for status in self._device.statuses().values():
            nodes = self._sensors[status.name] = SensorNodes(space, status)
            await nodes.publish(status)
        if self._nodeset is not None:
            self._nodeset.seal()
        return space

    def _close_nodeset(self) -> None:
        if self._nodeset is not None:
            self._nodeset.close()

    async def _sweep(self, connections: Connections) -> None:
        while True:
            await asyncio.sleep(CLOCK_SECONDS)
            connections.core.space.refresh()
            connections.sweep()
            for nodes in self._sensors.values():
                await nodes.withdraw_if_overdue()
