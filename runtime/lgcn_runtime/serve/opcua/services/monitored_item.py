"""The services that make, change, link and delete monitored items."""

from collections.abc import Sequence
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # what is decoded; `ua` has a subclass

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.address_space import AddressSpace
from lgcn_runtime.serve.opcua.monitored_items import MonitoredItem, Settings
from lgcn_runtime.serve.opcua.publishing import Subscription
from lgcn_runtime.serve.opcua.services.attribute import look_up
from lgcn_runtime.serve.opcua.services.request import Request, operations, outcome, statuses
from lgcn_runtime.serve.opcua.sessions import Room
from lgcn_runtime.serve.opcua.values import check_timestamps

_NUMBER = ua.NodeId(ua.ObjectIds.Number)
_Attribute = ua.AttributeIds
_Trigger = ua.DataChangeTrigger
_codes = ua.StatusCodes


def create(
    request: Request, asked: ua.CreateMonitoredItemsParameters
) -> ua.CreateMonitoredItemsResponse:
    subscription, space = request.subscription(asked.SubscriptionId), request.core.space
    wishes = operations(asked.ItemsToCreate)
    check_timestamps(asked.TimestampsToReturn)
    room = request.core.sessions.room(request.session, Room(0, len(wishes), _places(wishes)))
    on_queued = subscription.on_queued

    def one(wish: ua.MonitoredItemCreateRequest) -> ua.MonitoredItemCreateResult:
        _check_mode(wish.MonitoringMode)
        first, ranges = look_up(request, wish.ItemToMonitor)
        node, attribute = wish.ItemToMonitor.NodeId, wish.ItemToMonitor.AttributeId
        if attribute == _Attribute.EventNotifier:
            raise ServiceError(_codes.BadNotSupported)
        settings = _grant(space, subscription, node, attribute, wish, asked, room.queued + 1)
        if room.items < 1:
            raise ServiceError(_codes.BadTooManyMonitoredItems)
        room.items -= 1
        room.queued -= settings.queue_size - 1
        node = space.attribute(node, _Attribute.NodeId)  # one copy for all its items
        item = MonitoredItem(space, node, attribute, ranges, settings, first, on_queued)
        number = subscription.add(item, wish.MonitoringMode)
        return ua.MonitoredItemCreateResult(
            ua.StatusCode(), number, settings.interval_ms, settings.queue_size
        )

    results = [outcome(ua.MonitoredItemCreateResult, one, wish) for wish in wishes]
    return ua.CreateMonitoredItemsResponse(Results=results)


def modify(
    request: Request, asked: ua.ModifyMonitoredItemsParameters
) -> ua.ModifyMonitoredItemsResponse:
    subscription, space = request.subscription(asked.SubscriptionId), request.core.space
    wishes = operations(asked.ItemsToModify)
    check_timestamps(asked.TimestampsToReturn)
    room = request.core.sessions.room(request.session, Room(queued=_places(wishes)))

    def one(wish: ua.MonitoredItemModifyRequest) -> ua.MonitoredItemModifyResult:
        item = _item(subscription, wish.MonitoredItemId)
        most = room.queued + item.settings.queue_size
        settings = _grant(space, subscription, item.node, item.attribute, wish, asked, most)
        room.queued = most - settings.queue_size
        subscription.change(item, settings)
        return ua.MonitoredItemModifyResult(
            ua.StatusCode(), settings.interval_ms, settings.queue_size
        )

    results = [outcome(ua.MonitoredItemModifyResult, one, wish) for wish in wishes]
    return ua.ModifyMonitoredItemsResponse(Results=results)


def set_mode(
    request: Request, asked: ua.SetMonitoringModeParameters
) -> ua.SetMonitoringModeResponse:
    subscription = request.subscription(asked.SubscriptionId)
    _check_mode(asked.MonitoringMode)
    results = statuses(
        lambda number: subscription.set_mode(_item(subscription, number), asked.MonitoringMode),
        operations(asked.MonitoredItemIds),
    )
    return ua.SetMonitoringModeResponse(Parameters=ua.SetMonitoringModeResult(results))


