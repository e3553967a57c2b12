"""The standard's Server object (Part 5): our state, what we can do, and our limits."""

from dataclasses import replace
from datetime import UTC, datetime

from asyncua import ua

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.address_space import NAMESPACE, AddressSpace
from lgcn_runtime.serve.opcua.endpoints import PRODUCT, TRANSPORT
from lgcn_runtime.version import __version__

CLOCK_SECONDS = 1.0  # between two values of the clock, for its subscribers

_Type = ua.VariantType
_FACETS = ("StandardDataChangeSubscription2017", "DataAccess", "Methods", "HistoricalRawData")
_PROFILES = [*(f"http://opcfoundation.org/UA-Profile/Server/{each}" for each in _FACETS), TRANSPORT]
_HISTORY_LACKS = (
    "AccessHistoryEvents InsertData ReplaceData UpdateData DeleteRaw DeleteAtTime InsertEvent "
    "ReplaceEvent UpdateEvent DeleteEvent InsertAnnotation"
)
# Optional parts that the standard's nodes bring along and we do not have, by their parent.
_ABSENT = {
    "Server": (
        "UrisVersion EstimatedReturnTime LocalTime SetSubscriptionDurable RequestServerStateChange "
        "Dictionaries Quantities DefaultHAConfiguration DefaultHEConfiguration ServerConfiguration "
        "PublishSubscribe Resources ServerLog"
    ),
    "Server_ServerCapabilities": "RoleSet",
    "Server_ServerRedundancy": "RedundantServerArray",
}


def standard_id(name: str) -> ua.NodeId:
    return ua.NodeId(getattr(ua.ObjectIds, name))


async def describe_server(space: AddressSpace, application_uri: str) -> None:
    build = ua.BuildInfo(NAMESPACE, PRODUCT, PRODUCT, __version__, "", ua.get_win_epoch())
    status = ua.ServerStatusDataType(
        StartTime=datetime.now(UTC), State=ua.ServerState.Running, BuildInfo=build
    )
    values = _identity(application_uri, status) | _capabilities() | _history_capabilities()
    for name, value in values.items():
        await space.write(standard_id(name), value)
    clocks = {
        "Server_ServerStatus": lambda: ua.Variant(replace(status, CurrentTime=datetime.now(UTC))),
        "Server_ServerStatus_CurrentTime": lambda: ua.Variant(datetime.now(UTC)),
    }
    for name, clock in clocks.items():
        space.compute(standard_id(name), clock)
        rate = ua.Variant(1000 * CLOCK_SECONDS)
        _set_attribute(space, name, ua.AttributeIds.MinimumSamplingInterval, rate)
    _set_attribute(space, "Server", ua.AttributeIds.EventNotifier, ua.Variant(0, _Type.Byte))
    for parent, names in _ABSENT.items():
        if node := space.find(standard_id(parent)):
            absent = names.split()
            node.references = [ref for ref in node.references if ref.BrowseName.Name not in absent]


def _set_attribute(space: AddressSpace, name: str, attribute: int, value: ua.Variant) -> None:
    if node := space.find(standard_id(name)):
        node.attributes[attribute].value = ua.DataValue(value)


def _identity(uri: str, status: ua.ServerStatusDataType) -> dict[str, ua.Variant]:
    build = status.BuildInfo
    parts = "ProductUri ManufacturerName ProductName SoftwareVersion BuildNumber BuildDate"
    values = {
        "ServerArray": ua.Variant([uri]),
        "NamespaceArray": ua.Variant(["http://opcfoundation.org/UA/", uri, NAMESPACE]),
        "ServiceLevel": ua.Variant(255, _Type.Byte),
        "Auditing": ua.Variant(False),
        "ServerDiagnostics_EnabledFlag": ua.Variant(False),
        "ServerRedundancy_RedundancySupport": ua.Variant(ua.RedundancySupport.None_, _Type.Int32),
        "ServerStatus_StartTime": ua.Variant(status.StartTime),
        "ServerStatus_State": ua.Variant(status.State, _Type.Int32),
        "ServerStatus_SecondsTillShutdown": ua.Variant(0, _Type.UInt32),
        "ServerStatus_ShutdownReason": ua.Variant(ua.LocalizedText("")),
        "ServerStatus_BuildInfo": ua.Variant(build),
    }
    for part in parts.split():
        values[f"ServerStatus_BuildInfo_{part}"] = ua.Variant(getattr(build, part))
    return {f"Server_{name}": value for name, value in values.items()}


