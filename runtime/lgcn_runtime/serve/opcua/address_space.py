"""The nodes: adds ours to the standard's, reads and writes them, and tells who watches them."""

from collections.abc import Callable, MutableMapping
from datetime import UTC, datetime
from typing import Any, Protocol

from asyncua import ua
from asyncua.server.address_space import AddressSpace as Nodes
from asyncua.server.address_space import AttributeValue, NodeData, NodeManagementService

from lgcn_runtime.serve.opcua.history import Recent

NAMESPACE = "urn:lightgcnet"
NAMESPACE_INDEX = 2  # after the standard's and the server's own
OBJECTS = ua.NodeId(ua.ObjectIds.ObjectsFolder)

_READABLE = 1 << ua.AccessLevel.CurrentRead
_HISTORY_READABLE = 1 << ua.AccessLevel.HistoryRead
_HAS_SUBTYPE = ua.NodeId(ua.ObjectIds.HasSubtype)
_HAS_MODELLING_RULE = ua.NodeId(ua.ObjectIds.HasModellingRule)
_MEANINGS = ("EURange", "EngineeringUnits")  # the properties that say what a number means


def node_id(name: str) -> ua.NodeId:
    return ua.NodeId(name, NAMESPACE_INDEX)


class Watcher(Protocol):
    def offer(self, value: ua.DataValue) -> None: ...

    def note_new_meaning(self) -> None: ...


