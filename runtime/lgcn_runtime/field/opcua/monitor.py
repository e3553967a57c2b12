"""Keeps a monitored item on each node, since some servers refresh only what is monitored.

The values still come by Read. The items report changes of status alone, so they cost little.
"""

import math
import time
from collections.abc import Collection, Mapping
from contextlib import suppress

from asyncua import ua

from lgcn_runtime.field.opcua.session import Session, status_name
from lgcn_runtime.field.tags import NodeAddress

_SAMPLING, _PUBLISHING = 0.5, 1.0  # s
_KEEP_ALIVE, _LIFETIME = 2, 60  # publishing intervals
_WARM_UP, _LONGEST_WARM_UP = 1.2, 20.0  # s for a new item's first fresh sample; or two intervals
_STILL_WARM = 2.0  # s; the copy of a node that was monitored so lately is as good as fresh
_RETRY_EVERY = 30.0  # s
_MOST_FAILURES, _GIVE_UP_FOR = 2, 3600.0  # and s
_MOST_AT_ONCE = 500  # items

_Codes = ua.StatusCodes
UNKNOWN_NODE = (_Codes.BadNodeIdUnknown, _Codes.BadNodeIdInvalid)
_NOT_OFFERED = (_Codes.BadServiceUnsupported, _Codes.BadNotImplemented, _Codes.BadNotSupported)
_NO_FILTER = (
    _Codes.BadFilterNotAllowed,
    _Codes.BadMonitoredItemFilterInvalid,
    _Codes.BadMonitoredItemFilterUnsupported,
)


