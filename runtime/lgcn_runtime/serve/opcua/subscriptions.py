"""One session's subscriptions, which deliver every change of status.

asyncua keeps all sessions' subscriptions together, where any client can delete another's. Its
deadband compares a value with the one before, not with the last one sent, and so loses slow
ramps; it also applies the deadband to changes of status.
"""

import itertools
import logging
from collections.abc import Callable
from typing import Any

from asyncua import ua
from asyncua.server.address_space import AddressSpace
from asyncua.server.internal_subscription import InternalSubscription
from asyncua.server.monitored_item_service import MonitoredItemData, MonitoredItemService
from asyncua.server.subscription_service import SubscriptionService
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # what is decoded; `ua` has a subclass

from lgcn_runtime.serve.opcua import limits

_ids = itertools.count()  # the standard wants a subscription's id unique in the server


class Subscriptions(SubscriptionService):
    async def create_subscription(
        self,
        params: ua.CreateSubscriptionParameters,
        callback: Callable[..., Any],
        session_id: ua.NodeId,
        request_callback: Callable[..., Any] | None = None,
    ) -> ua.CreateSubscriptionResult:
        interval = params.RequestedPublishingInterval
        params.RequestedPublishingInterval = (
            min(interval, limits.LONGEST_PUBLISHING_MS)
            if interval > limits.SHORTEST_PUBLISHING_MS  # false for NaN too
            else limits.SHORTEST_PUBLISHING_MS
        )
        self._sub_id_counter = next(_ids) % (2**32 - 1)
        result = await super().create_subscription(params, callback, session_id, request_callback)
        subscription = self.subscriptions[result.SubscriptionId]
        subscription.monitored_item_srv = _Items(subscription, self.aspace, self)
        return result

    def item_count(self) -> int:
        services = (each.monitored_item_srv for each in self.subscriptions.values())
        return sum(len(service._monitored_items) for service in services)

    async def flush(self) -> bool:
        """Send what is queued without waiting for the interval. True once nothing is left."""
        waiting = [
            subscription
            for subscription in self.subscriptions.values()
            if subscription._publishing_enabled and subscription._triggered_datachanges
        ]
        return all([await subscription.publish_results() for subscription in waiting])