def _capabilities() -> dict[str, ua.Variant]:
    """Where a service is not offered, its limit is 0, which the standard reads as none stated."""
    operations = {
        "MaxNodesPerRead": limits.NODES_PER_REQUEST,
        "MaxNodesPerWrite": limits.NODES_PER_REQUEST,
        "MaxNodesPerRegisterNodes": limits.NODES_PER_REQUEST,
        "MaxMonitoredItemsPerCall": limits.NODES_PER_REQUEST,
        "MaxNodesPerBrowse": limits.NODES_PER_BROWSE,
        "MaxNodesPerTranslateBrowsePathsToNodeIds": limits.NODES_PER_BROWSE,
        "MaxNodesPerHistoryReadData": limits.NODES_PER_HISTORY_READ,
        "MaxNodesPerMethodCall": limits.METHODS_PER_REQUEST,
        "MaxNodesPerHistoryReadEvents": 0,
        "MaxNodesPerHistoryUpdateData": 0,
        "MaxNodesPerHistoryUpdateEvents": 0,
        "MaxNodesPerNodeManagement": 0,
    }
    counts = {f"OperationLimits_{name}": count for name, count in operations.items()} | {
        "MaxArrayLength": limits.REQUEST_BYTES,
        "MaxStringLength": limits.REQUEST_BYTES,
        "MaxByteStringLength": limits.MANAGER_REQUEST_BYTES,
        "MaxSessions": limits.SESSIONS,
        "MaxSubscriptions": limits.SUBSCRIPTIONS,
        "MaxSubscriptionsPerSession": limits.SUBSCRIPTIONS_PER_SESSION,
        "MaxMonitoredItems": limits.ITEMS,
        "MaxMonitoredItemsPerSubscription": limits.ITEMS_PER_SESSION,
        "MaxMonitoredItemsQueueSize": limits.QUEUED_VALUES,
        "MaxSelectClauseParameters": 0,
        "MaxWhereClauseParameters": 0,
    }
    values = {name: ua.Variant(count, _Type.UInt32) for name, count in counts.items()} | {
        "ServerProfileArray": ua.Variant(_PROFILES),
        "LocaleIdArray": ua.Variant(["en"]),
        "MinSupportedSampleRate": ua.Variant(0.0),
        "MaxBrowseContinuationPoints": ua.Variant(limits.CONTINUATION_POINTS, _Type.UInt16),
        "MaxHistoryContinuationPoints": ua.Variant(limits.CONTINUATION_POINTS, _Type.UInt16),
        "MaxQueryContinuationPoints": ua.Variant(0, _Type.UInt16),
        "SoftwareCertificates": ua.Variant([], _Type.ExtensionObject),
        "ConformanceUnits": ua.Variant([], _Type.QualifiedName),
    }
    return {f"Server_ServerCapabilities_{name}": value for name, value in values.items()}


def _history_capabilities() -> dict[str, ua.Variant]:
    values = {f"{name}Capability": ua.Variant(False) for name in _HISTORY_LACKS.split()} | {
        "AccessHistoryDataCapability": ua.Variant(True),
        "ServerTimestampSupported": ua.Variant(True),
        "MaxReturnDataValues": ua.Variant(limits.HISTORY_SCANS + 2, _Type.UInt32),  # two bounds
        "MaxReturnEventValues": ua.Variant(0, _Type.UInt32),
    }
    return {f"HistoryServerCapabilities_{name}": value for name, value in values.items()}