class Monitor:
    def __init__(self, session: Session, timeout: float) -> None:
        self._session = session
        self._timeout = timeout
        self._id: int | None = None
        self._heard = math.inf  # when the subscription last spoke; infinite until it has
        self._patience = 0.0
        self._lost = False
        self._failures = 0  # attempts in a row that got no proper reply
        self._gave_up = -math.inf
        self._items: dict[NodeAddress, float] = {}  # and when each can be trusted
        self._refused: dict[NodeAddress, tuple[int, float]] = {}  # the status, and when
        self._last_fresh: dict[NodeAddress, float] = {}

    def forget(self) -> None:
        """The session has ended, and its subscription with it."""
        self._id, self._heard, self._lost = None, math.inf, False
        self._items.clear()
        self._refused.clear()

    def renew(self) -> None:
        """The items no longer name the right nodes."""
        self._lost = True

    def chill(self) -> None:
        """The server has not been refreshing anything."""
        self._last_fresh.clear()
        self.renew()

    def warm_up_left(self, node: NodeAddress) -> float:
        return max(0.0, self._items.get(node, 0.0) - time.monotonic())

    def refusal(self, node: NodeAddress) -> str:
        """Why a server that does monitor will not monitor this node, or ""."""
        code, _ = self._refused.get(node, (_Codes.Good, 0.0))
        return "" if code in (_Codes.Good, *_NOT_OFFERED) else status_name(code)

    async def keep(
        self, nodes: Mapping[NodeAddress, ua.NodeId], statuses: Mapping[NodeAddress, int]
    ) -> None:
        """Monitor `nodes`. `statuses` are those that a read of some of them has just given."""
        now = time.monotonic()
        if now - self._heard > self._patience:
            self.chill()
        if any(code in UNKNOWN_NODE and node in self._items for node, code in statuses.items()):
            self.renew()  # an item does not outlive its node, even if the node comes back
        if self._lost:
            if self._id is not None:
                with suppress(ua.UaStatusCodeError):
                    await self._session.call(
                        self._session.services.delete_subscriptions([self._id])
                    )
            self.forget()
        if due := {node: id_ for node, id_ in nodes.items() if self._is_due(node, statuses, now)}:
            await self._add(due)
        self._last_fresh.update((node, now) for node, at in self._items.items() if at <= now)

    def _is_due(self, node: NodeAddress, statuses: Mapping[NodeAddress, int], now: float) -> bool:
        if node not in self._refused:
            return node not in self._items
        code, when = self._refused[node]
        if code in UNKNOWN_NODE:
            return node in statuses and statuses[node] not in UNKNOWN_NODE
        return code not in _NOT_OFFERED and now - when > _RETRY_EVERY

    async def _add(self, nodes: Mapping[NodeAddress, ua.NodeId]) -> None:
        if time.monotonic() - self._gave_up < _GIVE_UP_FOR:
            self._refused |= dict.fromkeys(nodes, (_Codes.BadTimeout, time.monotonic()))
            return
        try:
            if self._id is None:
                await self._subscribe()
            results = await self._create(nodes.values(), filtered=True)
        except ua.UaStatusCodeError as error:
            self._refused |= dict.fromkeys(nodes, (error.code, time.monotonic()))
            return
        except (OSError, ua.UaError):
            self._failures += 1
            if self._failures >= _MOST_FAILURES:  # its reads must not fail for ever for this
                self._gave_up = time.monotonic()
            raise
        now, self._failures = time.monotonic(), 0
        for node, result in zip(nodes, results, strict=True):
            self._refused.pop(node, None)
            if result.StatusCode.is_bad():
                self._refused[node] = result.StatusCode.value, now
            elif now - self._last_fresh.get(node, -math.inf) < _STILL_WARM:
                self._items[node] = 0.0
            else:
                intervals = 2 * result.RevisedSamplingInterval / 1000
                self._items[node] = now + max(_WARM_UP, min(_LONGEST_WARM_UP, intervals))

    async def _subscribe(self) -> None:
        wanted = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=1000 * _PUBLISHING,
            RequestedLifetimeCount=_LIFETIME,
            RequestedMaxKeepAliveCount=_KEEP_ALIVE,
            PublishingEnabled=True,
        )
        session = self._session
        granted = await session.call(session.services.create_subscription(wanted, self._published))
        self._id = granted.SubscriptionId
        interval = max(_PUBLISHING, granted.RevisedPublishingInterval / 1000)
        self._patience = (granted.RevisedMaxKeepAliveCount + 2) * interval + self._timeout

    async def _create(
        self, nodes: Collection[ua.NodeId], *, filtered: bool
    ) -> list[ua.MonitoredItemCreateResult]:
        """In smaller lots, or with no filter, where the server asks for that."""
        session, listed = self._session, list(nodes)
        if len(listed) <= _MOST_AT_ONCE:
            items = [_item(node, filtered) for node in listed]
            request = ua.CreateMonitoredItemsParameters(self._id, ItemsToCreate=items)
            try:
                results = await session.call(session.services.create_monitored_items(request))
            except ua.UaStatusCodeError as error:
                if error.code != _Codes.BadTooManyOperations or len(listed) == 1:
                    raise
            else:
                if len(results or ()) != len(listed):
                    raise ua.UaError("the reply has the wrong length")
                again = [i for i, each in enumerate(results) if each.StatusCode.value in _NO_FILTER]
                if again and filtered:
                    plain = await self._create([listed[i] for i in again], filtered=False)
                    for place, result in zip(again, plain, strict=True):
                        results[place] = result
                return list(results)
        halves = listed[: len(listed) // 2], listed[len(listed) // 2 :]
        return [each for half in halves for each in await self._create(half, filtered=filtered)]

    def _published(self, result: ua.PublishResult) -> None:
        if result.SubscriptionId != self._id:
            return
        self._heard = time.monotonic()
        for data in result.NotificationMessage.NotificationData or ():
            if isinstance(data, ua.StatusChangeNotification):
                self.chill()
            for item in getattr(data, "MonitoredItems", None) or ():
                if item.Value.StatusCode and item.Value.StatusCode.value in UNKNOWN_NODE:
                    self.renew()


def _item(node: ua.NodeId, filtered: bool) -> ua.MonitoredItemCreateRequest:
    parameters = ua.MonitoringParameters(
        ClientHandle=hash(node) & 0xFFFFFFFF, SamplingInterval=1000 * _SAMPLING, QueueSize=1
    )
    if filtered:
        parameters.Filter = ua.DataChangeFilter(ua.DataChangeTrigger.Status)
    watched = ua.ReadValueId(node, ua.AttributeIds.Value)
    return ua.MonitoredItemCreateRequest(watched, ua.MonitoringMode.Reporting, parameters)