class _Items(MonitoredItemService):
    def __init__(
        self, subscription: InternalSubscription, aspace: AddressSpace, owner: Subscriptions
    ) -> None:
        super().__init__(subscription, aspace)
        # asyncua names a logger after each subscription, and logging would keep them all.
        logging.Logger.manager.loggerDict.pop(self.logger.name, None)
        self._owner = owner
        self._sent: dict[int, ua.DataValue] = {}

    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        results = []
        for item in params.ItemsToCreate:
            code = self._refusal(item.ItemToMonitor, item.RequestedParameters.Filter)
            if (
                self._owner.item_count() >= limits.ITEMS_PER_SESSION
                or len(self.aspace._handle_to_attribute_map) >= limits.ITEMS
            ):
                code = ua.StatusCodes.BadTooManyMonitoredItems
            results.append(
                ua.MonitoredItemCreateResult(ua.StatusCode(code))
                if code
                else await self._create_data_change_monitored_item(item)
            )
        return results

    def _modify_monitored_item(
        self, params: ua.MonitoredItemModifyRequest
    ) -> ua.MonitoredItemModifyResult:
        item = self._monitored_items.get(params.MonitoredItemId)
        wanted = params.RequestedParameters
        if item is None or item.read_value_id is None:
            code = ua.StatusCodes.BadMonitoredItemIdInvalid
        elif not (code := self._refusal(item.read_value_id, wanted.Filter)):
            item.filter = wanted.Filter
            item.queue_size = self._revise_queue_size(wanted.QueueSize)
            interval = self.isub.data.RevisedPublishingInterval
            return ua.MonitoredItemModifyResult(ua.StatusCode(), interval, item.queue_size)
        return ua.MonitoredItemModifyResult(ua.StatusCode(code))

    async def _set_monitoring_mode(self, mode: ua.MonitoringMode, mid: int) -> ua.StatusCode:
        if mode == ua.MonitoringMode.Disabled:  # when enabled again, it starts with the value
            self._forget(mid)
        return await super()._set_monitoring_mode(mode, mid)

    def _delete_monitored_items(self, mid: int) -> ua.StatusCode:
        self._forget(mid)
        return super()._delete_monitored_items(mid)

    async def datachange_callback(
        self, handle: int, value: ua.DataValue, error: ua.StatusCode | None = None
    ) -> None:
        mid = self._monitored_datachange[handle]
        item = self._monitored_items[mid]
        if item.mode == ua.MonitoringMode.Disabled or not self._is_news(mid, item, value):
            return
        self._sent[mid] = value
        queue = self.isub._triggered_datachanges.setdefault(mid, [])
        queue.append(ua.MonitoredItemNotification(item.client_handle, value))
        if len(queue) > 1 and (
            len(queue) > item.queue_size
            or len(queue) * self._owner.item_count() > limits.QUEUED_PER_SESSION
        ):
            _drop_one(queue)

    def _forget(self, mid: int) -> None:
        self._sent.pop(mid, None)
        self.isub._triggered_datachanges.pop(mid, None)

    def _is_news(self, mid: int, item: MonitoredItemData, value: ua.DataValue) -> bool:
        sent = self._sent.get(mid)
        if sent is None or sent.StatusCode != value.StatusCode:
            return True
        rule, changed = item.filter, bool(sent.Value != value.Value)
        if not isinstance(rule, DataChangeFilter):
            return changed
        if rule.Trigger == ua.DataChangeTrigger.Status:
            return False
        if rule.DeadbandType != ua.DeadbandType.None_:
            old, new = sent.Value.Value, value.Value.Value
            if isinstance(old, int | float) and isinstance(new, int | float):
                band: float = rule.DeadbandValue
                if rule.DeadbandType == ua.DeadbandType.Percent:
                    band *= (self._span(item.read_value_id.NodeId) or 0.0) / 100
                return abs(new - old) > band
        return changed or (
            rule.Trigger == ua.DataChangeTrigger.StatusValueTimestamp
            and sent.SourceTimestamp != value.SourceTimestamp
        )

    def _refusal(self, target: ua.ReadValueId, rule: object) -> ua.StatusCodes:
        """Why `target` cannot be monitored under `rule`, as a status code; 0 if it can."""
        if target.AttributeId == ua.AttributeIds.EventNotifier:
            return ua.StatusCodes.BadNotSupported
        if not isinstance(rule, DataChangeFilter):
            return ua.StatusCodes.BadMonitoredItemFilterUnsupported if rule else 0
        if rule.DeadbandType == ua.DeadbandType.Absolute:
            usable = rule.DeadbandValue >= 0
        elif rule.DeadbandType == ua.DeadbandType.Percent:
            usable = 0 <= rule.DeadbandValue <= 100 and self._span(target.NodeId) is not None
        else:
            usable = rule.DeadbandType == ua.DeadbandType.None_
        return 0 if usable else ua.StatusCodes.BadDeadbandFilterInvalid

    def _span(self, node_id: ua.NodeId) -> float | None:
        """The width of a node's EURange, if it has one."""
        node = self.aspace.get(node_id)
        for reference in node.references if node else ():
            if reference.IsForward and reference.BrowseName.Name == "EURange":
                data = self.aspace.read_attribute_value(reference.NodeId, ua.AttributeIds.Value)
                if isinstance(span := data.Value.Value, ua.Range):
                    return float(span.High - span.Low)
        return None


def _drop_one(queue: list[ua.MonitoredItemNotification]) -> None:
    """Make room by dropping the oldest value that has the same status as the next."""
    for at, (older, newer) in enumerate(itertools.pairwise(queue)):
        if older.Value.StatusCode == newer.Value.StatusCode:
            del queue[at]
            return
    del queue[: -limits.QUEUED_VALUES]