def set_triggering(request: Request, asked: ua.SetTriggeringParameters) -> ua.SetTriggeringResponse:
    subscription = request.subscription(asked.SubscriptionId)
    to_add, to_remove = asked.LinksToAdd or [], asked.LinksToRemove or []
    operations(to_add + to_remove)
    trigger, links = _item(subscription, asked.TriggeringItemId), subscription.links
    linked = links.setdefault(trigger, set())

    def unlink(number: int) -> None:
        if (item := _item(subscription, number)) not in linked:
            raise ServiceError(_codes.BadMonitoredItemIdInvalid)
        linked.remove(item)

    def link(number: int) -> None:
        item = _item(subscription, number)
        if item not in linked and sum(map(len, links.values())) >= limits.LINKS_PER_SUBSCRIPTION:
            raise ServiceError(_codes.BadResourceUnavailable)
        linked.add(item)

    removed, added = statuses(unlink, to_remove), statuses(link, to_add)  # the standard's order
    if not linked:
        del links[trigger]
    result = ua.SetTriggeringResult(AddResults=added, RemoveResults=removed)
    return ua.SetTriggeringResponse(Parameters=result)


def delete(
    request: Request, asked: ua.DeleteMonitoredItemsParameters
) -> ua.DeleteMonitoredItemsResponse:
    subscription = request.subscription(asked.SubscriptionId)

    def one(number: int) -> None:
        _item(subscription, number)
        subscription.remove(number)

    results = statuses(one, operations(asked.MonitoredItemIds))
    return ua.DeleteMonitoredItemsResponse(Results=results)


def _item(subscription: Subscription, number: int) -> MonitoredItem:
    if number not in subscription.items:
        raise ServiceError(_codes.BadMonitoredItemIdInvalid)
    return subscription.items[number]


def _places(wishes: Sequence[Any]) -> int:
    sizes = (min(wish.RequestedParameters.QueueSize, limits.QUEUED_VALUES) for wish in wishes)
    return sum(size - 1 for size in sizes if size)


def _check_mode(mode: ua.MonitoringMode) -> None:
    if not ua.MonitoringMode.Disabled <= mode <= ua.MonitoringMode.Reporting:
        raise ServiceError(_codes.BadMonitoringModeInvalid)


def _grant(
    space: AddressSpace,
    subscription: Subscription,
    node: ua.NodeId,
    attribute: int,
    wish: ua.MonitoredItemCreateRequest | ua.MonitoredItemModifyRequest,
    asked: ua.CreateMonitoredItemsParameters | ua.ModifyMonitoredItemsParameters,
    longest_queue: int,
) -> Settings:
    wanted = wish.RequestedParameters
    interval = wanted.SamplingInterval if wanted.SamplingInterval >= 0 else subscription.interval_ms
    shortest = space.attribute(node, _Attribute.MinimumSamplingInterval) or 0.0
    return Settings(
        wanted.ClientHandle,
        min(max(interval, shortest), limits.LONGEST_SAMPLING_MS),
        max(1, min(wanted.QueueSize, limits.QUEUED_VALUES, longest_queue)),
        wanted.DiscardOldest,
        asked.TimestampsToReturn,
        *_filter(space, node, attribute, wanted.Filter),
    )


def _filter(
    space: AddressSpace, node: ua.NodeId, attribute: int, rule: Any
) -> tuple[ua.DataChangeTrigger, float | None, ua.NodeId | None]:
    """The trigger, the deadband, and the range of which that is a percentage."""
    if isinstance(rule, ua.ExtensionObject) and rule.TypeId.is_null():
        return _Trigger.StatusValue, None, None
    if attribute != _Attribute.Value or isinstance(rule, ua.EventFilter):
        raise ServiceError(_codes.BadFilterNotAllowed)
    if not isinstance(rule, DataChangeFilter):
        raise ServiceError(_codes.BadMonitoredItemFilterUnsupported)
    if not _Trigger.Status <= rule.Trigger <= _Trigger.StatusValueTimestamp:
        raise ServiceError(_codes.BadMonitoredItemFilterInvalid)
    if rule.DeadbandType == ua.DeadbandType.None_:
        return rule.Trigger, None, None
    if space.attribute(node, _Attribute.DataType) not in space.subtypes(_NUMBER):
        raise ServiceError(_codes.BadFilterNotAllowed)
    if rule.DeadbandType == ua.DeadbandType.Absolute and rule.DeadbandValue >= 0:
        return rule.Trigger, rule.DeadbandValue, None
    if rule.DeadbandType == ua.DeadbandType.Percent and 0 <= rule.DeadbandValue <= 100:
        found = space.find(node)
        for reference in found.references if found else ():
            if reference.IsForward and reference.BrowseName == ua.QualifiedName("EURange"):
                return rule.Trigger, rule.DeadbandValue, reference.NodeId
    raise ServiceError(_codes.BadDeadbandFilterInvalid)
