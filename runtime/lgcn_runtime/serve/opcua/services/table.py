"""The services that we answer, and what each needs. Any other is refused as unsupported."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from asyncua import ua

from lgcn_runtime.serve.opcua.services import (
    attribute,
    discovery,
    method,
    monitored_item,
    session,
    subscription,
    view,
)
from lgcn_runtime.serve.opcua.services.request import Request


class Needs(IntEnum):
    NOTHING = 0
    READER = 1  # a trusted certificate, or `anonymous_read`
    SESSION = 2  # a reader with an active session on this channel


@dataclass(frozen=True, slots=True)
class Service:
    name: str
    answer: Callable[[Request, Any], Any]  # gives the response; None if it will be sent later
    needs: Needs = Needs.SESSION
    is_slow: bool = False

    @property
    def request_type(self) -> Any:
        return getattr(ua, f"{self.name}Request")


SERVICES = {
    ua.NodeId(getattr(ua.ObjectIds, f"{service.name}Request_Encoding_DefaultBinary")): service
    for service in (
        Service("FindServers", discovery.find_servers, Needs.NOTHING),
        Service("GetEndpoints", discovery.get_endpoints, Needs.NOTHING),
        Service("CreateSession", session.create, Needs.READER),
        Service("ActivateSession", session.activate, Needs.READER),
        Service("CloseSession", session.close, Needs.NOTHING),
        Service("Cancel", session.cancel),
        Service("Browse", view.browse),
        Service("BrowseNext", view.browse_next),
        Service("TranslateBrowsePathsToNodeIds", view.translate),
        Service("RegisterNodes", view.register),
        Service("UnregisterNodes", view.unregister),
        Service("Read", attribute.read),
        Service("HistoryRead", attribute.read_history),
        Service("Write", attribute.write),
        Service("Call", method.call, is_slow=True),
        Service("CreateMonitoredItems", monitored_item.create),
        Service("ModifyMonitoredItems", monitored_item.modify),
        Service("SetMonitoringMode", monitored_item.set_mode),
        Service("SetTriggering", monitored_item.set_triggering),
        Service("DeleteMonitoredItems", monitored_item.delete),
        Service("CreateSubscription", subscription.create),
        Service("ModifySubscription", subscription.modify),
        Service("SetPublishingMode", subscription.set_mode),
        Service("Publish", subscription.publish),
        Service("Republish", subscription.republish),
        Service("TransferSubscriptions", subscription.transfer),
        Service("DeleteSubscriptions", subscription.delete),
    )
}