class AddressSpace:
    def __init__(self, standard: MutableMapping[ua.NodeId, NodeData]) -> None:
        self._nodes = Nodes()
        self._nodes._nodes = standard
        self._management = NodeManagementService(self._nodes)
        self.histories: dict[ua.NodeId, Recent] = {}
        self._watchers: dict[ua.NodeId, dict[Watcher, None]] = {}
        self._explained: dict[ua.NodeId, ua.NodeId] = {}  # by each of its _MEANINGS
        self._computed: dict[ua.NodeId, Callable[[], ua.Variant]] = {}
        self._constants: dict[str, AttributeValue] = {}
        self._subtypes: dict[ua.NodeId, frozenset[ua.NodeId]] = {}

    def add_object(self, name: str, description: str) -> ua.NodeId:
        attributes = ua.ObjectAttributes(EventNotifier=0)
        item = self._item(OBJECTS, name, name, description, attributes)
        item.NodeClass = ua.NodeClass.Object
        item.ReferenceTypeId = ua.NodeId(ua.ObjectIds.Organizes)
        item.TypeDefinition = ua.NodeId(ua.ObjectIds.BaseObjectType)
        return self._add(item)

    def add_method(self, parent: ua.NodeId, name: str, description: str) -> ua.NodeId:
        attributes = ua.MethodAttributes(Executable=True, UserExecutable=True)
        item = self._item(parent, f"{parent.Identifier}.{name}", name, description, attributes)
        item.NodeClass = ua.NodeClass.Method
        return self._add(item)

    def add_variable(
        self, parent: ua.NodeId, name: str, data_type: int, description: str
    ) -> ua.NodeId:
        return self._add(self._variable(parent, name, data_type, description))

    def add_analog_item(
        self, parent: ua.NodeId, sensor: str, name: str, description: str
    ) -> ua.NodeId:
        """A number with a history. Its unit and range are properties to add."""
        item = self._variable(parent, name, ua.ObjectIds.Double, description)
        item.RequestedNewNodeId = self._free_id(f"{sensor}.{name}")
        item.TypeDefinition = ua.NodeId(ua.ObjectIds.AnalogItemType)
        attributes = item.NodeAttributes
        attributes.Historizing = True
        attributes.AccessLevel = attributes.UserAccessLevel = _READABLE | _HISTORY_READABLE
        node = self._add(item)
        self.histories[node] = Recent()
        return node

    def add_property(
        self, parent: ua.NodeId, name: str, data_type: int, *, array: bool = False
    ) -> ua.NodeId:
        """One of the properties that the standard names, such as EURange."""
        item = self._variable(parent, name, data_type, "")
        item.BrowseName = ua.QualifiedName(name, 0)
        item.ReferenceTypeId = ua.NodeId(ua.ObjectIds.HasProperty)
        item.TypeDefinition = ua.NodeId(ua.ObjectIds.PropertyType)
        if array:
            item.NodeAttributes.ValueRank = ua.ValueRank.OneDimension
            item.NodeAttributes.ArrayDimensions = [0]
        node = self._add(item)
        if name in _MEANINGS:
            self._explained[node] = parent
        return node

    async def write(
        self,
        node: ua.NodeId,
        value: ua.Variant,
        time: datetime | None = None,
        status: int = ua.StatusCodes.Good,
    ) -> None:
        """Raises if the value is not of the node's type. A Bad status takes the value away."""
        now = datetime.now(UTC)
        data = ua.DataValue(
            value, ua.StatusCode(status), SourceTimestamp=time or now, ServerTimestamp=now
        )
        stored = self._nodes[node].attributes[ua.AttributeIds.Value]
        before = stored.value
        (await self._nodes.write_attribute_value(node, ua.AttributeIds.Value, data)).check()
        for watcher in self._watchers.get(node, ()):
            watcher.offer(stored.value)
        if node in self._explained and before.Value != value:
            for watcher in self._watchers.get(self._explained[node], ()):
                watcher.note_new_meaning()

    def compute(self, node: ua.NodeId, value: Callable[[], ua.Variant]) -> None:
        """Make a node's value anew for each read. Its watchers get it at each `refresh`."""
        self._computed[node] = value

    def refresh(self) -> None:
        for node in self._computed:
            value = self.read(node)
            for watcher in self._watchers.get(node, ()):
                watcher.offer(value)

    def find(self, node: ua.NodeId) -> NodeData | None:
        if getattr(node, "NamespaceUri", None) or getattr(node, "ServerIndex", 0):
            return None  # another server's
        return self._nodes.get(node)

    def read(self, node: ua.NodeId, attribute: int = ua.AttributeIds.Value) -> ua.DataValue:
        found = self.find(node)
        if found is None:
            return no_value(ua.StatusCodes.BadNodeIdUnknown)
        if attribute not in found.attributes:
            return no_value(ua.StatusCodes.BadAttributeIdInvalid)
        if attribute == ua.AttributeIds.Value and node in self._computed:
            now = datetime.now(UTC)
            return ua.DataValue(self._computed[node](), SourceTimestamp=now, ServerTimestamp=now)
        data = found.attributes[attribute].value
        if data.Value.Value is None and data.StatusCode.is_good():
            if attribute == ua.AttributeIds.DataTypeDefinition:
                return no_value(ua.StatusCodes.BadAttributeIdInvalid)
            if attribute == ua.AttributeIds.Value and _is_unserved(found):
                return no_value(ua.StatusCodes.BadNotReadable)
        return data

    def attribute(self, node: ua.NodeId, attribute: int) -> Any:
        """An attribute's plain value; None where there is none."""
        return self.read(node, attribute).Value.Value

    def subtypes(self, kind: ua.NodeId) -> frozenset[ua.NodeId]:
        """A type that exists, and all that derive from it."""
        if kind not in self._subtypes:
            below = [
                self.subtypes(reference.NodeId)
                for reference in self._nodes[kind].references
                if reference.IsForward and reference.ReferenceTypeId == _HAS_SUBTYPE
            ]
            self._subtypes[kind] = frozenset([kind]).union(*below)
        return self._subtypes[kind]

    def watch(self, node: ua.NodeId, watcher: Watcher) -> None:
        self._watchers.setdefault(node, {})[watcher] = None

    def unwatch(self, node: ua.NodeId, watcher: Watcher) -> None:
        watchers = self._watchers.get(node, {})
        watchers.pop(watcher, None)
        if not watchers:
            self._watchers.pop(node, None)

    def _free_id(self, name: str) -> ua.NodeId:
        """Users choose the names of sensors and targets, so two nodes can ask for one id."""
        while node_id(name) in self._nodes:
            name += "_"
        return node_id(name)

    def _variable(
        self, parent: ua.NodeId, name: str, data_type: int, description: str
    ) -> ua.AddNodesItem:
        attributes = ua.VariableAttributes(
            DataType=ua.NodeId(data_type),
            ValueRank=ua.ValueRank.Scalar,
            ArrayDimensions=None,
            AccessLevel=_READABLE,
            UserAccessLevel=_READABLE,
            Historizing=False,
        )
        item = self._item(parent, f"{parent.Identifier}.{name}", name, description, attributes)
        item.NodeClass = ua.NodeClass.Variable
        item.TypeDefinition = ua.NodeId(ua.ObjectIds.BaseDataVariableType)
        return item

    def _item(
        self, parent: ua.NodeId, identifier: str, name: str, description: str, attributes: Any
    ) -> ua.AddNodesItem:
        attributes.DisplayName = ua.LocalizedText(name)
        attributes.Description = ua.LocalizedText(description)
        return ua.AddNodesItem(
            ParentNodeId=parent,
            ReferenceTypeId=ua.NodeId(ua.ObjectIds.HasComponent),
            RequestedNewNodeId=self._free_id(identifier),
            BrowseName=ua.QualifiedName(name, NAMESPACE_INDEX),
            NodeAttributes=attributes,
        )

    def _add(self, item: ua.AddNodesItem) -> ua.NodeId:
        (result,) = self._management.add_nodes([item])
        result.StatusCode.check()
        attributes = self._nodes[result.AddedNodeId].attributes
        for kind, held in attributes.items():
            if kind == ua.AttributeIds.Value:
                held.value = no_value(ua.StatusCodes.BadWaitingForInitialData)
            elif kind != ua.AttributeIds.NodeId:  # most are alike, and are most of a node's memory
                attributes[kind] = self._constants.setdefault(repr(held.value.Value), held)
        return result.AddedNodeId


def no_value(status: int) -> ua.DataValue:
    return ua.DataValue(StatusCode=ua.StatusCode(status))


def _is_unserved(node: NodeData) -> bool:
    """Whether an empty node is a variable of some feature that we lack, not a part of a type."""
    variable = node.attributes[ua.AttributeIds.NodeClass].value.Value.Value == ua.NodeClass.Variable
    return variable and all(each.ReferenceTypeId != _HAS_MODELLING_RULE for each in node.references)
