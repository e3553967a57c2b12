"""The services that a session offers, each within its limits, and the core that holds them."""

import asyncio
import functools
from collections.abc import Callable, Sized
from pathlib import Path
from typing import TYPE_CHECKING, Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import NodeData, ViewService
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.address_space import AddressSpace
from lgcn_runtime.serve.opcua.methods import Methods
from lgcn_runtime.serve.opcua.nodeset_cache import NodesetCache, build_cache, find_cache
from lgcn_runtime.serve.opcua.subscriptions import Subscriptions
from lgcn_runtime.serve.opcua.trust import TrustedClient

if TYPE_CHECKING:
    from lgcn_runtime.device.device import Device

_OPERATION_LIMITS = {
    "MaxNodesPerRead": limits.NODES_PER_REQUEST,
    "MaxMonitoredItemsPerCall": limits.NODES_PER_REQUEST,
    "MaxNodesPerBrowse": limits.NODES_PER_BROWSE,
    "MaxNodesPerTranslateBrowsePathsToNodeIds": limits.NODES_PER_BROWSE,
    "MaxNodesPerHistoryReadData": limits.NODES_PER_HISTORY_READ,
    "MaxNodesPerMethodCall": limits.METHODS_PER_REQUEST,
}


class Core(InternalServer):
    """asyncua's inner server, with our cached nodes, sessions and limits."""

    time_task: asyncio.Task[None] | None

    def __init__(self, folder: Path, device: "Device") -> None:
        super().__init__()
        self._folder = folder
        self.nodeset: NodesetCache | None = None
        self.space = AddressSpace(self.aspace)
        self.methods = Methods(device)
        self.view_service = _Views(self.aspace)
        # A client is known by its channel's certificate alone. There are no users, so no `admin`.
        self.supported_tokens = (ua.AnonymousIdentityToken,)
        self.allow_remote_admin = False
        self.max_session_timeout_ms = 1000 * limits.SESSION_TIMEOUT_SECONDS
        self.max_subscriptions = limits.SUBSCRIPTIONS_PER_SESSION
        self.max_monitored_item_queue_size = limits.QUEUED_VALUES
        self.max_unacked_messages_per_subscription = limits.UNACKNOWLEDGED_MESSAGES

    async def load_standard_address_space(self, shelf_file: Path | None = None) -> None:
        nodes: Path | dict[ua.NodeId, NodeData] | None = find_cache(self._folder)
        if nodes is None:
            nodes = await asyncio.to_thread(build_cache, self._folder)
        if isinstance(nodes, Path):
            self.aspace._nodes = self.nodeset = NodesetCache(nodes)
        else:
            self.aspace._nodes = nodes

    async def setup_nodes(self) -> None:
        await super().setup_nodes()
        for name, limit in _OPERATION_LIMITS.items():
            node = getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{name}")
            await self.space.write(ua.NodeId(node), ua.Variant(limit, ua.VariantType.UInt32))

    async def stop(self) -> None:
        if self.time_task:  # asyncua would wait out its second
            self.time_task.cancel()
            self.time_task = None
        await super().stop()
        if self.nodeset is not None:
            self.nodeset.close()

    def create_session(self, name: str, user: Any = None, external: bool = False) -> "Session":
        return Session(self, name)

    def lookup_external_session(self, auth_token: ua.NodeId) -> None:
        """A session ends with its connection.

        asyncua would hand it to whoever names its token, and its tokens count up from 1000.
        """


class Session(InternalSession):
    def __init__(self, core: Core, name: str) -> None:
        self.subscriptions = Subscriptions(core.aspace, core)
        nobody = User(role=UserRole.Anonymous)
        super().__init__(core, core.aspace, self.subscriptions, name, nobody, external=True)
        self._core = core
        self.caller: Callable[[], TrustedClient | None] = lambda: None  # set by its connection

    async def create_session(
        self, params: ua.CreateSessionParameters, sockname: tuple[str, int] | None = None
    ) -> ua.CreateSessionResult:
        if not params.RequestedSessionTimeout > 0:  # NaN would pass asyncua's bounds
            params.RequestedSessionTimeout = self._core.max_session_timeout_ms
        result = await super().create_session(params, sockname)
        result.MaxRequestMessageSize = limits.MANAGER_REQUEST_BYTES
        return result

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        _at_most(limits.NODES_PER_REQUEST, params.NodesToRead)
        return list(self._core.attribute_service.read(params))

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        return [ua.StatusCode(ua.StatusCodes.BadNotWritable) for _ in params.NodesToWrite]

    async def browse(self, params: ua.BrowseParameters) -> list[ua.BrowseResult]:
        _at_most(limits.NODES_PER_BROWSE, params.NodesToBrowse)
        results = []
        for node in params.NodesToBrowse:
            results.append(self._core.view_service._browse(node))
            await asyncio.sleep(0)  # some standard nodes have hundreds of references
        return results

    async def translate_browsepaths_to_nodeids(
        self, params: list[ua.BrowsePath]
    ) -> list[ua.BrowsePathResult]:
        _at_most(limits.NODES_PER_BROWSE, params)
        for path in params:
            _at_most(limits.BROWSE_PATH_STEPS, path.RelativePath.Elements)
        return list(await super().translate_browsepaths_to_nodeids(params))

    async def history_read(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        _at_most(limits.NODES_PER_HISTORY_READ, params.NodesToRead)
        details = params.HistoryReadDetails
        raw = isinstance(details, ua.ReadRawModifiedDetails) and not details.IsReadModified
        results = []
        for wanted in params.NodesToRead:
            recent = self._core.space.histories.get(wanted.NodeId)
            if params.ReleaseContinuationPoints:
                results.append(ua.HistoryReadResult())
            elif raw and recent:
                results.append(recent.read(details, wanted.ContinuationPoint))
            else:
                unsupported = ua.StatusCode(ua.StatusCodes.BadHistoryOperationUnsupported)
                results.append(ua.HistoryReadResult(unsupported))
        return results

    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        _at_most(limits.NODES_PER_REQUEST, params.ItemsToCreate)
        return list(await super().create_monitored_items(params))

    async def call(self, params: list[ua.CallMethodRequest]) -> list[ua.CallMethodResult]:
        _at_most(limits.METHODS_PER_REQUEST, params)
        return [await self._core.methods.call(request, self.caller) for request in params]


class _Views(ViewService):
    def __init__(self, aspace: Any) -> None:
        super().__init__(aspace)
        # asyncua walks the tree of reference types anew for every reference that it looks at.
        self._subtypes = functools.lru_cache(64)(lambda kind: frozenset(self._get_sub_ref(kind)))

    def _suitable_reftype(self, ref1: ua.NodeId, ref2: ua.NodeId, subtypes: bool) -> bool:
        return ref1 == ref2 or ref1.is_null() or (subtypes and ref2 in self._subtypes(ref1))


def _at_most(limit: int, operations: Sized) -> None:
    if len(operations) > limit:
        raise ServiceError(ua.StatusCodes.BadTooManyOperations)
