"""Adds our objects, variables and methods to the address space, and writes their values."""

from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.server.address_space import AddressSpace as Nodes
from asyncua.server.address_space import NodeManagementService

from lgcn_runtime.serve.opcua.history import Recent

NAMESPACE = "urn:lightgcnet"
NAMESPACE_INDEX = 2  # after the standard's and the server's own
OBJECTS = ua.NodeId(ua.ObjectIds.ObjectsFolder)

_READABLE = 1 << ua.AccessLevel.CurrentRead
_HISTORY_READABLE = 1 << ua.AccessLevel.HistoryRead


def node_id(name: str) -> ua.NodeId:
    return ua.NodeId(name, NAMESPACE_INDEX)


class AddressSpace:
    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._management = NodeManagementService(nodes)
        self.histories: dict[ua.NodeId, Recent] = {}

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
        return self._add(item)

    async def write(
        self,
        node: ua.NodeId,
        value: ua.Variant,
        time: datetime | None = None,
        status: int = ua.StatusCodes.Good,
    ) -> None:
        """asyncua adds no timestamps here, and reports a wrong type only in its result."""
        now = datetime.now(UTC)
        data = ua.DataValue(
            value, ua.StatusCode(status), SourceTimestamp=time or now, ServerTimestamp=now
        )
        (await self._nodes.write_attribute_value(node, ua.AttributeIds.Value, data)).check()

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
        if value := self._nodes[result.AddedNodeId].attributes.get(ua.AttributeIds.Value):
            waiting = ua.StatusCode(ua.StatusCodes.BadWaitingForInitialData)
            value.value = ua.DataValue(StatusCode=waiting)
        return result.AddedNodeId
