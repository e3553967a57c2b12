"""The runtime's own OPC UA server: estimates out, and the only way in for remote changes."""

import asyncio
import logging
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from asyncua import Server, ua

from lgcn_runtime.base.certificates import Identity
from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.base.records import SensorStatus
from lgcn_runtime.serve.opcua.address_space import NAMESPACE
from lgcn_runtime.serve.opcua.config import OpcUaConfig
from lgcn_runtime.serve.opcua.connections import Connections
from lgcn_runtime.serve.opcua.decoding import bound_decoding
from lgcn_runtime.serve.opcua.methods import add_method_nodes
from lgcn_runtime.serve.opcua.nodes import SensorNodes
from lgcn_runtime.serve.opcua.sessions import Core
from lgcn_runtime.serve.opcua.trust import TrustList, server_folder, server_identity
from lgcn_runtime.version import __version__

if TYPE_CHECKING:
    from lgcn_runtime.device.device import Device

_log = logging.getLogger(__name__)

_SECURE = [
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
]
_SWEEP_SECONDS = 1.0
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

    async def start(self) -> None:
        # asyncua logs every request that it refuses, which would let any client fill the log.
        for name in ("asyncua.server", "asyncua.uaprotocol"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        bound_decoding()
        identity = server_identity(self._config, self._state_dir)
        core = Core(server_folder(self._state_dir), self._device)
        server = await self._set_up(core, identity)
        await add_method_nodes(core.space)
        for status in self._device.statuses().values():
            nodes = self._sensors[status.name] = SensorNodes(core.space, status)
            await nodes.publish(status)
        await core.start()
        await core.current_time_node.write_value(datetime.now(UTC))
        if core.nodeset is not None:
            core.nodeset.seal()
        trust = TrustList(self._state_dir)
        connections = Connections(
            core, server._policies, trust, anonymous_read=self._config.anonymous_read
        )
        url = urlsplit(self._config.endpoint)
        try:
            listener = await asyncio.start_server(connections.accept, url.hostname, url.port)
        except OSError as error:
            await core.stop()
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
            sent = await connections.flush()
            await asyncio.sleep(_FAREWELL_SECONDS)
            if sent:
                break
        await connections.close()
        await connections.core.stop()

    async def _set_up(self, core: Core, identity: Identity) -> Server:
        """Let asyncua fill in the standard's Server object and describe the endpoints."""
        server = Server(core)
        server.name = server.manufacturer_name = "lightgcnet"
        server.product_uri = NAMESPACE
        server.application_type = ua.ApplicationType.Server
        await server.init()
        await server.set_application_uri(identity.application_uri)
        await server.register_namespace(NAMESPACE)
        await server.set_build_info(
            NAMESPACE, server.name, server.name, __version__, "", ua.get_win_epoch()
        )
        server.set_endpoint(self._config.endpoint)
        core.certificate, core.private_key = identity.certificate, identity.key
        plain = [ua.SecurityPolicyType.NoSecurity] if self._config.anonymous_read else []
        server.set_security_policy(plain + _SECURE)
        await server._setup_server_nodes()
        return server

    async def _sweep(self, connections: Connections) -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            connections.sweep()
            for nodes in self._sensors.values():
                await nodes.withdraw_if_overdue()
